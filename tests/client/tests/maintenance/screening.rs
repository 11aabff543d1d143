//! Triggers fire only for the writes that touch a stored row, and for all of those.

use std::thread;

use pg_approx_client_tests::{Database, Session};

use crate::support::{Checks, build, connect, insert, partitioned_table, session, table};

const TENTH: &str = "fraction => 0.1";
const STORED: &str = "SELECT count(*) FROM t_stored";

/// Runs `write`, and counts the calls of our triggers.
fn firings(session: &mut Session, write: &str) -> i64 {
    let plan = session.column::<String>(&format!("EXPLAIN (ANALYZE, TIMING off) {write}"));
    let ours = plan.iter().filter(|line| line.contains("Trigger approx_"));
    ours.map(|line| line.rsplit_once("calls=").unwrap().1)
        .map(|calls| calls.parse::<i64>().unwrap())
        .sum()
}

#[test]
fn a_trigger_fires_once_for_each_stored_row_that_is_written() {
    for setup in [table(300, TENTH), partitioned_table(TENTH)] {
        let mut session = session(&setup);
        let built: i64 = session.value(STORED);
        let inserts = firings(&mut session, &insert("t", 301, 1000));
        let stored: i64 = session.value(STORED);
        assert_eq!(inserts, stored - built);
        assert!((20..200).contains(&inserts), "{inserts}");
        for write in [
            "UPDATE t SET region = upper(region)",
            "INSERT INTO t TABLE t ON CONFLICT (id) DO UPDATE SET region = lower(t.region)",
            "MERGE INTO t USING (TABLE t) AS s ON s.id = t.id WHEN MATCHED THEN UPDATE SET region = 'r1'",
        ] {
            // A row that is routed to its partition gets there unscreened.
            let is_routed = write.starts_with("INSERT") && setup.contains("PARTITION");
            let expected = if is_routed { 1000 } else { stored };
            assert_eq!(firings(&mut session, write), expected, "{write}");
            session.assert_unbiased();
        }
        assert_eq!(firings(&mut session, "DELETE FROM t"), stored);
        assert_eq!(session.text(STORED), "0");
    }
}

#[test]
fn each_way_of_writing_stores_just_the_rows_that_the_coin_picks() {
    let fresh = "SELECT id + 300, region, amount FROM t";
    let writes = [
        format!("INSERT INTO t {fresh}"),
        format!("WITH new AS (INSERT INTO t {fresh}) SELECT"),
        "UPDATE t SET amount = amount * 2.5 WHERE amount BETWEEN 20 AND 40".into(),
        "UPDATE t SET id = id + 300".into(),
        "UPDATE t SET region = 'once'; UPDATE t SET region = 'twice'".into(),
        "INSERT INTO t SELECT id, region, 99 FROM t WHERE amount < 20
         ON CONFLICT (id) DO UPDATE SET amount = 1e6"
            .into(),
        format!(
            "MERGE INTO t USING ({fresh}) AS s (id, region, amount) ON s.id = t.id
             WHEN NOT MATCHED THEN INSERT VALUES (s.id, s.region, s.amount)"
        ),
    ];
    let disagreements = "SELECT count(*) FILTER (WHERE approx.is_drawn(t.ctid, t.tableoid, t) <> (s.id IS NOT NULL)),
                                count(s.id) > 0
                         FROM t LEFT JOIN t_stored AS s USING (id)
                         WHERE t.xmin = pg_current_xact_id()::xid";
    let options = "fraction => 0.3, outlier_rows => 10";
    for setup in [table(300, options), partitioned_table(options)] {
        let mut session = session(&setup);
        for write in &writes {
            session.run(&format!("BEGIN; {write}"));
            assert_eq!(session.rows(disagreements), [["0", "t"]], "{write}");
            session.assert_unbiased();
            session.run("ROLLBACK");
        }
    }
}

#[test]
fn a_key_that_an_update_compresses_is_the_same_key() {
    let mut session = session(&format!(
        "CREATE TABLE t (id text PRIMARY KEY, amount int, note text);
         ALTER TABLE t ALTER note SET STORAGE PLAIN;
         INSERT INTO t SELECT i || repeat('k', 900), 1 FROM generate_series(1, 300) AS i; {}",
        build("t", TENTH)
    ));
    let sample = "SELECT id, approx_draw FROM t_stored ORDER BY id";
    let before = session.rows(sample);
    session.run("UPDATE t SET note = repeat('n', 1500)");
    assert!(session.value::<bool>("SELECT max(pg_column_size(id)) < 100 FROM t"));
    assert_eq!(session.rows(sample), before);
    session.assert_used("t");
}

#[test]
fn a_users_trigger_with_a_name_like_ours_fires_for_every_row() {
    let mut session = session(&table(300, TENTH));
    let id = session.text("SELECT id FROM approx.synopsis_catalog");
    session.run(&format!(
        "DELETE FROM t WHERE id = 1;
         CREATE FUNCTION own() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
         CREATE OR REPLACE TRIGGER approx_{id}_change AFTER DELETE ON t FOR EACH ROW EXECUTE FUNCTION own()"
    ));
    assert_eq!(firings(&mut session, "DELETE FROM t"), 299);
}

#[test]
fn a_refresh_is_refused_within_a_write_that_queued_nothing_or_beside_a_cursor() {
    let mut session = session(&table(300, TENTH));
    for statement in [
        "WITH gone AS (DELETE FROM t WHERE id NOT IN (SELECT id FROM t_stored) RETURNING 1)
         SELECT approx.refresh_synopsis('t') FROM gone",
        "DECLARE open CURSOR FOR TABLE t; SELECT approx.refresh_synopsis('t')",
    ] {
        assert_eq!(
            session.error_message(statement),
            "cannot build a synopsis while this session uses t"
        );
    }
    session.assert_unbiased();
}

#[test]
fn the_stored_rows_can_be_rebuilt_in_the_middle_of_a_write() {
    for rebuild in [
        "VACUUM FULL t_stored",
        "REINDEX TABLE t_sample",
        "CREATE INDEX ON t_stored (id); DROP INDEX t_sample_id_idx, t_outliers_live_id_idx",
    ] {
        let database = Database::fresh();
        let (mut writer, mut admin) = (connect(&database), connect(&database));
        admin.run(&table(300, TENTH));
        // A session's first write locks the stored rows, to learn how they are laid out.
        writer.run("DELETE FROM t WHERE id = 1");
        admin.run("SELECT pg_advisory_lock(1); SET lock_timeout = '20s'");
        thread::scope(|scope| {
            // It has looked up a key by the time that it waits.
            scope.spawn(|| {
                writer.run("DELETE FROM t RETURNING pg_advisory_xact_lock_shared(1)");
            });
            admin.wait_for(
                "SELECT count(*) > 0 FROM pg_locks JOIN pg_database AS d ON d.oid = database
                            WHERE NOT granted AND datname = current_database()",
            );
            admin.run(rebuild);
            admin.run("SELECT pg_advisory_unlock(1)");
        });
        assert_eq!(admin.text(STORED), "0");
        assert_eq!(admin.status("t", "staleness"), "0");
    }
}
