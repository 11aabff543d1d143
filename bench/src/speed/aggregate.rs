//! The two-argument aggregates beside the built-in ones, over the same rows.

use pg_approx_client_tests::datasets::heavy_tailed::select_rows;

use super::{Bench, by_group, cost_row, cost_table};
use crate::report::count;
use crate::timing::Contender;

const ROUNDS: usize = 9;

/// The aggregate, the built-in one, and the most that their ratio should be.
const PAIRS: [(&str, &str, Option<f64>); 5] = [
    ("approx_sum(x, p)", "sum(x)", Some(1.2)),
    ("approx_sum_ci(x, p)", "sum(x)", None),
    ("approx_avg(x, p)", "avg(x)", None),
    ("approx_sum(f, p)", "sum(f)", None),
    ("approx_count(x, p)", "count(x)", None),
];

pub fn run(bench: &mut Bench) {
    let rows = bench.rows / 20;
    bench.session.run(&format!(
        "CREATE TABLE weighted AS
         SELECT g, x, x::float8 AS f, least(1, x / 1000)::float8 AS p FROM ({}) AS generated",
        select_rows(1, rows, 1)
    ));
    bench.session.run("VACUUM ANALYZE weighted");
    let mut table = cost_table("Aggregate", "pg_approx", "Built-in");
    for (approx, built_in, limit) in PAIRS {
        let [a, b] = [approx, built_in].map(|aggregate| {
            Contender::with(
                "SET LOCAL max_parallel_workers_per_gather = 0",
                by_group(aggregate, "weighted"),
            )
        });
        let [time, baseline] = bench.race(ROUNDS, [&a, &b]);
        table.row(cost_row(&format!("`{approx}`"), time, baseline, limit));
    }
    let caption = format!(
        "By group over {} rows in one process; `x` is numeric and `f` is float8.",
        count(rows)
    );
    bench.report.section("aggregate", &caption, &table);
    bench.session.run("DROP TABLE weighted");
}
