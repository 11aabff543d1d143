//! The background worker.

use std::sync::LazyLock;

use pg_approx_client_tests::{Cluster, Database, Session, wait_until};

use crate::support::{COLUMNS, Checks, WHOLE, build, connect, insert, table};

const STALE: &str = "fraction => 1, maintain => false";

fn cluster() -> Cluster {
    Cluster::builder()
        .set("approx.auto_refresh_interval", "100ms")
        .start()
}

/// A database in a cluster that only tests without a stuck worker share.
fn database() -> Database {
    static SHARED: LazyLock<Cluster> = LazyLock::new(cluster);
    SHARED.database()
}

fn wait_for_status(session: &mut Session, table: &str, condition: &str) {
    session.wait_for(&format!(
        "SELECT {condition} FROM approx.synopses WHERE relation = '{table}'::regclass"
    ));
}

/// SQL for the stale synopsis of `t`, whose measure sleeps in a worker.
fn slow_table() -> String {
    format!(
        "CREATE FUNCTION slow(x numeric) RETURNS numeric STABLE LANGUAGE sql AS
             $$SELECT x FROM pg_sleep(CASE WHEN current_query() IS NULL THEN 600 ELSE 0 END)$$;
         CREATE TABLE t {COLUMNS}; {}
         SELECT approx.create_synopsis('t', '{{slow(amount)}}', {STALE}); DELETE FROM t WHERE id < 5",
        insert("t", 1, 10)
    )
}

fn wait_for_sleeping_worker(cluster: &Cluster, database: &Database) {
    cluster.connect().wait_for(&format!(
        "SELECT count(*) = 1 FROM pg_stat_activity
         WHERE backend_type = 'pg_approx worker' AND wait_event = 'PgSleep' AND datname = '{}'",
        database.name()
    ));
}

#[test]
fn it_refreshes_as_the_owner_where_it_is_on() {
    let (on, off) = (database(), database());
    off.connect().run(&format!(
        "ALTER DATABASE {} SET approx.auto_refresh = off",
        off.name()
    ));
    off.connect().run(&format!(
        "{} DELETE FROM t WHERE id < 50",
        table(100, STALE)
    ));
    let owner = on.create_role("owner");
    let mut session = on.connect_as(&owner);
    session.run(&format!(
        "CREATE FUNCTION mine(x numeric) RETURNS numeric STABLE LANGUAGE plpgsql AS
             $$BEGIN ASSERT current_user = '{owner}'; RETURN x; END$$;
         CREATE TABLE t {COLUMNS}; {} SELECT approx.create_synopsis('t', '{{mine(amount)}}', {STALE})",
        insert("t", 1, 100)
    ));
    for rows in [70, 40] {
        session.run(&format!("DELETE FROM t WHERE id > {rows}"));
        wait_for_status(&mut session, "t", &format!("table_rows = {rows}"));
    }
    assert!(!on.cluster().log().contains("fails on"));
    connect(&on).assert_mirrors("t");
    connect(&off).assert_unused("t", "stale");
}

#[test]
fn it_folds_writes_and_stores_a_new_column() {
    let mut session = connect(&database());
    session.run(&format!("{} UPDATE t SET amount = 2", table(1_000, WHOLE)));
    let built_at = session.status("t", "built_at");
    session.wait_for("SELECT count(*) = 0 FROM approx.blobs WHERE item >> 48 IN (5, 6)");
    assert_eq!(session.status("t", "built_at"), built_at);
    session.run("ALTER TABLE t ADD more int DEFAULT 3");
    session.wait_for("SELECT sum(more) = 3000 FROM t_synopsis");
    session.assert_mirrors("t");
}

#[test]
fn it_shows_a_failure_to_the_owner_pauses_and_tries_again() {
    let database = database();
    let reader = database.create_role("reader");
    let mut session = connect(&database);
    session.run(&format!(
        "{} GRANT SELECT ON t TO {reader};
         ALTER TABLE t_stored ADD CONSTRAINT refuses CHECK (false) NOT VALID; DELETE FROM t WHERE id < 50",
        table(100, STALE)
    ));
    let mut times = Vec::<f64>::new();
    wait_until("four failures", || {
        times.extend(session.value::<Option<f64>>(
            "SELECT extract(epoch FROM last_error_at)::float8 FROM approx.synopses",
        ));
        times.dedup();
        times.len() == 4
    });
    assert!(times[3] - times[2] >= 0.8, "{times:?}");
    assert!(session.status("t", "last_error").contains("refuses"));
    assert!(
        database
            .connect_as(&reader)
            .status("t", "last_error")
            .contains("owner can see")
    );
    session.run("ALTER TABLE t_stored DROP CONSTRAINT refuses");
    wait_for_status(&mut session, "t", "last_error IS NULL");
    session.assert_mirrors("t");
}

#[test]
fn it_tunes_a_synopsis_to_the_captured_queries_that_miss() {
    let mut session = database().connect();
    session.run(&format!(
        "CREATE TABLE t {COLUMNS}; {} {} ANALYZE t",
        insert("t", 1, 200_000),
        build("t", "max_rows => 12000")
    ));
    session.run("SET approx.mode = auto; SET approx.capture = on");
    let estimates = "SELECT count(*) > 0 FROM approx.activity WHERE answer = 'estimated'";
    let query = "SELECT sum(amount) FROM t WHERE id % 1000 < 30";
    session.run(query);
    assert!(!session.value::<bool>(estimates));
    wait_until("an estimate", || {
        session.run(query);
        session.value(estimates)
    });
}

#[test]
fn it_gives_way_to_commands_on_the_table_and_on_the_database() {
    let cluster = cluster();
    let database = cluster.database();
    database.connect().run(&slow_table());
    let name = database.name();
    wait_for_sleeping_worker(&cluster, &database);
    database
        .connect()
        .run("SET lock_timeout = '30s'; ALTER TABLE t ADD more int");
    for command in [
        format!("CREATE DATABASE copy TEMPLATE {name} ALLOW_CONNECTIONS false"),
        format!("DROP DATABASE {name}"),
    ] {
        wait_for_sleeping_worker(&cluster, &database);
        cluster.connect().run(&command);
    }
}

#[test]
fn it_starts_on_a_standby_only_once_that_is_promoted() {
    let primary = Cluster::start();
    let database = primary.database();
    database.connect().run(&format!(
        "{} DELETE FROM t WHERE id < 50",
        table(100, STALE)
    ));
    primary.configure("approx.auto_refresh_interval", "100ms");
    let standby = primary.standby();
    let mut session = connect(&standby.existing_database(database.name()));
    assert_eq!(
        session.text("SELECT count(*) FROM pg_stat_activity WHERE backend_type LIKE 'pg_approx%'"),
        "0"
    );
    standby.promote();
    wait_for_status(&mut session, "t", "NOT needs_refresh");
    session.assert_mirrors("t");
}

#[test]
fn it_leaves_a_synopsis_that_is_being_restored() {
    let source = Database::fresh();
    source.connect().run(&table(100, WHOLE));
    let (dump, copy) = (source.dump(), database().cluster().empty_database(""));
    let (before_refresh, _) = dump.split_once("REFRESH MATERIALIZED VIEW").unwrap();
    copy.psql(before_refresh);
    let mut session = connect(&copy);
    session.run(
        &table(100, STALE)
            .replace(" t ", " other ")
            .replace("'t'", "'other'"),
    );
    for rows in [70, 40] {
        session.run(&format!("DELETE FROM other WHERE id > {rows}"));
        wait_for_status(&mut session, "other", &format!("table_rows = {rows}"));
    }
    session.assert_unused("t", "restore");
}

#[test]
fn it_names_a_writer_that_stays_open_and_refreshes_once_that_ends() {
    let database = cluster().database();
    let (mut session, mut writer) = (connect(&database), database.connect());
    session.run(&table(100, WHOLE));
    session.run(&format!(
        "ALTER DATABASE {} SET approx.auto_refresh = off",
        database.name()
    ));
    session.run("ALTER TABLE t ADD more int DEFAULT 3");
    writer.run("BEGIN; DELETE FROM t WHERE id = 1");
    let pid = writer.text("SELECT pg_backend_pid()");
    session.run(&format!(
        "ALTER DATABASE {} RESET approx.auto_refresh",
        database.name()
    ));
    wait_for_status(
        &mut session,
        "t",
        &format!("coalesce(last_error LIKE '%process {pid} has written%', false)"),
    );
    writer.run("COMMIT");
    session.wait_for("SELECT coalesce(sum(more) = 297, false) FROM t_synopsis");
    session.assert_mirrors("t");
}
