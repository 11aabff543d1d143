//! Partitioned tables and inheritance.

use pg_approx_client_tests::Database;

use crate::support::{COLUMNS, Checks, WHOLE, build, connect, insert, partitioned_table, session};

#[test]
fn writes_through_the_parent_and_straight_to_a_partition_are_followed() {
    let mut session = session(&partitioned_table(WHOLE));
    let writes = [
        "DELETE FROM t2 WHERE id > 150",
        &insert("t2", 151, 160),
        "UPDATE t2 SET amount = -amount",
        "UPDATE t SET id = id + 400 WHERE id % 2 = 0",
        "UPDATE t SET id = id - 330 WHERE id BETWEEN 500 AND 520",
        "ALTER TABLE t RENAME id TO code; TRUNCATE t2; ALTER TABLE t RENAME code TO id",
        "TRUNCATE t3a",
        "TRUNCATE t3",
        "TRUNCATE t",
        &insert("t", 50, 250),
    ];
    for write in writes {
        session.run(write);
        session.assert_mirrors("t");
    }
}

#[test]
fn a_partition_may_have_a_synopsis_of_its_own() {
    let mut session = session(&format!(
        "{} {}",
        partitioned_table(WHOLE),
        build("t3", WHOLE)
    ));
    for write in [
        "UPDATE t SET id = id + 400 WHERE id % 3 = 0",
        "TRUNCATE t3b",
        "TRUNCATE t",
    ] {
        session.run(write);
        session.assert_mirrors("t");
        session.assert_mirrors("t3");
    }
    session.run(&format!(
        "SELECT approx.drop_synopsis('t3'); {}",
        insert("t", 1, 300)
    ));
    session.assert_mirrors("t");
}

#[test]
fn a_new_empty_partition_joins_the_synopsis() {
    let mut session = session(&partitioned_table(WHOLE));
    session.run(&format!(
        "CREATE TABLE t4 PARTITION OF t FOR VALUES FROM (1001) TO (1101);
         CREATE TABLE rest {COLUMNS} PARTITION BY RANGE (id);
         CREATE TABLE rest1 PARTITION OF rest DEFAULT;
         ALTER TABLE t ATTACH PARTITION rest DEFAULT; {}",
        insert("t", 1050, 1150)
    ));
    session.assert_mirrors("t");
    for partition in ["t4", "rest1"] {
        session.run(&format!("TRUNCATE {partition}"));
        session.assert_mirrors("t");
    }
}

#[test]
fn a_partition_brings_its_rows_and_takes_them_away() {
    let mut session = session(&partitioned_table(WHOLE));
    let attach = "ALTER TABLE t ATTACH PARTITION t2 FOR VALUES FROM (101) TO (201)";
    let triggers = "SELECT count(*) FROM pg_trigger WHERE tgrelid = 't2'::regclass";
    let changes = [
        (
            &format!("ALTER TABLE t DETACH PARTITION t2; DELETE FROM t2 WHERE id = 101; {attach}")
                [..],
            "3",
        ),
        ("ALTER TABLE t DETACH PARTITION t2", "0"),
        (attach, "3"),
        ("ALTER TABLE t DETACH PARTITION t2 CONCURRENTLY", "0"),
        ("DROP TABLE t3a", "0"),
        ("DROP TABLE t3b, t3, t1", "0"),
    ];
    for (change, remaining) in changes {
        session.run(change);
        session.assert_mirrors("t");
        assert_eq!(session.text(triggers), remaining, "{change}");
    }
}

#[test]
fn the_partition_key_is_stored_though_no_argument_names_it() {
    let mut session = session(&format!(
        "CREATE TABLE t (id int, region text, amount numeric) PARTITION BY LIST (region);
         CREATE TABLE t1 PARTITION OF t FOR VALUES IN ('r1');
         CREATE TABLE rest PARTITION OF t DEFAULT; {} {} TRUNCATE t1",
        insert("t", 1, 100),
        build("t", "columns => '{amount}'")
    ));
    session.assert_used("t");
    assert_eq!(session.text("SELECT approx_count(*) FROM t"), "75");
}

#[test]
fn a_dropped_partition_is_told_from_the_default_one() {
    let mut session = session(&format!(
        "CREATE TABLE t (id int, region text, amount numeric) PARTITION BY LIST (region);
         CREATE TABLE t1 PARTITION OF t FOR VALUES IN ('r1');
         CREATE TABLE t2 PARTITION OF t FOR VALUES IN ('r2');
         CREATE TABLE rest PARTITION OF t DEFAULT; {} {}",
        insert("t", 1, 100),
        build("t", WHOLE)
    ));
    for change in [
        "BEGIN; DROP TABLE t2; ROLLBACK",
        "DROP TABLE t1",
        "BEGIN ISOLATION LEVEL SERIALIZABLE; ALTER TABLE t DETACH PARTITION rest; COMMIT",
    ] {
        session.run(change);
        session.assert_mirrors("t");
    }
    assert_eq!(session.text("SELECT count(*) FROM t_synopsis"), "25");
}

#[test]
fn a_sample_stays_unbiased_through_a_rotation_of_partitions() {
    let mut session = session(&format!("CREATE TABLE t {COLUMNS} PARTITION BY RANGE (id)"));
    let attach = |number: i32| {
        let (name, from, to) = (format!("p{number}"), number * 5_000, number * 5_000 + 5_000);
        format!(
            "CREATE TABLE {name} (LIKE t); {} UPDATE {name} SET amount = 1e6 WHERE id % 500 = 0;
             ALTER TABLE t ATTACH PARTITION {name} FOR VALUES FROM ({from}) TO ({to});",
            insert(&name, from, to - 1)
        )
    };
    session.run(&(String::from_iter((0..4).map(attach)) + &build("t", "max_rows => 2000")));
    let built_at = session.status("t", "built_at");
    for number in 4..9 {
        session.run(&format!("{} DROP TABLE p{}", attach(number), number - 4));
        session.assert_unbiased();
        assert_eq!(
            session.text("SELECT count(*), min(id) FROM t_outliers WHERE amount = 1e6"),
            format!("40|{}", (number - 3) * 5_000)
        );
    }
    assert_eq!(session.status("t", "built_at"), built_at);
}

#[test]
fn a_partition_that_goes_with_its_schema_leaves_the_synopsis_unused() {
    let mut session = session(&partitioned_table(WHOLE));
    session.run("CREATE SCHEMA old; ALTER TABLE t1 SET SCHEMA old; DROP SCHEMA old CASCADE");
    session.assert_needs_refresh("t", "partition");
}

#[test]
fn children_by_inheritance_are_followed_as_a_table_without_a_key() {
    let mut session = session(&format!(
        "CREATE TABLE t {COLUMNS}; CREATE TABLE child (more int) INHERITS (t); {} {} {}
         CREATE TABLE late () INHERITS (child); {} {}",
        insert("t", 1, 10),
        insert("child", 1, 10),
        build("t", WHOLE),
        insert("child", 5, 20),
        insert("late", 5, 20),
    ));
    assert_eq!(session.status("t", "follows"), "inserts");
    session.assert_mirrors("t");
    session.run("TRUNCATE ONLY child");
    session.assert_needs_refresh("t", "truncated");
    session.run("ALTER TABLE late NO INHERIT child");
    session.assert_needs_refresh("t", "child table");
    assert_eq!(
        session.text("SELECT count(*) FROM pg_trigger WHERE tgrelid = 'late'::regclass"),
        "0"
    );
}

#[test]
fn a_first_child_ends_the_following_of_a_key() {
    let mut session = session(&crate::support::table(10, WHOLE));
    session.run(&format!(
        "CREATE TABLE child () INHERITS (t); {}",
        insert("child", 1, 5)
    ));
    session.assert_needs_refresh("t", "child table");
    assert_eq!(session.status("t", "follows"), "inserts");
}

#[test]
fn a_partition_and_its_parent_each_follow_an_insert() {
    let mut session = session(&partitioned_table(WHOLE));
    session.run(&insert("t", 301, 310));
    session.run(&build("t3a", "max_rows => 2"));
    session.run(&insert("t", 311, 400));
    session.assert_mirrors("t");
}

#[test]
fn serializable_transactions_that_reload_different_partitions_neither_wait_nor_fail() {
    let database = Database::fresh();
    let mut sessions = [connect(&database), connect(&database)];
    sessions[0].run(&partitioned_table(WHOLE));
    for (session, (partition, first)) in sessions.iter_mut().zip([("t1", 1), ("t2", 101)]) {
        session.run(&format!(
            "SET lock_timeout = '20s'; BEGIN ISOLATION LEVEL SERIALIZABLE; TRUNCATE {partition}; {}",
            insert(partition, first, first + 9)
        ));
    }
    sessions
        .iter_mut()
        .for_each(|session| session.run("COMMIT"));
    sessions[0].assert_mirrors("t");
}

#[test]
fn truncating_a_default_partition_under_an_expression_keeps_the_other_rows() {
    let mut session = session(&format!(
        "CREATE TABLE t (id int, region text, amount numeric) PARTITION BY LIST (upper(region));
         CREATE TABLE t1 PARTITION OF t FOR VALUES IN ('R1', NULL);
         CREATE TABLE rest PARTITION OF t DEFAULT;
         {} INSERT INTO t VALUES (0, NULL, 1); {} TRUNCATE rest",
        insert("t", 1, 100),
        build("t", WHOLE)
    ));
    session.assert_mirrors("t");
    assert_eq!(session.text("SELECT count(*) FROM t_synopsis"), "26");
}

#[test]
fn the_owner_of_a_table_may_detach_a_partition_of_another_role() {
    let database = Database::fresh();
    let (owner, other) = (database.create_role("owner"), database.create_role("other"));
    let mut session = database.connect_as(&owner);
    session.run(&partitioned_table(WHOLE));
    database
        .connect()
        .run(&format!("ALTER TABLE t2 OWNER TO {other}"));
    session.run("ALTER TABLE t DETACH PARTITION t2");
    connect(&database).assert_mirrors("t");
}
