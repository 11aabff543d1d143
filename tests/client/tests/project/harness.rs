//! What the other tests rely on a throwaway cluster to do.

use std::fs;

use pg_approx_client_tests::{Cluster, Database};

#[test]
fn a_cluster_opens_no_tcp_port_and_leaves_nothing_behind() {
    let cluster = Cluster::start();
    assert_eq!(cluster.connect().text("SHOW listen_addresses"), "");
    let directory = cluster.directory().to_owned();
    fs::create_dir_all(directory.join("the caller's/own")).unwrap();
    drop(cluster);
    assert!(!directory.exists());
}

#[test]
fn a_killed_cluster_recovers_and_its_standby_follows() {
    let primary = Cluster::start();
    let database = primary.database();
    let standby = primary.standby();
    database.connect().run("CREATE TABLE t AS SELECT 1 AS x");
    primary.kill();
    primary.resume();
    assert!(primary.log().contains("automatic recovery"));

    database.connect().run("INSERT INTO t VALUES (2)");
    standby.catch_up_with(&primary);
    let mut reader = standby.existing_database(database.name()).connect();
    assert_eq!(reader.column::<i32>("SELECT x FROM t ORDER BY x"), [1, 2]);
}

#[test]
fn a_session_reports_notices_and_errors() {
    let database = Database::fresh();
    let mut session = database.connect_as(&database.create_role("reader"));
    session.run("DO $$ BEGIN RAISE NOTICE 'seen' USING HINT = 'whole'; END $$");
    assert_eq!(session.notices(), ["NOTICE: seen\nHINT: whole"]);
    assert!(session.notices().is_empty());
    assert_eq!(session.sqlstate("SELECT FROM pg_authid"), "42501");
    assert_eq!(session.text("VALUES (1, NULL), (2, 'b')"), "1|NULL\n2|b");
}
