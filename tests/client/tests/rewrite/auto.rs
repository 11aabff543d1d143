//! The three modes: which statements they touch, and what the user is told.

use crate::star::{self, APPROX_TOTAL, TOTAL, assert_refused, exact_value, forced, reads_synopsis};

#[test]
fn explicit_mode_estimates_only_the_approx_forms() {
    let mut session = star::sampled();
    assert_refused(&mut session, TOTAL, "approx.mode");
    assert_eq!(session.notices(), [""; 0]);
    assert_ne!(session.text(APPROX_TOTAL), session.text(TOTAL));
    assert_refused(
        &mut session,
        "SELECT approx_sum(amount), count(*) FROM sales",
        "mixes",
    );
    session.assert_approximated(
        "SELECT approx_sum(amount) / (SELECT count(*) FROM stores) FROM sales",
    );
    session.run("SET approx.mode = off");
    assert_refused(&mut session, APPROX_TOTAL, "off");
}

#[test]
fn an_exact_answer_comes_with_one_notice_for_each_execution() {
    let mut session = star::sampled();
    let query = "SELECT approx_sum(amount), approx_count_ci(*), (SELECT approx_avg(size) FROM stores) FROM archive";
    let statement = session.prepare(query).unwrap();
    for _ in 0..3 {
        session.query(&statement, &[]).unwrap();
        let notices = session.notices();
        assert_eq!(notices.len(), 1, "{notices:?}");
        assert!(
            notices[0].contains("archive has no synopsis")
                && notices[0].contains("create_synopsis('archive')")
        );
    }
    session.run(&format!("EXPLAIN {query}"));
    assert_eq!(session.notices(), [""; 0]);
    session.run("SET parallel_setup_cost = 0; SET min_parallel_table_scan_size = 0");
    assert!(
        session
            .text("EXPLAIN ANALYZE SELECT approx_sum(amount), max(id) FROM sales")
            .contains("Workers Launched")
    );
    assert_eq!(session.notices().len(), 1);
}

#[test]
fn auto_mode_keeps_names_and_types() {
    let types = [
        "int2",
        "int4",
        "int8",
        "float4",
        "float8",
        "numeric",
        "information_schema.cardinal_number",
    ];
    let columns = types.map(|name| {
        format!("sum(quantity::{name}), avg(quantity::{name}), count(quantity::{name})")
    });
    let query = format!("SELECT {} FROM sales", columns.join(", "));
    let mut session = forced(star::whole());
    session.assert_approximated(&query);
    let expected = star::exact(&mut session, &query);
    assert_eq!(session.rows(&query), expected);
    let row = session
        .query_one(
            "SELECT sum(quantity), count(*), avg(rating) FROM sales",
            &[],
        )
        .unwrap();
    assert_eq!(
        (
            row.get::<_, i64>("count"),
            row.get::<_, i64>("sum") > 0,
            row.get::<_, f64>("avg") > 0.0
        ),
        (1000, true, true)
    );
}

#[test]
fn auto_mode_serves_cursors_copy_and_prepared_statements() {
    let mut session = forced(star::sampled());
    let estimate = session.text(APPROX_TOTAL);
    assert_ne!(estimate, exact_value(&mut session, TOTAL));
    assert_eq!(session.text(TOTAL), estimate);
    assert_eq!(
        session.text(&format!("DECLARE c CURSOR WITH HOLD FOR {TOTAL}; FETCH c")),
        estimate
    );
    assert_eq!(
        session.text(&format!("PREPARE p AS {TOTAL}; EXECUTE p")),
        estimate
    );
    assert!(reads_synopsis(&mut session, "EXECUTE p"));
    let copied = std::io::read_to_string(
        session
            .copy_out(&format!("COPY ({TOTAL}) TO STDOUT"))
            .unwrap(),
    );
    assert_eq!(copied.unwrap().trim(), estimate);
    assert!(
        session
            .column::<String>(&format!("EXPLAIN {TOTAL}"))
            .concat()
            .contains("sales_sample")
    );
}

#[test]
fn auto_mode_never_feeds_a_write_or_a_function() {
    let mut session = forced(star::fresh().connect());
    let exact = exact_value(&mut session, TOTAL);
    session.run(&format!(
        "CREATE TABLE kept AS {TOTAL};
         SELECT sum(amount) INTO selected FROM sales;
         CREATE MATERIALIZED VIEW viewed AS {TOTAL};
         REFRESH MATERIALIZED VIEW viewed;
         EXPLAIN ANALYZE CREATE TABLE explained AS {TOTAL};
         UPDATE kept SET sum = ({TOTAL});
         INSERT INTO kept {TOTAL};
         COPY (INSERT INTO kept {TOTAL} RETURNING *) TO '/dev/null';
         DO $$ BEGIN INSERT INTO kept VALUES (({TOTAL})); END $$;
         CREATE FUNCTION in_sql() RETURNS numeric LANGUAGE sql STABLE AS '{TOTAL}';
         CREATE FUNCTION inlined() RETURNS SETOF numeric LANGUAGE sql STABLE AS '{TOTAL}';
         CREATE FUNCTION folded() RETURNS numeric LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN ({TOTAL}); END';
         CREATE FUNCTION keep(x numeric) RETURNS numeric LANGUAGE sql AS 'INSERT INTO kept VALUES (x) RETURNING x';
         CREATE FUNCTION fill() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.sum := ({TOTAL}); RETURN NEW; END';
         CREATE TRIGGER fill BEFORE INSERT ON selected FOR EACH ROW EXECUTE FUNCTION fill();
         INSERT INTO selected VALUES (0)"
    ));
    for query in [
        "TABLE kept UNION TABLE selected UNION TABLE viewed UNION TABLE explained",
        "SELECT in_sql()",
        "SELECT * FROM inlined()",
        "SELECT folded()",
        "SELECT keep(sum(amount)) FROM sales",
        &format!("WITH w AS (DELETE FROM kept) {TOTAL}"),
        &format!("SELECT ({TOTAL}) FROM regions LIMIT 1 FOR UPDATE"),
    ] {
        assert_eq!(session.text(query), exact, "{query}");
    }
    assert_eq!(session.notices(), [""; 0]);
}

#[test]
fn the_approx_forms_work_in_writes_and_functions() {
    let mut session = star::sampled();
    let estimate = session.text(APPROX_TOTAL);
    session.run(&format!(
        "CREATE TEMP TABLE kept AS {APPROX_TOTAL};
         INSERT INTO kept {APPROX_TOTAL};
         DO $$ BEGIN INSERT INTO kept VALUES (({APPROX_TOTAL})); END $$"
    ));
    assert_eq!(session.text("SELECT DISTINCT * FROM kept"), estimate);
}

#[test]
fn a_prepared_statement_is_exact_when_it_is_borrowed() {
    let mut session = forced(star::sampled());
    let exact = exact_value(&mut session, TOTAL);
    session.run(&format!(
        "CREATE FUNCTION pg_temp.run() RETURNS numeric LANGUAGE plpgsql AS
             $$ DECLARE x numeric; BEGIN EXECUTE 'EXECUTE p' INTO x; RETURN x; END $$;
         PREPARE p AS {TOTAL}"
    ));
    let estimate = session.text("EXECUTE p");
    assert_ne!(estimate, exact);
    for borrower in [
        "CREATE TEMP TABLE kept AS EXECUTE p; TABLE kept",
        "SELECT pg_temp.run()",
    ] {
        assert_eq!(session.text(borrower), exact);
        assert_eq!(session.text("EXECUTE p"), estimate);
    }
}

#[test]
fn a_plain_aggregate_that_picks_rows_stays_exact() {
    let mut session = forced(star::sampled());
    let with = "WITH r AS (SELECT store_id, sum(amount) AS total FROM sales GROUP BY 1)";
    for (query, words) in [
        (
            "SELECT id FROM archive WHERE amount > (SELECT avg(amount) FROM sales) ORDER BY 1",
            "condition",
        ),
        (
            "SELECT store_id FROM r WHERE total = (SELECT max(total) FROM r)",
            "a plain aggregate",
        ),
        ("SELECT count(*) FROM r", "another aggregation"),
        (
            "SELECT store_id FROM r JOIN stores USING (store_id) WHERE total > size * 2e4 ORDER BY 1",
            "condition",
        ),
        (
            "SELECT 1 FROM (SELECT total + 1 AS t FROM r) q, LATERAL (SELECT FROM archive WHERE id * 400 > t) a",
            "condition",
        ),
        ("SELECT total FROM r UNION SELECT 1 ORDER BY 1", "UNION"),
        (
            "SELECT store_id FROM sales GROUP BY 1 HAVING sum(amount) = (SELECT max(total) FROM r)",
            "condition",
        ),
    ] {
        assert_refused(&mut session, &format!("{with} {query}"), words);
    }
    session.assert_approximated(&format!(
        "{with} SELECT * FROM r JOIN stores USING (store_id) WHERE total > 100"
    ));
    session.assert_approximated(
        "SELECT id FROM archive WHERE amount > (SELECT approx_avg(amount) FROM sales)",
    );
}
