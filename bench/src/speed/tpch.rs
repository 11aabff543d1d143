//! TPC-H queries, unchanged, in `auto` mode with a 1% synopsis of `lineitem`.

use pg_approx_client_tests::datasets::tpch;

use super::{Bench, TABLESAMPLE_METHODS, tablesample};
use crate::metric::{Answer, mean};
use crate::report::{Table, Target, duration, percent, times};
use crate::server::rebuild_synopsis;
use crate::timing::Contender;

const ROUNDS: usize = 5;
const SEEDS: usize = 3;
const SYNOPSIS: &str = "measures => ARRAY['l_extendedprice * (1 - l_discount)'], fraction => 0.01";

/// Without a target, so that the error of each estimate is measured and not replaced by an exact answer.
const DEFAULT: &str = "SET LOCAL approx.mode = auto; SET LOCAL approx.auto_max_error = 0";

/// Estimates even where the planner expects too little gain or too few sampled rows.
const FORCED: &str = "SET LOCAL approx.mode = auto; SET LOCAL approx.min_speedup = 0";

struct Query {
    number: usize,
    /// How many of the last columns are aggregates.
    aggregates: usize,
    /// Those among them that a user of `TABLESAMPLE` must scale up: not averages and ratios.
    sums: &'static [usize],
    least_speedup: Option<f64>,
}

const QUERIES: [Query; 4] = [
    Query {
        number: 1,
        aggregates: 8,
        sums: &[0, 1, 2, 3, 7],
        least_speedup: Some(20.0),
    },
    Query {
        number: 5,
        aggregates: 1,
        sums: &[0],
        least_speedup: None,
    },
    Query {
        number: 6,
        aggregates: 1,
        sums: &[0],
        least_speedup: Some(20.0),
    },
    Query {
        number: 14,
        aggregates: 1,
        sums: &[],
        least_speedup: Some(20.0),
    },
];

impl Query {
    /// The exact query, the two `TABLESAMPLE` forms and pg_approx.
    fn contenders(&self, seed: usize, settings: &'static str) -> [Contender; 4] {
        let text = tpch::query(self.number);
        let [system, bernoulli] = TABLESAMPLE_METHODS.map(|method| {
            Contender::new(text.replace("lineitem", &tablesample("lineitem", method, 1.0, seed)))
        });
        [
            Contender::new(&text),
            system,
            bernoulli,
            Contender::with(settings, &text),
        ]
    }

    /// The errors of all contenders but the exact one.
    fn errors(&self, bench: &mut Bench, truth: &Answer, seed: usize) -> [f64; 3] {
        let [_, system, bernoulli, approx] = self.contenders(seed, FORCED);
        [(system, 100.0), (bernoulli, 100.0), (approx, 1.0)].map(|(contender, factor)| {
            let answer = contender.within(&mut bench.session, |session, query| {
                Answer::of(session, query, self.aggregates)
            });
            answer.scaled(self.sums, factor).error(truth)
        })
    }
}

pub fn run(bench: &mut Bench) {
    let scale_factor = bench.options.size;
    tpch::load(&mut bench.loader(), scale_factor).expect("TPC-H loads");
    bench.session.run("CHECKPOINT");
    let truths = QUERIES.map(|query| {
        Answer::of(
            &mut bench.session,
            &tpch::query(query.number),
            query.aggregates,
        )
    });
    let seeds = bench.options.repeats(SEEDS);
    let mut errors = QUERIES.map(|_| Vec::new());
    for seed in 1..=seeds {
        rebuild_synopsis(&mut bench.session, "lineitem", SYNOPSIS, seed);
        for ((query, truth), errors) in QUERIES.iter().zip(&truths).zip(&mut errors) {
            errors.push(query.errors(bench, truth, seed));
        }
    }

    let mut table = Table::new(&[
        "Query",
        "Exact",
        "`SYSTEM (1)`",
        "`BERNOULLI (1)`",
        "pg_approx, 1%",
        "Speed-up",
        "Target",
    ]);
    for (query, errors) in QUERIES.iter().zip(errors) {
        let errors = [0, 1, 2].map(|index| {
            mean(
                &errors
                    .iter()
                    .map(|errors| errors[index])
                    .collect::<Vec<_>>(),
            )
        });
        if !add_row(bench, &mut table, query, DEFAULT, errors) {
            add_row(bench, &mut table, query, FORCED, errors);
        }
    }
    let caption = format!("Time and mean error ({seeds} seeds) at scale factor {scale_factor}.");
    bench.report.section("tpch", &caption, &table);
}

/// Times a query's contenders. Returns whether pg_approx estimated it.
fn add_row(
    bench: &mut Bench,
    table: &mut Table,
    query: &Query,
    settings: &'static str,
    errors: [f64; 3],
) -> bool {
    let contenders = query.contenders(1, settings);
    let [exact, sampled @ ..] = bench.race(ROUNDS, contenders.each_ref());
    let [system, bernoulli, mut approx] =
        [0, 1, 2].map(|index| format!("{}, {}", duration(sampled[index]), percent(errors[index])));
    let estimated = is_approximated(bench, &contenders[3]);
    if !estimated {
        approx = format!("{}, not estimated", duration(sampled[2]));
    }
    let label = query.number.to_string()
        + if settings == FORCED {
            ", `min_speedup = 0`"
        } else {
            ""
        };
    let speedup = exact / sampled[2];
    let verdict = query
        .least_speedup
        .map(|least| Target::AtLeast(least).verdict(speedup, "×"));
    table.row(
        [
            label,
            duration(exact),
            system,
            bernoulli,
            approx,
            times(speedup),
        ]
        .into_iter()
        .chain(verdict),
    );
    estimated
}

fn is_approximated(bench: &mut Bench, contender: &Contender) -> bool {
    contender.within(&mut bench.session, |session, query| {
        let verdict = "SELECT coalesce(bool_or(approximated), false) FROM approx.explain($1)";
        session
            .query_one(verdict, &[&query])
            .expect("the query is explained")
            .get(0)
    })
}
