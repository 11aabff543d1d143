//! Dumps by roles that are no superusers, and dumps that leave something out.

use pg_approx_client_tests::{Database, output_of};

use crate::support::{
    COLUMNS, Checks, WHOLE, build, connect, insert, partitioned_table, sharded_table, skewed_table,
    table,
};

fn dump(database: &Database, options: &[&str]) -> String {
    let dump = output_of(database.tool("pg_dump").args(options));
    // These lines hold a random key.
    let lines = dump.split_inclusive('\n');
    lines
        .filter(|line| !line.starts_with("\\restrict") && !line.starts_with("\\unrestrict"))
        .collect()
}

fn restore_into(target: &Database, dump: &str) {
    target.psql(&format!("BEGIN; {dump} COMMIT;"));
}

fn restored(source: &Database, options: &[&str]) -> Database {
    let copy = source.cluster().empty_database("");
    restore_into(&copy, &dump(source, options));
    copy
}

fn database(setup: &str) -> Database {
    let database = Database::fresh();
    connect(&database).run(setup);
    database
}

#[test]
fn every_role_that_may_read_the_tables_dumps_their_synopses() {
    let source = Database::fresh();
    let [owner, granted, member] =
        ["owner", "granted", "member"].map(|label| source.create_role(label));
    source
        .connect()
        .run(&format!("GRANT pg_read_all_data TO {member}"));
    source.connect_as(&owner).run(&format!(
        "CREATE TABLE t {COLUMNS}; {} GRANT SELECT ON t TO {granted}; {}
         SELECT approx.add_workload('SELECT sum(amount) FROM t')",
        insert("t", 1, 100),
        build("t", WHOLE)
    ));
    for (role, queries) in [(&owner, "1"), (&granted, "0"), (&member, "1")] {
        let mut session = connect(&restored(&source, &["--username", role]));
        session.assert_mirrors("t");
        assert_eq!(
            session.text("SELECT count(*) FROM approx.workload"),
            queries
        );
    }

    // The owner restores too, where a superuser has created the extension.
    let copy = Database::fresh();
    copy.connect()
        .run(&format!("GRANT CREATE ON SCHEMA public TO {owner}"));
    let script = dump(
        &source,
        &["--username", &owner, "--no-comments", "--no-privileges"],
    );
    restore_into(&copy, &format!("SET ROLE {owner}; {script}"));
    connect(&copy).assert_mirrors("t");
}

#[test]
fn a_dump_names_no_synopsis_or_query_that_its_role_may_not_see() {
    let source = database(&format!(
        "{} SELECT approx.add_workload('SELECT sum(amount) FROM t')",
        table(10, WHOLE)
    ));
    let mut stranger = source.connect_as(&source.create_role("stranger"));
    assert_eq!(
        stranger.text("SELECT count(*) FROM approx.dumped_rows()"),
        "0"
    );

    let mut owner = connect(&source);
    let rows = owner.rows("SELECT quote_nullable(relation), quote_nullable(synopsis), quote_nullable(query) FROM approx.dumped_rows()");
    owner.run("SELECT approx.clear_workload('t'); TRUNCATE approx.synopsis_catalog");
    for row in rows {
        stranger.run(&format!(
            "INSERT INTO approx.dump VALUES ({})",
            row.join(", ")
        ));
    }
    let records = "SELECT FROM approx.synopsis_catalog UNION ALL SELECT FROM approx.workload_catalog UNION ALL SELECT FROM approx.dump";
    assert_eq!(owner.rows(records).len(), 0);
}

#[test]
fn a_role_without_a_user_mapping_dumps_none_of_the_shards_rows() {
    let source = Database::fresh();
    let member = source.create_role("member");
    let mut session = connect(&source);
    session.run(&sharded_table(&source));
    session.run(&format!(
        "{} GRANT pg_read_all_data TO {member}",
        build("t", "max_rows => 200")
    ));
    session.run("DELETE FROM far");
    for form in ["--no-sync", "--inserts"] {
        let script = dump(&source, &["--username", &member, form]);
        assert!(script.contains("CREATE TABLE public.t_sample") && !script.contains("1000100"));
    }
    assert!(dump(&source, &[]).contains("1000100"));
}

#[test]
fn a_dump_without_some_rows_leaves_the_synopsis_unused_and_empty() {
    let source = database(&partitioned_table("fraction => 0.2"));
    for table in ["t1", "t3b", "t_sample"] {
        let mut session = connect(&restored(&source, &["--exclude-table-data", table]));
        session.assert_unused("t", "left out rows");
        assert_eq!(session.text("SELECT count(*) FROM t_synopsis"), "0");
        session.run("CALL approx.refresh_stale()");
        session.assert_unbiased();
    }
    connect(&restored(&source, &["--exclude-table", "t1"])).assert_unused("t", "partition");
    let mut session = connect(&restored(&source, &["--exclude-table", "t_*"]));
    session.run(&format!("DELETE FROM t1; {}", build("t", WHOLE)));
    session.assert_mirrors("t");
}

#[test]
fn forced_row_security_and_a_failing_measure_do_not_fail_a_restore() {
    let source = Database::fresh();
    source.connect_as(&source.create_role("owner")).run(&format!(
        "CREATE TABLE t {COLUMNS}; {} SELECT approx.create_synopsis('t', '{{1 / amount}}', max_rows => 200);
         INSERT INTO t VALUES (0, 'r1', 0); ALTER TABLE t ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY",
        insert("t", 1, 2_000)
    ));
    let copy = restored(&source, &[]);
    connect(&copy).assert_unbiased();

    connect(&source).run(&format!("TRUNCATE t; {}", insert("t", 2_001, 6_000)));
    restore_into(&copy, &dump(&source, &["--data-only", "--table=t"]));
    connect(&copy).assert_unbiased();
}

#[test]
fn one_table_is_restored_over_itself() {
    // pg_dump itself cannot clean the primary key of a partition.
    let keyless = partitioned_table(WHOLE).replace("PRIMARY KEY", "NOT NULL");
    for setup in [table(100, WHOLE), keyless] {
        let source = database(&setup);
        let mut session = connect(&source);
        let before = session.text("SELECT count(*), sum(amount) FROM t");
        let script = dump(
            &source,
            &["--clean", "--if-exists", "--table=t", "--table=t[123]*"],
        );
        session.run("DELETE FROM t WHERE id < 50");
        restore_into(&source, &script);
        assert_eq!(session.text("SELECT count(*), sum(amount) FROM t"), before);
        session.assert_needs_refresh("t", "stale");
    }
}

#[test]
fn data_is_restored_into_a_database_that_has_the_synopsis_already() {
    let (source, copy) = (database(&table(100, WHOLE)), database(&table(0, WHOLE)));
    restore_into(&copy, &dump(&source, &["--data-only"]));
    connect(&copy).assert_needs_refresh("t", "restored separately");
}

#[test]
fn what_a_dump_of_the_schema_leaves_is_adopted_or_cleared() {
    let source = database(&format!(
        "{} CREATE VIEW mine AS SELECT id FROM t_synopsis",
        table(0, WHOLE)
    ));
    let schema = dump(&source, &["--schema-only"]);
    let adopting = restored(&source, &["--schema-only"]);
    let mut session = connect(&adopting);
    session.run(&format!("{} {}", insert("t", 1, 10), build("t", WHOLE)));
    session.assert_mirrors("t");
    assert_eq!(session.text("SELECT count(*) FROM mine"), "10");
    assert_eq!(dump(&adopting, &["--schema-only"]), schema);

    for (options, command) in [
        (
            &["--schema-only"][..],
            "SELECT approx.drop_synopsis('t'); ALTER TABLE t ALTER amount TYPE int; DROP TABLE t",
        ),
        (&["--schema-only", "--no-comments"], "DROP TABLE t"),
    ] {
        let mut session = connect(&restored(&source, options));
        session.run(&format!("DROP VIEW mine; {command}"));
        assert_eq!(
            session.text("SELECT count(*) FROM pg_class WHERE relname LIKE 't\\_%'"),
            "0"
        );
    }
}

#[test]
fn the_schema_depends_on_neither_the_data_nor_a_refresh() {
    let create = "SELECT approx.create_synopsis('t', max_rows => 200, group_by => '{region}'); ALTER TABLE t ADD note text";
    let empty = database(&format!("CREATE TABLE t {COLUMNS}; {create}"));
    let full = database(&format!(
        "CREATE TABLE t {COLUMNS}; {} INSERT INTO t VALUES (0, 'rare', 1e9); {create}",
        insert("t", 1, 2_000)
    ));
    let schema = dump(&empty, &["--schema-only"]);
    assert_eq!(dump(&full, &["--schema-only"]), schema);
    connect(&full).run("UPDATE t SET amount = amount * 3; SELECT approx.refresh_synopsis('t')");
    assert_eq!(dump(&full, &["--schema-only"]), schema);
}

/// Only ACCESS EXCLUSIVE conflicts with a dump, and it is the only lock that a standby replays.
#[test]
fn a_refresh_takes_no_lock_that_conflicts_with_a_dump() {
    let mut session = connect(&database(&skewed_table("maintain => true")));
    session.run(
        "SELECT approx.drop_synopsis('t'); SELECT approx.create_synopsis('t', max_rows => 200)",
    );
    for change in [
        "UPDATE t SET amount = amount * 2",
        "ALTER TABLE t ADD quantity int DEFAULT 2",
        "ALTER TABLE t RENAME amount TO price",
        "SELECT approx.add_workload('SELECT sum(price * quantity) FROM t')",
        "ALTER TABLE t DROP region",
        "ALTER TABLE t ENABLE ROW LEVEL SECURITY",
    ] {
        session.run(change);
        session.run("BEGIN; SELECT approx.refresh_synopsis('t')");
        let locked = "SELECT relation::regclass FROM pg_locks WHERE pid = pg_backend_pid() AND locktype = 'relation' AND mode = 'AccessExclusiveLock'";
        assert_eq!(session.text(locked), "", "{change}");
        session.run("COMMIT");
        session.assert_used("t");
    }
    assert_eq!(
        session.status("t", "measures"),
        r#"{"(price * (quantity)::numeric)"}"#
    );
}

#[test]
fn stored_rows_that_are_restored_without_their_entry_are_deleted() {
    let source = database(&skewed_table("maintain => true"));
    let copy = Database::fresh();
    restore_into(&copy, &dump(&source, &["--table", "t*"]));
    let rows = "SELECT (SELECT count(*) FROM t_stored) + count(*) FROM t_outliers";
    assert_eq!(connect(&copy).text(rows), "0");
}

#[test]
fn relations_from_a_schema_dump_take_on_the_tables_present_privileges() {
    let source = Database::fresh();
    let reader = source.create_role("reader");
    connect(&source).run(&format!(
        "ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO {reader}; {}",
        skewed_table("maintain => true")
    ));
    let copy = restored(&source, &["--schema-only"]);
    connect(&copy).run(&format!(
        "REVOKE SELECT ON t FROM {reader}; {}",
        build("t", WHOLE)
    ));
    assert_eq!(copy.connect_as(&reader).sqlstate("TABLE t_stored"), "42501");

    let copy = restored(&source, &["--schema-only"]);
    connect(&copy).run("ALTER TABLE t ENABLE ROW LEVEL SECURITY");
    restore_into(&copy, &dump(&source, &["--data-only"]));
    assert_eq!(
        copy.connect_as(&reader)
            .text("SELECT count(*) FROM t_stored"),
        "0"
    );
}
