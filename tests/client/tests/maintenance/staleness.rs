//! Counting what is not followed, and refreshing what needs it.

use pg_approx_client_tests::{Cluster, Database};

use crate::support::{COLUMNS, Checks, WHOLE, build, connect, insert, session, table};

const UNMAINTAINED: &str = "fraction => 1, maintain => false";

#[test]
fn an_unmaintained_synopsis_is_used_up_to_the_limit() {
    let mut session = session(&table(1_000, UNMAINTAINED));
    assert_eq!(
        session.status("t", "maintained, staleness, needs_refresh"),
        "(f,0,f)"
    );
    session.run(&insert("t", 1_001, 1_004));
    session.run("UPDATE t SET amount = 0 WHERE id <= 3; DELETE FROM t WHERE id <= 3");
    session.run("BEGIN; DELETE FROM t; ROLLBACK");
    session.run("BEGIN; SAVEPOINT a; SAVEPOINT b; DELETE FROM t; RELEASE b; ROLLBACK TO a; COMMIT");
    assert_eq!(session.status("t", "staleness"), "0.01");
    session.assert_used("t");

    session.run("BEGIN; SAVEPOINT a; DELETE FROM t WHERE id = 4; RELEASE a; COMMIT");
    session.run("SET approx.max_staleness = 0.02");
    session.assert_used("t");
    session.run("RESET approx.max_staleness");
    session.assert_needs_refresh("t", "0.0110 is above approx.max_staleness (0.01)");
    session.run("TRUNCATE t");
    session.assert_needs_refresh("t", "truncated");
}

#[test]
fn a_refresh_accounts_for_the_writes_of_its_own_transaction() {
    let mut session = session(&table(100, UNMAINTAINED));
    let (write, refresh) = (
        "DELETE FROM t WHERE id % 2 = 0",
        "SELECT approx.refresh_synopsis('t')",
    );
    session.run(&format!(
        "BEGIN; {write}; SAVEPOINT s; {refresh}; ROLLBACK TO s; COMMIT"
    ));
    assert_eq!(session.status("t", "staleness"), "0.5");
    session.run(&format!(
        "BEGIN; {} {refresh}; DELETE FROM t WHERE id = 1; COMMIT",
        insert("t", 101, 150)
    ));
    assert_eq!(session.status("t", "staleness"), "0.01");
}

#[test]
fn a_prepared_statement_notices_that_its_synopsis_went_stale() {
    let database = Database::fresh();
    let (mut reader, mut writer) = (connect(&database), connect(&database));
    reader.run(&table(1_000, UNMAINTAINED));
    reader.run("PREPARE q AS SELECT approx_count(*) FROM t");
    for id in 1..=11 {
        assert_eq!(reader.text("EXECUTE q"), "1000");
        writer.run(&format!("DELETE FROM t WHERE id = {id}"));
    }
    assert_eq!(reader.text("EXECUTE q"), "989");
    writer.run("SELECT approx.refresh_synopsis('t')");

    reader.run("BEGIN; DELETE FROM t WHERE id = 12");
    assert_eq!(reader.text("EXECUTE q"), "989");
    reader.run("DELETE FROM t WHERE id <= 100");
    assert_eq!(reader.text("EXECUTE q"), "900");
    reader.run("ROLLBACK; DELETE FROM t WHERE id = 12");
    assert_eq!(reader.text("EXECUTE q"), "989");
}

#[test]
fn an_open_transaction_notices_that_a_synopsis_went_stale() {
    let database = Database::fresh();
    let mut reader = connect(&database);
    reader.run(&table(100, UNMAINTAINED));
    reader.run("BEGIN");
    let query = "SELECT approx_count(*) FROM t";
    reader.assert_approximated(query);
    assert_eq!(reader.text(query), "100");
    connect(&database).run("DELETE FROM t WHERE id > 50");
    assert_eq!(reader.text(query), "50");
}

#[test]
fn the_log_is_merged_without_losing_count() {
    let mut session = session(&table(1_000, UNMAINTAINED));
    session.run(
        "DO $$ BEGIN FOR i IN 1..2000 LOOP UPDATE t SET amount = 1 WHERE id = i % 1000 + 1; COMMIT; END LOOP; END $$",
    );
    assert_eq!(session.status("t", "staleness"), "2");
    assert!(session.value::<i64>("SELECT count(*) FROM approx.change_log") < 1_500);
}

#[test]
fn neither_a_crash_nor_a_statistics_reset_makes_a_synopsis_look_fresh() {
    let cluster = Cluster::start();
    let database = cluster.database();
    connect(&database).run(&format!(
        "{} DELETE FROM t WHERE id <= 10; SELECT pg_stat_reset();
         CREATE UNLOGGED TABLE u {COLUMNS}; {} {}
         CREATE TABLE v AS TABLE u; {} ALTER TABLE v SET UNLOGGED",
        table(100, UNMAINTAINED),
        insert("u", 1, 10),
        build("u", WHOLE),
        build("v", WHOLE),
    ));
    cluster.kill();
    cluster.resume();
    let mut session = connect(&database);
    assert_eq!(session.status("t", "staleness"), "0.1");
    session.assert_needs_refresh("t", "stale");
    assert_eq!(session.text("SELECT approx_count(*) FROM u"), "0");
    session.run("ALTER TABLE v SET LOGGED");
    session.assert_needs_refresh("v", "logged");
}

#[test]
fn the_synopsis_of_a_materialized_view_is_stale_once_the_view_is_refreshed() {
    let mut session = session(&format!(
        "CREATE TABLE base {COLUMNS}; {} CREATE MATERIALIZED VIEW t AS TABLE base;
         CREATE UNIQUE INDEX ON t (id); {}",
        insert("base", 1, 100),
        build("t", WHOLE)
    ));
    for manner in ["", "CONCURRENTLY"] {
        session.run("UPDATE base SET amount = amount + 1");
        session.assert_mirrors("t");
        session.run(&format!("REFRESH MATERIALIZED VIEW {manner} t"));
        session.assert_needs_refresh("t", "computed anew");
    }
}

#[test]
fn a_maintained_synopsis_needs_a_refresh_once_it_no_longer_fits_its_budget() {
    let mut session = session(&table(10_000, "max_rows => 1000"));
    session.run(&insert("t", 10_001, 10_500));
    assert_eq!(session.status("t", "needs_refresh"), "false");
    for write in [
        &insert("t", 10_501, 20_000),
        "DELETE FROM t WHERE id % 4 <> 0",
    ] {
        session.run(write);
        assert_eq!(session.status("t", "needs_refresh, staleness"), "(t,0)");
        session.assert_unbiased();
        session.run("CALL approx.refresh_stale()");
        assert_eq!(
            session.status("t", "needs_refresh, outlier_rows + sample_rows"),
            "(f,1000)"
        );
    }
}

#[test]
fn refresh_stale_takes_the_callers_synopses_and_goes_on_past_a_failure() {
    let database = Database::fresh();
    let mut session = database.connect_as(&database.create_role("owner"));
    let create = |name: &str| {
        format!(
            "CREATE TABLE {name} {COLUMNS}; {}
             SELECT approx.create_synopsis('{name}', '{{1 / amount}}', max_rows => 50, maintain => false);",
            insert(name, 1, 100)
        )
    };
    session.run(&["failing", "fresh", "stale"].map(create).concat());
    session.run("UPDATE failing SET amount = 1; UPDATE stale SET amount = 1");
    session.run("ALTER TABLE failing_stored ADD CHECK (amount IS NULL) NOT VALID");
    let others = format!(
        "{} {} DELETE FROM others; GRANT SELECT ON others TO PUBLIC",
        create("others"),
        create("hidden")
    );
    database.connect().run(&others);
    let built_at = session.status("fresh", "built_at");

    session.run("CALL approx.refresh_stale()");
    assert_eq!(
        session.notices(),
        [format!(
            "WARNING: could not refresh the synopsis of failing: {}",
            session.status("failing", "last_error")
        )]
    );
    assert!(
        session
            .status("failing", "last_error")
            .contains("violates check constraint")
    );
    assert_eq!(
        session.rows("SELECT relation::text, needs_refresh FROM approx.synopses ORDER BY 1"),
        [
            ["failing", "t"],
            ["fresh", "f"],
            ["others", "t"],
            ["stale", "f"]
        ]
    );
    assert_eq!(session.status("fresh", "built_at"), built_at);

    session.run("ALTER TABLE failing_stored DROP CONSTRAINT failing_stored_amount_check; UPDATE failing SET amount = 2; UPDATE stale SET amount = 2");
    session.run("BEGIN; CALL approx.refresh_stale(); ROLLBACK");
    session.run("CALL approx.refresh_stale()");
    assert_eq!(
        session.text("SELECT count(*) FROM approx.synopses WHERE needs_refresh"),
        "1"
    );
}

#[test]
fn refresh_stale_commits_each_synopsis_before_it_waits_for_the_next() {
    let database = Database::fresh();
    let (mut session, mut blocker) = (connect(&database), connect(&database));
    session.run(&format!(
        "{} CREATE TABLE u AS TABLE t; {} DELETE FROM t WHERE id < 5; DELETE FROM u",
        table(10, UNMAINTAINED),
        build("u", UNMAINTAINED)
    ));
    blocker.run("BEGIN; LOCK u IN SHARE MODE");
    let caller = std::thread::spawn(move || session.run("CALL approx.refresh_stale()"));
    blocker.wait_for(
        "SELECT count(*) > 0 FROM pg_locks WHERE relation = 'u'::regclass AND NOT granted",
    );
    blocker.assert_mirrors("t");
    blocker.run("COMMIT");
    caller.join().unwrap();
    blocker.assert_mirrors("u");
}

#[test]
fn after_a_truncate_changes_are_not_weighed_against_rows_that_are_gone() {
    let mut session = session(&format!(
        "CREATE TABLE t (id int, region text, amount numeric); {} {}",
        insert("t", 1, 2_000),
        build("t", WHOLE)
    ));
    session.run(&format!("TRUNCATE t; {}", insert("t", 1, 10)));
    session.assert_mirrors("t");
    session.run("UPDATE t SET amount = 0");
    session.assert_needs_refresh("t", "staleness");
    session.run("UPDATE t SET amount = 1 WHERE id = 1");
    assert_eq!(session.status("t", "staleness"), "0.1");
}
