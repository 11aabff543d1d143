//! A query needs the privileges that it would need without a synopsis, and gains none.

use pg_approx_client_tests::Session;

use crate::star::{self, APPROX_TOTAL, assert_refused, forced};

const DENIED: &str = "42501";

/// A superuser's session and a reader's. `setup` calls the reader `:reader`.
fn with_reader(setup: &str) -> (Session, Session) {
    let database = star::fresh();
    let reader = database.create_role("reader");
    let mut admin = database.connect();
    admin.run(&setup.replace(":reader", &reader));
    (admin, forced(database.connect_as(&reader)))
}

#[test]
fn a_grant_on_the_table_is_needed_and_enough() {
    let (mut admin, mut reader) = with_reader("");
    for query in [
        APPROX_TOTAL,
        "SELECT count(*) FROM sales WHERE false",
        "WITH s AS (SELECT * FROM sales) SELECT count(*) FROM s",
        "SELECT count(*) FROM (SELECT 1 UNION ALL SELECT id FROM sales WHERE false) u",
        "EXPLAIN SELECT count(*) FROM sales",
        "SELECT approx.explain('SELECT count(*) FROM sales')",
        "SELECT approx.evaluate('SELECT count(*) FROM sales')",
    ] {
        assert_eq!(
            reader.error_message(query),
            "permission denied for table sales",
            "{query}"
        );
    }
    admin.run("GRANT SELECT ON sales TO PUBLIC");
    reader.assert_approximated(APPROX_TOTAL);
    assert_eq!(reader.text(APPROX_TOTAL), admin.text(APPROX_TOTAL));
    for part in ["synopsis", "stored", "sample", "outliers", "outliers_live"] {
        assert_eq!(reader.sqlstate(&format!("TABLE sales_{part}")), DENIED);
    }
}

#[test]
fn column_grants_hold() {
    let (_, mut reader) = with_reader("GRANT SELECT (amount, channel) ON sales TO :reader");
    reader.assert_approximated(
        "SELECT channel, approx_sum(amount), count(*) FROM sales WHERE amount > 1 GROUP BY 1",
    );
    assert_eq!(
        reader.sqlstate("SELECT sum(amount) FROM sales WHERE quantity > 1"),
        DENIED
    );
}

#[test]
fn no_operator_sees_the_statistics_of_a_column_that_may_not_be_read() {
    let (_, mut reader) = with_reader("GRANT SELECT (amount) ON sales TO :reader");
    // Its error would quote the value that it is given.
    reader.run(
        "CREATE OPERATOR public.= (LEFTARG = text, RIGHTARG = text, FUNCTION = has_schema_privilege, RESTRICT = eqsel);
         SET search_path = public, pg_catalog",
    );
    for test in ["=", "IS DISTINCT FROM"] {
        let query = format!("SELECT approx_sum(amount) FROM sales WHERE channel {test} 'usage'");
        assert_eq!(reader.sqlstate(&query), DENIED, "{test}");
    }
}

#[test]
fn a_view_lends_its_owners_rights_unless_it_is_the_invokers() {
    let (mut admin, mut reader) = with_reader("GRANT SELECT ON large_sales TO :reader");
    let query = "SELECT approx_sum(amount) FROM large_sales";
    reader.assert_approximated(query);
    assert_eq!(reader.text(query), admin.text(query));
    assert_eq!(
        reader.sqlstate("SELECT count(*) FROM guarded_sales"),
        DENIED
    );
    admin.run("ALTER VIEW large_sales SET (security_invoker)");
    assert_eq!(reader.sqlstate(query), DENIED);
}

#[test]
fn row_security_makes_those_it_binds_exact() {
    let (mut admin, mut reader) = with_reader(
        "GRANT SELECT ON sales TO :reader; CREATE POLICY few ON sales USING (id <= 700)",
    );
    reader.run("PREPARE p AS SELECT approx_count(*) FROM sales");
    assert!(star::reads_synopsis(&mut reader, "EXECUTE p"));
    admin.run("ALTER TABLE sales ENABLE ROW LEVEL SECURITY");
    assert_eq!(reader.text("EXECUTE p"), "700");
    assert!(reader.notices().concat().contains("row-level security"));

    admin.run("PREPARE p AS SELECT approx_count(*) FROM sales");
    assert!(star::reads_synopsis(&mut admin, "EXECUTE p"));
    admin.run(&format!("SET ROLE {}", reader.text("SELECT current_user")));
    assert_eq!(admin.text("EXECUTE p"), "700");
}

#[test]
fn a_cursor_falls_back_with_the_rights_of_who_opened_it() {
    let (mut admin, mut reader) = with_reader(&format!(
        "CREATE FUNCTION open_total() RETURNS refcursor LANGUAGE plpgsql SECURITY DEFINER AS
         $$ DECLARE c refcursor := 'c'; BEGIN OPEN c FOR {APPROX_TOTAL}; RETURN c; END $$"
    ));
    reader.run("SET approx.max_error = 1e-9; BEGIN; SELECT open_total()");
    assert_eq!(reader.text("FETCH c"), admin.text(star::TOTAL));
}

#[test]
fn probabilities_do_not_tell_of_a_hidden_measure() {
    let (mut admin, mut reader) = with_reader(
        "GRANT SELECT (id) ON sales TO :reader;
         CREATE VIEW ids AS SELECT id FROM sales; GRANT SELECT ON ids TO :reader",
    );
    let queries = ["sales", "ids"]
        .map(|from| format!("SELECT id, approx_count(*) FROM {from} GROUP BY 1 ORDER BY 1"));
    for query in &queries {
        assert_refused(&mut reader, query, "column \"amount\"");
    }
    admin.run("GRANT SELECT (amount) ON sales TO PUBLIC");
    for query in &queries {
        reader.assert_approximated(query);
    }
}
