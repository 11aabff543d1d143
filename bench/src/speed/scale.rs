//! Ten times the rows with the same budget.

use super::{Bench, RANDOM, build, by_group, cost_row, synopsis_arguments};
use crate::report::{Table, count};
use crate::timing::{AUTO, Contender};

const LARGE_TABLE: &str = "sales_large";
const ROUNDS: usize = 15;

pub fn run(bench: &mut Bench) {
    let (large_rows, budget) = (10 * bench.rows, bench.rows / 100);
    let [(small_cost, small), (large_cost, large)] =
        [(RANDOM, bench.rows), (LARGE_TABLE, large_rows)].map(|(name, rows)| {
            bench.need_table(name, rows);
            let cost = build::measure(&bench.database, name, &synopsis_arguments(budget), 1, "");
            let query = by_group("approx_sum(x)", name);
            let cost = cost.expect("the build succeeds");
            bench.session.assert_approximated(&query);
            (cost, Contender::new(query))
        });
    let [small_auto, large_auto] =
        [RANDOM, LARGE_TABLE].map(|name| Contender::with(AUTO, by_group("sum(x)", name)));
    let [small_time, large_time, small_auto, large_auto] =
        bench.race(ROUNDS, [&small, &large, &small_auto, &large_auto]);

    let [large_title, small_title] =
        [large_rows, bench.rows].map(|rows| format!("{} rows", count(rows)));
    let mut table = Table::new(&[
        "Step",
        &large_title,
        &small_title,
        "Ratio",
        "Target",
        "Memory",
        "Target for memory",
    ]);
    table.row(cost_row("Query", large_time, small_time, Some(1.2)));
    table.row(cost_row(
        "Query in auto mode, at a 5% target",
        large_auto,
        small_auto,
        Some(1.0),
    ));
    table.row(build::row(
        bench,
        "Build, one run",
        large_cost,
        small_cost.time,
        Some(12.0),
    ));
    let caption = format!("Both tables with a budget of {} rows.", count(budget));
    bench.report.section("scale", &caption, &table);
}
