//! Refreshing, dropping, cancelling and watching a build.

use std::thread;

use crate::{create, fingerprint, table};

#[test]
fn a_refresh_keeps_users_views_grants_and_indexes() {
    let (database, mut session) = table(5000, "1 / random() AS x");
    let reader = database.create_role("reader");
    create(&mut session, "'{x}', 200, method => 'uniform'");
    session.run(&format!(
        "CREATE VIEW mine AS SELECT id FROM t_synopsis EXCEPT ALL SELECT id FROM t_sample
                             EXCEPT ALL SELECT id FROM t_outliers;
         CREATE UNIQUE INDEX ON t_outliers (id); GRANT SELECT ON t_synopsis, t_outliers TO {reader};
         UPDATE t SET x = 1e9 WHERE id = 9; SELECT approx.refresh_synopsis('t')"
    ));
    assert_eq!(session.text("SELECT count(*) FROM mine"), "0");
    let mut session = database.connect_as(&reader);
    session.run("SET enable_seqscan = off");
    assert_eq!(
        session.text("SELECT x FROM t_outliers WHERE id = 9"),
        "1000000000"
    );
    assert_eq!(session.text("SELECT count(*) FROM t_synopsis"), "200");
}

#[test]
fn a_refresh_picks_up_new_and_renamed_columns() {
    let (_database, mut session) = table(500, "1 AS x, 2 AS y");
    create(&mut session, "'{x}', 50");
    session.run(
        "ALTER TABLE t RENAME x TO z; ALTER TABLE t RENAME y TO x; ALTER TABLE t RENAME z TO y;
         ALTER TABLE t ADD COLUMN z int DEFAULT 3; SELECT approx.refresh_synopsis('t')",
    );
    assert_eq!(
        session.rows("SELECT DISTINCT x, y, z FROM t_synopsis"),
        [["2", "1", "3"]]
    );
}

#[test]
fn a_drop_removes_everything_unless_a_view_needs_it() {
    let (_database, mut session) = table(500, "1 AS x");
    create(&mut session, "'{x}', 50");
    assert_eq!(
        session.sqlstate("SELECT approx.create_synopsis('t')"),
        "42710"
    );
    session.run("CREATE VIEW mine AS TABLE t_sample");
    assert_eq!(
        session.sqlstate("SELECT approx.drop_synopsis('t')"),
        "2BP01"
    );
    session.run(
        "DROP VIEW mine; SELECT approx.drop_synopsis('t'); SELECT approx.drop_synopsis('t', true)",
    );
    assert_eq!(
        session.sqlstate("SELECT approx.drop_synopsis('t')"),
        "42704"
    );
    let left = session.rows(
        "SELECT relname FROM pg_class WHERE relnamespace = 'public'::regnamespace ORDER BY 1",
    );
    assert_eq!(left, [["approx_estimate"], ["t"], ["t_pkey"]]);
    assert_eq!(
        session.text("SELECT count(*) FROM pg_trigger WHERE tgrelid = 't'::regclass"),
        "0"
    );
}

#[test]
fn a_build_shows_its_phase_and_a_cancelled_one_leaves_the_old_synopsis() {
    let (database, mut session) = table(500, "id AS x");
    session.run(
        "CREATE FUNCTION gated(x int) RETURNS int STABLE LANGUAGE plpgsql
         AS 'BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN x; END'",
    );
    create(&mut session, "'{gated(x)}', 50");
    let before = fingerprint(&mut session);
    session.run("SELECT pg_advisory_lock(1)");
    let mut builder = database.connect();
    let build = thread::spawn(move || builder.sqlstate("SELECT approx.refresh_synopsis('t')"));
    let watched = "FROM approx.build_progress WHERE database = current_database() \
                   AND relation = 'public.t' AND phase = 'scanning the table'";
    session.wait_for(&format!("SELECT EXISTS (SELECT {watched})"));
    assert_eq!(fingerprint(&mut session), before);
    session.run(&format!("SELECT pg_cancel_backend(pid) {watched}"));
    assert_eq!(build.join().unwrap(), "57014");
    assert_eq!(fingerprint(&mut session), before);
}

#[test]
fn a_build_keeps_no_memory_for_the_rows_that_it_has_stored() {
    let (_database, mut session) = table(200_000, "1 AS x");
    // The subquery runs after the build, and before the statement frees what that left.
    let megabytes: i64 = session.value(
        "SELECT CASE WHEN approx.create_synopsis('t', '{x}', 150000) IS NOT NULL
                THEN (SELECT sum(total_bytes)::bigint >> 20 FROM pg_backend_memory_contexts WHERE name = 'ExprContext') END",
    );
    assert!(megabytes < 4, "{megabytes}");
}
