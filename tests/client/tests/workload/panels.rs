//! With its panels as the workload, a dashboard meets the error target where it otherwise would not.

use pg_approx_client_tests::dashboards::{Comparison, answer_line};
use pg_approx_client_tests::{Database, Session};

use crate::add;

const BY_SHOP: &str = "SELECT shop, count(*) FROM t GROUP BY 1";
const BEST_BRAND: &str = "SELECT brand, sum(amount) FROM t GROUP BY 1 ORDER BY 2 DESC LIMIT 1";
const BY_DAY: &str = "SELECT day, avg(amount) FROM t GROUP BY 1";

/// Twelve shops have about 600 rows each, beside four large ones. The two best brands are 10% apart.
fn table() -> Session {
    let mut session = Database::fresh().connect();
    session.run(
        "SELECT setseed(0.7);
         CREATE TABLE t AS
         SELECT id, date '2026-01-01' + id / 100001 AS day, 50 + floor(100 * random())::int AS amount,
                (CASE WHEN random() < 0.024 THEN 100 + floor(12 * random()) ELSE floor(4 * random()) END)::int AS shop,
                CASE WHEN id % 250 < 10 THEN 0 WHEN id % 250 < 19 THEN 1 ELSE 2 + floor(60 * random())::int END AS brand
         FROM generate_series(1, 300000) AS id;
         ALTER TABLE t ADD PRIMARY KEY (id); ANALYZE t",
    );
    session
}

fn build(session: &mut Session, seed: u32) {
    session.run(&format!(
        "SELECT approx.drop_synopsis('t', if_exists => true);
         SELECT approx.create_synopsis('t', '{{amount}}', fraction => 0.15, seed => {seed})"
    ));
}

/// Whether auto mode estimates the query. If so, checks the answer against the table's.
#[track_caller]
fn is_estimated(session: &mut Session, query: &str) -> bool {
    session.run("SET approx.mode = auto");
    let answer = answer_line(session, query).expect("the synopsis is read");
    let rows = session.rows(query);
    session.run("RESET approx.mode");
    let found = Comparison::of(&rows, &session.rows(query), 1);
    assert!(
        found.missing + found.invented == 0 && found.errors.largest() < 0.05,
        "{query}: {found:?}"
    );
    answer.starts_with("estimated")
}

#[test]
fn a_long_tail_and_a_close_limit_are_estimated() {
    let mut session = table();
    build(&mut session, 1);
    for panel in [BY_SHOP, BEST_BRAND] {
        assert!(!is_estimated(&mut session, panel), "{panel}");
    }
    for panel in [BY_SHOP, BEST_BRAND, BY_DAY] {
        add(&mut session, panel, 1.0);
    }
    for seed in 1..=3 {
        build(&mut session, seed);
        for panel in [BY_SHOP, BEST_BRAND, BY_DAY] {
            assert!(is_estimated(&mut session, panel), "{panel}, seed {seed}");
        }
    }
}

#[test]
fn the_small_groups_of_a_panel_stay_whole_under_writes() {
    let mut session = table();
    add(&mut session, BY_SHOP, 1.0);
    build(&mut session, 1);
    session.run(
        "INSERT INTO t SELECT id + 300000, day, amount, shop, brand FROM t WHERE id % 20 = 0;
         UPDATE t SET shop = 100 + id % 12 WHERE id % 1000 = 1;
         DELETE FROM t WHERE id % 50 = 2",
    );
    assert!(is_estimated(&mut session, BY_SHOP));
    let small = |aggregate: &str| {
        format!("SELECT shop, {aggregate}(*) FROM t WHERE shop >= 100 GROUP BY 1 ORDER BY 1")
    };
    let plan = session.text(&format!("EXPLAIN {}", small("approx_count")));
    assert!(plan.contains("Synopsis Aggregate"), "{plan}");
    assert_eq!(
        session.rows(&small("approx_count")),
        session.rows(&small("count"))
    );
}
