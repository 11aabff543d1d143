//! Time against error over a range of sample sizes, and from that the time at equal error.

use super::{
    Bench, CLUSTERED, RANDOM, TABLESAMPLE_METHODS, by_group, synopsis_arguments, tablesample,
};
use crate::metric::{Answer, mean};
use crate::plot::{Axis, Panel, Series};
use crate::report::{Table, Target, count, duration, percent, times};
use crate::server::rebuild_synopsis;
use crate::timing::{Contender, median, milliseconds};

const SEEDS: usize = 3;
const SYNOPSIS_PERCENTS: [f64; 3] = [0.01, 0.1, 1.0];
const TABLESAMPLE_PERCENTS: [f64; 5] = [0.1, 1.0, 10.0, 40.0, 80.0];

/// The size of synopsis that the target is set for.
const HEADLINE_PERCENT: f64 = 1.0;

/// Keeps the smallest synopsis of a trial run from having fewer rows than groups.
const SMALLEST_BUDGET: i64 = 200;

#[derive(Clone, Copy)]
struct Point {
    error: f64,
    time: f64,
}

/// One contender's measurements, one for each seed.
#[derive(Default)]
struct Trials {
    errors: Vec<f64>,
    times: Vec<f64>,
}

impl Trials {
    fn point(&self) -> Point {
        Point {
            error: mean(&self.errors),
            time: median(&self.times),
        }
    }
}

/// Each contender's points, from its smallest sample to its largest.
struct Curves {
    exact_time: f64,
    tablesample: [Vec<Point>; 2],
    synopsis: Vec<Point>,
}

pub fn run(bench: &mut Bench) {
    let mut table = Table::new(&[
        "Rows",
        "Synopsis",
        "Mean error",
        "pg_approx",
        "`SYSTEM`",
        "`BERNOULLI`",
        "Speed-up",
        "Target",
    ]);
    let mut panels = Vec::new();
    for (label, name) in [
        ("In random order", RANDOM),
        ("Clustered by the measure", CLUSTERED),
    ] {
        let curves = measure(bench, name);
        for (size, point) in SYNOPSIS_PERCENTS.into_iter().zip(&curves.synopsis) {
            let rivals = curves
                .tablesample
                .each_ref()
                .map(|curve| time_for(point.error, curve, curves.exact_time));
            let speedup = rivals[0].min(rivals[1]) / point.time;
            let [system, bernoulli] = rivals.map(|time| {
                duration(time)
                    + if time == curves.exact_time {
                        " (exact)"
                    } else {
                        ""
                    }
            });
            let verdict =
                (size == HEADLINE_PERCENT).then(|| Target::AtLeast(10.0).verdict(speedup, "×"));
            let cells = [
                label.to_owned(),
                format!("{size}%"),
                percent(point.error),
                duration(point.time),
                system,
                bernoulli,
                times(speedup),
            ];
            table.row(cells.into_iter().chain(verdict));
        }
        panels.push(panel(label, &curves));
    }
    let caption = format!(
        "The time each needs for the same error, on {} rows, over {} seeds.",
        count(bench.rows),
        bench.options.repeats(SEEDS)
    );
    bench.report.section("equal-error", &caption, &table);
    bench.report.figure("time-against-error", &panels);
}

fn measure(bench: &mut Bench, name: &str) -> Curves {
    bench.need_table(name, bench.rows);
    let session = &mut bench.session;
    let exact = Contender::new(by_group("sum(x)", name));
    let truth = Answer::of(session, &exact.query, 1);
    let approx = Contender::with(
        "SET LOCAL approx.min_speedup = 0",
        by_group("approx_sum(x)", name),
    );
    let mut exact_times = Vec::new();
    let mut sampled = TABLESAMPLE_METHODS.map(|_| TABLESAMPLE_PERCENTS.map(|_| Trials::default()));
    let mut stored = SYNOPSIS_PERCENTS.map(|_| Trials::default());
    for seed in 1..=bench.options.repeats(SEEDS) {
        exact_times.push(exact.time(session));
        for (method, trials) in TABLESAMPLE_METHODS.into_iter().zip(&mut sampled) {
            for (size, trials) in TABLESAMPLE_PERCENTS.into_iter().zip(trials) {
                let query = by_group("sum(x)", &tablesample(name, method, size, seed));
                let first_time = milliseconds(|| {
                    let answer = Answer::of(session, &query, 1).scaled(&[0], 100.0 / size);
                    trials.errors.push(answer.error(&truth));
                });
                // A quick query gets a warm turn as the synopsis does; a slow one gains nothing from it.
                trials.times.push(if first_time < 100.0 {
                    Contender::new(query).time(session)
                } else {
                    first_time
                });
            }
        }
        for (size, trials) in SYNOPSIS_PERCENTS.into_iter().zip(&mut stored) {
            let budget = ((bench.rows as f64 * size / 100.0).round() as i64).max(SMALLEST_BUDGET);
            rebuild_synopsis(session, name, &synopsis_arguments(budget), seed);
            trials.errors.push(approx.within(session, |session, query| {
                session.assert_approximated(query);
                Answer::of(session, query, 1).error(&truth)
            }));
            trials.times.push(approx.time(session));
        }
    }
    Curves {
        exact_time: median(&exact_times),
        tablesample: sampled.map(|trials| trials.iter().map(Trials::point).collect()),
        synopsis: stored.iter().map(Trials::point).collect(),
    }
}

/// The time at which a curve first falls to `error`, or that of the exact query if it is less.
///
/// Between measured points the curve is straight on logarithmic axes, as in the plot.
fn time_for(error: f64, curve: &[Point], exact_time: f64) -> f64 {
    let time = match curve.iter().position(|point| point.error <= error) {
        None => exact_time,
        Some(0) => curve[0].time,
        Some(index) => {
            let (before, after) = (curve[index - 1], curve[index]);
            let part = (before.error / error).ln() / (before.error / after.error).ln();
            before.time * (after.time / before.time).powf(part)
        }
    };
    time.min(exact_time)
}

fn panel(title: &str, curves: &Curves) -> Panel {
    let line = |label: &str, points: &[Point]| Series {
        label: label.to_owned(),
        points: points
            .iter()
            .map(|point| (100.0 * point.error, point.time))
            .collect(),
    };
    // The exact query has no error, so it is a level line across the others.
    let errors = || {
        curves
            .tablesample
            .iter()
            .flatten()
            .chain(&curves.synopsis)
            .map(|point| point.error)
    };
    let level = [errors().fold(1.0, f64::min), errors().fold(0.0, f64::max)].map(|error| Point {
        error,
        time: curves.exact_time,
    });
    Panel {
        title: title.to_owned(),
        x: Axis {
            title: "Mean relative error (%)",
            logarithmic: true,
        },
        y: Axis {
            title: "Query time (ms)",
            logarithmic: true,
        },
        series: vec![
            line("TABLESAMPLE SYSTEM", &curves.tablesample[0]),
            line("TABLESAMPLE BERNOULLI", &curves.tablesample[1]),
            line("exact query", &level),
            line("pg_approx", &curves.synopsis),
        ],
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_error_is_interpolated_and_never_dearer_than_exact() {
        let curve = [
            Point {
                error: 0.4,
                time: 10.0,
            },
            Point {
                error: 0.1,
                time: 1000.0,
            },
        ];
        assert!((time_for(0.2, &curve, 500.0) - 100.0).abs() < 1e-9);
        assert_eq!(time_for(0.5, &curve, 500.0), 10.0);
        assert_eq!(time_for(0.1, &curve, 500.0), 500.0);
        assert_eq!(time_for(0.01, &curve, 500.0), 500.0);
    }
}
