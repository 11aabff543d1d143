//! `approx.auto_max_error`: auto mode checks what it shows, with default settings.

use std::sync::LazyLock;

use pg_approx_client_tests::{Database, Session};

use crate::target::{answer, assert_met};

/// Shops 0 to 4 have 32%, 26%, 20%, 14% and 7% of the rows, and 100 other shops have 30 rows each.
/// Each `balance` is cancelled by that of the next row.
static SHOPS: LazyLock<Database> = LazyLock::new(|| {
    let database = Database::fresh();
    database.connect().run(
        "CREATE TABLE t AS
         SELECT i AS id, timestamp '2026-01-01' + i * interval '1.44 s' AS at, i % 3 AS kind,
                jsonb_build_object('plan', i % 3, 'n', i) AS body,
                CASE WHEN i % 100 = 99 THEN 100 + i / 100 % 100 ELSE width_bucket(i % 100, '{32, 58, 78, 92}') END AS shop,
                50 + (hashint4(i) & 63) AS amount, (1 - 2 * (i % 2)) * (1 + (hashint4(i / 2) & 1023)) AS balance
         FROM generate_series(0, 299999) AS i;
         ANALYZE t;
         SELECT approx.create_synopsis('t', '{amount}', fraction => 0.1, seed => 1)",
    );
    database
});

fn auto() -> Session {
    let mut session = SHOPS.connect();
    session.run("SET approx.mode = auto");
    session
}

fn exact(query: &str) -> Vec<Vec<String>> {
    SHOPS.connect().rows(query)
}

/// Checks that the query is estimated, with the right keys in its first column and every other within 5%.
#[track_caller]
fn assert_close(query: &str) {
    let mut session = auto();
    assert_met(&answer(&mut session, query));
    let (estimated, exact) = (session.rows(query), exact(query));
    assert_eq!(estimated.len(), exact.len(), "{query}");
    for (estimated, exact) in estimated.iter().zip(&exact) {
        assert_eq!(estimated[0], exact[0], "{query}");
        for pair in estimated.iter().zip(exact).skip(1) {
            let [estimated, exact] = [pair.0, pair.1].map(|number| number.parse::<f64>().unwrap());
            assert!(
                (estimated / exact - 1.0).abs() < 0.05,
                "{query}: {estimated} for {exact}"
            );
        }
    }
}

/// Checks that the synopsis is read, and that the exact answer is then given for this reason.
#[track_caller]
fn assert_falls_back(query: &str, reason: &str) {
    let mut session = auto();
    let answer = answer(&mut session, query);
    assert!(
        answer.starts_with("exact, because") && answer.contains(reason),
        "{query}: {answer}"
    );
    assert_eq!(session.rows(query), exact(query), "{query}");
    assert_eq!(session.notices(), [""; 0]);
}

#[test]
fn keys_without_statistics_are_estimated_when_their_groups_turn_out_large() {
    for key in [
        "floor(extract(epoch FROM at) / 86400)",
        "body ->> 'plan'",
        "kind",
    ] {
        assert_close(&format!(
            "SELECT {key}, sum(amount), count(*) FROM t GROUP BY 1 ORDER BY 1"
        ));
    }
}

#[test]
fn rare_rows_and_sums_that_cancel_are_exact() {
    assert_falls_back(
        "SELECT count(*) FROM t WHERE md5(id::text) = md5('7')",
        "no rows",
    );
    assert_falls_back("SELECT sum(balance) FROM t", "may be off");
}

#[test]
fn the_smallest_groups_are_estimated_only_if_all_groups_are_known() {
    let smallest = |key: &str, order: &str| {
        format!("SELECT {key}, sum(amount) FROM t GROUP BY 1 ORDER BY {order} LIMIT 1")
    };
    // One row, which the sample lacks, is a group beside three large ones.
    let unlisted = "CASE WHEN id = 7 THEN -1 ELSE least(shop, 2) END";
    for order in ["2", "-sum(amount) DESC"] {
        assert_falls_back(&smallest(unlisted, order), "smallest groups");
    }
    for query in [
        smallest(unlisted, "2 DESC"),
        smallest("least(shop, 2)", "2"),
    ] {
        assert_close(&query);
    }
}

#[test]
fn a_dimensions_large_value_counts_however_few_rows_join_to_it() {
    let mut session = Database::fresh().connect();
    session.run(
        "SELECT setseed(0.3);
         CREATE TABLE t AS
         SELECT id, 1 + id % 5 AS quantity, (id % 30000 > 0)::int * (1 + id % 2) AS plan,
                (id % 30000 > 0)::int * (1 + floor(random() * 499)::int) AS product
         FROM generate_series(1, 120000) AS id;
         CREATE TABLE products AS
         SELECT product, CASE product WHEN 0 THEN 2e5 ELSE 5 + 20 * random() END AS price, exp(4 * random()) AS weight
         FROM generate_series(0, 499) AS product;
         CREATE TABLE plans (plan, fee) AS VALUES (0, 1e5), (1, 0), (2, 10);
         ALTER TABLE products ADD PRIMARY KEY (product); ALTER TABLE plans ADD PRIMARY KEY (plan); ANALYZE;
         SET approx.mode = auto",
    );
    let query = |number: &str| {
        format!("SELECT {number} FROM t JOIN products USING (product) JOIN plans USING (plan)")
    };
    let mut samples_without = 0;
    for seed in 1..=4 {
        session.run(&format!(
            "BEGIN; SELECT approx.create_synopsis('t', '{{quantity}}', fraction => 0.1, seed => {seed}, method => 'uniform')"
        ));
        samples_without +=
            session.value::<i32>("SELECT (count(*) = 0)::int FROM t_synopsis WHERE product = 0");
        for number in [
            "sum(weight)",
            "avg(weight)",
            "sum(weight * quantity)",
            "stddev(weight)",
        ] {
            assert_met(&answer(&mut session, &query(number)));
        }
        for number in [
            "sum(price)",
            "avg(price)",
            "sum(price * quantity)",
            "stddev(price)",
            "sum(fee)",
        ] {
            let answer = answer(&mut session, &query(number));
            assert!(answer.starts_with("exact"), "{number}: {answer}");
        }
        session.run("ROLLBACK");
    }
    assert!(samples_without > 0);
}

#[test]
fn an_estimate_causes_no_error_of_its_own() {
    for ratio in [
        "count(*) / count(*) FILTER (WHERE id < 3)",
        "to_char(1.0 / count(*) FILTER (WHERE id < 3), '9.9')",
    ] {
        assert_falls_back(
            &format!("SELECT kind, {ratio} FROM t GROUP BY 1 ORDER BY 1"),
            "no rows",
        );
    }
    assert_falls_back(
        "SELECT kind FROM t GROUP BY 1 HAVING 10 / count(*) FILTER (WHERE id < 3) > 1 ORDER BY 1",
        "no rows",
    );
    assert_eq!(
        auto().sqlstate("SELECT sum(amount) / count(*) FILTER (WHERE id < 0) FROM t"),
        "22012"
    );
}

#[test]
fn expressions_over_estimates_are_held_to_the_target() {
    let by_kind = |outputs: &str| format!("SELECT kind, {outputs} FROM t GROUP BY 1 ORDER BY 1");
    assert_close(&by_kind(
        "round(sum(amount) / 1000.0, 1), coalesce(sum(amount), 0)::numeric(12, 2) * (kind + 1)",
    ));
    assert_close(
        "SELECT 1, sum(amount)::float8 / nullif(count(*), 0), CASE WHEN count(*) = 0 THEN 0 ELSE -avg(amount) END FROM t",
    );
    assert_falls_back(&by_kind("sum(amount) - 80 * count(*)"), "may be off");
    assert_falls_back(
        &by_kind("CASE WHEN count(*) >= 100000 THEN 'many' ELSE 'few' END"),
        "too close",
    );
}

#[test]
fn groups_that_are_surely_dropped_need_not_be_precise() {
    let shops = "SELECT shop, sum(amount), count(*) FROM t GROUP BY 1";
    assert_close(&format!("{shops} ORDER BY 2 DESC LIMIT 3"));
    assert_close(&format!("{shops} ORDER BY 3 DESC OFFSET 1 LIMIT 2"));
    assert_close(&format!(
        "{shops} HAVING count(*) > 50000 AND shop <> 1 ORDER BY 1"
    ));
    assert_close(&format!(
        "SELECT * FROM ({shops} ORDER BY 2 DESC LIMIT 3) AS top LIMIT 1000"
    ));
}

#[test]
fn groups_that_may_belong_in_the_result_are_settled_exactly() {
    assert_falls_back(
        "SELECT kind, sum(amount) FROM t GROUP BY 1 ORDER BY 2 DESC LIMIT 1",
        "too close",
    );
    assert_falls_back(
        "SELECT shop FROM t GROUP BY 1 HAVING count(*) >= 60000 ORDER BY 1",
        "too close",
    );
    assert_falls_back(
        "SELECT shop FROM t GROUP BY 1 ORDER BY avg(amount) DESC, 1 LIMIT 3",
        "",
    );
    assert_falls_back(
        "SELECT id / 2 FROM t WHERE kind = 0 GROUP BY 1 HAVING count(*) > 1",
        "rests on",
    );
}

#[test]
fn a_use_of_estimates_that_cannot_be_checked_is_exact() {
    let kinds = "SELECT kind, sum(amount) AS total FROM t GROUP BY 1";
    for query in [
        "SELECT sum(amount) - lag(sum(amount)) OVER (ORDER BY kind) FROM t GROUP BY kind",
        "SELECT (SELECT sum(amount) FROM t WHERE kind = 0) - (SELECT sum(amount) FROM t WHERE kind = 1)",
        &format!("SELECT * FROM ({kinds}) AS kinds WHERE total > 8150000"),
        &format!("WITH kinds AS ({kinds}) SELECT kind FROM kinds ORDER BY total LIMIT 1"),
    ] {
        assert!(
            auto().assert_exact(query).contains("cannot be checked"),
            "{query}"
        );
    }
}

#[test]
fn the_target_is_only_for_plain_aggregates_and_can_be_turned_off() {
    let noise = "SELECT sum(balance) FROM t";
    assert_ne!(
        auto().rows("SELECT approx_sum(balance) FROM t"),
        exact(noise)
    );
    for setting in ["auto_max_error = 0", "min_speedup = 0"] {
        let mut session = auto();
        session.run(&format!("PREPARE noise AS {noise}"));
        assert_eq!(session.rows("EXECUTE noise"), exact(noise));
        session.run(&format!("SET approx.{setting}"));
        assert_ne!(session.rows("EXECUTE noise"), exact(noise));
    }
    let mut session = auto();
    session.run("SET approx.on_miss = error");
    assert!(
        session
            .error_message(noise)
            .starts_with("approx.auto_max_error of 0.05 was missed")
    );
}

#[test]
fn a_report_gives_the_rows_and_the_error_with_or_without_a_target() {
    // Under a target, a quarter of the synopsis is enough.
    for (mut session, total, rows) in [
        (auto(), "sum", 8626),
        (SHOPS.connect(), "approx_sum", 30000),
    ] {
        session.run(&format!(
            "SET approx.report = on; SELECT {total}(amount) FROM t"
        ));
        let notices = session.notices();
        assert_eq!(notices.len(), 1);
        assert!(
            notices[0].contains(&format!("estimated from {rows} stored rows to within 0.")),
            "{notices:?}"
        );
    }
}

#[test]
fn groups_are_evaluated_by_their_equality() {
    let mut session = Database::fresh().connect();
    session.run(
        "CREATE TABLE t AS SELECT CASE WHEN i = 1 THEN interval '24 hours' ELSE '1 day' END AS key FROM generate_series(1, 20000) AS i;
         SELECT approx.create_synopsis('t', max_rows => 100, seed => 1); SET approx.min_speedup = 0",
    );
    let query = "SELECT key, approx_count(*) FROM t GROUP BY 1";
    session.assert_approximated(query);
    assert_eq!(
        session.text(&format!(
            "SELECT groups, missed_groups FROM approx.evaluate('{query}')"
        )),
        "1|0"
    );
}
