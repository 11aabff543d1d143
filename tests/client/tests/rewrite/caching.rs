//! Cached plans and the extended protocol.

use pg_approx_client_tests::postgres::Statement;
use pg_approx_client_tests::{Cluster, Session};

use crate::star::{self, APPROX_TOTAL, forced};

const QUERY: &str = "SELECT sum(amount)::float8 FROM sales WHERE quantity > $1::int";

/// The answer, which must be the same ten times over.
#[track_caller]
fn answer(session: &mut Session, statement: &Statement) -> f64 {
    let answers: Vec<f64> = (0..10)
        .map(|_| session.query_one(statement, &[&2]).unwrap().get(0))
        .collect();
    assert!(
        answers.iter().all(|&answer| answer == answers[0]),
        "{answers:?}"
    );
    answers[0]
}

#[test]
fn a_prepared_statement_follows_each_change() {
    for cache_mode in ["auto", "force_generic_plan"] {
        let database = star::fresh();
        let role = database.create_role("reader");
        let (mut admin, mut reader) = (database.connect(), database.connect_as(&role));
        admin.run("GRANT SELECT ON sales TO PUBLIC");
        reader.run(&format!("SET plan_cache_mode = {cache_mode}"));
        let statement = reader.prepare(QUERY).unwrap();

        let exact = answer(&mut reader, &statement);
        reader.run("SET approx.mode = auto");
        let estimate = answer(&mut reader, &statement);
        assert!(estimate != exact && (estimate / exact - 1.0).abs() < 0.1);
        reader.run("BEGIN; SET LOCAL approx.min_speedup = 1000");
        assert_eq!(answer(&mut reader, &statement), exact);
        reader.run("COMMIT");
        assert_eq!(answer(&mut reader, &statement), estimate);

        admin.run("SELECT approx.refresh_synopsis('sales', seed => 2)");
        assert!(![exact, estimate].contains(&answer(&mut reader, &statement)));
        admin.run("SELECT approx.drop_synopsis('sales')");
        assert_eq!(answer(&mut reader, &statement), exact);
        star::create_synopsis(&mut admin, "fraction => 0.1");
        assert_eq!(answer(&mut reader, &statement), estimate);
        admin.run("REVOKE SELECT ON sales FROM PUBLIC");
        let error = reader.query(&statement, &[&2]).unwrap_err();
        assert_eq!(error.code().unwrap().code(), "42501");
    }
}

#[test]
fn a_portal_is_fetched_in_parts() {
    let mut session = forced(star::sampled());
    let query = "SELECT store_id, count(*) FROM sales WHERE quantity > 2 GROUP BY 1 ORDER BY 1";
    let expected = session.rows(query);
    assert_ne!(expected, star::exact(&mut session, query));
    let mut transaction = session.transaction().unwrap();
    let portal = transaction
        .bind(&query.replace('2', "$1::int"), &[&2])
        .unwrap();
    let parts: Vec<_> = (0..3)
        .flat_map(|_| transaction.query_portal(&portal, 7).unwrap())
        .collect();
    let found: Vec<_> = parts
        .iter()
        .map(|row| {
            vec![
                row.get::<_, i32>(0).to_string(),
                row.get::<_, i64>(1).to_string(),
            ]
        })
        .collect();
    assert_eq!(found, expected);
}

#[test]
fn a_locked_synopsis_is_passed_over_and_then_used_again() {
    // The plan is kept until the cluster's oldest transaction ends, which could be another test's.
    let database = star::load(Cluster::start().database(), star::ROWS, 0.1);
    let (mut holder, mut reader) = (database.connect(), database.connect());
    reader.run(&format!(
        "SET lock_timeout = '10s'; PREPARE p AS {APPROX_TOTAL}"
    ));
    holder.run("BEGIN; LOCK sales_sample; SELECT pg_current_xact_id()");
    assert_eq!(reader.text("EXECUTE p"), reader.text(star::TOTAL));
    assert!(reader.notices().concat().contains("locked"));
    holder.run("COMMIT");
    assert_ne!(reader.text("EXECUTE p"), reader.text(star::TOTAL));
}

#[test]
fn a_stale_synopsis_is_passed_over() {
    let mut session = star::fresh().connect();
    session.run("SELECT approx.drop_synopsis('sales')");
    star::create_synopsis(&mut session, "fraction => 0.1, maintain => false");
    session.run(&format!("PREPARE p AS {APPROX_TOTAL}"));
    assert!(star::reads_synopsis(&mut session, "EXECUTE p"));
    session.run("DELETE FROM sales WHERE id % 2 = 0");
    assert_eq!(session.text("EXECUTE p"), session.text(star::TOTAL));
    assert!(session.notices().concat().contains("stale"));
}

#[test]
fn a_synopsis_that_is_newer_than_the_snapshot_waits_for_the_next() {
    let database = star::fresh();
    let (mut admin, mut reader) = (database.connect(), database.connect());
    admin.run("SELECT approx.drop_synopsis('sales')");
    // The oldest running transaction stays the same throughout.
    let mut bystander = database.connect();
    bystander.run("BEGIN; SELECT pg_current_xact_id()");
    reader.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT");
    star::create_synopsis(&mut admin, "fraction => 0.1");
    reader.run(&format!("PREPARE p AS {APPROX_TOTAL}"));
    assert_eq!(reader.text("EXECUTE p"), admin.text(star::TOTAL));
    assert!(reader.notices().concat().contains("newer"));
    reader.run("COMMIT");
    assert_eq!(reader.text("EXECUTE p"), admin.text(APPROX_TOTAL));
}

#[test]
fn a_function_sees_its_own_builds() {
    let mut session = star::fresh().connect();
    let (estimate, exact) = (session.text(APPROX_TOTAL), session.text(star::TOTAL));
    let create = "approx.create_synopsis('sales', '{amount}', seed => 1, fraction => 0.1)";
    let keep = format!("INSERT INTO kept {APPROX_TOTAL}");
    session.run(&format!(
        "CREATE TABLE kept (x numeric);
         DO $$ BEGIN
             PERFORM approx.drop_synopsis('sales'); {keep};
             PERFORM {create}; {keep};
             PERFORM approx.refresh_synopsis('sales', seed => 2); {keep};
         END $$"
    ));
    let refreshed = session.text(APPROX_TOTAL);
    assert_eq!(
        session.rows("TABLE kept").concat(),
        [exact, estimate, refreshed]
    );

    session.run(&format!(
        "SELECT approx.drop_synopsis('sales');
         CREATE FUNCTION total() RETURNS numeric STABLE LANGUAGE plpgsql AS 'BEGIN RETURN ({APPROX_TOTAL}); END'"
    ));
    let total = session.text(&format!("SELECT total() FROM {create}"));
    assert_eq!(total, session.text(star::TOTAL));
}
