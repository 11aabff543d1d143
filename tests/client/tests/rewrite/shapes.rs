//! Which queries are estimated, and that the others are exact.

use pg_approx_client_tests::Database;

use crate::star::{self, assert_close, assert_refused, exact, forced};

/// A whole synopsis must give the exact rows. A sample must come near them, which shows that it is scaled.
#[track_caller]
fn assert_estimated(queries: &[&str]) {
    for (mut session, tolerance) in [
        (forced(star::whole()), 1e-9),
        (forced(star::sampled()), 0.3),
    ] {
        for query in queries {
            session.assert_approximated(query);
            assert!(star::reads_synopsis(&mut session, query), "{query}");
            let expected = exact(&mut session, query);
            assert!(!expected.is_empty(), "{query}");
            assert_close(&session.rows(query), &expected, tolerance, query);
            assert_eq!(session.notices(), [""; 0]);
        }
    }
}

#[track_caller]
fn assert_all_refused(cases: &[(&str, &str)]) {
    let mut session = forced(star::sampled());
    for (query, words) in cases {
        assert_refused(&mut session, query, words);
    }
}

#[test]
fn an_aggregate_is_scaled_wherever_it_stands() {
    assert_estimated(&[
        "SELECT channel FROM sales GROUP BY 1 HAVING count(*) > (SELECT max(id) / 8 FROM sales) ORDER BY 1",
        "SELECT quantity > 1 FROM sales GROUP BY 1 ORDER BY abs(count(*) - (SELECT max(id) FROM sales))",
        "SELECT CASE WHEN count(*) > 0 THEN sum(amount) END FROM sales",
        "SELECT sum(amount) FILTER (WHERE quantity > 4), count(*) FILTER (WHERE channel = 'web') FROM sales",
        "SELECT approx_sum(quantity), approx_count(*), approx_count(rating), approx_avg(rating), sum(id) FROM sales",
    ]);
}

#[test]
fn groups_are_those_of_the_exact_query() {
    assert_estimated(&[
        "SELECT sum(amount) FROM sales GROUP BY channel ORDER BY channel",
        "SELECT channel, count(*) FROM sales GROUP BY channel ORDER BY channel",
        "SELECT channel, quantity > 4, grouping(channel), count(*) FROM sales GROUP BY ROLLUP (1, 2) ORDER BY 1, 2, 3",
        "SELECT channel, quantity > 4, grouping(channel), sum(amount) FROM sales GROUP BY CUBE (1, 2) ORDER BY 1, 2, 3",
        "SELECT channel, sum(sum(amount)) OVER (ORDER BY channel) FROM sales GROUP BY 1 ORDER BY 1 LIMIT 3",
    ]);
}

#[test]
fn an_average_is_the_sum_over_the_count() {
    assert_estimated(&["SELECT avg(rating), avg(quantity), avg(amount) FROM sales"]);
    let ratio: f64 = forced(star::sampled())
        .value("SELECT avg(rating) / (sum(rating) / count(rating)) FROM sales");
    assert!((ratio - 1.0).abs() < 1e-4, "{ratio}");
}

#[test]
fn joins_to_dimensions_are_estimated() {
    assert_estimated(&[
        "SELECT region, sum(amount) FROM sales JOIN stores USING (store_id) JOIN regions USING (region_id) GROUP BY 1 ORDER BY 1",
        "SELECT size > 0, count(*) FROM sales s LEFT JOIN stores t ON t.store_id = s.store_id GROUP BY 1 ORDER BY 1",
        "SELECT sum(quantity * price) FROM products RIGHT JOIN sales USING (product_id)",
        "SELECT count(j) FROM (SELECT amount FROM sales) s, (stores CROSS JOIN regions) j",
        "SELECT sum(amount) FROM sales WHERE store_id IN
            (SELECT store_id FROM stores WHERE region_id IN (SELECT region_id FROM regions WHERE region > 'region 1'))",
        "SELECT count(*) FROM sales s WHERE NOT EXISTS (SELECT FROM stores t WHERE t.store_id = s.store_id AND size = 0)",
        "SELECT sum(n) FROM sales, LATERAL generate_series(1, quantity) n",
    ]);
}

#[test]
fn views_subqueries_and_unions_are_seen_through() {
    assert_estimated(&[
        "SELECT sum(amount) FROM large_sales",
        "SELECT sum(amount) FROM guarded_sales",
        "SELECT sum(a) FROM (SELECT amount * 2 FROM sales ORDER BY sold_at) s (a)",
        "WITH s AS MATERIALIZED (SELECT * FROM sales) SELECT sum(amount), (SELECT max(id) FROM s) FROM s",
        "WITH a AS (SELECT * FROM sales), b AS (SELECT * FROM a) SELECT count(*), (SELECT max(id) FROM b) FROM b",
        "WITH s AS (SELECT * FROM sales) SELECT sum(amount) / (SELECT sum(amount) FROM s) FROM s WHERE quantity > 4",
        "SELECT sum(amount) / (SELECT sum(amount) FROM sales) FROM sales WHERE channel = 'web'",
        "SELECT sum(n) FROM (SELECT 7 UNION ALL SELECT quantity FROM sales UNION ALL (SELECT id FROM archive ORDER BY 1 LIMIT 9)) u (n)",
        "SELECT 1, count(*) FROM sales UNION ALL SELECT 2, sum(quantity) FROM large_sales ORDER BY 1",
        "SELECT count(*) FROM ONLY sales",
    ]);
}

#[test]
fn other_aggregates_make_their_level_exact() {
    assert_all_refused(&[
        (
            "SELECT count(DISTINCT store_id), sum(amount) FROM sales",
            "distinct_on",
        ),
        (
            "SELECT approx_count(DISTINCT store_id), (approx_sum_ci(DISTINCT quantity)).* FROM sales",
            "DISTINCT",
        ),
        (
            "SELECT (approx_sum_ci(amount ORDER BY id)).* FROM sales",
            "ORDER BY",
        ),
        ("SELECT min(quantity), sum(amount) FROM sales", "min()"),
        (
            "SELECT approx_sum(amount) FROM sales HAVING max(quantity) > 0",
            "max()",
        ),
        (
            "SELECT percentile_cont(0.5) WITHIN GROUP (ORDER BY amount DESC), count(*) FROM sales",
            "percentile_cont()",
        ),
        (
            "SELECT length(string_agg(channel, '')), count(*) FROM sales",
            "string_agg()",
        ),
        ("SELECT approx_sum(amount, 1) FROM sales", "approx_sum()"),
        (
            "SELECT approx_sum(amount) OVER (), approx_count_ci(*) OVER () FROM sales LIMIT 1",
            "window",
        ),
    ]);
}

#[test]
fn a_users_aggregate_is_not_taken_for_ours() {
    let mut session = forced(star::sampled());
    session.run(
        "CREATE AGGREGATE pg_temp.sum(numeric) (sfunc = numeric_add, stype = numeric);
         CREATE AGGREGATE pg_temp.approx_sum(numeric) (sfunc = numeric_add, stype = numeric)",
    );
    assert_refused(
        &mut session,
        "SELECT pg_temp.sum(amount) FROM sales",
        "sum()",
    );
    assert_refused(
        &mut session,
        "SELECT pg_temp.approx_sum(amount) FROM sales",
        "approx_sum()",
    );
}

#[test]
fn rows_that_depend_on_one_another_are_all_read() {
    assert_all_refused(&[
        (
            "SELECT count(*) FROM stores LEFT JOIN sales USING (store_id)",
            "nullable side",
        ),
        (
            "SELECT count(*) FROM sales FULL JOIN stores USING (store_id)",
            "nullable side",
        ),
        (
            "SELECT count(*) FROM sales a JOIN sales b USING (order_id)",
            "joined to itself",
        ),
        (
            "SELECT count(*) FROM sales JOIN large_sales USING (order_id)",
            "joined to itself",
        ),
        (
            "SELECT sum(amount) FROM (SELECT * FROM sales ORDER BY id LIMIT 500) s",
            "LIMIT",
        ),
        (
            "SELECT count(*) FROM (SELECT DISTINCT order_id FROM sales) s",
            "DISTINCT",
        ),
        (
            "SELECT sum(n) FROM (SELECT row_number() OVER () AS n FROM sales) s",
            "window",
        ),
        (
            "SELECT count(*) FROM (SELECT order_id FROM sales GROUP BY 1) s",
            "distinct_on",
        ),
        (
            "SELECT count(*) FROM (SELECT order_id % 9, channel FROM sales GROUP BY 1, 2) s",
            "grouped",
        ),
        (
            "SELECT count(*) FROM (SELECT id FROM sales EXCEPT SELECT id FROM archive) s",
            "EXCEPT",
        ),
        (
            "SELECT approx_count(*) FROM (SELECT FROM sales WHERE id < 9 FOR SHARE) s",
            "FOR SHARE",
        ),
        (
            "WITH RECURSIVE r AS (SELECT id FROM sales UNION ALL SELECT -id FROM r WHERE id > 0) SELECT count(*) FROM r",
            "recursive",
        ),
        (
            "SELECT (SELECT count(*) FROM sales s WHERE s.store_id = t.store_id) FROM stores t",
            "correlated",
        ),
        (
            "SELECT (SELECT approx_sum(s.amount)) FROM sales s",
            "correlated",
        ),
        (
            "SELECT approx_count(*) FROM sales WHERE random() < 2",
            "volatile",
        ),
        (
            "SELECT approx_count(r) FROM (SELECT random() AS r FROM sales) s",
            "volatile",
        ),
    ]);
}

#[test]
fn what_the_synopsis_lacks_is_read_from_the_table() {
    assert_all_refused(&[
        (
            "SELECT count(*) FROM sales TABLESAMPLE BERNOULLI (50) REPEATABLE (1)",
            "TABLESAMPLE",
        ),
        ("SELECT count(*) FROM sales WHERE ctid < '(9,1)'", "ctid"),
        ("SELECT count(sales) FROM sales", "whole-row"),
        (
            "SELECT sum(length(s::text)) FROM (SELECT id FROM sales) s",
            "whole-row",
        ),
        (
            "SELECT count(j) FROM (sales JOIN stores USING (store_id)) j",
            "whole-row",
        ),
        ("SELECT count(*) FROM archive", "archive has no synopsis"),
        (
            "SELECT approx_sum(n) FROM generate_series(1, 9) n",
            "no table",
        ),
    ]);
    let mut session = forced(star::fresh().connect());
    session.run("SELECT approx.drop_synopsis('sales')");
    star::create_synopsis(
        &mut session,
        "fraction => 0.1, columns => '{amount, channel}'",
    );
    session.assert_approximated("SELECT sum(amount) FROM sales GROUP BY channel");
    assert_refused(
        &mut session,
        "SELECT sum(amount) FROM sales WHERE quantity > 3",
        "\"quantity\"",
    );
    assert_refused(
        &mut session,
        "SELECT sum(amount) FROM sales JOIN stores USING (store_id)",
        "\"store_id\"",
    );
    session.run("ALTER TABLE sales ADD discount int DEFAULT 1");
    assert_refused(
        &mut session,
        "SELECT sum(discount) FROM sales",
        "\"discount\"",
    );
}

#[test]
fn only_leaves_out_the_partitions() {
    let mut session = forced(Database::fresh().connect());
    session.run(
        "CREATE TABLE t (x int) PARTITION BY RANGE (x);
         CREATE TABLE t1 PARTITION OF t DEFAULT;
         INSERT INTO t SELECT generate_series(1, 1000);
         SELECT approx.create_synopsis('t', '{x}', fraction => 0.5)",
    );
    session.assert_approximated("SELECT count(*) FROM t");
    assert_refused(&mut session, "SELECT count(*) FROM ONLY t", "ONLY");
}

#[test]
fn of_two_tables_with_a_synopsis_only_the_larger_is_sampled() {
    let mut session = forced(star::fresh().connect());
    session.run("SELECT approx.create_synopsis('products', '{price}', fraction => 0.2)");
    let query = "SELECT sum(amount) FROM products JOIN sales USING (product_id)";
    let verdicts = session.text(&format!(
        "SELECT relation, approximated FROM approx.explain('{query}')"
    ));
    assert_eq!(verdicts, "sales|t\nproducts|f");
    assert!(
        !session
            .text(&format!("EXPLAIN {query}"))
            .contains("products_sample")
    );
    assert_refused(
        &mut session,
        "SELECT sum(amount) FROM products LEFT JOIN sales USING (product_id)",
        "nullable",
    );
}

#[test]
fn no_sampled_row_is_no_certainty() {
    let mut session = forced(star::sampled());
    assert_eq!(
        session.text("SELECT sum(amount), count(*), avg(amount) FROM sales WHERE false"),
        "NULL|0|NULL"
    );
    let unseen =
        session.text("SELECT min(id) FROM sales WHERE id NOT IN (SELECT id FROM sales_synopsis)");
    let query = format!("SELECT (approx_count_ci(*)).high FROM sales WHERE id = {unseen}");
    session.assert_approximated(&query);
    assert!(session.value::<f64>(&query) >= 1.0);
}

#[test]
fn a_group_that_is_stored_whole_is_known_to_be_exact() {
    let mut session = forced(star::fresh().connect());
    session.run(
        "SELECT approx.drop_synopsis('sales'); UPDATE sales SET channel = 'fax' WHERE id <= 5",
    );
    star::create_synopsis(&mut session, "fraction => 0.1, group_by => '{channel}'");
    for query in [
        "SELECT (approx_count_ci(*)).* FROM sales GROUP BY channel HAVING channel LIKE 'f%'",
        "SELECT (approx_count_ci(*)).* FROM (SELECT channel AS c FROM sales) s WHERE c = 'fax'",
    ] {
        session.assert_approximated(query);
        assert_eq!(session.text(query), "5|0|5|5|0");
    }
    let by_id = "SELECT (approx_count_ci(*)).high FROM sales WHERE id <= 5";
    assert!(session.value::<f64>(by_id) > 5.0);
}

#[test]
fn a_web_of_with_queries_is_given_up_on() {
    let steps: Vec<String> = (1..=12)
        .map(|step| {
            format!(
                "c{step} AS (SELECT * FROM c{0} UNION ALL SELECT * FROM c{0})",
                step - 1
            )
        })
        .collect();
    let query = format!(
        "WITH c0 AS (SELECT id FROM sales WHERE id = 1), {} SELECT count(*) FROM c12",
        steps.join(", ")
    );
    assert_all_refused(&[(&query, "too many")]);
}

#[test]
fn a_count_is_the_same_whether_or_not_it_shares_the_state_of_a_sum() {
    let mut session = forced(star::sampled());
    for value in [
        "amount",
        "quantity",
        "-rating",
        "CASE WHEN id % 9 = 0 THEN 'NaN' ELSE rating END",
        "amount * 1e400",
    ] {
        for count in ["approx_count", "approx_count_ci"] {
            let query = |more: &str| {
                format!(
                    "SELECT {count}({value}){more} FROM sales GROUP BY channel ORDER BY channel"
                )
            };
            let shared = query(&format!(", avg({value})"));
            let counts = |rows: Vec<Vec<String>>| rows.into_iter().map(|mut row| row.remove(0));
            session.assert_approximated(&shared);
            let alone: Vec<_> = counts(session.rows(&query(""))).collect();
            assert_eq!(
                counts(session.rows(&shared)).collect::<Vec<_>>(),
                alone,
                "{shared}"
            );
        }
    }
    // The argument is computed once a row for each state.
    session.run(
        "CREATE FUNCTION pg_temp.f(numeric) RETURNS numeric LANGUAGE plpgsql STABLE AS 'BEGIN RETURN $1; END';
         SET track_functions = 'all'; SET approx.vectorize = off; BEGIN",
    );
    let calls = "SELECT pg_stat_get_xact_function_calls('pg_temp.f'::regproc)";
    for (suffix, expected) in [("", "2000"), ("_ci", "4000")] {
        let all =
            ["sum", "avg", "count"].map(|name| format!("approx_{name}{suffix}(pg_temp.f(amount))"));
        session.run(&format!("SELECT {} FROM sales", all.join(", ")));
        assert_eq!(session.text(calls), expected);
    }
}
