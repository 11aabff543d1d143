//! The column segments show the stored rows that the snapshot sees, whatever has been written.

use std::io::Write;
use std::thread;

use pg_approx_client_tests::{Cluster, Database, Session};

use crate::generator::items;
use crate::support::{Comparison, assert_all_exact, forced, outcome, path, without};

const TOTALS: &str = "SELECT tag, count(*), sum(m), sum(id) FROM t GROUP BY 1";
/// Skips the segments whose range of ids it excludes.
const LATEST: &str = "SELECT count(*), sum(m) FROM t WHERE id > 20000";
const FOLD: &str = "SELECT approx.fold_writes('t')";
const PLAIN: &str = "CREATE TABLE t (id int PRIMARY KEY, tag text, m numeric)";
const KEYLESS: &str = "CREATE TABLE t (id int, tag text, m numeric)";
const PARTITIONED: &str =
    "CREATE TABLE t (id int PRIMARY KEY, tag text, m numeric) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF t FOR VALUES FROM (MINVALUE) TO (500);
    CREATE TABLE high (m numeric, tag text, id int NOT NULL);
    ALTER TABLE t ATTACH PARTITION high DEFAULT";

fn insert(from: i32, to: i32) -> String {
    format!(
        "INSERT INTO t (id, tag, m) SELECT i, 't' || i % 5, CASE WHEN i % 211 = 0 THEN 1e6 ELSE i % 89 / 4.0 END
         FROM generate_series({from}, {to}) AS i"
    )
}

fn built(database: &Database, table: &str, rows: i32, fraction: f64) -> Session {
    let mut session = forced(database);
    session.run(&format!(
        "{table}; {}; SELECT approx.create_synopsis('t', '{{m}}', fraction => {fraction}, seed => 1)",
        insert(1, rows)
    ));
    session
}

#[track_caller]
fn assert_current(session: &mut Session) {
    assert_all_exact(session, &[TOTALS, LATEST]);
}

/// Asserts the right answer on either path, and returns the path.
#[track_caller]
fn assert_right(session: &mut Session) -> String {
    let expected = without(session, "approx.mode", TOTALS);
    assert_eq!(outcome(session, TOTALS), expected);
    path(session, TOTALS)
}

fn assert_follows_writes(table: &str, fraction: f64) {
    let mut session = built(&Database::fresh(), table, 1500, fraction);
    let mut comparison = Comparison::default();
    let mut check = |session: &mut Session, step: &str| {
        for query in [TOTALS, LATEST] {
            let query = format!("{query} /* after {step} */");
            let tolerance = if fraction < 1.0 { 1e-9 } else { 0.0 };
            comparison.add(session, &query, fraction == 1.0, tolerance);
        }
    };
    session.run("BEGIN");
    let mut copy = session.copy_in("COPY t FROM STDIN").unwrap();
    copy.write_all(b"30001\tcopied\t1e9\n30002\t\\N\t\\N\n")
        .unwrap();
    copy.finish().unwrap();
    check(&mut session, "COPY");
    let steps = format!(
        "COMMIT; {}; UPDATE t SET m = m + 0.001, tag = 'new' WHERE id % 7 = 0; DELETE FROM t WHERE id % 11 = 0;
         {FOLD}; UPDATE t SET id = id + 40000 WHERE id % 13 = 0; BEGIN; UPDATE t SET m = 1e7 WHERE id < 30;
         SAVEPOINT s; DELETE FROM t WHERE id % 2 = 0; {FOLD}; ROLLBACK TO s; TRUNCATE t; ROLLBACK TO s;
         UPDATE t SET m = 1 WHERE id < 60; COMMIT; VACUUM; {}; CALL approx.refresh_stale(); BEGIN; TRUNCATE t; {};
         COMMIT; {FOLD}; DELETE FROM t; {FOLD}; {}",
        insert(20001, 20200),
        insert(2001, 2300),
        insert(400, 900),
        insert(1, 600),
    );
    for step in items(&steps) {
        session.run(step);
        check(&mut session, step);
    }
    comparison.assert_agreed(0);
}

#[test]
fn each_write_shows_at_once() {
    assert_follows_writes(PLAIN, 1.0);
}

#[test]
fn each_write_to_a_sampled_table_shows_at_once() {
    assert_follows_writes(PLAIN, 0.3);
}

#[test]
fn each_write_to_a_partitioned_table_shows_at_once() {
    assert_follows_writes(PARTITIONED, 1.0);
    let mut session = built(&Database::fresh(), PARTITIONED, 1000, 1.0);
    for step in ["UPDATE high SET m = 2", "TRUNCATE low", FOLD] {
        session.run(step);
        assert_current(&mut session);
    }
}

#[test]
fn reused_addresses_land_in_the_right_one_of_many_segments() {
    let mut session = built(&Database::fresh(), PLAIN, 36_000, 1.0);
    let steps = [
        "DELETE FROM t WHERE id % 16 = 0 OR id BETWEEN 17000 AND 18000",
        &format!("VACUUM t_sample; {}", insert(40_001, 41_500)),
        FOLD,
        "UPDATE t SET id = -id WHERE id % 500 = 1",
    ];
    for step in steps {
        items(step).into_iter().for_each(|step| session.run(step));
        assert_current(&mut session);
    }
}

#[test]
fn a_keyless_table_is_right_after_inserts_and_truncation() {
    let mut session = built(&Database::fresh(), KEYLESS, 500, 1.0);
    session.run("SET approx.max_staleness = 0");
    for step in [&insert(1, 50), "TRUNCATE t", &insert(1, 50)] {
        session.run(step);
        assert_right(&mut session);
    }
}

#[test]
fn a_statement_does_not_see_its_own_writes_nor_a_cursor_later_ones() {
    let mut session = built(&Database::fresh(), PLAIN, 1000, 1.0);
    session.run("BEGIN; DELETE FROM t WHERE id < 10");
    assert_current(&mut session);
    let before = outcome(&mut session, TOTALS);
    session.run(&format!("DECLARE c CURSOR FOR {TOTALS}"));
    let deleting = format!("WITH gone AS (DELETE FROM t WHERE id < 100) {TOTALS}");
    assert_eq!(outcome(&mut session, &deleting), before);
    session.run(&format!("{}; {FOLD}", insert(2001, 2100)));
    assert_eq!(outcome(&mut session, "FETCH ALL FROM c"), before);
    assert_current(&mut session);
}

#[test]
fn an_old_snapshot_keeps_its_answer_across_writes_folds_and_a_refresh() {
    let database = Database::fresh();
    let mut writer = built(&database, PLAIN, 1000, 1.0);
    writer.run("UPDATE t SET m = 3 WHERE id < 50");
    let mut reader = forced(&database);
    reader.run("BEGIN ISOLATION LEVEL REPEATABLE READ");
    let before = outcome(&mut reader, TOTALS);
    for step in [
        "DELETE FROM t WHERE id % 3 = 0",
        FOLD,
        "VACUUM",
        &insert(20001, 20300),
        FOLD,
    ] {
        writer.run(step);
        assert_current(&mut reader);
        assert_current(&mut writer);
    }
    reader.run("UPDATE t SET m = 5 WHERE id % 30 = 1");
    assert_current(&mut reader);
    assert_ne!(outcome(&mut reader, TOTALS), before);
    // A fold under an old snapshot may fail, but must not undo the later one.
    reader.run("SAVEPOINT s");
    if outcome(&mut reader, FOLD).is_err() {
        reader.run("ROLLBACK TO s");
    }
    reader.run("COMMIT");
    assert_current(&mut writer);
    reader.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    writer.run("DELETE FROM t WHERE id % 4 = 0; SELECT approx.refresh_synopsis('t')");
    assert_right(&mut reader);
    assert_current(&mut writer);
}

#[test]
fn concurrent_writers_folds_and_vacuums_lose_no_row() {
    let database = Database::fresh();
    let mut session = built(&database, PLAIN, 900, 1.0);
    let write = |writer: i32| {
        let mut session = forced(&database);
        for round in 0..50 {
            let (from, end) = (writer * 300 + round * 37 % 280 + 1, ["COMMIT", "ROLLBACK"]);
            session.run(&format!(
                "BEGIN; DELETE FROM t WHERE id BETWEEN {from} AND {from} + 9; {};
                 UPDATE t SET m = m + {round} WHERE id BETWEEN {from} + 5 AND {from} + 15; {}",
                insert(from, from + 7),
                end[usize::from(round % 5 == 0)]
            ));
        }
    };
    thread::scope(|scope| {
        let writers = [0, 1, 2].map(|writer| scope.spawn(move || write(writer)));
        let folders = [(); 2].map(|()| {
            scope.spawn(|| {
                let mut session = forced(&database);
                for _ in 0..15 {
                    session.run(FOLD);
                    session.run("VACUUM t_sample, approx.blobs");
                }
            })
        });
        while !writers.iter().chain(&folders).all(|it| it.is_finished()) {
            session.run("BEGIN ISOLATION LEVEL REPEATABLE READ");
            assert_current(&mut session);
            session.run("COMMIT");
        }
    });
    assert_current(&mut session);
    session.run(FOLD);
    assert_current(&mut session);
}

#[test]
fn moved_rows_take_the_row_path_until_the_next_fold() {
    let mut session = built(&Database::fresh(), PLAIN, 1000, 1.0);
    for (round, step) in ["VACUUM FULL t_sample", "VACUUM FULL t, approx.blobs"]
        .iter()
        .enumerate()
    {
        session.run(&format!("DELETE FROM t WHERE id % 5 = {round}"));
        session.run(step);
        session.run("UPDATE t SET m = m + 1 WHERE id % 9 = 0");
        assert_right(&mut session);
        session.run("CALL approx.refresh_stale()");
        assert_current(&mut session);
    }
}

#[test]
fn the_owners_changes_to_the_stored_rows_show_on_both_paths() {
    let mut session = built(&Database::fresh(), PLAIN, 1000, 0.3);
    let steps = "UPDATE t_sample SET m = m + 1; DELETE FROM t_sample WHERE id % 2 = 0;
        UPDATE t_sample SET approx_probability = 0.5; TRUNCATE t_sample";
    let mut comparison = Comparison::default();
    for step in items(steps) {
        assert!(path(&mut session, TOTALS).starts_with("vectorised"));
        session.run(step);
        comparison.add(&mut session, &format!("{TOTALS} -- {step}"), false, 1e-9);
        session.run(FOLD);
        comparison.add(
            &mut session,
            &format!("{TOTALS} -- {step}, folded"),
            false,
            1e-9,
        );
    }
    comparison.assert_agreed(5);
}

#[test]
fn prepared_transactions_a_standby_and_a_crash_keep_the_segments() {
    let primary = Cluster::builder()
        .set("max_prepared_transactions", "2")
        .start();
    let database = primary.database();
    let mut session = built(&database, PLAIN, 1000, 1.0);
    let standby = primary.standby();
    let mut reader = forced(&standby.existing_database(database.name()));
    let steps = [
        "BEGIN; UPDATE t SET tag = 'kept' WHERE id < 99; PREPARE TRANSACTION 'kept'",
        "BEGIN; DELETE FROM t WHERE id > 900; PREPARE TRANSACTION 'undone'",
        "UPDATE t SET m = 0 WHERE id BETWEEN 200 AND 300",
        FOLD,
        "DELETE FROM t WHERE id BETWEEN 250 AND 350",
    ];
    for step in steps {
        session.run(step);
        standby.catch_up_with(&primary);
        assert_current(&mut session);
        assert_current(&mut reader);
    }
    session.run("BEGIN; DELETE FROM t WHERE id BETWEEN 400 AND 500");
    primary.kill();
    primary.resume();
    let mut session = forced(&database);
    for step in [
        "SELECT",
        "COMMIT PREPARED 'kept'",
        "ROLLBACK PREPARED 'undone'",
        FOLD,
    ] {
        session.run(step);
        assert_current(&mut session);
    }
    standby.catch_up_with(&primary);
    standby.promote();
    reader.run("UPDATE t SET m = 7 WHERE id % 2 = 0");
    assert_current(&mut reader);
}

#[test]
fn a_restored_synopsis_is_vectorised_at_once() {
    let source = Database::fresh();
    built(&source, PARTITIONED, 1000, 1.0).run("DELETE FROM t WHERE id % 3 = 0");
    let copy = source.cluster().empty_database("");
    copy.psql(&source.dump());
    let mut session = forced(&copy);
    assert_current(&mut session);
    session.run("UPDATE t SET m = 1 WHERE id % 5 = 0");
    assert_current(&mut session);
}

#[test]
fn columns_come_and_go() {
    let table = "CREATE TABLE t (spare int DEFAULT 1, id int PRIMARY KEY, tag text, m numeric)";
    let mut session = built(&Database::fresh(), table, 600, 1.0);
    let steps = "ALTER TABLE t DROP spare; ALTER TABLE t ADD spare text DEFAULT 'x';
        ALTER TABLE t RENAME spare TO other; ALTER TABLE t ALTER tag TYPE varchar(1) USING right(tag, 1)";
    for step in items(steps) {
        for step in [step, "UPDATE t SET m = m + 1 WHERE id % 8 = 0", FOLD] {
            session.run(step);
            assert_right(&mut session);
        }
    }
    session.run("SELECT approx.refresh_synopsis('t')");
    assert_all_exact(
        &mut session,
        &["SELECT tag, other, sum(m) FROM t GROUP BY 1, 2"],
    );
}

#[test]
fn damage_to_any_blob_gives_the_right_answer_or_a_clear_error() {
    let mut session = built(&Database::fresh(), PLAIN, 3000, 1.0);
    session.run("UPDATE t SET tag = 'new', m = 9 WHERE id % 100 = 0");
    assert_current(&mut session);
    let expected = without(&mut session, "approx.mode", TOTALS);
    let damages = items(
        "UPDATE approx.blobs SET bytes = set_byte(bytes, length(bytes) / 2, get_byte(bytes, length(bytes) / 2) # 4);
         UPDATE approx.blobs SET bytes = substr(bytes, 1, 3); UPDATE approx.blobs SET piece = -1; DELETE FROM approx.blobs",
    );
    // Without its records, the log of changes is one of no changes. Only that loss cannot be noticed.
    let pieces = "SELECT item, piece, item >> 48 IN (5, 6) FROM approx.blobs WHERE item >> 48 > 1";
    let mut faults = Vec::new();
    for piece in session.rows(pieces) {
        for damage in &damages[..damages.len() - usize::from(piece[2] == "t")] {
            let damage = format!(
                "{damage} WHERE (item, piece) = ({}, {})",
                piece[0], piece[1]
            );
            session.run(&format!("BEGIN; {damage}"));
            let found = outcome(&mut session, TOTALS);
            if found != expected && found != Err("XX001".to_owned()) {
                faults.push(damage);
            }
            session.run("ROLLBACK");
        }
    }
    assert_eq!(faults, [""; 0]);
    session.run(&format!("{} WHERE item >> 48 = 4", damages[0]));
    assert_eq!(
        assert_right(&mut session),
        "rows, because a column segment is damaged"
    );
    session.run("DELETE FROM t WHERE id % 7 = 0");
    session.run(FOLD);
    assert_current(&mut session);
}

#[test]
fn dropping_leaves_no_blob() {
    let drops = "SELECT approx.drop_synopsis('t'); DROP TABLE t CASCADE";
    let mut session = built(&Database::fresh(), PLAIN, 500, 1.0);
    session.run("SELECT approx.refresh_synopsis('t'); UPDATE t SET tag = 'new' WHERE id < 9");
    assert_current(&mut session);
    assert_eq!(
        session.text("SELECT count(DISTINCT built_at) FROM approx.blobs"),
        "1"
    );
    for drop in items(drops) {
        session.run(&format!(
            "BEGIN; UPDATE t SET tag = 'newer' WHERE id < 9; {drop}"
        ));
        assert_eq!(
            session.text("SELECT count(*) FROM approx.blobs"),
            "0",
            "{drop}"
        );
        session.run("ROLLBACK");
    }
    session.run("UPDATE t SET tag = 'newest' WHERE id < 9; SELECT approx.drop_synopsis('t')");
    assert_eq!(session.text("SELECT count(*) FROM approx.blobs"), "0");
}
