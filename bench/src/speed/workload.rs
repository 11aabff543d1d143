//! Builds that learn from a workload, beside running that workload once.

use std::collections::BTreeSet;

use pg_approx_client_tests::datasets::heavy_tailed::GROUPS;
use postgres::error::SqlState;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{Bench, ONE_PERCENT, RANDOM, build};
use crate::report::{count, duration};
use crate::server::set_workload;
use crate::timing::milliseconds;

/// The table of the large workload has a tenth of the rows, to keep the suite short.
const SMALL_TABLE: &str = "sales_small";

/// No more queries than this are run exactly. The time of a larger workload is scaled up from theirs.
const MOST_QUERIES_RUN: usize = 100;

const TIME_LIMIT_SECONDS: u32 = 180;

pub fn run(bench: &mut Bench) {
    let mut table = build::table("Workload", "Its queries, exactly");
    let mut adding = 0.0;
    for (name, rows, size, limit) in [
        (RANDOM, bench.rows, 100, Some(1.0)),
        (SMALL_TABLE, bench.rows / 10, 10_000, None),
    ] {
        bench.need_table(name, rows);
        let queries = generate(name, size);
        let run = &queries[..size.min(MOST_QUERIES_RUN)];
        let exact = milliseconds(|| run.iter().for_each(|query| bench.session.run(query)));
        adding = milliseconds(|| set_workload(&mut bench.session, name, &queries));
        let label = format!("{} queries on {} rows", count(size as i64), count(rows));
        let timeout = format!("SET statement_timeout = '{TIME_LIMIT_SECONDS}s'");
        match build::measure(&bench.database, name, ONE_PERCENT, 1, &timeout) {
            Ok(cost) => table.row(build::row(
                bench,
                &label,
                cost,
                exact * size as f64 / run.len() as f64,
                limit,
            )),
            Err(error) if error.code() == Some(&SqlState::QUERY_CANCELED) => {
                table.row([label, format!("**over {TIME_LIMIT_SECONDS} s**")]);
            }
            Err(error) => panic!("the build failed: {error:?}"),
        }
        set_workload(&mut bench.session, name, &[]);
    }
    let caption = format!(
        "A 1% synopsis, one run each. Adding the larger workload took {}; its exact time is scaled up from {MOST_QUERIES_RUN} of its queries.",
        duration(adding)
    );
    bench.report.section("workload", &caption, &table);
}

/// Distinct sums and counts over ranges of days in the last fifth of the year: in total, by group or for one group.
fn generate(table: &str, size: usize) -> Vec<String> {
    let mut random = ChaCha8Rng::seed_from_u64(1);
    let (mut seen, mut queries) = (BTreeSet::new(), Vec::new());
    while queries.len() < size {
        let [a, b] = [(); 2].map(|()| random.random_range(293..366));
        let aggregate = if random.random_bool(0.75) {
            "sum(x)"
        } else {
            "count(*)"
        };
        let selection = format!(
            "FROM {table} WHERE day BETWEEN date '2024-01-01' + {} AND date '2024-01-01' + {}",
            a.min(b),
            a.max(b)
        );
        let query = match random.random_range(0..3) {
            0 => format!("SELECT {aggregate} {selection}"),
            1 => format!("SELECT g, {aggregate} {selection} GROUP BY g"),
            _ => format!(
                "SELECT {aggregate} {selection} AND g = {}",
                random.random_range(0..GROUPS)
            ),
        };
        if seen.insert(query.clone()) {
            queries.push(query);
        }
    }
    queries
}
