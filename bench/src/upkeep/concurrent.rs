//! How long a writer waits during each kind of refresh, and what a partition costs as it comes and goes.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use pg_approx_client_tests::{Database, Session};

use super::{CREATE, Events, attach};
use crate::options::Options;
use crate::report::{Report, Table, Target, count, duration, percent};
use crate::server;
use crate::timing::milliseconds;

const TABLE_ROWS: i64 = 10_000_000;
const DAYS: i64 = 50;
/// A write that takes longer than this many milliseconds counts as waiting.
const WAITING: f64 = 20.0;

pub fn run(options: &Options, report: &Report) {
    let database = server::builder().start().database();
    let (mut session, events) = (
        database.connect(),
        Events {
            per_day: options.rows(TABLE_ROWS) / DAYS,
        },
    );
    session.run(CREATE);
    (0..DAYS).for_each(|day| session.run(&format!("{}; {}", events.load(day), attach(day))));
    session.run("VACUUM ANALYZE events");
    session.run("SELECT approx.create_synopsis('events', '{amount}')");

    let mut table = Table::new(&[
        "Refresh",
        "Time",
        "Writes",
        "Writer waited",
        "Share",
        "Target",
    ]);
    for (title, sql, target) in [
        (
            "`refresh_synopsis`",
            "SELECT approx.refresh_synopsis('events')",
            None,
        ),
        (
            "`refresh_concurrently`",
            "CALL approx.refresh_concurrently('events')",
            Some(Target::AtMost(10.0)),
        ),
    ] {
        session.run("VACUUM events, events_stored");
        let (time, writes) = beside_writer(&database, &mut session, events, sql);
        let waited: f64 = writes.iter().filter(|&&time| time > WAITING).sum();
        let verdict = target
            .map(|target| target.verdict(100.0 * waited / time, "%"))
            .unwrap_or_default();
        table.row([
            title.to_owned(),
            duration(time),
            count(writes.len() as i64),
            duration(waited),
            percent(waited / time),
            verdict,
        ]);
    }
    let caption = format!(
        "A default synopsis of {} rows in {DAYS} partitions, beside one writer that updates random rows without pause. \
         It waited in the statements that took over {WAITING} ms.",
        count(events.per_day * DAYS)
    );
    report.section("concurrent", &caption, &table);

    session.run(&events.load(DAYS));
    let mut table = Table::new(&["Command", "Time"]);
    for (title, sql) in [
        ("`ATTACH PARTITION`", &*attach(DAYS)),
        (
            "`DETACH PARTITION`",
            "ALTER TABLE events DETACH PARTITION day_0",
        ),
        ("`DROP TABLE`", "DROP TABLE day_1"),
        ("`TRUNCATE`", "TRUNCATE day_2"),
    ] {
        table.row([
            title.to_owned(),
            duration(milliseconds(|| session.run(sql))),
        ]);
        session.assert_approximated("SELECT approx_sum(amount) FROM events");
    }
    report.section(
        "partitions",
        "One of those partitions, with the synopsis in use after each command.",
        &table,
    );
}

/// The time of `sql`, and that of each write that ran meanwhile.
fn beside_writer(
    database: &Database,
    session: &mut Session,
    events: Events,
    sql: &str,
) -> (f64, Vec<f64>) {
    let (is_over, mut writer) = (AtomicBool::new(false), database.connect());
    thread::scope(|scope| {
        let writes = scope.spawn(|| {
            let ids = (0..).map(|number| {
                (stats::poisson::split_mix(number) >> 1) as i64 % (events.per_day * DAYS)
            });
            let update = |id| {
                let at = format!(
                    "timestamptz '2026-01-01' + {id} * interval '24 hours' / {}",
                    events.per_day
                );
                milliseconds(|| {
                    writer.run(&format!(
                        "UPDATE events SET amount = amount + 1 WHERE id = {id} AND at = {at}"
                    ))
                })
            };
            ids.take_while(|_| !is_over.load(Relaxed))
                .map(update)
                .collect()
        });
        let time = milliseconds(|| session.run(sql));
        is_over.store(true, Relaxed);
        (time, writes.join().expect("no write fails"))
    })
}
