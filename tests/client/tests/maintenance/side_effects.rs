//! A synopsis, or the library, adds no error and no unbounded cost to a statement that worked without it.

use pg_approx_client_tests::{Cluster, Database};

use crate::support::{
    COLUMNS, Checks, WHOLE, build, connect, insert, partitioned_table, session, table,
};

#[test]
fn serializable_transactions_that_share_no_row_all_commit() {
    let database = Database::fresh();
    connect(&database).run(&format!(
        "{} CREATE TABLE p {COLUMNS} PARTITION BY RANGE (id); CREATE TABLE q {COLUMNS} PARTITION BY RANGE (id); {} {}
         SELECT approx.add_workload('SELECT count(*) FROM p'), approx.add_workload('SELECT count(*) FROM q'); ANALYZE t",
        table(20_000, "fraction => 0.1, maintain => false"),
        build("p", WHOLE),
        build("q", WHOLE)
    ));
    let own_row = |id: i32| {
        format!(
            "SELECT sum(amount) FROM t WHERE id = {id}; UPDATE t SET amount = 0 WHERE id = {id}"
        )
    };
    let partition = |table: &str| format!("CREATE TABLE {table}1 PARTITION OF {table} DEFAULT");
    for statements in [
        [1, 19_000].map(own_row),
        ["p", "q"].map(partition),
        ["p", "q"].map(|table| format!("DROP TABLE {table}")),
    ] {
        let mut sessions = [database.connect(), database.connect()];
        for (session, statement) in sessions.iter_mut().zip(&statements) {
            session.run(&format!(
                "SET approx.mode = auto; BEGIN ISOLATION LEVEL SERIALIZABLE; {statement}"
            ));
        }
        sessions
            .iter_mut()
            .for_each(|session| session.run("COMMIT"));
    }
    assert_eq!(connect(&database).status("t", "staleness"), "0.0001");
}

#[test]
fn a_row_that_only_just_fits_the_table_is_written() {
    let columns: String = (0..1_016)
        .map(|number| format!(", c{number} float8 DEFAULT 1"))
        .collect();
    let mut session = session(&format!(
        "CREATE TABLE t (id int8 PRIMARY KEY{columns}); SELECT approx.create_synopsis('t', '{{c1}}')"
    ));
    session.run("INSERT INTO t (id) VALUES (1)");
    session.assert_unused("t", "could not be followed");
}

#[test]
fn a_unique_index_on_the_stored_rows_fails_no_write() {
    let mut session = session(&format!(
        "{} CREATE UNIQUE INDEX ON t_sample (amount)",
        table(10, WHOLE)
    ));
    session.run("UPDATE t SET amount = 1");
    session.assert_unused("t", "could not be followed");
}

#[test]
fn counted_writes_are_not_queued() {
    for cluster in [
        Cluster::shared().clone(),
        Cluster::builder().without_preload().start(),
    ] {
        let database = cluster.database();
        connect(&database).run(&format!(
            "{} CREATE FUNCTION tell() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                 RAISE INFO '%', (SELECT sum(total_bytes) FROM pg_backend_memory_contexts WHERE name = 'AfterTriggerEvents') < 50000;
                 RETURN NULL; END $$;
             CREATE TABLE rest PARTITION OF t DEFAULT;
             CREATE TRIGGER tell AFTER INSERT OR UPDATE OR DELETE ON t EXECUTE FUNCTION tell()",
            partitioned_table("maintain => false")
        ));
        for write in [
            &insert("t", 2_001, 32_000),
            "UPDATE t SET amount = 1 WHERE id > 2000",
            "DELETE FROM t WHERE id > 2000",
        ] {
            let mut session = database.connect();
            session.run(write);
            assert_eq!(session.notices(), ["INFO: t"], "{write}");
        }
        assert_eq!(connect(&database).status("t", "staleness"), "300");
    }
}

#[test]
fn only_a_writer_can_add_to_the_count() {
    let database = Database::fresh();
    let mut owner = connect(&database);
    owner.run(&table(10, "maintain => false"));
    let call = owner
        .text("SELECT format('SELECT approx.count_write(%s)', id) FROM approx.synopsis_catalog");
    database
        .connect_as(&database.create_role("stranger"))
        .run(&call);
    assert_eq!(owner.status("t", "staleness"), "0");
}

#[test]
fn logical_decoding_is_not_given_catalog_changes_or_copies_of_long_values() {
    let cluster = Cluster::builder().set("wal_level", "logical").start();
    let database = cluster.database();
    let (mut session, mut bystander) = (connect(&database), connect(&database));
    session.run(&format!(
        "CREATE TABLE counted {COLUMNS}; {} CREATE TABLE t {COLUMNS}; CREATE TABLE other ();
         INSERT INTO t SELECT i, (SELECT string_agg(md5(i || '.' || j), '') FROM generate_series(1, 1000) j), (i = 1)::int * 1e6 + i
         FROM generate_series(1, 60) i; CREATE TABLE whole AS TABLE t; ALTER TABLE whole ADD PRIMARY KEY (id); {} {}",
        build("counted", "maintain => false"),
        build("whole", WHOLE),
        build("t", "max_rows => 50")
    ));
    for update in [
        "UPDATE whole SET amount = amount + 1",
        "UPDATE whole SET id = -id",
        "UPDATE whole SET amount = 1; UPDATE whole SET amount = 2",
        "UPDATE t SET amount = amount + 1 WHERE id = 1",
    ] {
        let start = session.text("SELECT pg_current_wal_insert_lsn()");
        session.run(update);
        let written: i64 = session.value(&format!(
            "SELECT (pg_current_wal_insert_lsn() - '{start}')::bigint"
        ));
        let long_values = if update.contains("whole") { 60 } else { 1 };
        assert!(
            written < 32_000 * long_values / 2,
            "{written} bytes for {update}"
        );
    }
    session.assert_mirrors("whole");
    assert_eq!(
        session.text("SELECT amount, length(region) FROM t_outliers WHERE id = 1"),
        "1000002|32000"
    );

    session.run("SET logical_decoding_work_mem = '64kB'; SELECT pg_create_logical_replication_slot('s', 'test_decoding')");
    bystander.run("BEGIN; INSERT INTO other DEFAULT VALUES");
    session.run("DO $$ BEGIN FOR i IN 1..1000 LOOP INSERT INTO counted VALUES (i); COMMIT; END LOOP; END $$");
    bystander.run("COMMIT");
    session.run("SELECT count(*) FROM pg_logical_slot_get_changes('s', NULL, NULL)");
    assert_eq!(
        session.text("SELECT spill_bytes, total_txns > 1000 FROM pg_stat_replication_slots"),
        "0|t"
    );
}

#[test]
fn an_expression_that_the_server_can_plan_does_not_overflow_the_stack() {
    let mut session = session(&table(10, WHOLE));
    let sum = vec!["amount"; 2_000].join(" + ");
    let exact = session.text("SELECT 2000 * sum(amount) FROM t");
    for settings in [
        "SELECT",
        "SET approx.mode = auto",
        "SET approx.max_error = 0.1",
    ] {
        session.run(settings);
        for aggregate in ["sum", "approx_sum"] {
            assert_eq!(
                session.text(&format!("SELECT {aggregate}({sum}) FROM t")),
                exact
            );
        }
    }
}

#[test]
fn a_function_with_one_of_our_settings_keeps_the_sessions_other_plans() {
    let mut session = session(&format!(
        "{} CREATE FUNCTION planned() RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RAISE INFO 'planned'; RETURN 1; END $$;
         CREATE FUNCTION inner_total() RETURNS numeric LANGUAGE plpgsql SET approx.mode = off
             AS 'BEGIN RETURN (SELECT sum(amount) FROM t WHERE id = planned()); END';
         CREATE FUNCTION estimate() RETURNS numeric LANGUAGE plpgsql SET approx.min_speedup = 0
             AS 'BEGIN RETURN (SELECT approx_sum(amount) FROM t WHERE id = planned()); END'",
        table(10, WHOLE)
    ));
    for function in ["inner_total", "estimate"] {
        session.notices();
        session.run(&format!("SELECT {function}() FROM generate_series(1, 20)"));
        assert_eq!(session.notices(), ["INFO: planned"], "{function}");
    }
}

#[test]
fn a_rule_and_a_copied_subquery_are_answered_as_without_a_synopsis() {
    let mut session = session(&format!(
        "{} ALTER TABLE t ADD quantity int DEFAULT 5; CREATE TABLE audit (n numeric)",
        table(10, WHOLE)
    ));
    let copied = "WITH c AS (SELECT id FROM t) SELECT (SELECT approx_count(*) FROM c) IN (d.a, d.b), (SELECT max(id) FROM c) FROM (VALUES (1, 10)) AS d (a, b)";
    session.assert_approximated(copied);
    assert_eq!(session.text(copied), "t|10");
    for (total, expected) in [
        ("approx_sum(old.quantity)", "50"),
        ("approx_count(old)", "10"),
        ("approx_count(old.ctid)", "10"),
    ] {
        session.run(&format!("BEGIN; CREATE RULE r AS ON DELETE TO t DO ALSO INSERT INTO audit SELECT {total}; DELETE FROM t"));
        assert_eq!(session.text("TABLE audit"), expected);
        session.run("ROLLBACK");
    }
}

#[test]
fn domains_of_stored_columns_can_be_altered() {
    let mut session = crate::support::session(
        "CREATE DOMAIN positive AS int; CREATE DOMAIN small AS int CHECK (VALUE < 5);
         CREATE TABLE t (id int PRIMARY KEY, amount int, level positive);
         INSERT INTO t SELECT i, i * i, i FROM generate_series(1, 1000) AS i;
         SELECT approx.create_synopsis('t', '{amount}', max_rows => 100, outlier_rows => 10)",
    );
    session.run("ALTER DOMAIN positive ADD CHECK (VALUE > 0); ALTER DOMAIN positive SET NOT NULL");
    session.run("ALTER TABLE t ADD grade small DEFAULT 1; SELECT approx.refresh_synopsis('t')");
    session.run("REFRESH MATERIALIZED VIEW t_outliers");
    assert_eq!(session.text("SELECT max(level) FROM t_outliers"), "1000");
    session.assert_approximated("SELECT approx_sum(grade) FROM t");
}

#[test]
fn columns_that_swap_names_through_alter_view_keep_their_values() {
    let mut session = crate::support::session(
        "CREATE TABLE t AS SELECT 1 AS a, 1000 AS b FROM generate_series(1, 100);
         SELECT approx.create_synopsis('t', '{a}');
         ALTER VIEW t RENAME a TO x; ALTER VIEW t RENAME b TO a; ALTER VIEW t RENAME x TO b",
    );
    session.assert_approximated("SELECT approx_sum(a) FROM t");
    assert_eq!(session.text("SELECT approx_sum(a) FROM t"), "100000");
}
