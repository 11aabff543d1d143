//! A grouped percentile, standard deviation and maximum in auto mode, at its default target of 5%.

use super::{Bench, DEFAULT_BUDGET, RANDOM, by_group};
use crate::report::{Target, count};
use crate::server::rebuild_synopsis;
use crate::versus::Outcome;

/// DuckDB would round the percentile of a decimal, where PostgreSQL converts its argument like this.
const AGGREGATES: [(&str, &str); 3] = [
    (
        "p95",
        "percentile_cont(0.95) WITHIN GROUP (ORDER BY x::float8)",
    ),
    ("`stddev`", "stddev(x)"),
    ("`max`", "max(x)"),
];

pub fn run(bench: &mut Bench) {
    let Some(mut duckdb) = bench.duckdb() else {
        return;
    };
    bench.need_table(RANDOM, bench.rows);
    let session = &mut bench.session;
    duckdb.copy_table(session, RANDOM);
    rebuild_synopsis(session, RANDOM, DEFAULT_BUDGET, 1);
    session.run("VACUUM");
    let mut table = Outcome::table("Aggregate", &["Target"]);
    for (label, aggregate) in AGGREGATES {
        let query = by_group(aggregate, RANDOM);
        let outcome = Outcome::measure(session, &mut duckdb, bench.options, &query, 1);
        let verdict = Target::AtLeast(50.0).verdict(outcome.postgres / outcome.auto, "×");
        table.row(outcome.cells(label).into_iter().chain([verdict]));
    }
    let caption = format!(
        "By `g` on {} heavy-tailed rows, in auto mode at a 5% target with the default budget, beside exact PostgreSQL and DuckDB {}.",
        count(bench.rows),
        duckdb.version
    );
    bench.report.section("statistics", &caption, &table);
}
