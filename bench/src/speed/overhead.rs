//! What the planner hook costs queries that have no use for it.

use pg_approx_client_tests::{Database, output_of};

use super::Bench;
use crate::report::{Table, Target, count, percent};
use crate::server::{self, rebuild_synopsis};
use crate::timing::take_turns;

const ROUNDS: usize = 41;
const TRANSACTIONS_A_TURN: &str = "--transactions=5000";

pub fn run(bench: &mut Bench) {
    let scale = bench.options.rows(10).max(1);
    let without = server::builder()
        .without_preload()
        .start()
        .empty_database("");
    let with = server::builder().start().database();
    for database in [&without, &with] {
        output_of(database.tool("pgbench").args([
            "--initialize",
            "--quiet",
            &format!("--scale={scale}"),
        ]));
    }
    rebuild_synopsis(
        &mut with.connect(),
        "pgbench_accounts",
        "measures => '{abalance}'",
        1,
    );

    // The first contender runs twice: the gap between its two figures is the noise.
    let contenders = [
        ("Not loaded", &without, None),
        ("Loaded, `explicit` mode", &with, Some("explicit")),
        ("Loaded, `auto` mode", &with, Some("auto")),
        ("Not loaded, again", &without, None),
    ];
    let rounds = bench.options.repeats(ROUNDS);
    let rates: [f64; 4] = take_turns(rounds, |index, _| {
        let (_, database, mode) = contenders[index];
        transactions_a_second(database, mode)
    });
    let mut table = Table::new(&["Library", "Transactions a second", "Loss", "Target"]);
    for ((label, _, mode), rate) in contenders.into_iter().zip(rates) {
        let loss = 1.0 - rate / rates[0];
        let verdict = mode.map(|_| Target::AtMost(2.0).verdict(100.0 * loss, "%"));
        table.row(
            [label.to_owned(), count(rate as i64), percent(loss)]
                .into_iter()
                .chain(verdict),
        );
    }
    let caption =
        format!("`pgbench -S` at scale {scale} with one client, median of {rounds} turns.");
    bench.report.section("overhead", &caption, &table);
}

fn transactions_a_second(database: &Database, mode: Option<&str>) -> f64 {
    let mut pgbench = database.tool("pgbench");
    pgbench
        .args(["--select-only", "--no-vacuum", TRANSACTIONS_A_TURN])
        .env("LC_ALL", "C");
    if let Some(mode) = mode {
        pgbench.env("PGOPTIONS", format!("-c approx.mode={mode}"));
    }
    output_of(&mut pgbench)
        .lines()
        .find_map(|line| line.strip_prefix("tps = ")?.split(' ').next()?.parse().ok())
        .expect("pgbench prints its rate")
}
