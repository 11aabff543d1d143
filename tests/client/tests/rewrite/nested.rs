//! Aggregates over the estimates of a subquery.

use std::sync::LazyLock;

use pg_approx_client_tests::{Database, Session};

use crate::star::{self, assert_close, assert_refused, exact, forced};
use crate::target::{answer, assert_met};

/// 120 days of 1,000 rows. Shop 3 has one row, and each `balance` is cancelled by that of the next row.
static DAYS: LazyLock<Database> = LazyLock::new(|| {
    let database = Database::fresh();
    database.connect().run(
        "CREATE TABLE t AS
         SELECT i AS id, date '2026-01-01' + i % 120 AS day, CASE WHEN i = 77 THEN 3 ELSE i / 120 % 3 END AS shop,
                50 + (hashint4(i) & 63) AS amount, 1 + (hashint4(-i) & 1023) AS weight,
                (1 - 2 * (i % 2)) * (1 + (hashint4(i / 2) & 1023)) AS balance
         FROM generate_series(0, 119999) AS i;
         ANALYZE t;
         SELECT approx.create_synopsis('t', '{amount}', fraction => 0.1, seed => 1)",
    );
    database
});

const DAILY: &str = "(SELECT day, sum(weight) AS total, count(*) AS n FROM t GROUP BY 1) AS daily";
const MONTHLY: &str =
    "(SELECT date_trunc('month', day), sum(amount) AS total FROM t GROUP BY 1) AS monthly";

fn session(settings: &str) -> Session {
    let mut session = DAYS.connect();
    session.run(settings);
    session
}

fn auto() -> Session {
    session("SET approx.mode = auto; SET approx.min_speedup = 0.01")
}

#[track_caller]
fn assert_estimated(session: &mut Session, query: &str, tolerance: f64) {
    assert_met(&answer(session, query));
    let (found, expected) = (session.rows(query), exact(session, query));
    assert_ne!(found, expected, "{query}");
    assert_close(&found, &expected, tolerance, query);
}

#[track_caller]
fn assert_falls_back(session: &mut Session, query: &str, words: &str) {
    let answer = answer(session, query);
    assert!(
        answer.contains("exact, because") && answer.contains(words),
        "{answer} for {query}"
    );
    assert_eq!(session.rows(query), exact(session, query), "{query}");
}

#[test]
fn the_errors_of_groups_cancel_in_their_mean() {
    let mut session = auto();
    assert_falls_back(
        &mut session,
        &format!("SELECT * FROM {DAILY} ORDER BY 1"),
        "off by",
    );
    for outputs in [
        "avg(total)",
        "count(*), sum(total), min(day)",
        "round(avg(total / 1000.0), 2), sum(total) / sum(n)",
        "avg(total) FILTER (WHERE extract(isodow FROM day) < 6)",
    ] {
        let query = format!("SELECT {outputs} FROM {DAILY}");
        assert_estimated(&mut session, &query, 0.05);
    }
}

#[test]
fn an_extreme_needs_precise_groups() {
    let mut session = auto();
    for outer in [
        "max(total)",
        "min(total)",
        "percentile_cont(0.5) WITHIN GROUP (ORDER BY total)",
    ] {
        assert_estimated(
            &mut session,
            &format!("SELECT {outer} FROM {MONTHLY}"),
            0.05,
        );
        assert_falls_back(
            &mut session,
            &format!("SELECT {outer} FROM {DAILY}"),
            "off by",
        );
    }
}

#[test]
fn the_outer_number_is_held_to_the_target() {
    let mut session = auto();
    for query in [
        format!("SELECT max(total) - min(total) FROM {MONTHLY}"),
        format!("SELECT avg(total - 512000) FROM {DAILY}"),
        format!("SELECT day, sum(total) FROM {DAILY} GROUP BY 1 ORDER BY 1"),
        // The join repeats one day's error.
        format!(
            "SELECT sum(total) FROM {DAILY} JOIN generate_series(1, 500) AS i ON day = date '2026-01-01' + i / 500"
        ),
        "SELECT sum(total) FROM (SELECT day, sum(balance) AS total FROM t GROUP BY 1) AS daily"
            .to_owned(),
    ] {
        assert_falls_back(&mut session, &query, "off by");
    }
}

#[test]
fn a_group_that_may_be_missing_makes_the_answer_exact() {
    for mut session in [auto(), forced(DAYS.connect())] {
        for (key, words) in [
            ("id / 2", "rests on"),
            ("CASE WHEN id + amount = weight THEN 1 END", ""),
            ("sign(amount + weight - 51)", "needs every group"),
        ] {
            let groups = format!("SELECT sum(amount) AS total FROM t GROUP BY {key}");
            let query = format!("SELECT avg(total) FROM ({groups}) AS groups");
            assert_falls_back(&mut session, &query, words);
        }
        // The build has stored the one row of shop 3.
        let shops = "SELECT sum(amount) AS total FROM t GROUP BY shop";
        let query = format!("SELECT avg(total), count(*) FROM ({shops}) AS shops");
        assert_estimated(&mut session, &query, 0.05);
    }
}

#[test]
fn explicit_estimates_are_checked_through_the_outer_aggregate() {
    let mut session = session("SET approx.max_error = 0.05; SET approx.min_speedup = 0");
    let daily = DAILY
        .replace("sum(", "approx_sum(")
        .replace("count(", "approx_count(");
    for outer in ["avg", "approx_avg"] {
        let query = format!("SELECT {outer}(total) FROM {daily}");
        session.rows(&query);
        assert_eq!(session.notices(), [""; 0]);
        assert_estimated(&mut session, &query, 0.05);
    }
    assert_falls_back(
        &mut session,
        &format!("SELECT max(total) FROM {daily}"),
        "off by",
    );
}

#[test]
fn a_group_that_is_also_shown_must_be_precise_itself() {
    let query = format!(
        "WITH d AS (SELECT * FROM {DAILY})
         SELECT total FROM d UNION ALL SELECT avg(total) FROM d ORDER BY 1"
    );
    assert_falls_back(&mut auto(), &query, "off by");
}

#[test]
fn margins_pass_through_unions_joins_and_with_queries() {
    let with = "WITH m AS (SELECT extract(month FROM day) AS month, sum(amount) AS total FROM t GROUP BY 1)";
    for query in [
        "SELECT month, sum(total) FROM (TABLE m UNION ALL SELECT 1, 5 UNION ALL TABLE m) AS u
         GROUP BY ROLLUP (1) ORDER BY 1",
        "SELECT sum(a.total + coalesce(b.total, 0)) FROM m AS a LEFT JOIN m AS b ON b.month = a.month + 1",
        "SELECT avg(best) FROM (SELECT month > 2, max(total) AS best FROM m GROUP BY 1) AS halves",
        "SELECT month, total, (SELECT avg(total) FROM m) FROM m ORDER BY 1",
    ] {
        assert_estimated(&mut auto(), &format!("{with} {query}"), 0.05);
    }
}

#[test]
fn an_outer_query_whose_error_has_no_bound_is_exact() {
    let mut session = forced(star::sampled());
    let with = "WITH r AS (SELECT store_id, sum(amount) AS total FROM sales GROUP BY 1)";
    for query in [
        "SELECT stddev(total) FROM r",
        "SELECT sum(total * total) FROM r",
        "SELECT count(DISTINCT total) FROM r",
        "SELECT avg(total) FROM r WHERE total > 30000",
        "SELECT count(*) FILTER (WHERE total > 30000) FROM r",
        "SELECT round(total, -4), sum(total) FROM r GROUP BY 1 ORDER BY 1",
        "SELECT sum(total) FROM (SELECT total FROM r ORDER BY 1 LIMIT 3) AS least",
        "SELECT sum(total), max(r::text) FROM r",
        "SELECT sum(total) FROM (SELECT (SELECT sum(amount) FROM sales) AS total FROM r) AS s",
    ] {
        assert_refused(
            &mut session,
            &format!("{with} {query}"),
            "another aggregation",
        );
    }
}

#[test]
fn groups_may_be_joined_by_their_rank_in_time() {
    let query = |key: &str, order: &str| {
        format!(
            "WITH m AS (SELECT sum(amount) AS total, rank() OVER (ORDER BY {order}) AS n FROM t GROUP BY {key})
             SELECT a.n, a.total, b.total FROM m AS a JOIN m AS b ON b.n = a.n + 1 ORDER BY 1"
        )
    };
    let (mut session, month) = (forced(DAYS.connect()), "date_trunc('month', day)");
    assert_estimated(&mut session, &query(month, month), 0.05);
    assert_falls_back(&mut session, &query("shop + id * 0", "shop + id * 0"), "");
    assert_refused(&mut session, &query(month, "sum(amount)"), "condition");
}

#[test]
fn a_union_of_labelled_groups_has_no_duplicates_to_decide_on() {
    let mut session = forced(DAYS.connect());
    let with = "WITH m AS (SELECT extract(month FROM day) AS month, sum(amount) AS total FROM t GROUP BY 1)";
    let query = format!(
        "{with} SELECT 'month', month, total FROM m UNION SELECT 'all', NULL, sum(total) FROM m ORDER BY 1, 2"
    );
    assert_estimated(&mut session, &query, 0.05);
    for union in [
        "SELECT 'a', total FROM m UNION SELECT 'b', sum(total) FROM m",
        "SELECT 'a', month, total FROM m UNION SELECT 'a', 1, sum(total) FROM m",
        "SELECT 'a', month, total FROM m EXCEPT SELECT 'b', 1, sum(total) FROM m",
    ] {
        assert_refused(
            &mut session,
            &format!("{with} {union} ORDER BY 1, 2"),
            "UNION",
        );
    }
}

#[test]
fn a_day_that_has_just_begun_is_computed_exactly() {
    let database = Database::fresh();
    let mut session = database.connect();
    session.run(
        "CREATE TABLE t AS
         SELECT date '2026-01-01' + i / 10000 AS day, 50 + (hashint4(i) & 63) AS amount FROM generate_series(0, 199999) AS i;
         CREATE INDEX ON t (day);
         SELECT approx.create_synopsis('t', '{amount}', fraction => 0.05, seed => 1);
         INSERT INTO t SELECT '2026-01-21', 70 FROM generate_series(1, 5);
         ANALYZE t;
         SET approx.mode = auto;
         SET approx.min_speedup = 0.01",
    );
    let query = "SELECT count(*), min(total), avg(total)
                 FROM (SELECT sum(amount) AS total FROM t GROUP BY day) AS daily";
    let answer = answer(&mut session, query);
    assert!(answer.ends_with("1 group computed exactly"), "{answer}");
    let found = session.rows(query);
    assert_eq!(found[0][..2], ["21", "350"]);
    assert_close(&found, &exact(&mut session, query), 0.05, query);
}

#[test]
fn a_whole_synopsis_gives_the_exact_answer() {
    let mut session = forced(star::whole());
    let query = "SELECT channel, avg(total), max(total), count(*)
                 FROM (SELECT channel, order_id, sum(amount) AS total FROM sales GROUP BY 1, 2) AS orders
                 GROUP BY 1 ORDER BY 1";
    assert_met(&answer(&mut session, query));
    assert_close(
        &session.rows(query),
        &exact(&mut session, query),
        1e-9,
        query,
    );
}

#[test]
fn the_inner_aggregate_may_be_of_any_kind() {
    for inner in [
        "stddev(amount)",
        "percentile_cont(0.9) WITHIN GROUP (ORDER BY amount)",
        "avg(weight)",
    ] {
        let months = format!("SELECT {inner} AS x FROM t GROUP BY date_trunc('month', day)");
        let query = format!("SELECT avg(x) FROM ({months}) AS months");
        assert_estimated(&mut auto(), &query, 0.05);
    }
}
