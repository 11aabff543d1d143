//! `approx.refresh_concurrently` among writers, cancellations and crashes.

use std::process::Stdio;
use std::{fs, thread};

use pg_approx_client_tests::{Cluster, Database, Session};

use crate::support::{
    COLUMNS, Checks, WHOLE, build, connect, insert, partitioned_table, session, skewed_table, table,
};

const REFRESH: &str = "CALL approx.refresh_concurrently('t', 2)";
const IS_WAITING: &str = "SELECT count(*) = 1 FROM pg_stat_activity
                          WHERE datname = current_database() AND wait_event = 'virtualxid'";

/// Starts a refresh, and calls `meanwhile` once it has stored its rows and waits for an open transaction.
fn during_refresh(database: &Database, meanwhile: impl FnOnce(&mut Session)) -> Result<(), String> {
    let (mut open, mut other) = (connect(database), connect(database));
    open.run("BEGIN; LOCK t IN ROW EXCLUSIVE MODE");
    other.run("SET lock_timeout = '10s'");
    thread::scope(move |scope| {
        let refresh = scope.spawn(|| database.connect().batch_execute(REFRESH));
        other.wait_for(IS_WAITING);
        meanwhile(&mut other);
        open.run("COMMIT");
        refresh
            .join()
            .unwrap()
            .map_err(|error| error.code().unwrap().code().to_owned())
    })
}

fn database(setup: &str) -> Database {
    let database = Database::fresh();
    database.connect().run(setup);
    database
}

fn write(session: &mut Session) {
    session.run(&format!(
        "UPDATE t SET amount = amount + 1 WHERE id % 3 = 0; DELETE FROM t WHERE id % 7 = 0;
         DELETE FROM t WHERE id = 405; UPDATE t SET id = 405 WHERE id = 5; UPDATE t SET amount = 1 WHERE id = 100; {}",
        insert("t", 700, 720).replace(';', " ON CONFLICT DO NOTHING;")
    ));
}

#[test]
fn writes_during_the_refresh_are_in_the_old_synopsis_and_then_in_the_new_one() {
    for setup in [table(300, WHOLE), partitioned_table(WHOLE)] {
        let database = database(&setup);
        let mut session = connect(&database);
        let built_at = session.status("t", "built_at");
        let meanwhile = |session: &mut Session| {
            write(session);
            session.assert_mirrors("t");
        };
        assert_eq!(during_refresh(&database, meanwhile), Ok(()));
        session.assert_mirrors("t");
        assert_ne!(session.status("t", "built_at"), built_at);
        assert_eq!(
            session.text("SELECT approx_sum(amount) FROM t"),
            session.text("SELECT sum(amount) FROM t")
        );
        assert_eq!(
            session.text("SELECT count(DISTINCT built_at) FROM approx.blobs"),
            "1"
        );
        session.run("REINDEX TABLE t_sample; DELETE FROM t WHERE id % 2 = 0");
        session.assert_mirrors("t");
    }
}

#[test]
fn a_sample_and_its_outliers_take_in_the_writes() {
    let database = database(&skewed_table("maintain => true"));
    assert_eq!(during_refresh(&database, write), Ok(()));
    let mut session = connect(&database);
    session.assert_unbiased();
    let large =
        |table: &str| format!("SELECT id, amount FROM {table} WHERE amount > 1e5 ORDER BY 1");
    assert_eq!(
        session.rows(&large("t_outliers")),
        session.rows(&large("t"))
    );
}

#[test]
fn a_table_without_a_key_gets_the_inserts_and_a_count_of_the_rest() {
    let database = database(&table(1000, WHOLE).replace("PRIMARY KEY", ""));
    let writes = format!(
        "DELETE FROM t WHERE id <= 3; UPDATE t SET amount = 0 WHERE id = 4; {}",
        insert("t", 1001, 1100)
    );
    assert_eq!(
        during_refresh(&database, |session| session.run(&writes)),
        Ok(())
    );
    let mut session = connect(&database);
    assert_eq!(session.status("t", "staleness"), "0.004");
    assert_eq!(session.status("t", "sample_rows"), "1100");
}

#[test]
fn a_refresh_that_must_alter_the_stored_rows_still_takes_in_the_writes() {
    let database = database(
        &(table(300, WHOLE).replace("PRIMARY KEY", "") + "ALTER TABLE t ADD PRIMARY KEY (id)"),
    );
    assert_eq!(during_refresh(&database, write), Ok(()));
    let mut session = connect(&database);
    assert_eq!(session.status("t", "follows"), "all writes");
    session.assert_mirrors("t");
}

#[test]
fn a_cancelled_refresh_leaves_the_old_synopsis_with_the_writes() {
    let database = database(&table(300, WHOLE));
    let mut session = connect(&database);
    let built_at = session.status("t", "built_at");
    let outcome = during_refresh(&database, |session| {
        write(session);
        session.run("SELECT pg_cancel_backend(pid) FROM approx.build_progress WHERE database = current_database()");
        session.wait_for(
            "SELECT count(*) = 0 FROM approx.build_progress WHERE database = current_database()",
        );
    });
    assert_eq!(outcome, Err("57014".to_owned()));
    session.assert_mirrors("t");
    assert_eq!(session.status("t", "built_at"), built_at);
    assert_eq!(
        session.text("SELECT count(DISTINCT built_at) FROM approx.blobs"),
        "1"
    );
}

#[test]
fn the_refresh_is_the_one_to_fail_if_a_writer_goes_on_to_need_its_lock() {
    let database = database(&table(300, WHOLE));
    let (mut writer, mut watcher) = (connect(&database), connect(&database));
    writer.run("SET deadlock_timeout = '20s'; BEGIN; DELETE FROM t WHERE id = 1");
    thread::scope(|scope| {
        let refresh = scope.spawn(|| database.connect().sqlstate(REFRESH));
        watcher.wait_for(IS_WAITING);
        writer.run("ANALYZE t; COMMIT");
        assert_eq!(refresh.join().unwrap(), "40P01");
    });
    writer.assert_mirrors("t");
}

#[test]
fn it_is_refused_in_a_transaction_block_and_to_other_roles() {
    let database = database(&table(10, WHOLE));
    assert_eq!(
        database.connect().sqlstate(&format!("BEGIN; {REFRESH}")),
        "25001"
    );
    assert_eq!(
        database
            .connect_as(&database.create_role("other"))
            .sqlstate(REFRESH),
        "42501"
    );
}

#[test]
fn rows_on_which_a_measure_fails_are_stored_for_certain() {
    let mut session = session(&format!(
        "CREATE TABLE t {COLUMNS}; {}
         SELECT approx.create_synopsis('t', '{{100 / amount}}', max_rows => 200);
         UPDATE t SET amount = 0 WHERE id % 500 = 0",
        insert("t", 1, 5_000)
    ));
    for refresh in ["SELECT approx.refresh_synopsis('t', 1)", REFRESH] {
        session.run(refresh);
        assert!(
            session
                .notices()
                .concat()
                .contains("fails on 10 of the rows of t")
        );
        assert_eq!(
            session
                .text("SELECT count(*), min(approx_probability) FROM t_synopsis WHERE amount = 0"),
            "10|1"
        );
        session.assert_unbiased();
    }
}

#[test]
fn pgbench_writers_and_crashes_leave_every_row_stored_once() {
    let cluster = Cluster::start();
    let database = cluster.database();
    database.connect().run(&format!(
        "CREATE TABLE t {COLUMNS}; {} {}",
        insert("t", 1, 20_000),
        build("t", WHOLE)
    ));
    let script = cluster.directory().join("writes.sql");
    let writes = "\\set id random(1, 25000)
        INSERT INTO t VALUES (:id, 'new', 1) ON CONFLICT (id) DO UPDATE SET amount = t.amount + 1;
        DELETE FROM t WHERE id = :id + 7;";
    fs::write(&script, writes).unwrap();
    for phase in [
        "storing rows",
        "storing columns",
        "catching up with writers",
    ] {
        let mut pgbench = database.tool("pgbench");
        pgbench
            .args([
                "--no-vacuum",
                "--client=3",
                "--time=600",
                "--rate=1500",
                "--random-seed=1",
                "--file",
            ])
            .arg(&script);
        let mut pgbench = pgbench
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let (mut session, mut refresher) = (connect(&database), database.connect());
        session.wait_for("SELECT count(*) > 0 FROM t WHERE region = 'new'");
        session.run(REFRESH);
        session.assert_mirrors("t");
        thread::scope(|scope| {
            scope.spawn(move || while refresher.batch_execute(REFRESH).is_ok() {});
            session.wait_for(&format!(
                "SELECT count(*) > 0 FROM approx.build_progress WHERE phase = '{phase}'"
            ));
            assert!(pgbench.try_wait().unwrap().is_none(), "a writer failed");
            cluster.kill();
        });
        pgbench.wait().unwrap();
        cluster.resume();
        let mut session = connect(&database);
        session.assert_mirrors("t");
        assert_eq!(
            session.text("SELECT approx_sum(amount) FROM t"),
            session.text("SELECT sum(amount) FROM t")
        );
        assert_eq!(
            session.text("SELECT count(DISTINCT built_at) FROM approx.blobs"),
            "1"
        );
    }
}
