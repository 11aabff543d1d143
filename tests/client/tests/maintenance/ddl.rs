//! Changes to the schema, each of which leaves the synopsis right or unused.

use pg_approx_client_tests::{Database, Session};

use crate::support::{Checks, WHOLE, build, connect, insert, partitioned_table, session, table};

/// The relations, triggers and records that only a synopsis makes.
fn remains(session: &mut Session) -> Vec<String> {
    session.column(
        "SELECT relname::text FROM pg_class WHERE relname LIKE 't\\_%' AND relkind NOT IN ('i', 'I')
         UNION ALL SELECT tgname::text FROM pg_trigger WHERE tgname LIKE 'approx%'",
    )
}

fn records(session: &mut Session) -> String {
    session.text("SELECT (SELECT count(*) FROM approx.synopsis_catalog) + (SELECT count(*) FROM approx.change_log)")
}

#[test]
fn changes_that_keep_the_rows_keep_the_synopsis() {
    let mut session = session(&table(100, WHOLE));
    let changes = [
        "VACUUM FULL t",
        "CLUSTER t USING t_pkey",
        "REINDEX TABLE CONCURRENTLY t",
        "REINDEX TABLE CONCURRENTLY t_sample",
        "VACUUM FULL t_stored",
        "ALTER TABLE t REPLICA IDENTITY FULL",
        "ALTER TABLE t DROP CONSTRAINT t_pkey, ADD UNIQUE (id)",
        "ALTER TABLE t ADD note float8 DEFAULT random(); ALTER TABLE t ALTER note TYPE text; ALTER TABLE t DROP note",
        "ALTER TABLE t_sample RENAME TO drawn; ALTER VIEW t_synopsis RENAME TO summary",
        "SET session_replication_role = replica",
    ];
    for (round, change) in (1..).zip(changes) {
        session.run(change);
        session.run(&insert("t", 100 * round + 1, 100 * round + 10));
        session.run(&format!(
            "UPDATE t SET amount = {round} WHERE id % 3 = 0; DELETE FROM t WHERE id = {round}"
        ));
        session.assert_mirrors("t");
    }
}

#[test]
fn renamed_and_added_columns_do_not_disturb_writes_and_a_refresh_takes_them_in() {
    let mut session = session(&table(100, WHOLE));
    session.run(
        "UPDATE t SET amount = 1 WHERE id = 1;
         ALTER TABLE t RENAME amount TO price; ALTER TABLE t RENAME id TO amount;
         ALTER TABLE t ADD note text DEFAULT 'old'; ALTER TABLE t RENAME TO sales;
         INSERT INTO sales VALUES (101, 'r1', 1000, 'new'); DELETE FROM sales WHERE amount <= 50",
    );
    let query = "SELECT approx_sum(price) FROM sales";
    session.assert_approximated(query);
    assert_eq!(
        session.text(query),
        session.text("SELECT sum(price) FROM sales")
    );
    assert_eq!(session.status("sales", "measures"), "{price}");
    session.run("SELECT approx.refresh_synopsis('sales'); UPDATE sales SET note = 'changed'");
    session.assert_mirrors("sales");
}

#[test]
fn the_parts_follow_the_table_to_a_new_owner_and_schema() {
    let database = Database::fresh();
    let heir = database.create_role("heir");
    let mut session = connect(&database);
    session.run(&format!(
        "{} CREATE SCHEMA archive AUTHORIZATION {heir};
         ALTER TABLE t OWNER TO {heir}; ALTER TABLE t SET SCHEMA archive",
        table(10, WHOLE)
    ));
    let homes = "SELECT DISTINCT relnamespace::regnamespace, relowner::regrole FROM pg_class WHERE relname LIKE 't\\_%'";
    assert_eq!(session.rows(homes), [["archive", &heir]]);
    let refresh = "SELECT approx.refresh_synopsis('archive.t');";
    database
        .connect_as(&heir)
        .run(&format!("{refresh} {}", insert("archive.t", 11, 20)));
    session.assert_mirrors("archive.t");

    session.notices();
    session.run("CREATE TABLE t_sample (); ALTER TABLE archive.t SET SCHEMA public; DELETE FROM t WHERE id = 1");
    assert!(
        session
            .notices()
            .concat()
            .contains("stays in its old schema")
    );
    session.assert_mirrors("t");
    session.run("SELECT approx.refresh_synopsis('t')");
    session.assert_mirrors("t");
}

#[test]
fn a_write_that_may_have_passed_the_triggers_leaves_the_synopsis_unused() {
    for options in [WHOLE, "maintain => false"] {
        let mut session = session(&partitioned_table(options));
        let name = session.text("SELECT 'approx_' || id || '_change' FROM approx.synopsis_catalog");
        let changes = [
            "ALTER TABLE t DISABLE TRIGGER ALL; DELETE FROM t WHERE id = 1; ALTER TABLE t ENABLE TRIGGER ALL".into(),
            format!(
                "ALTER TABLE t2 DISABLE TRIGGER {name}; DELETE FROM t WHERE id = 101;
                 ALTER TABLE t2 ENABLE ALWAYS TRIGGER {name}"
            ),
            format!("DROP TRIGGER {name} ON t; DELETE FROM t WHERE id = 2"),
        ];
        for change in changes {
            session.run(&change);
            session.assert_needs_refresh("t", "triggers");
        }
    }
}

#[test]
fn a_change_of_key_fails_no_write() {
    let mut session = session(&table(100, WHOLE));
    session.run("ALTER TABLE t DROP CONSTRAINT t_pkey");
    session.assert_unused("t", "key");
    session.run(&format!(
        "{} DELETE FROM t WHERE id <= 10; ALTER TABLE t ADD PRIMARY KEY (id)",
        insert("t", 1, 10)
    ));
    session.assert_needs_refresh("t", "key");
    session.run("ALTER TABLE t DROP CONSTRAINT t_pkey, ADD PRIMARY KEY (region, id); UPDATE t SET amount = 1");
    session.assert_needs_refresh("t", "key");
    session.run("UPDATE t SET id = 1, region = id");
    session.assert_mirrors("t");
}

#[test]
fn damage_to_a_part_fails_no_write() {
    let mut session = session(&table(100, WHOLE));
    session.run("TRUNCATE t_sample");
    session.run(&insert("t", 101, 110));
    session.assert_needs_refresh("t", "truncated");
    session.run("DROP INDEX t_sample_id_idx; DELETE FROM t WHERE id = 1");
    session.assert_needs_refresh("t", "its own relations");
    session.run("ALTER TABLE t_stored DETACH PARTITION t_sample; DELETE FROM t WHERE id = 2");
    session.assert_unused("t", "its own relations");
}

#[test]
fn a_measure_changes_type_and_its_synopsis_is_built_again() {
    let mut session = session(&table(100, WHOLE));
    session.run("ALTER TABLE t ALTER amount TYPE float8 USING amount / 2");
    session.assert_mirrors("t");
    session.run("ALTER TABLE t ALTER amount TYPE text");
    assert!(
        session
            .notices()
            .concat()
            .contains("loses the measure \"amount\"")
    );
    assert_eq!(session.status("t", "measures"), "{}");
    session.assert_approximated("SELECT approx_count(*) FROM t");
}

#[test]
fn a_column_that_no_expression_reads_can_be_dropped_or_retyped() {
    let database = Database::fresh();
    let reader = database.create_role("reader");
    let mut session = connect(&database);
    session.run(&format!(
        "{} GRANT SELECT ON t_synopsis TO {reader}",
        partitioned_table(WHOLE)
    ));
    session.run("ALTER TABLE t ALTER region TYPE text USING 'all'");
    session.assert_mirrors("t");
    session.run("ALTER TABLE t DROP region, ADD region text DEFAULT 'new'; UPDATE t SET amount = 3 WHERE id < 150");
    assert_eq!(
        session.text("SELECT approx_sum(amount) FROM t"),
        session.text("SELECT sum(amount) FROM t")
    );
    session.assert_used("t");
    assert!(
        session
            .assert_exact("SELECT approx_count(region) FROM t")
            .contains("does not store")
    );
    session.run("SELECT approx.refresh_synopsis('t'); TRUNCATE t1; DELETE FROM t WHERE id = 101");
    session.assert_mirrors("t");
    database.connect_as(&reader).run("TABLE t_synopsis");
}

#[test]
fn a_new_generation_expression_builds_the_synopsis_again_where_the_server_has_that() {
    let database = Database::fresh();
    let mut session = connect(&database);
    session.run(&format!(
        "CREATE TABLE t (id int PRIMARY KEY, amount int GENERATED ALWAYS AS (id * 2) STORED);
         INSERT INTO t SELECT generate_series(1, 10); {}",
        build("t", WHOLE)
    ));
    let change = "ALTER TABLE t ALTER amount SET EXPRESSION AS (id * 3)";
    if database.cluster().installation().major_version() < 17 {
        assert_eq!(session.sqlstate(change), "42601");
    } else {
        session.run(change);
        session.assert_mirrors("t");
        assert_eq!(session.text("SELECT approx_sum(amount) FROM t"), "165");
    }
}

#[test]
fn dropping_the_table_or_any_part_leaves_nothing_behind() {
    let drops = [
        "DROP TABLE t CASCADE",
        "DROP SCHEMA public CASCADE",
        "DROP TABLE t",
        "ALTER TABLE t DROP amount CASCADE",
        "DROP TABLE t_sample",
        "DROP TABLE t_stored CASCADE",
        "DROP VIEW t_synopsis",
        "DROP VIEW t_definition",
        "DROP MATERIALIZED VIEW t_outliers",
        "SELECT approx.drop_synopsis('t')",
    ];
    let cluster = pg_approx_client_tests::Cluster::builder()
        .without_preload()
        .start();
    for drop in drops {
        let database = cluster.empty_database("");
        let mut session = database.connect();
        session.run("CREATE SCHEMA home; CREATE EXTENSION pg_approx SCHEMA home");
        session.run(&partitioned_table("maintain => false"));
        session.run(
            "SELECT approx.add_workload('SELECT sum(amount) FROM t'); DELETE FROM t WHERE id = 1",
        );
        database.connect().run(drop);
        assert_eq!(
            (remains(&mut session), &records(&mut session)[..]),
            (vec![], "0"),
            "{drop}"
        );
        let tables = session.text("SELECT count(to_regclass('t'))");
        assert_eq!(
            session.text("SELECT count(*) FROM approx.workload_catalog"),
            tables,
            "{drop}"
        );
        if tables == "1" {
            session.run("INSERT INTO t (id) VALUES (1); DELETE FROM t; TRUNCATE t");
        }
    }
}

#[test]
fn dropping_a_part_does_not_take_a_users_view_unasked() {
    let mut session = session(&format!(
        "{} CREATE VIEW mine AS TABLE t_synopsis",
        table(10, WHOLE)
    ));
    assert_eq!(session.sqlstate("DROP TABLE t_sample"), "2BP01");
    session.assert_mirrors("t");
}

#[test]
fn dropping_the_extension_leaves_nothing_behind_and_the_table_writable() {
    let database = Database::fresh();
    let mut session = connect(&database);
    session.run(&format!(
        "{} UPDATE t SET amount = 1",
        partitioned_table(WHOLE)
    ));
    database.connect().run("DROP EXTENSION pg_approx CASCADE");
    assert_eq!(remains(&mut session), [""; 0]);
    session.run(&format!(
        "TRUNCATE t1; {} UPDATE t SET amount = 2; DELETE FROM t2",
        insert("t", 1, 5)
    ));
    session.run(&format!(
        "CREATE EXTENSION pg_approx; {} DELETE FROM t1",
        build("t", WHOLE)
    ));
    session.assert_mirrors("t");
}

#[test]
fn a_role_without_rights_runs_its_own_ddl_undisturbed() {
    let database = Database::fresh();
    connect(&database).run(&format!(
        "{} REVOKE ALL ON SCHEMA approx FROM PUBLIC",
        table(10, WHOLE)
    ));
    let mut stranger = database.connect_as(&database.create_role("stranger"));
    stranger.run(
        "CREATE TABLE mine (id int) PARTITION BY LIST (id); CREATE TABLE part PARTITION OF mine DEFAULT;
         ALTER TABLE mine ADD note text; CREATE TEMP TABLE scratch (id int); DROP TABLE scratch;
         CREATE MATERIALIZED VIEW copy AS TABLE mine; REFRESH MATERIALIZED VIEW copy;
         DROP MATERIALIZED VIEW copy; DROP TABLE mine",
    );
    assert_eq!(stranger.notices(), [""; 0]);
    connect(&database).assert_mirrors("t");
}

#[test]
fn views_and_grants_on_the_synopsis_survive_a_refresh() {
    let database = Database::fresh();
    let reader = database.create_role("reader");
    connect(&database).run(&format!(
        "{} CREATE VIEW total AS SELECT count(*) FROM t_synopsis;
         GRANT SELECT ON total, t_synopsis, t_sample, t_outliers TO {reader};
         ALTER TABLE t ADD note text; {} SELECT approx.refresh_synopsis('t')",
        table(10, WHOLE),
        insert("t", 11, 15)
    ));
    let mut session = database.connect_as(&reader);
    session.run("TABLE t_synopsis; TABLE t_sample; TABLE t_outliers");
    assert_eq!(session.text("TABLE total"), "15");
}

#[test]
fn an_index_that_is_rebuilt_during_a_writers_transaction_does_not_fail_it() {
    let database = Database::fresh();
    let mut writer = connect(&database);
    writer.run(&table(5000, "max_rows => 10"));
    writer.run("INSERT INTO t VALUES (-1, 'r0', 1e9)");
    writer.run("BEGIN; INSERT INTO t SELECT -2, 'r0', 1 WHERE false");
    database
        .connect()
        .run("REINDEX TABLE CONCURRENTLY t_sample");
    writer.run("INSERT INTO t VALUES (-3, 'r0', 1e9); COMMIT");
    assert_eq!(
        writer.text("SELECT count(*) FROM t_synopsis WHERE amount = 1e9"),
        "2"
    );
}
