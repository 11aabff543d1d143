//! Auto mode at its defaults on generated queries over awkward tables: how right it is, and what its check costs.

use pg_approx_client_tests::Session;
use pg_approx_client_tests::dashboards::{Cases, Query, Score, Trial, answer_line};

use crate::options::Options;
use crate::report::{Report, Table, Target, count, percent, times};
use crate::server;
use crate::timing::{AUTO, Contender, geometric_mean, median, milliseconds, take_turns};

const QUERIES: usize = 10_000;
const TABLE_ROWS: i64 = 200_000;
const MOST_QUERIES_PER_TABLE: u64 = 200;
/// A short run still has a table of each kind.
const FEWEST_TABLES: u64 = 4;
const TIMED_ONE_IN: u64 = 10;
const ROUNDS: usize = 5;

/// Estimates wherever the shape allows, with no target.
const UNCHECKED: &str = "SET LOCAL approx.mode = auto; SET LOCAL approx.min_speedup = 0";

pub fn run(options: &Options, report: &Report) {
    let queries = options.queries.unwrap_or(options.repeats(QUERIES) as u64);
    let trial = Trial {
        seed: options.seed,
        cases: Cases::ALL,
        // Smaller tables would be answered exactly, so `--size` scales only the queries.
        rows: options.table_rows.unwrap_or(TABLE_ROWS),
        queries,
        queries_per_table: queries.div_ceil(FEWEST_TABLES).min(MOST_QUERIES_PER_TABLE),
    };
    let (mut costs, mut seen) = (Costs::default(), 0);
    let score = trial.run(&server::builder().start().database(), |session, query| {
        seen += 1;
        if seen % TIMED_ONE_IN == 0 {
            costs.measure(session, query);
        }
    });
    for (fault, queries) in [
        ("Failed", &score.failed),
        ("Wrong rows, guaranteed", &score.guaranteed.queries),
        ("Wrong rows, not guaranteed", &score.unguaranteed.queries),
        ("Over 10% off", &score.far_off),
    ] {
        for query in queries {
            eprintln!("{fault}: {query}");
        }
    }
    let caption = format!(
        "{} generated queries over awkward tables of {} rows with synopses of 10% to 25%, in auto mode at its defaults. \
         Groups are guaranteed if the key is a low-cardinality column, the `group_by` column or a bucket of time, \
         and no other column is filtered.",
        count(queries as i64),
        count(trial.rows)
    );
    report.section("auto", &caption, &accuracy(&score));
    let caption = format!("One in {TIMED_ONE_IN} of those queries, each beside its own baseline.");
    report.section("auto-cost", &caption, &costs.table());
}

fn accuracy(score: &Score) -> Table {
    let mut table = Table::new(&["Outcome", "Measured", "Of", "Target"]);
    let of = |number: u64, things: &str| format!("{} {things}", count(number as i64));
    let none = |number: usize| Target::AtMost(0.0).verdict(number as f64, "");
    table.row([
        "Queries estimated".to_owned(),
        percent(score.estimated() as f64 / score.queries as f64),
        of(score.queries, "queries"),
    ]);
    table.row([
        "Errors raised in auto mode only".to_owned(),
        score.failed.len().to_string(),
        of(score.queries, "queries"),
        none(score.failed.len()),
    ]);
    for (place, rows, is_guaranteed) in [
        ("within", &score.guaranteed, true),
        ("outside", &score.unguaranteed, false),
    ] {
        for (fault, number) in [("missing", rows.missing), ("invented", rows.invented)] {
            let cells = [
                format!("Rows {fault} {place} the guarantee"),
                count(number as i64),
                of(rows.answers, "estimated answers"),
            ];
            table.row(cells.into_iter().chain(is_guaranteed.then(|| none(number))));
        }
    }
    let errors = &score.errors;
    for (label, share, target) in [
        (
            "within 5%",
            1.0 - errors.share_over(0.05),
            Target::AtLeast(95.0),
        ),
        ("over 10% off", errors.share_over(0.1), Target::AtMost(0.1)),
    ] {
        table.row([
            format!("Estimated numbers {label}"),
            percent(share),
            of(errors.0.len() as u64, "numbers"),
            target.verdict(100.0 * share, "%"),
        ]);
    }
    table
}

/// For each way of answering, the time in auto mode over that of its baseline.
#[derive(Default)]
struct Costs {
    checked: Vec<f64>,
    fell_back: Vec<f64>,
    planned_exact: Vec<f64>,
}

impl Costs {
    fn measure(&mut self, session: &mut Session, query: &Query) {
        let auto = Contender::with(AUTO, &query.sql);
        let (ratios, settings) = match auto.within(session, answer_line) {
            None => (&mut self.planned_exact, ""),
            Some(answer) if answer.starts_with("exact, because") => (&mut self.fell_back, ""),
            Some(_) => (&mut self.checked, UNCHECKED),
        };
        let contenders = [auto, Contender::with(settings, &query.sql)];
        // An unchecked estimate may divide by zero.
        let mut failed = false;
        let [auto, baseline] = take_turns(ROUNDS, |index, _| {
            contenders[index].within(session, |session, sql| {
                milliseconds(|| failed |= session.batch_execute(sql).is_err())
            })
        });
        if !failed {
            ratios.push(auto / baseline);
        }
    }

    fn table(&self) -> Table {
        let mut table = Table::new(&["Answer", "Queries", "Median", "Geometric mean", "Target"]);
        for (label, ratios) in [
            ("Estimated, beside the unchecked estimate", &self.checked),
            ("Fell back, beside the exact query", &self.fell_back),
            (
                "Planned as exact, beside the exact query",
                &self.planned_exact,
            ),
        ] {
            let mut cells = vec![label.to_owned(), count(ratios.len() as i64)];
            if !ratios.is_empty() {
                let mean = geometric_mean(ratios);
                let verdict = Target::AtMost(1.1).verdict(mean, "×");
                cells.extend([times(median(ratios)), times(mean), verdict]);
            }
            table.row(cells);
        }
        table
    }
}
