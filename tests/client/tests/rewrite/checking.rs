//! `approx.explain` and `approx.evaluate`.

use pg_approx_client_tests::Session;

use crate::star::{self, APPROX_TOTAL, TOTAL, forced};

fn evaluate(session: &mut Session, columns: &str, query: &str) -> String {
    session.text(&format!(
        "SELECT {columns} FROM approx.evaluate($${query}$$)"
    ))
}

#[test]
fn explain_always_gives_a_row_and_runs_nothing() {
    let mut session = forced(star::sampled());
    session.run("CREATE TEMP TABLE kept (x numeric)");
    for (query, expected) in [
        (TOTAL, "sales|t|t"),
        (
            "SELECT sum(amount) FROM sales WHERE quantity > $1",
            "sales|t|t",
        ),
        (&format!("DECLARE c CURSOR FOR {TOTAL}"), "sales|t|t"),
        (&format!("INSERT INTO kept {APPROX_TOTAL}"), "sales|t|t"),
        (&format!("INSERT INTO kept {TOTAL}"), "sales|f|f"),
        (&format!("CREATE TABLE made AS {TOTAL}"), "sales|f|f"),
        ("SELECT * FROM sales", "sales|f|f"),
        ("SELECT count(*) FROM stores", "stores|f|f"),
        ("SELECT 1", "NULL|f|f"),
        ("DROP TABLE kept", "NULL|f|f"),
    ] {
        let verdict = session.text(&format!(
            "SELECT relation, approximated, reason IS NULL FROM approx.explain($${query}$$)"
        ));
        assert_eq!(verdict, expected, "{query}");
    }
    assert_eq!(
        session.text("SELECT count(*), to_regclass('made') FROM kept"),
        "0|NULL"
    );
    assert_eq!(session.notices(), [""; 0]);
}

#[test]
fn both_refuse_what_is_not_one_statement() {
    let mut session = star::sampled();
    for function in ["explain", "evaluate"] {
        for (argument, code) in [
            ("NULL", "22004"),
            ("''", "22023"),
            ("'SELECT 1; SELECT 2'", "22023"),
            ("'SELEC'", "42601"),
            ("'TABLE nothing'", "42P01"),
        ] {
            assert_eq!(
                session.sqlstate(&format!("SELECT approx.{function}({argument})")),
                code
            );
        }
    }
}

#[test]
fn evaluate_measures_the_real_error() {
    let mut session = star::sampled();
    session.run("SET approx.min_speedup = 0");
    let expected = session.rows(
        "SELECT 20, 0, avg(error), max(error), true FROM (
            SELECT abs(estimate / exact - 1) AS error
            FROM (SELECT store_id, approx_sum(amount) AS estimate FROM sales GROUP BY 1) a
            JOIN (SELECT store_id, sum(amount) AS exact FROM sales GROUP BY 1) b USING (store_id)) e",
    );
    for query in [
        "SELECT store_id, approx_sum(amount) FROM sales GROUP BY 1",
        "SELECT sum(amount) FROM sales GROUP BY store_id ORDER BY 1",
        "SELECT approx_sum_ci(amount), store_id FROM sales GROUP BY 2",
        "SELECT store_id, (approx_sum_ci(amount)).* FROM sales GROUP BY 1",
        "WITH r AS (SELECT store_id, sum(amount) AS total FROM sales GROUP BY 1) SELECT size, store_id, total * 2 FROM r LEFT JOIN stores USING (store_id)",
    ] {
        let columns =
            "groups, missed_groups, mean_error, max_error, exact_ms > 0 AND approx_ms > 0";
        let found = session.rows(&format!(
            "SELECT {columns} FROM approx.evaluate($${query}$$)"
        ));
        star::assert_close(&found, &expected, 1e-4, query);
    }
}

#[test]
fn evaluate_counts_missed_groups_and_names_columns() {
    let mut session = forced(star::sampled());
    let query = "SELECT id, count(*) AS n, avg(amount) FROM sales GROUP BY 1";
    assert_eq!(
        evaluate(
            &mut session,
            "output_column, groups, missed_groups, mean_error >= 0.9",
            query
        ),
        "n|20000|18000|t\navg|20000|18000|t"
    );
}

#[test]
fn evaluate_says_when_there_is_nothing_to_measure() {
    let mut session = star::sampled();
    assert_eq!(
        evaluate(
            &mut session,
            "output_column, max_error",
            "SELECT sum(amount), bit_or(id) FROM sales"
        ),
        "sum|0"
    );
    assert!(session.notices().concat().contains("bit_or()"));
    assert_eq!(
        session.sqlstate("SELECT approx.evaluate('SELECT id FROM sales')"),
        "22023"
    );
    assert_eq!(
        session.sqlstate("SELECT approx.evaluate('SELECT count(*) FROM sales WHERE id < $1')"),
        "42P02"
    );
}

#[test]
fn evaluate_changes_nothing() {
    let mut session = star::fresh().connect();
    session.run(
        "CREATE FUNCTION clear() RETURNS int LANGUAGE sql AS 'DELETE FROM archive RETURNING 1'",
    );
    for query in [
        "DELETE FROM archive",
        "DROP TABLE archive",
        "SELECT count(*) INTO made FROM sales",
        "WITH d AS (DELETE FROM archive) SELECT count(*) FROM sales",
        "SELECT count(*) FROM (SELECT FROM sales FOR UPDATE) s",
        "SELECT clear(), count(*) FROM sales",
    ] {
        assert_eq!(
            session.sqlstate(&format!("SELECT approx.evaluate('{query}')")),
            "25006",
            "{query}"
        );
    }
    session.run(&format!(
        "SELECT approx.evaluate('{TOTAL}'); DELETE FROM archive WHERE id = 1"
    ));
    assert_eq!(session.text("SELECT count(*) FROM archive"), "99");
}

#[test]
fn explain_passes_over_a_rule_that_notifies() {
    let mut session = forced(star::sampled());
    session.run("CREATE TEMP TABLE r (a int); CREATE RULE n AS ON INSERT TO r DO INSTEAD NOTIFY x");
    for statement in [
        "EXPLAIN INSERT INTO r VALUES (1)",
        "INSERT INTO r VALUES (1)",
    ] {
        assert_eq!(
            session.text(&format!(
                "SELECT approximated FROM approx.explain('{statement}')"
            )),
            "f"
        );
    }
}

#[test]
fn an_error_in_the_query_keeps_its_code_and_context() {
    let mut session = star::sampled();
    session.run(
        "CREATE FUNCTION pg_temp.fail(int) RETURNS int LANGUAGE plpgsql IMMUTABLE
         AS $$ BEGIN RAISE 'no' USING ERRCODE = 'ZX001'; END $$",
    );
    for function in ["explain", "evaluate"] {
        let error = session.error(&format!(
            "SELECT approx.{function}('SELECT approx_sum(pg_temp.fail(1)) FROM sales')"
        ));
        assert_eq!(error.code().code(), "ZX001");
        assert!(error.where_().unwrap().contains("RAISE"), "{error:?}");
    }
}

#[test]
fn an_error_that_is_raised_again_is_not_taken_for_a_later_one() {
    let mut session = star::sampled();
    session.run(
        "CREATE FUNCTION pg_temp.fail(int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS $$
         BEGIN RAISE 'first';
         EXCEPTION WHEN OTHERS THEN
             BEGIN RAISE 'second'; EXCEPTION WHEN OTHERS THEN END;
             RAISE;
         END $$",
    );
    let query = "SELECT approx_sum(pg_temp.fail(1)) FROM sales";
    for statement in [
        query.to_owned(),
        format!("SELECT approx.explain('{query}')"),
    ] {
        assert_eq!(session.error_message(&statement), "first");
    }
}
