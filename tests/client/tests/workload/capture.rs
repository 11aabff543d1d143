//! `approx.capture`.

use pg_approx_client_tests::{Cluster, Database, Session};

use crate::{SCHEMA, assert_usage, build};

const TOTAL: &str = "SELECT sum(amount) FROM sales";

fn capturing(database: &Database) -> Session {
    let mut session = database.connect();
    session.run("SET approx.capture = on");
    session
}

fn loaded(database: Database) -> Database {
    database.connect().run(SCHEMA);
    database
}

fn workload(session: &mut Session) -> String {
    session.text("SELECT query, weight FROM approx.workload ORDER BY query COLLATE \"C\"")
}

#[test]
fn repeats_are_counted_across_sessions_and_wrappers() {
    let database = loaded(Database::fresh());
    database.connect().run(TOTAL);
    for statement in [
        format!("BEGIN READ ONLY; {TOTAL}; COMMIT"),
        format!("SELECT 1; PREPARE p AS {TOTAL}; EXECUTE p; EXECUTE p"),
        format!("BEGIN; DECLARE c CURSOR FOR {TOTAL}; FETCH c; COMMIT"),
        format!("EXPLAIN ANALYZE {TOTAL}"),
    ] {
        capturing(&database).run(&statement);
    }
    database.psql(&format!(
        "SET approx.capture = on; COPY ({TOTAL}) TO STDOUT"
    ));
    assert_eq!(workload(&mut database.connect()), format!("{TOTAL}|6"));
}

#[test]
fn bind_values_are_kept_even_under_a_cached_plan() {
    let mut session = capturing(&loaded(Database::fresh()));
    session.run("SET plan_cache_mode = force_generic_plan");
    let statement = session
        .prepare(&format!(
            "{TOTAL} WHERE shop < $1 AND item IS DISTINCT FROM $2"
        ))
        .unwrap();
    for (shop, item) in [(9, Some("it's $1")), (4, None), (9, Some("it's $1"))] {
        session.query(&statement, &[&shop, &item]).unwrap();
    }
    assert_eq!(
        workload(&mut session),
        format!(
            "{TOTAL} WHERE shop < ('4'::integer) AND item IS DISTINCT FROM (NULL::text)|1\n\
             {TOTAL} WHERE shop < ('9'::integer) AND item IS DISTINCT FROM ('it''s $1'::text)|2"
        )
    );
    assert_eq!(build(&mut session), [""; 0]);
    assert_usage(
        &mut session,
        "coalesce(2 * (shop < 9)::int + (shop < 4 AND item IS NOT NULL)::int, 0)",
    );
}

#[test]
fn only_the_clients_aggregate_queries_are_recorded() {
    let mut session = capturing(&loaded(Database::fresh()));
    for statement in [
        "SELECT * FROM sales".to_owned(),
        "SELECT bit_or(id) FROM sales".to_owned(),
        "SELECT count(*) FROM pg_class".to_owned(),
        "SELECT count(*) FROM approx.workload".to_owned(),
        "SELECT approx.create_synopsis('sales', '{amount}')".to_owned(),
        "CREATE TEMP TABLE scratch (x int); SELECT sum(x) FROM scratch".to_owned(),
        format!("EXPLAIN {TOTAL}"),
        format!("DO $$ BEGIN PERFORM ({TOTAL}); END $$"),
        format!("{TOTAL} WHERE item <> '{}'", "x".repeat(5000)),
    ] {
        session.run(&statement);
    }
    assert_eq!(workload(&mut session), "");
}

#[test]
fn a_query_that_reads_the_synopsis_is_recorded_once() {
    let mut session = capturing(&loaded(Database::fresh()));
    session.run("SELECT approx.create_synopsis('sales', '{amount}', max_rows => 400); SET approx.min_speedup = 0");
    let query = "SELECT approx_sum(amount) FROM sales";
    session.assert_approximated(query);
    session.run(query);
    session.run("SET approx.max_error = 1e-9");
    session.run(query);
    assert_eq!(
        session.text("SELECT relation, query, weight FROM approx.workload"),
        format!("sales|{query}|2")
    );
}

#[test]
fn saving_counts_no_call_twice_and_outlasts_a_restart() {
    let cluster = Cluster::start();
    let database = loaded(cluster.database());
    let mut session = capturing(&database);
    session.run(TOTAL);
    session.run("BEGIN; SELECT approx.save_workload(); ROLLBACK");
    assert_eq!(
        session.text("SELECT approx.save_workload(), approx.save_workload()"),
        "1|0"
    );
    session.run(TOTAL);
    assert_eq!(workload(&mut session), format!("{TOTAL}|2"));
    build(&mut session);

    cluster.restart();
    let mut session = capturing(&database);
    session.run(TOTAL);
    assert_eq!(workload(&mut session), format!("{TOTAL}|3"));
    session.run("SELECT approx.save_workload(); SELECT count(*) FROM sales");
    assert_eq!(
        workload(&mut session),
        format!("SELECT count(*) FROM sales|1\n{TOTAL}|3")
    );
    assert_eq!(session.text("SELECT approx.clear_workload('sales')"), "2");
    assert_eq!(workload(&mut session), "");

    let standby = cluster.standby();
    let mut session = capturing(&standby.existing_database(database.name()));
    session.run(TOTAL);
    assert_eq!(workload(&mut session), format!("{TOTAL}|1"));
}

#[test]
fn a_locked_catalog_holds_up_no_query() {
    let database = loaded(Database::fresh());
    let mut locker = database.connect();
    locker.run("BEGIN; LOCK approx.workload_catalog, approx.synopsis_catalog");
    let mut session = capturing(&database);
    assert_eq!(
        session.text("SELECT count(*) FROM sales JOIN regions ON regions.id = quantity"),
        "2400"
    );
}

#[test]
fn without_preloading_the_setting_warns() {
    let cluster = Cluster::builder().without_preload().start();
    let mut session = loaded(cluster.database()).connect();
    session
        .run("SELECT approx.add_workload('SELECT count(*) FROM sales'); SET approx.capture = on");
    assert!(session.notices()[0].contains("not preloaded"));
    session.run(TOTAL);
    assert_eq!(workload(&mut session), "SELECT count(*) FROM sales|1");
}

#[test]
fn an_alias_cannot_pass_for_a_captured_query() {
    let mut session = capturing(&loaded(Database::fresh()));
    let table = session.text("SELECT 'sales'::regclass::oid");
    session.run(&format!(
        r#"SELECT 'text' FROM abs(1) AS "pg_approx workload" ("{table}")"#
    ));
    assert_eq!(session.text("SELECT count(*) FROM approx.workload"), "0");
}
