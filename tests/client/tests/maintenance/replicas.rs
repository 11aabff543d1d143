//! Streaming standbys and logical replication.

use pg_approx_client_tests::{Cluster, Database, Session, output_of};

use crate::support::{COLUMNS, Checks, WHOLE, build, connect, insert, partitioned_table, table};

const WRITES: &str =
    "UPDATE t SET amount = 0 WHERE id % 3 = 0; UPDATE t SET id = -id WHERE id % 5 = 0;
                      DELETE FROM t WHERE id % 7 = 0;";

/// Two databases of one cluster, the second a subscriber to the first.
struct Pair {
    publisher: Session,
    subscriber: Session,
    databases: [Database; 2],
}

impl Pair {
    fn new() -> Self {
        let cluster = Cluster::builder().set("wal_level", "logical").start();
        let databases = [cluster.database(), cluster.database()];
        Self {
            publisher: connect(&databases[0]),
            subscriber: connect(&databases[1]),
            databases,
        }
    }

    fn subscribe(&mut self, tables: &str) {
        self.publisher
            .run(&format!("CREATE PUBLICATION p FOR {tables}"));
        self.publisher
            .run("SELECT pg_create_logical_replication_slot('s', 'pgoutput')");
        self.subscriber.run(&format!(
            "CREATE SUBSCRIPTION s CONNECTION '{}' PUBLICATION p WITH (create_slot = false)",
            self.databases[0].connection_string()
        ));
        self.subscriber
            .wait_for("SELECT bool_and(srsubstate = 'r') FROM pg_subscription_rel");
    }

    fn copy_schema(&self) {
        let schema = output_of(self.databases[0].tool("pg_dump").arg("--schema-only"));
        self.databases[1].psql(&schema);
    }

    /// Runs `sql` on the publisher and waits until the subscriber has it.
    fn publish(&mut self, sql: &str) {
        self.publisher.run(sql);
        let position = self.publisher.text("SELECT pg_current_wal_lsn()");
        let applied =
            format!("SELECT bool_and(write_lsn >= '{position}') FROM pg_stat_replication");
        self.publisher.wait_for(&applied);
    }
}

#[test]
fn a_standby_answers_from_the_synopsis_and_follows_writes_once_promoted() {
    let primary = Cluster::start();
    let database = primary.database();
    let mut writer = connect(&database);
    writer.run(&format!(
        "{} CREATE TABLE u AS TABLE t; {} CREATE UNLOGGED TABLE v AS TABLE t; {}",
        table(100, WHOLE),
        build("u", "maintain => false"),
        build("v", WHOLE)
    ));
    let standby = primary.standby();
    let mut reader = connect(&standby.existing_database(database.name()));
    reader.run("PREPARE q AS SELECT approx_count(*) FROM u; EXECUTE q");
    reader.assert_mirrors("u");
    assert_eq!(reader.text("SELECT count(*) FROM approx.synopses"), "3");

    writer.run(&format!("{WRITES} DELETE FROM u WHERE id > 90"));
    standby.catch_up_with(&primary);
    reader.assert_mirrors("t");
    assert_eq!(reader.text("EXECUTE q"), "90");
    reader.assert_unused("u", "stale");

    writer.run("CALL approx.refresh_stale()");
    standby.catch_up_with(&primary);
    reader.assert_mirrors("u");
    standby.promote();
    reader.run(&insert("t", 101, 120));
    reader.assert_mirrors("t");
}

#[test]
fn a_subscribers_own_synopsis_follows_what_it_is_sent() {
    let mut pair = Pair::new();
    let tables = format!("CREATE TABLE t {COLUMNS}; CREATE TABLE u {COLUMNS};");
    pair.publisher
        .run(&format!("{tables} {}", insert("t", 1, 100)));
    pair.subscriber.run(&format!(
        "{tables} {} {}",
        build("t", WHOLE),
        build("u", "maintain => false")
    ));
    pair.subscribe("ALL TABLES");
    pair.subscriber.assert_mirrors("t");
    for write in [WRITES, "TRUNCATE t", &insert("t", 1, 10)] {
        pair.publish(write);
        pair.subscriber.assert_mirrors("t");
    }
    pair.publish(&insert("u", 1, 10));
    pair.subscriber.assert_needs_refresh("u", "stale");
}

#[test]
fn a_subscribers_own_sample_stays_unbiased() {
    let mut pair = Pair::new();
    pair.publisher.run(&format!(
        "CREATE TABLE t {COLUMNS}; {}",
        insert("t", 2_001, 6_000)
    ));
    pair.subscriber.run(&table(2_000, "fraction => 0.1"));
    pair.subscribe("TABLE t");
    pair.subscriber.assert_unbiased();
    for write in [&insert("t", 6_001, 10_000), WRITES] {
        pair.publish(write);
        pair.subscriber.assert_unbiased();
    }
}

#[test]
fn a_subscribed_synopsis_is_used_only_with_all_the_partitions_of_its_table() {
    let ours = "t_sample, t_outliers_live, approx.synopsis_catalog, approx.change_log";
    for (tables, is_whole) in [("t1, t2, t3a", false), ("t", true)] {
        let mut pair = Pair::new();
        pair.publisher.run(&partitioned_table(WHOLE));
        pair.copy_schema();
        pair.subscribe(&format!(
            "TABLE {tables}, {ours} WITH (publish_via_partition_root)"
        ));
        match is_whole {
            true => pair.subscriber.assert_mirrors("t"),
            false => pair.subscriber.assert_unused("t", "subscription"),
        }
    }
}

#[test]
fn a_subscribed_synopsis_counts_no_row_twice() {
    let mut pair = Pair::new();
    // Without a key, a row that was both sent and followed would be stored twice.
    pair.publisher.run(&format!(
        "{} CREATE TABLE u AS TABLE t; {}",
        table(100, WHOLE),
        build("u", WHOLE)
    ));
    pair.copy_schema();
    pair.subscribe("ALL TABLES");
    for write in [
        WRITES,
        &insert("u", 101, 110),
        "SELECT approx.refresh_synopsis('t')",
        "TRUNCATE t",
    ] {
        pair.publish(write);
        pair.subscriber.assert_mirrors("t");
        pair.subscriber.assert_mirrors("u");
    }
    assert_eq!(
        pair.subscriber
            .sqlstate("SELECT approx.refresh_synopsis('t')"),
        "55000"
    );

    pair.subscriber
        .run("PREPARE q AS SELECT approx_count(*) FROM u; EXECUTE q");
    pair.publish("ALTER TABLE u REPLICA IDENTITY FULL; DELETE FROM u WHERE id > 50");
    assert_eq!(pair.subscriber.text("EXECUTE q"), "50");

    pair.subscriber.run("DROP SUBSCRIPTION s");
    pair.subscriber.run(&insert("t", 1, 10));
    pair.subscriber.assert_mirrors("t");
    pair.subscriber.assert_needs_refresh("u", "stale");
}

#[test]
fn a_synopsis_that_is_subscribed_only_in_part_is_not_used() {
    let mut pair = Pair::new();
    pair.publisher.run(&table(100, WHOLE));
    pair.copy_schema();
    pair.subscribe("TABLE t, t_outliers_live, approx.synopsis_catalog");
    pair.subscriber.assert_unused("t", "subscription");
}

#[test]
fn a_publication_of_all_tables_draws_a_warning_and_fails_no_write() {
    let mut session = Pair::new().publisher;
    session.run(&format!(
        "CREATE PUBLICATION everything FOR ALL TABLES; {}",
        table(100, WHOLE)
    ));
    assert!(
        session
            .notices()
            .concat()
            .contains("publication \"everything\" includes")
    );
    session.run(&format!(
        "{WRITES} SELECT approx.refresh_synopsis('t'); TRUNCATE t; {}",
        insert("t", 1, 9)
    ));
    session.assert_mirrors("t");
    session.run(&format!(
        "SELECT approx.drop_synopsis('t'); {}",
        build("t", "maintain => false")
    ));
    session
        .run("DO $$ BEGIN FOR i IN 1..500 LOOP UPDATE t SET amount = i; COMMIT; END LOOP; END $$");
    session.assert_needs_refresh("t", "stale");
    session.run("DROP TABLE t CASCADE");
}
