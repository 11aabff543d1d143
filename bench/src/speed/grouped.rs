//! A grouped sum from a 1% synopsis: beside the exact query, and beside the least that reading so many rows costs.

use pg_approx_client_tests::datasets::heavy_tailed::GROUPS;

use super::{
    Bench, CLUSTERED, RANDOM, TABLESAMPLE_METHODS, by_group, cost_row, cost_table, tablesample,
};
use crate::metric::Answer;
use crate::report::{Table, Target, count, duration, percent, times};
use crate::timing::Contender;

const ROUNDS: usize = 7;

/// Queries on the synopsis alone are quick, and the differences between them small.
const QUICK_ROUNDS: usize = 15;

const COLUMNS: [&str; 5] = ["Method", "Time", "Mean error", "Speed-up", "Target"];

pub fn run(bench: &mut Bench) {
    let rows = count(bench.rows);
    let mut table = Table::new(&[&["Rows"][..], &COLUMNS].concat());
    // The README shows some of the same rows, so that its times and errors are of one run.
    let mut headline = Table::new(&COLUMNS);
    for (label, name) in [("In random order", RANDOM), ("Clustered by `x`", CLUSTERED)] {
        bench.need_synopsis(name);
        for cells in beside_exact(bench, name) {
            if name == RANDOM {
                headline.row(cells.clone());
            }
            table.row([label.to_owned()].into_iter().chain(cells));
        }
    }
    let caption =
        format!("`SELECT g, sum(x) ... GROUP BY g` on {rows} rows; errors are of one seed.");
    bench.report.section("grouped", &caption, &table);
    let caption = format!(
        "A sum in {GROUPS} groups over {rows} generated, heavy-tailed rows in random order; errors are of one seed."
    );
    bench.report.section("headline", &caption, &headline);
    beside_plain_table(bench);
}

/// A row of [`COLUMNS`] for each method.
fn beside_exact(bench: &mut Bench, name: &str) -> Vec<[String; COLUMNS.len()]> {
    let exact = Contender::new(by_group("sum(x)", name));
    let [system, bernoulli] = TABLESAMPLE_METHODS
        .map(|method| Contender::new(by_group("100 * sum(x)", &tablesample(name, method, 1.0, 1))));
    let approx = Contender::new(by_group("approx_sum(x)", name));
    bench.session.assert_approximated(&approx.query);
    let truth = Answer::of(&mut bench.session, &exact.query, 1);
    let contenders = [&exact, &system, &bernoulli, &approx];
    let medians = bench.race(ROUNDS, contenders);
    let entries = [
        ("exact", None),
        ("`TABLESAMPLE SYSTEM (1)`", None),
        ("`TABLESAMPLE BERNOULLI (1)`", None),
        ("pg_approx, 1%", Some(Target::AtLeast(1000.0))),
    ];
    let mut rows = Vec::new();
    for (((title, target), contender), time) in entries.into_iter().zip(contenders).zip(medians) {
        let error = Answer::of(&mut bench.session, &contender.query, 1).error(&truth);
        let speedup = medians[0] / time;
        let verdict = target
            .map(|target| target.verdict(speedup, "×"))
            .unwrap_or_default();
        rows.push([
            title.to_owned(),
            duration(time),
            percent(error),
            times(speedup),
            verdict,
        ]);
    }
    rows
}

fn beside_plain_table(bench: &mut Bench) {
    bench.session.run(&format!(
        "CREATE TABLE plain AS SELECT id, g, day, x FROM {RANDOM}_synopsis"
    ));
    bench.session.run("VACUUM ANALYZE plain");
    let [sum, three] =
        ["sum(x)", "sum(x), avg(x), count(x)"].map(|list| Contender::new(by_group(list, "plain")));
    let [approx_sum, interval, approx_three] = [
        "approx_sum(x)",
        "(approx_sum_ci(x)).*",
        "approx_sum(x), approx_avg(x), approx_count(x)",
    ]
    .map(|list| {
        let query = by_group(list, RANDOM);
        bench.session.assert_approximated(&query);
        Contender::new(query)
    });
    let [sum, three, approx_sum, interval, approx_three] = bench.race(
        QUICK_ROUNDS,
        [&sum, &three, &approx_sum, &interval, &approx_three],
    );

    let mut table = cost_table("Aggregates", "pg_approx", "Built-in");
    table.row(cost_row("`approx_sum(x)`", approx_sum, sum, Some(1.1)));
    table.row(cost_row("`(approx_sum_ci(x)).*`", interval, sum, Some(1.3)));
    table.row(cost_row(
        "sum, average and count of `x`",
        approx_three,
        three,
        None,
    ));
    let rows = bench.session.value("SELECT count(*) FROM plain");
    let caption = format!(
        "Beside built-in aggregates over a plain table with the synopsis's {} rows.",
        count(rows)
    );
    bench.report.section("floor", &caption, &table);
    bench.session.run("DROP TABLE plain");
}
