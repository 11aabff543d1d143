//! Minima, maxima and filters that the outlier index answers exactly.

use pg_approx_client_tests::Session;

use crate::support::{answer, forced, orders, outcome, without};

const LARGEST: &str = "SELECT shop, max(amount) FROM t GROUP BY 1";

#[track_caller]
fn assert_right(session: &mut Session, query: &str, answer_starts: &str) {
    let said = answer(session, query);
    assert!(said.starts_with(answer_starts), "{said}: {query}");
    assert_eq!(
        outcome(session, query),
        without(session, "approx.mode", query),
        "{query}"
    );
}

#[test]
fn a_maximum_stays_exact_under_writes_and_every_setting() {
    let mut session = forced(&orders("'{amount}', 16000, seed => 1"));
    for settings in [
        "SET approx.min_speedup = 0",
        "SET approx.min_speedup = 1",
        "SET approx.vectorize = off",
        "SET approx.on_miss = warn",
    ] {
        session.run(settings);
        assert_right(&mut session, LARGEST, "estimated");
        assert_right(
            &mut session,
            "SELECT shop, min(amount) FROM t GROUP BY 1",
            "exact",
        );
        assert_right(
            &mut session,
            "SELECT max(amount) FROM t WHERE amount < 2",
            "exact",
        );
        session.run(
            "DELETE FROM t WHERE amount = (SELECT max(amount) FROM t);
             UPDATE t SET amount = 1 WHERE amount = (SELECT max(amount) FROM t WHERE shop = 1);
             UPDATE t SET amount = amount + 1e6 WHERE id = (SELECT min(id) FROM t WHERE shop = 2 AND amount < 2)",
        );
    }
    session.run("UPDATE t SET amount = 1 WHERE shop = 3 AND amount > 2");
    assert_right(&mut session, LARGEST, "exact");
    assert_right(
        &mut session,
        &format!("{LARGEST} HAVING max(amount) > 1.99"),
        "exact",
    );
}

#[test]
fn a_maximum_may_stand_beside_an_explicit_estimate() {
    let mut session = orders("'{amount}', 4000, seed => 1").connect();
    let query = "SELECT max(amount), approx_sum(amount) FROM t";
    session.assert_approximated(query);
    assert_eq!(
        session.rows(query)[0][0],
        session.text("SELECT max(amount) FROM t")
    );
    assert!(
        session
            .assert_exact("SELECT max(items), approx_sum(amount) FROM t")
            .contains("not a measure")
    );
}

#[test]
fn a_write_that_was_not_followed_ends_the_proof_of_a_cached_plan() {
    let mut session = forced(&orders("'{amount}', 4000, maintain => false"));
    session.assert_approximated("SELECT max(amount) FROM t");
    session.run("PREPARE largest AS SELECT max(amount) FROM t; EXECUTE largest; INSERT INTO t (id, amount) VALUES (0, 1e9)");
    assert_eq!(session.text("EXECUTE largest"), "1000000000");
    assert!(
        session
            .assert_exact("SELECT sum(amount) FROM t WHERE amount > 1e8")
            .contains("did not follow")
    );
}

#[test]
fn a_filter_among_the_outliers_is_answered_exactly() {
    let mut session = forced(&orders("'{amount}', 16000, seed => 1"));
    session.run("SET approx.max_error = 1e-9; SET approx.on_miss = error");
    for query in [
        "SELECT buyer, count(*), sum(amount), min(wait) FROM t WHERE amount > 100 GROUP BY 1",
        "SELECT count(DISTINCT buyer), percentile_disc(0.5) WITHIN GROUP (ORDER BY items) FROM t WHERE 100 <= amount",
        "SELECT shop, avg(amount) FROM t WHERE amount BETWEEN 1e12 AND 1e13 GROUP BY 1",
    ] {
        assert_right(&mut session, query, "estimated");
    }
    assert!(
        session
            .error_message("SELECT count(*) FROM t WHERE amount > 1.5")
            .contains("was missed")
    );
}

#[test]
fn a_query_of_extremes_alone_loses_no_group() {
    let mut session = forced(&orders("'{amount}', 4000, seed => 1"));
    assert_right(
        &mut session,
        "SELECT id = 777, max(amount) FROM t GROUP BY 1",
        "exact",
    );
}
