//! Whether a synopsis may be used is decided for each execution, under its snapshot.

use pg_approx_client_tests::Database;

use crate::support::{
    COLUMNS, Checks, WHOLE, build, connect, insert, partitioned_table, session, skewed_table, table,
};

const COUNT: &str = "SELECT approx_count(*) FROM t";
const UNMAINTAINED: &str = "fraction => 1, maintain => false";

#[test]
fn a_cached_plan_runs_under_a_snapshot_from_before_the_build() {
    let database = Database::fresh();
    let [mut reader, mut exporter, mut builder] = [(); 3].map(|()| connect(&database));
    builder.run(&format!(
        "CREATE TABLE t {COLUMNS}; {}
         CREATE FUNCTION total() RETURNS bigint STABLE LANGUAGE plpgsql AS 'BEGIN RETURN ({COUNT}); END'",
        insert("t", 1, 100)
    ));
    exporter.run("BEGIN ISOLATION LEVEL REPEATABLE READ");
    let snapshot = exporter.text("SELECT pg_export_snapshot()");
    reader.run("BEGIN; DECLARE c CURSOR FOR SELECT total() FROM generate_series(1, 1)");
    builder.run(&format!("{} {}", insert("t", 101, 150), build("t", WHOLE)));
    assert_eq!(reader.text("SELECT total()"), "150");
    reader.assert_approximated(COUNT);
    assert_eq!(reader.text("FETCH c"), "100");
    reader.run(&format!("COMMIT; PREPARE p AS {COUNT}; EXECUTE p"));

    reader.run(&format!(
        "BEGIN ISOLATION LEVEL REPEATABLE READ; SET TRANSACTION SNAPSHOT '{snapshot}'"
    ));
    assert_eq!(reader.text("EXECUTE p"), "100");
    reader.run("COMMIT");
    reader.notices();
    assert_eq!(
        (reader.text("EXECUTE p"), reader.notices()),
        ("150".to_owned(), vec![])
    );
}

#[test]
fn a_plan_made_before_a_write_in_its_function_notices_the_write() {
    let mut session = session(&table(1_000, UNMAINTAINED));
    session.run(&format!(
        "CREATE TABLE kept (n bigint);
         CREATE FUNCTION purge() RETURNS bigint LANGUAGE sql AS
             'DELETE FROM t WHERE id > 100; INSERT INTO kept {COUNT}; {COUNT}'"
    ));
    session.assert_used("t");
    assert_eq!(session.text("SELECT purge()"), "100");
    assert_eq!(session.text("TABLE kept"), "100");
}

#[test]
fn a_parallel_worker_does_not_overlook_its_leaders_writes() {
    let database = Database::fresh();
    let mut session = connect(&database);
    let force = match database.cluster().installation().major_version() {
        15 => "force_parallel_mode",
        _ => "debug_parallel_query",
    };
    session.run(&format!(
        "{} CREATE FUNCTION total() RETURNS bigint STABLE PARALLEL SAFE LANGUAGE sql AS '{COUNT}'",
        table(1_000, UNMAINTAINED)
    ));
    session.run(&format!(
        "SET {force} = on; BEGIN; DELETE FROM t WHERE id > 100"
    ));
    assert_eq!(session.text("SELECT total()"), "100");
}

#[test]
fn a_trigger_that_fires_before_ours_sees_its_statements_rows() {
    let mut session = session(&format!(
        "{} CREATE FUNCTION tell() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE INFO '%', ({COUNT}); RETURN NULL; END $$;
         CREATE TRIGGER a AFTER INSERT ON t FOR EACH ROW EXECUTE FUNCTION tell(); SET client_min_messages = warning",
        table(10, WHOLE)
    ));
    session.notices();
    session.run(&insert("t", 11, 12));
    assert_eq!(session.notices(), ["INFO: 12", "INFO: 12"]);
}

#[test]
fn a_partition_that_is_half_detached_is_not_counted() {
    let database = Database::fresh();
    let [mut reader, mut blocker, mut admin] = [(); 3].map(|()| connect(&database));
    admin.run(&partitioned_table(WHOLE));
    blocker.run("BEGIN; SELECT count(*) FROM t");
    reader.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT");
    admin.run("SET lock_timeout = '50ms'");
    assert_eq!(
        admin.sqlstate("ALTER TABLE t DETACH PARTITION t1 CONCURRENTLY"),
        "55P03"
    );
    assert_eq!(reader.text(COUNT), "300");
    reader.run("COMMIT");
    assert_eq!(reader.text(COUNT), "200");
}

#[test]
fn a_cursor_falls_back_to_the_query_as_it_was_opened() {
    let database = Database::fresh();
    let mut session = connect(&database);
    session.run(&format!(
        "{} CREATE TABLE t4 (LIKE t INCLUDING ALL); {} CREATE SCHEMA s; SET check_function_bodies = off;
         CREATE FUNCTION s.unit() RETURNS int IMMUTABLE RETURN 1;
         CREATE FUNCTION s.one() RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT unit()'; SET approx.max_error = 1e-9",
        partitioned_table("fraction => 0.5"),
        insert("t4", 2_001, 2_100)
    ));
    session.run("BEGIN; SET LOCAL search_path = s, public; DECLARE c CURSOR FOR SELECT approx_sum(one()) FROM t WHERE id % 2 = 0; SET LOCAL search_path = public");
    database
        .connect()
        .run("ALTER TABLE t ATTACH PARTITION t4 FOR VALUES FROM (2001) TO (3001)");
    session.run("SELECT FROM pg_am");
    assert_eq!(session.text("FETCH c"), "150");
    assert!(session.notices().concat().contains("was missed"));
}

#[test]
fn an_outlier_is_deleted_though_its_measure_has_changed_its_meaning() {
    for (measure, change) in [
        (
            "net(amount)",
            "CREATE OR REPLACE FUNCTION net(numeric) RETURNS numeric IMMUTABLE RETURN 1",
        ),
        (
            "length((amount / 3)::float8::text) + (amount::float8::text LIKE '1000%')::int * 1000",
            "SET extra_float_digits = -14",
        ),
    ] {
        let database = Database::fresh();
        connect(&database).run(&format!(
            "CREATE FUNCTION net(numeric) RETURNS numeric IMMUTABLE RETURN $1; {} SELECT approx.drop_synopsis('t');
             SELECT approx.create_synopsis('t', ARRAY[$m${measure}$m$], max_rows => 200, outlier_rows => 50)",
            skewed_table("maintain => true")
        ));
        let mut session = connect(&database);
        let large = "SELECT count(*) > 0 FROM t_outliers_live WHERE amount > 1000";
        assert!(session.value::<bool>(large), "{measure}");
        session.run(change);
        session.run("DELETE FROM t WHERE amount > 1000");
        assert!(!session.value::<bool>(large), "{measure}");
        session.assert_used("t");
    }
}
