//! Distinct counts and queries by key, from the sample of keys of `distinct_on`.

use pg_approx_client_tests::{Database, Session};

use crate::support::{Comparison, assert_all_exact, forced, orders, share_held, without};

const BUYERS: &str = "SELECT count(DISTINCT buyer) FROM t";

#[track_caller]
fn assert_within(session: &mut Session, query: &str, share: f64) {
    session.assert_approximated(query);
    let estimate: f64 = session.text(query).parse().unwrap();
    let exact: f64 = without(session, "approx.mode", query).unwrap()[0][0]
        .parse()
        .unwrap();
    assert!(
        (estimate / exact - 1.0).abs() < share,
        "{estimate} for {exact}: {query}"
    );
}

#[test]
fn intervals_hold_within_the_budget() {
    let mut session = orders("'{amount}', 12000, distinct_on => '{buyer}'").connect();
    let pairs = [
        ("approx_count_ci(DISTINCT buyer)", "count(DISTINCT buyer)"),
        (
            "approx_count_ci(DISTINCT buyer) FILTER (WHERE items > 5)",
            "count(DISTINCT buyer) FILTER (WHERE items > 5)",
        ),
        ("approx_sum_ci(amount)", "sum(amount)"),
    ];
    let held = share_held(&mut session, &pairs);
    assert!(held >= 0.93, "{held}");
    assert_eq!(session.text("SELECT count(*) FROM t_synopsis"), "12000");
}

#[test]
fn counts_and_queries_by_key_follow_writes() {
    let mut session = forced(&orders(
        "'{amount}', 20000, distinct_on => '{buyer}', seed => 1",
    ));
    for write in [
        "SELECT",
        "INSERT INTO t (id, shop, buyer, amount) SELECT -i, 0, 10000 + i / 2, 1 FROM generate_series(1, 12000) AS i",
        "UPDATE t SET buyer = 20000 + id WHERE id % 5 = 0; DELETE FROM t WHERE buyer % 3 = 0",
    ] {
        session.run(write);
        assert_within(&mut session, BUYERS, 0.08);
        assert_within(
            &mut session,
            "SELECT avg(n) FROM (SELECT buyer, count(*) AS n FROM t GROUP BY 1) AS s",
            0.15,
        );
        assert_within(
            &mut session,
            "SELECT count(*) FROM (SELECT FROM t WHERE shop < 3 GROUP BY buyer HAVING count(*) > 1) AS s",
            0.1,
        );
        let mut comparison = Comparison::default();
        comparison.add(
            &mut session,
            "SELECT shop, count(DISTINCT buyer), sum(amount) FROM t GROUP BY 1",
            false,
            1e-6,
        );
        comparison.assert_agreed(0);
    }
}

#[test]
fn a_whole_synopsis_counts_exactly() {
    let mut session = forced(&orders("fraction => 1, distinct_on => '{buyer}'"));
    for query in [
        BUYERS,
        "WITH s AS (SELECT buyer, sum(amount) AS total FROM t GROUP BY 1) SELECT avg(total) FROM s",
    ] {
        session.assert_approximated(query);
        assert_eq!(
            Ok(session.rows(query)),
            without(&mut session, "approx.mode", query)
        );
    }
    assert_all_exact(&mut session, &["SELECT count(buyer) FROM t"]);
}

#[test]
fn keys_that_are_equal_are_one_key() {
    let mut session = forced(&Database::fresh());
    session.run(
        "CREATE TABLE t AS SELECT round(i % 9000, i / 9000) AS buyer FROM generate_series(1, 36000) AS i;
         SELECT approx.create_synopsis('t', '{}', 16000, distinct_on => '{buyer}', seed => 1)",
    );
    assert_within(&mut session, BUYERS, 0.1);
}

#[test]
fn without_distinct_on_the_hint_names_it_and_a_workload_chooses_it() {
    let mut session = orders("'{amount}', 12000").connect();
    let query = "SELECT approx_count(DISTINCT buyer) FROM t";
    session.raw_notices();
    assert_eq!(session.text(query), session.text(BUYERS));
    assert_eq!(
        session.raw_notices()[0].hint(),
        Some("Create the synopsis with distinct_on => ARRAY['buyer'].")
    );
    session.run(&format!(
        "SELECT approx.add_workload('{BUYERS}'); SELECT approx.refresh_synopsis('t')"
    ));
    session.assert_approximated(query);
    session.run("ALTER TABLE t DROP shop; ALTER TABLE t RENAME buyer TO client; INSERT INTO t (id, client) VALUES (0, 1)");
    session.assert_approximated(&query.replace("buyer", "client"));
}

#[test]
fn an_entry_that_is_no_column_is_refused() {
    let mut session = Database::fresh().connect();
    session.run("CREATE TABLE t (n int, tags text[])");
    let mut error = |entry| {
        session.error_message(&format!(
            "SELECT approx.create_synopsis('t', distinct_on => ARRAY['{entry}'])"
        ))
    };
    assert!(error("n + 1").contains("is not a column"));
    assert!(error("tags").contains("is of type text[]"));
}

#[test]
fn a_key_that_has_grown_since_the_build_misses_the_target() {
    let mut session = forced(&Database::fresh());
    session.run(
        "CREATE TABLE t AS SELECT i % 8000 AS buyer FROM generate_series(1, 40000) AS i;
         SELECT approx.create_synopsis('t', '{}', 8000, distinct_on => '{buyer}', seed => 1); SET approx.max_error = 0.05",
    );
    let query = "SELECT avg(n) FROM (SELECT count(*) AS n FROM t GROUP BY buyer) AS s";
    assert!(crate::support::answer(&mut session, query).starts_with("estimated"));
    session.run("INSERT INTO t SELECT -1 FROM generate_series(1, 10000)");
    assert_eq!(
        Ok(session.rows(query)),
        without(&mut session, "approx.mode", query)
    );
}
