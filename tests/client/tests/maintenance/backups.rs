//! pg_dump and pg_restore.

use pg_approx_client_tests::{Database, Session, output_of};

use crate::support::{COLUMNS, Checks, WHOLE, build, connect, insert, partitioned_table};

const STATE: &str =
    "SELECT relation::text, method, measures, group_by, table_rows, outlier_rows, sample_rows,
                            budget_rows, built_at, follows, staleness, unusable_reason
                     FROM approx.synopses ORDER BY 1";

/// A whole synopsis on `t`, a sampled one on `sampled` and a stale one on `stale`, each written to since.
/// That on `narrow` has the remaining options.
fn source() -> Database {
    let database = Database::fresh();
    connect(&database).run(&format!(
        "{} UPDATE t SET amount = 0 WHERE id % 9 = 0;
         CREATE TABLE sampled (gone int, id int PRIMARY KEY, region text, amount numeric);
         ALTER TABLE sampled DROP gone; {}
         INSERT INTO sampled VALUES (0, 'r1', 1e7);
         SELECT approx.add_workload('SELECT sum(amount) FROM sampled WHERE region = ''r1''', 3); {}
         INSERT INTO sampled VALUES (-1, 'r1', 1e9);
         CREATE TABLE stale {COLUMNS}; {} {} DELETE FROM stale WHERE id <= 5;
         CREATE TABLE narrow AS TABLE sampled; UPDATE narrow SET amount = 1e4 * id WHERE id < 20; {}",
        partitioned_table(WHOLE),
        insert("sampled", 1, 3_000),
        build("sampled", "max_rows => 300, group_by => '{region}'"),
        insert("stale", 1, 100),
        build("stale", "maintain => false"),
        build("narrow", "fraction => 0.05, method => 'uniform', outlier_rows => 7, columns => '{amount}'"),
    ));
    database
}

#[track_caller]
fn assert_same(source: &Database, copy: &Database) -> Session {
    let (mut original, mut session) = (connect(source), connect(copy));
    let estimate = "SELECT region, approx_sum_ci(amount) FROM sampled GROUP BY 1 ORDER BY 1";
    session.assert_approximated(estimate);
    let rounded = "SELECT region, round(approx_sum(amount)) FROM sampled GROUP BY 1 ORDER BY 1";
    for query in [
        STATE,
        rounded,
        "SELECT relation, query, weight FROM approx.workload",
    ] {
        assert_eq!(session.rows(query), original.rows(query), "{query}");
    }
    // The options are kept if the same seed gives the same synopsis again.
    let again = "BEGIN; SELECT approx.refresh_synopsis('narrow', 1)";
    let narrow = "SELECT * FROM narrow_synopsis ORDER BY amount, approx_probability";
    session.run(again);
    assert_eq!(session.rows(narrow), original.rows(narrow));
    assert_eq!(
        session.status("narrow", "method, outlier_rows"),
        "(uniform,7)"
    );
    session.run("ROLLBACK");
    session.assert_mirrors("t");
    session.run(&format!(
        "TRUNCATE t3a; DELETE FROM t2; {}",
        insert("t", 101, 120)
    ));
    session.assert_mirrors("t");
    session.run("INSERT INTO sampled VALUES (-2, 'r2', 1e9); DELETE FROM sampled WHERE id = -1");
    assert_eq!(
        session.column::<i32>("SELECT id FROM sampled_synopsis WHERE id <= 0 ORDER BY 1"),
        [-2, 0]
    );
    session.assert_needs_refresh("stale", "stale");
    session.run("SELECT approx.refresh_synopsis('sampled')");
    assert_eq!(
        session.status("sampled", "outlier_rows + sample_rows"),
        "300"
    );
    session
}

fn archive(source: &Database, format: &str) -> String {
    let path = source
        .cluster()
        .directory()
        .join(format!("{}.{format}", source.name()));
    output_of(
        source
            .tool("pg_dump")
            .args(["--no-sync", "--format", format, "--file"])
            .arg(&path),
    );
    path.display().to_string()
}

fn restore(target: &Database, archive: &str, options: &[&str]) {
    let mut command = target.tool("pg_restore");
    output_of(
        command
            .args(["--exit-on-error", "--dbname", target.name()])
            .args(options)
            .arg(archive),
    );
}

#[test]
fn a_plain_dump_restores_with_no_manual_step() {
    let source = source();
    let copy = source.cluster().empty_database("");
    copy.psql(&source.dump());
    assert_same(&source, &copy);
}

#[test]
fn archives_restore_in_one_transaction_and_in_parallel() {
    let source = source();
    for (format, option) in [
        ("custom", "--single-transaction"),
        ("directory", "--jobs=4"),
    ] {
        let copy = source.cluster().empty_database("");
        restore(&copy, &archive(&source, format), &[option]);
        assert_same(&source, &copy);
    }
}

#[test]
fn rows_that_are_restored_after_the_triggers_are_not_counted_twice() {
    let source = source();
    let copy = source.cluster().empty_database("");
    for section in ["--schema-only", "--data-only"] {
        copy.psql(&output_of(source.tool("pg_dump").arg(section)));
    }
    connect(&copy).assert_needs_refresh("t", "restored separately");

    let (archive, copy) = (
        archive(&source, "custom"),
        source.cluster().empty_database(""),
    );
    restore(&copy, &archive, &["--schema-only"]);
    restore(&copy, &archive, &["--data-only"]);
    connect(&copy).assert_needs_refresh("t", "restored separately");
}

#[test]
fn a_restore_that_stops_short_leaves_the_synopsis_unused() {
    let source = source();
    let (archive, copy) = (
        archive(&source, "custom"),
        source.cluster().empty_database(""),
    );
    restore(&copy, &archive, &["--section=pre-data", "--section=data"]);
    connect(&copy).assert_needs_refresh("t", "triggers");
}

#[test]
fn a_dump_of_the_tables_rows_alone_is_followed_like_any_write() {
    let source = source();
    let rows = output_of(source.tool("pg_dump").args(["--data-only", "--table=t2"]));
    connect(&source).run("TRUNCATE t2");
    source.psql(&rows);
    connect(&source).assert_mirrors("t");
}

#[test]
fn a_restore_can_clean_the_database_first() {
    let (source, copy) = (Database::fresh(), Database::fresh());
    for (database, rows) in [(&source, 20), (&copy, 10)] {
        connect(database).run(&crate::support::table(rows, WHOLE));
    }
    let archive = archive(&source, "custom");
    restore(&source, &archive, &["--clean", "--if-exists"]);
    restore(&copy, &archive, &["--clean", "--if-exists"]);
    for database in [source, copy] {
        let mut session = connect(&database);
        session.run("DELETE FROM t WHERE id > 15");
        session.assert_mirrors("t");
    }
}
