//! The choice of a level of the ladder, and how often intervals hold.

use pg_approx_client_tests::coverage::{Probe, Truth, coverage};
use pg_approx_client_tests::{Database, Session};

use crate::support::{forced, line, path};

/// Columns `rare` and `stores.size` are large on a few rows. Only `m` is a measure.
fn table(rows: i32) -> Session {
    let mut session = forced(&Database::fresh());
    session.run(&format!(
        "SELECT setseed(0.4);
         CREATE TABLE t AS SELECT id, floor(random() * 20)::int AS g, exp(3 * random()) AS m,
             CASE WHEN random() < 0.002 THEN 2000 * random() ELSE random() END AS rare,
             floor(random() * 500)::int AS store
         FROM generate_series(1, {rows}) AS id;
         ALTER TABLE t ADD PRIMARY KEY (id);
         CREATE TABLE stores AS SELECT store, CASE WHEN store = 77 THEN 1000 ELSE 1 + store % 3 END AS size
         FROM generate_series(0, 499) AS store;
         ALTER TABLE stores ADD PRIMARY KEY (store); ANALYZE t, stores"
    ));
    session
}

fn truth(session: &mut Session, from: &str, values: &[&str]) -> Truth {
    session.run("SET approx.mode = off");
    let truth = Truth::of(session, &Probe::each(from, &["g"], values));
    session.run("SET approx.mode = auto");
    truth
}

#[track_caller]
fn rows_read(session: &mut Session, query: &str, target: f64) -> u32 {
    session.run(&format!("SET approx.max_error = {target}"));
    let plan = session.text(&format!("EXPLAIN ANALYZE {query}"));
    assert!(line(&plan, "Path: ").starts_with("vectorised"), "{plan}");
    let rows = line(&plan, "Answer: estimated from ").replace(',', "");
    let rows = rows.split(' ').next().and_then(|rows| rows.parse().ok());
    rows.unwrap_or_else(|| panic!("{plan}"))
}

#[test]
fn a_loose_target_reads_fewer_rows_and_its_intervals_hold() {
    let mut session = table(40_000);
    let query = "SELECT g, approx_sum(m) FROM t GROUP BY 1";
    let (mut fresh, mut written) = (Vec::new(), Vec::new());
    for seed in 1..=6 {
        session.run(&format!(
            "BEGIN; SELECT approx.create_synopsis('t', '{{m}}', max_rows => 16500, seed => {seed})"
        ));
        for trials in [&mut fresh, &mut written] {
            let truth = truth(&mut session, "t", &["m"]);
            let read = [0.5, 0.13, 0.09].map(|target| {
                let read = rows_read(&mut session, query, target);
                trials.extend(truth.trials(&mut session));
                read
            });
            assert!(2 * read[0] <= read[2] + 500 && read.is_sorted(), "{read:?}");
            session.run(&format!(
                "UPDATE t SET m = m * 2 WHERE id % 40 = {seed}; DELETE FROM t WHERE id % 40 = 20;
                 INSERT INTO t SELECT (SELECT max(id) FROM t) + id, g, m + 5, rare, store FROM t WHERE id < 2000"
            ));
        }
        session.run("ROLLBACK");
    }
    for trials in [fresh, written] {
        let held = coverage(&trials).unwrap();
        assert!(held >= 0.92, "{held}");
    }
}

#[test]
fn intervals_hold_where_large_values_are_rare() {
    let mut session = table(20_000);
    let joined = "t JOIN stores USING (store)";
    let truths = [
        truth(&mut session, "t", &["rare"]),
        truth(&mut session, joined, &["size"]),
    ];
    let mut trials = [Vec::new(), Vec::new()];
    for seed in 1..=12 {
        session.run(&format!(
            "BEGIN; SELECT approx.create_synopsis('t', '{{m}}', max_rows => 2000, seed => {seed})"
        ));
        let query =
            format!("SELECT g, approx_sum_ci(size), approx_sum_ci(rare) FROM {joined} GROUP BY 1");
        assert!(path(&mut session, &query).starts_with("vectorised"));
        for (truth, trials) in truths.iter().zip(&mut trials) {
            trials.extend(truth.trials(&mut session));
        }
        session.run("ROLLBACK");
    }
    let held =
        trials.map(|trials| coverage(trials.iter().filter(|it| it.statistic != "count")).unwrap());
    assert!(held.iter().all(|&held| held >= 0.93), "{held:?}");
}
