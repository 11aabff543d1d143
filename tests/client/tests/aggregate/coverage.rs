//! The intervals of real synopses hold. The `coverage` benchmark is the long version.

use pg_approx_client_tests::Session;
use pg_approx_client_tests::coverage::{self, Probe, STATISTICS, Trial, Truth};

use crate::session;

const SEEDS: u32 = 16;

/// Rows with a skewed `x`, even groups `g`, uneven groups `z`, and `day` in the table's order.
fn select_rows(first: u32, last: u32) -> String {
    format!(
        "SELECT id, floor(random() * 12)::int AS g, floor(60 ^ random())::int AS z, id / 777 AS day,
                round(exp(4 * random() + 2 * random() ^ 8)::numeric, 2) AS x
         FROM generate_series({first}, {last}) id"
    )
}

fn session_with_table() -> Session {
    let mut session = session();
    session.run(&format!(
        "SET approx.min_speedup = 0;
         SELECT setseed(0.25);
         CREATE TABLE t AS {};
         ALTER TABLE t ADD PRIMARY KEY (id);
         CREATE TABLE tags AS SELECT z, (z + n) % 9 AS tag FROM generate_series(1, 60) z, generate_series(0, 11) n;
         ANALYZE t, tags",
        select_rows(1, 20_000)
    ));
    session
}

/// Asserts the targets on synopses built with `arguments`, each followed by `writes`.
#[track_caller]
fn assert_intervals_hold(arguments: &str, writes: &str) {
    let mut probes = Probe::each("t", &["g", "z", "day"], &["x"]);
    probes.extend(Probe::each(
        "t WHERE x < 30 AND id % 3 > 0",
        &["g", "id % 40"],
        &["x"],
    ));
    // Each row meets twelve tags.
    probes.extend(Probe::each(
        "t JOIN tags USING (z) WHERE g < 4",
        &["tag + 10 * g"],
        &["x"],
    ));

    assert_hold_for(&probes, arguments, writes, 0.7);
}

/// `std_error` must be at least `least_ratio` times the real error.
#[track_caller]
fn assert_hold_for(probes: &[Probe], arguments: &str, writes: &str, least_ratio: f64) {
    let mut session = session_with_table();
    let mut truth = None;
    let mut trials: Vec<Trial> = Vec::new();
    for seed in 1..=SEEDS {
        session.run(&format!(
            "BEGIN;
             SELECT approx.create_synopsis('t', '{{x}}', fraction => 0.05, seed => {seed}, {arguments});
             SELECT setseed(0.5); {writes}"
        ));
        let truth = truth.get_or_insert_with(|| Truth::of(&mut session, probes));
        trials.extend(truth.trials(&mut session));
        session.run("ROLLBACK");
    }
    for statistic in STATISTICS {
        let trials = || trials.iter().filter(|trial| trial.statistic == statistic);
        for (small, target) in [(false, 0.93), (true, 0.92)] {
            let held = coverage::coverage(trials().filter(|trial| trial.small == small)).unwrap();
            assert!(
                held >= target,
                "{statistic}, small groups {small}: {held} held"
            );
        }
        let ratio = coverage::std_error_ratio(trials()).unwrap();
        assert!(
            (least_ratio..=1.4).contains(&ratio),
            "{statistic}: std_error is {ratio} times the error"
        );
    }
}

#[test]
fn intervals_hold_on_an_auto_synopsis() {
    assert_intervals_hold("group_by => '{z}'", "");
}

#[test]
fn intervals_hold_on_a_uniform_synopsis() {
    assert_intervals_hold("method => 'uniform'", "");
}

#[test]
fn intervals_hold_after_writes() {
    let writes = format!(
        "INSERT INTO t {}; DELETE FROM t WHERE id % 11 = 0; UPDATE t SET x = x * 3 WHERE id % 13 = 0",
        select_rows(20_001, 25_000)
    );
    assert_intervals_hold("maintain => true", &writes);
}

#[test]
fn intervals_hold_for_mostly_negative_values_with_a_tail_that_is_no_measure() {
    let late = "exp(hashint4(id) / 2147483648.0 * 4) - 8";
    let probes = Probe::each("t", &["g", "id % 150"], &[late]);
    // A few rows of such a column seldom show its tail, so only the interval allows for it.
    assert_hold_for(&probes, "method => 'auto'", "", 0.6);
}
