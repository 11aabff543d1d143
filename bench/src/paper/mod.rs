//! Section 6.3 of Chaudhuri, Das, Datar, Motwani and Narasayya, "Overcoming Limitations of Sampling
//! for Aggregation Queries": error against skew, sampling fraction and selectivity.

mod skew;
mod workload;

use pg_approx_client_tests::Session;

use crate::metric::{QuerySet, mean};
use crate::options::Options;
use crate::plot::{Axis, Panel, Series};
use crate::report::{Report, Table, count, percent};
use crate::server::{accuracy_database, drop_synopsis, rebuild_synopsis, set_workload};
use skew::Lineitems;
use workload::Workload;

/// The paper's databases have 100 MB, and its figures are means of three runs.
const SCALE_FACTOR: f64 = 0.1;
const RUNS: usize = 3;

/// The share of the table that the paper gives its outlier index, on top of the sample.
const OUTLIER_SHARE: f64 = 0.1;

/// The columns of a result table. [`Setting::arguments`] follows this order.
const METHODS: [&str; 6] = [
    "USAMP",
    "WSAMP",
    "WSAMP+OTLIDX",
    "`auto`",
    "WSAMP+OTLIDX, extra",
    "`auto`, extra",
];

/// The lines of a plot, and the methods that they show in each panel.
const LINES: [&str; 4] = ["USAMP", "WSAMP", "WSAMP+OTLIDX", "auto"];
const PANELS: [(&str, [usize; 4]); 2] = [
    ("The paper's storage (extra for the last two)", [0, 1, 4, 5]),
    ("Equal storage", [0, 1, 2, 3]),
];

/// One point of a figure.
#[derive(Clone, Copy, PartialEq)]
struct Setting {
    z: f64,
    /// The share of the suppliers that the workload may touch.
    width: f64,
    fraction: f64,
}

impl Setting {
    /// For each of [`METHODS`], the arguments of `create_synopsis`, given the size of the paper's outlier index.
    fn arguments(self, table_rows: usize, outliers: i64) -> [String; 6] {
        let sample = (table_rows as f64 * self.fraction).round() as i64;
        let both = sample + outliers;
        [
            format!("method => 'uniform', max_rows => {sample}, outlier_rows => 0"),
            format!("method => 'usage', max_rows => {sample}, outlier_rows => 0"),
            format!("method => 'usage', max_rows => {sample}"),
            format!("method => 'auto', max_rows => {sample}"),
            format!("method => 'usage', max_rows => {both}, outlier_rows => {outliers}"),
            format!("method => 'auto', max_rows => {both}"),
        ]
        .map(|method| format!("measures => '{{l_extendedprice}}', maintain => false, {method}"))
    }
}

struct Figure {
    name: &'static str,
    fixed: &'static str,
    x: Axis,
    values: &'static [f64],
    setting: fn(f64) -> Setting,
}

const FIGURES: [Figure; 3] = [
    Figure {
        name: "paper-skew",
        fixed: "sampling fraction 5%, selectivity 20%",
        x: Axis {
            title: "Skew z",
            logarithmic: false,
        },
        values: &[1.0, 1.5, 2.0, 2.5, 3.0],
        setting: |z| Setting {
            z,
            width: 0.2,
            fraction: 0.05,
        },
    },
    Figure {
        name: "paper-fraction",
        fixed: "z = 2, selectivity 20%",
        x: Axis {
            title: "Sampling fraction (%)",
            logarithmic: false,
        },
        values: &[1.0, 2.0, 5.0, 10.0, 20.0],
        setting: |percent| Setting {
            z: 2.0,
            width: 0.2,
            fraction: percent / 100.0,
        },
    },
    Figure {
        name: "paper-selectivity",
        fixed: "z = 2, sampling fraction 1%",
        x: Axis {
            title: "Selectivity (%)",
            logarithmic: true,
        },
        values: &[1.0, 5.0, 20.0, 100.0],
        setting: |percent| Setting {
            z: 2.0,
            width: percent / 100.0,
            fraction: 0.01,
        },
    },
];

/// A setting, and each method's error in each run.
type Point = (Setting, [Vec<f64>; 6]);

pub fn run(options: &Options, report: &Report) {
    let mut session = accuracy_database().connect();
    let lineitems = Lineitems::generate(&mut session, (SCALE_FACTOR * options.size).max(0.005));
    let mut points: Vec<Point> = Vec::new();
    for figure in &FIGURES {
        for setting in figure.values.iter().map(|&value| (figure.setting)(value)) {
            if points.iter().all(|point| point.0 != setting) {
                points.push((setting, Default::default()));
            }
        }
    }
    // Neighbours then share their data and workload.
    points.sort_by(|(a, _), (b, _)| a.z.total_cmp(&b.z).then(a.width.total_cmp(&b.width)));
    let runs = options.repeats(RUNS);
    for run in 1..=runs {
        for same_data in points.chunk_by_mut(|(a, _), (b, _)| a.z == b.z) {
            eprintln!("Run {run} of {runs}, z = {}", same_data[0].0.z);
            drop_synopsis(&mut session, "lineitem");
            lineitems.store(&mut session, same_data[0].0.z, run as u64);
            for same_workload in same_data.chunk_by_mut(|(a, _), (b, _)| a.width == b.width) {
                measure(&mut session, same_workload, lineitems.rows(), run);
            }
        }
    }
    let scope = format!("{} rows, {runs} runs", count(lineitems.rows() as i64));
    for figure in &FIGURES {
        publish(figure, &points, &scope, report);
    }
}

fn measure(session: &mut Session, points: &mut [Point], table_rows: usize, run: usize) {
    let suppliers = session.value("SELECT max(s_suppkey) FROM supplier");
    let workload = Workload::generate(suppliers, points[0].0.width, run as u64);
    set_workload(session, "lineitem", &workload.training);
    let fresh = QuerySet::new(session, &workload.fresh);
    // Ties keep the index below its allowance. The rows left over must not enlarge the sample.
    let allowance = (table_rows as f64 * OUTLIER_SHARE).round();
    let outliers = session.value(&format!(
        "SELECT outlier_rows FROM approx.outlier_thresholds('lineitem', 'l_extendedprice', {allowance})"
    ));
    for (setting, errors) in points {
        for (arguments, errors) in setting.arguments(table_rows, outliers).iter().zip(errors) {
            rebuild_synopsis(session, "lineitem", arguments, run);
            errors.push(fresh.error(session));
        }
    }
}

fn publish(figure: &Figure, points: &[Point], scope: &str, report: &Report) {
    let errors_at = |value: f64| {
        let setting = (figure.setting)(value);
        let (_, errors) = points
            .iter()
            .find(|point| point.0 == setting)
            .expect("it was measured");
        errors.each_ref().map(|errors| mean(errors))
    };
    let mut table = Table::new(
        &[
            &[figure.x.title][..],
            &METHODS,
            &["Target: the paper's order"],
        ]
        .concat(),
    );
    for &value in figure.values {
        let errors = errors_at(value);
        let [uniform, weighted, .., with_outliers, _] = errors;
        let holds = uniform > weighted && weighted > with_outliers;
        let verdict = if holds { "holds" } else { "**fails**" };
        table.row(
            [value.to_string()]
                .into_iter()
                .chain(errors.map(percent))
                .chain([verdict.to_owned()]),
        );
    }
    let caption = format!(
        "Mean relative error on fresh queries: {}, {scope}.",
        figure.fixed
    );
    report.section(figure.name, &caption, &table);

    let line = |(label, method): (&str, usize)| Series {
        label: label.to_owned(),
        points: figure
            .values
            .iter()
            .map(|&value| (value, 100.0 * errors_at(value)[method]))
            .collect(),
    };
    let panels = PANELS.map(|(title, methods)| Panel {
        title: title.to_owned(),
        x: figure.x,
        y: Axis {
            title: "Mean relative error (%)",
            logarithmic: false,
        },
        series: LINES.into_iter().zip(methods).map(line).collect(),
    });
    report.figure(figure.name, &panels);
}
