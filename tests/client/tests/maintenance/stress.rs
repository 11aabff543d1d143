//! Random writes from several connections, among refreshes, cancellations and a crash.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::thread;

use pg_approx_client_tests::postgres::error::SqlState;
use pg_approx_client_tests::{Cluster, Database, wait_until};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::support::{COLUMNS, Checks, WHOLE, build, connect, insert, table};

const ROWS: i32 = 20_000;
const WRITERS: u64 = 4;
const REFRESHES: u32 = 6;
/// The writes after the last refresh of a run without a crash. They touch about half the rows of `t`.
const LAST_WRITES: u32 = 1_500;

const ASSERT_WHOLE: &str = "BEGIN; DO $$ BEGIN ASSERT NOT EXISTS (
    WITH stored AS (SELECT id, region, amount FROM whole_synopsis)
    (TABLE whole EXCEPT ALL TABLE stored) UNION ALL (TABLE stored EXCEPT ALL TABLE whole)); END $$";

/// One statement on a few keys, in key order, so that writers do not deadlock by themselves.
fn random_write(random: &mut ChaCha8Rng, table: &str, writer: u64) -> String {
    let from = random.random_range(1..ROWS);
    let to = from + random.random_range(0..60);
    let range = format!(
        "id IN (SELECT id FROM {table} WHERE id BETWEEN {from} AND {to} ORDER BY id FOR UPDATE)"
    );
    let factor = [0.02, 0.9, 1.1, 40.0][random.random_range(0..4)];
    let own_key = random.random_range(1..1_000_000) * WRITERS + writer;
    match random.random_range(0..6) {
        0 => format!("DELETE FROM {table} WHERE {range}"),
        1 => format!(
            "UPDATE {table} SET amount = least(round(amount * {factor}, 2), 1e6) WHERE {range}"
        ),
        2 => format!("UPDATE {table} SET region = 'r' || (id + {to}) % 4 WHERE {range}"),
        3 => format!("UPDATE {table} SET id = -{own_key} WHERE id = {from}"),
        4 => format!("SAVEPOINT s; DELETE FROM {table} WHERE {range}; ROLLBACK TO s"),
        _ => insert(table, from, to).replace(
            ';',
            " ON CONFLICT (id) DO UPDATE SET amount = excluded.amount",
        ),
    }
}

struct Run {
    database: Database,
    writes: AtomicU32,
    refreshes: AtomicU32,
    ending: AtomicBool,
}

impl Run {
    /// Runs statements until the run ends. Only the crash and the `allowed` errors may fail them.
    fn work(
        &self,
        allowed: &[SqlState],
        done: &AtomicU32,
        mut next: impl FnMut() -> Option<String>,
    ) {
        let mut session = self.database.connect();
        while !self.ending.load(Relaxed) {
            let Some(sql) = next() else { return };
            if let Err(error) = session.batch_execute(&sql) {
                let expected = error.code().is_none_or(|code| allowed.contains(code));
                assert!(
                    expected || self.ending.swap(true, Relaxed),
                    "{error:?} in {sql}"
                );
                if session.batch_execute("ROLLBACK").is_err() {
                    return;
                }
            }
            done.fetch_add(1, Relaxed);
        }
    }

    fn write(&self, seed: u64, writer: u64) {
        let mut random = ChaCha8Rng::seed_from_u64(seed * WRITERS + writer);
        let conflicts = [
            SqlState::UNIQUE_VIOLATION,
            SqlState::T_R_SERIALIZATION_FAILURE,
        ];
        let (level, allowed) = match writer % 2 {
            0 => ("READ COMMITTED", &conflicts[..1]),
            _ => ("REPEATABLE READ", &conflicts[..]),
        };
        self.work(allowed, &self.writes, || {
            let table = ["t", "whole", "counted"][random.random_range(0..3)];
            let end = if random.random_bool(0.1) {
                "ROLLBACK"
            } else {
                "COMMIT"
            };
            let write = random_write(&mut random, table, writer);
            Some(format!(
                "BEGIN ISOLATION LEVEL {level}; SELECT 1; {write}; {end}"
            ))
        });
    }

    /// Refreshes each table in turn, with some writes between. `whole` is checked before each.
    fn refresh(&self, times: usize) {
        let mut tables = ["whole", "t", "counted"].into_iter().cycle().take(times);
        self.work(&[], &self.refreshes, || {
            let table = tables.next()?;
            self.await_writes(40);
            Some(format!(
                "{ASSERT_WHOLE}; COMMIT; SELECT approx.refresh_synopsis('{table}', 7)"
            ))
        });
    }

    fn await_writes(&self, count: u32) {
        let target = self.writes.load(Relaxed) + count;
        wait_until("writes", || {
            self.writes.load(Relaxed) >= target || self.ending.load(Relaxed)
        });
    }
}

#[test]
fn random_writes_refreshes_and_a_crash_leave_every_synopsis_right() {
    let cluster = Cluster::start();
    let database = cluster.database();
    connect(&database).run(&format!(
        "{} CREATE TABLE whole {COLUMNS}; CREATE TABLE counted {COLUMNS}; {} {} {} {}",
        table(ROWS, "fraction => 0.02, group_by => '{region}'"),
        insert("whole", 1, ROWS / 4),
        insert("counted", 1, ROWS / 4),
        build("whole", WHOLE),
        build("counted", "fraction => 1, maintain => false"),
    ));
    for (seed, crash) in [(1, true), (2, false)] {
        let (writes, refreshes, ending) = Default::default();
        let run = &Run {
            database: database.clone(),
            writes,
            refreshes,
            ending,
        };
        thread::scope(|scope| {
            for writer in 0..WRITERS {
                scope.spawn(move || run.write(seed, writer));
            }
            // The crash may come in the middle of one more.
            scope.spawn(|| run.refresh(REFRESHES as usize + usize::from(crash)));
            wait_until("refreshes", || {
                run.refreshes.load(Relaxed) >= REFRESHES || run.ending.load(Relaxed)
            });
            run.await_writes(if crash { 45 } else { LAST_WRITES });
            if crash {
                cluster.kill();
            }
            run.ending.store(true, Relaxed);
        });
        if crash {
            cluster.resume();
        }
        let mut session = connect(&database);
        session.assert_mirrors("whole");
        session.assert_unbiased();
        let differing: i64 = session.value(
            "SELECT count(*) FROM (SELECT id, region, amount FROM counted_synopsis EXCEPT TABLE counted) AS gone",
        );
        let counted: i64 = session
            .status("counted", "round(staleness * table_rows)")
            .parse()
            .unwrap();
        assert!(
            counted >= differing,
            "{differing} rows differ and {counted} were counted"
        );
    }
}

#[test]
fn a_refresh_that_is_cancelled_or_killed_leaves_the_old_synopsis_whole() {
    let cluster = Cluster::start();
    let database = cluster.database();
    connect(&database).run(&table(2_000, "fraction => 0.1"));
    let rows = "SELECT * FROM t_stored ORDER BY id";
    let before = connect(&database).rows(rows);
    for crash in [false, true] {
        // The refresh has replaced the stored rows by the time it needs this lock.
        let (mut blocker, mut builder) = (connect(&database), connect(&database));
        blocker.run("BEGIN; REFRESH MATERIALIZED VIEW t_outliers");
        let refresh =
            thread::spawn(move || builder.batch_execute("SELECT approx.refresh_synopsis('t', 2)"));
        let waiting = "FROM pg_locks WHERE relation = 't_outliers'::regclass AND NOT granted";
        blocker.wait_for(&format!("SELECT count(*) > 0 {waiting}"));
        blocker.assert_used("t");
        if crash {
            cluster.kill();
            cluster.resume();
        } else {
            blocker.run(&format!("SELECT pg_cancel_backend(pid) {waiting}"));
        }
        assert!(refresh.join().unwrap().is_err());
        let mut session = connect(&database);
        assert_eq!(session.rows(rows), before);
        session.assert_unbiased();
    }
}
