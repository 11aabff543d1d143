//! Writes, the rotation of partitions and migrations beside a dashboard, with only the background worker refreshing.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use pg_approx_client_tests::dashboards::Comparison;
use pg_approx_client_tests::{Database, Session};

use super::{CREATE, Events, attach, bounds};
use crate::options::Options;
use crate::report::{Report, Table, Target, count, figure, percent};
use crate::server::{self, proc_kilobytes};

const SECONDS: usize = 600;
const DAYS: i64 = 10;
const EVENTS: Events = Events { per_day: 150_000 };
/// The rows that each step of the writer appends, and the pause after it.
const BATCH: i64 = 1_500;
const PAUSE: Duration = Duration::from_millis(200);
const MIGRATION_EVERY: Duration = Duration::from_secs(40);

/// Each has one key, or none.
const PANELS: [(&str, usize); 4] = [
    ("SELECT sum(amount), count(*) FROM events", 0),
    (
        "SELECT region, sum(amount), avg(amount) FROM events GROUP BY 1",
        1,
    ),
    (
        "SELECT date_trunc('day', at), sum(amount) FROM events GROUP BY 1",
        1,
    ),
    ("SELECT count(*) FROM events WHERE region = 'r3'", 0),
];

const MIGRATIONS: [&str; 6] = [
    "ALTER TABLE events ADD note integer DEFAULT 1",
    "ALTER TABLE events ALTER region TYPE text",
    "ALTER TABLE events RENAME note TO remark",
    "ALTER TABLE events DROP remark",
    "ALTER TABLE events RENAME TO moved; ALTER TABLE moved RENAME TO events",
    "ALTER TABLE events ALTER region TYPE varchar(8)",
];

struct Soak {
    database: Database,
    end: Instant,
    statements: AtomicI64,
    failures: AtomicI64,
}

/// The megabytes of the synopsis, of the launcher's own memory and of a worker's, at one moment.
type Sizes = [f64; 3];

impl Soak {
    fn is_on(&self) -> bool {
        Instant::now() < self.end
    }

    fn run(&self, session: &mut Session, sql: &str) {
        self.statements.fetch_add(1, Relaxed);
        if let Err(error) = session.batch_execute(sql) {
            eprintln!("{sql}: {error:?}");
            self.failures.fetch_add(1, Relaxed);
        }
    }

    /// Appends, updates and deletes. At the end of a day, it adds a partition and removes the oldest.
    fn write(&self) {
        let mut session = self.database.connect();
        for first in (DAYS * EVENTS.per_day..)
            .step_by(BATCH as usize)
            .take_while(|_| self.is_on())
        {
            let (day, old) = (first / EVENTS.per_day, first / EVENTS.per_day - DAYS);
            if first % EVENTS.per_day == 0 {
                self.run(
                    &mut session,
                    &format!("CREATE TABLE day_{day} PARTITION OF events {}", bounds(day)),
                );
                if day % 2 == 0 {
                    self.run(
                        &mut session,
                        &format!("ALTER TABLE events DETACH PARTITION day_{old} CONCURRENTLY"),
                    );
                }
                self.run(&mut session, &format!("DROP TABLE day_{old}"));
            }
            let ids = |days: i64, rows: i64| {
                format!(
                    "id BETWEEN {0} AND {0} + {rows}",
                    first - days * EVENTS.per_day
                )
            };
            self.run(
                &mut session,
                &EVENTS.insert("events", first, first + BATCH - 1),
            );
            self.run(
                &mut session,
                &format!(
                    "UPDATE events SET amount = amount * 3 WHERE {}",
                    ids(1, 200)
                ),
            );
            self.run(
                &mut session,
                &format!("DELETE FROM events WHERE {}", ids(2, 100)),
            );
            thread::sleep(PAUSE);
        }
    }

    fn migrate(&self) {
        let mut session = self.database.connect();
        for sql in MIGRATIONS
            .iter()
            .cycle()
            .take_while(|_| Instant::now() + MIGRATION_EVERY < self.end)
        {
            thread::sleep(MIGRATION_EVERY);
            self.run(&mut session, sql);
        }
    }

    /// Each panel in auto mode beside its exact answer under the same snapshot.
    fn compare(&self) -> Vec<Comparison> {
        let mut session = self.database.connect();
        let compare = |&(panel, keys): &(&str, usize)| {
            thread::sleep(PAUSE * 2);
            session.run("BEGIN ISOLATION LEVEL REPEATABLE READ; LOCK events IN ACCESS SHARE MODE");
            let exact = session.rows(panel);
            session.run("SET LOCAL approx.mode = auto");
            let rows = session.rows(panel);
            session.run("COMMIT");
            self.statements.fetch_add(2, Relaxed);
            Comparison::of(&rows, &exact, keys)
        };
        PANELS
            .iter()
            .cycle()
            .take_while(|_| self.is_on())
            .map(compare)
            .collect()
    }

    /// At each moment, whether the synopsis is in use, and the sizes.
    fn watch(&self) -> Vec<(bool, Sizes)> {
        let mut session = self.database.connect();
        let mut look = || {
            thread::sleep(PAUSE * 2);
            let status = session
                .query_one(
                    "SELECT unusable_reason IS NULL, size_bytes FROM approx.synopses",
                    &[],
                )
                .expect("it has a synopsis");
            let [launcher, worker] = ["launcher", "worker"].map(|name| {
                let pids: Vec<i32> = session.column(&format!(
                    "SELECT pid FROM pg_stat_activity WHERE backend_type = 'pg_approx {name}'"
                ));
                pids.first()
                    .and_then(|pid| proc_kilobytes(&format!("/proc/{pid}/status"), "RssAnon"))
                    .unwrap_or(0) as f64
                    / 1e3
            });
            (
                status.get(0),
                [status.get::<_, i64>(1) as f64 / 1e6, launcher, worker],
            )
        };
        std::iter::from_fn(|| self.is_on().then(&mut look)).collect()
    }
}

pub fn run(options: &Options, report: &Report) {
    let cluster = server::builder()
        .set("approx.auto_refresh", "on")
        .set("approx.auto_refresh_interval", "1min")
        .set("autovacuum", "on");
    let (database, seconds) = (cluster.start().database(), options.repeats(SECONDS));
    let mut session = database.connect();
    session.run(CREATE);
    (0..DAYS).for_each(|day| session.run(&format!("{}; {}", EVENTS.load(day), attach(day))));
    session.run("ANALYZE events; SELECT approx.create_synopsis('events')");
    let soak = Soak {
        database,
        end: Instant::now() + Duration::from_secs(seconds as u64),
        statements: 0.into(),
        failures: 0.into(),
    };
    let (answers, moments) = thread::scope(|scope| {
        scope.spawn(|| soak.write());
        scope.spawn(|| soak.migrate());
        let answers = scope.spawn(|| soak.compare());
        let moments = soak.watch();
        (answers.join().expect("no panel fails"), moments)
    });

    let errors = Vec::from_iter(answers.iter().flat_map(|answer| &answer.errors.0));
    let within =
        errors.iter().filter(|&&&error| error <= 0.05).count() as f64 / errors.len() as f64;
    let in_use = moments.iter().filter(|moment| moment.0).count() as f64 / moments.len() as f64;
    let wrong: usize = answers
        .iter()
        .map(|answer| answer.missing + answer.invented)
        .sum();
    let estimated: f64 = session.value("SELECT (sum(calls) FILTER (WHERE answer = 'estimated') / sum(calls))::float8 FROM approx.activity");
    let (failures, statements) = (soak.failures.load(Relaxed), soak.statements.load(Relaxed));
    let mut table = Table::new(&["Measure", "Result", "Target"]);
    for (title, result, verdict) in [
        (
            "statements that failed",
            format!("{failures} of {}", count(statements)),
            Target::AtMost(0.0).verdict(failures as f64, ""),
        ),
        (
            "time with the synopsis in use",
            percent(in_use),
            Target::AtLeast(95.0).verdict(100.0 * in_use, "%"),
        ),
        ("panels estimated", percent(estimated), String::new()),
        (
            "numbers within 5%",
            format!("{} of {}", percent(within), count(errors.len() as i64)),
            Target::AtLeast(95.0).verdict(100.0 * within, "%"),
        ),
        (
            "rows missing or invented",
            wrong.to_string(),
            Target::AtMost(0.0).verdict(wrong as f64, ""),
        ),
    ] {
        table.row([title.to_owned(), result, verdict]);
    }
    for (at, title) in ["synopsis", "launcher's memory", "worker's memory"]
        .into_iter()
        .enumerate()
    {
        let thirds = moments.chunks(moments.len().div_ceil(3));
        let peaks = Vec::from_iter(
            thirds.map(|third| figure(third.iter().map(|moment| moment.1[at]).fold(0.0, f64::max))),
        );
        table.row([
            format!("{title}, peak in each third"),
            format!("{} MB", peaks.join(", ")),
            String::new(),
        ]);
    }
    let caption = format!(
        "{seconds} seconds on {} rows in {DAYS} partitions, with default settings. Appends, updates and deletes never pause for long, \
         a partition is replaced after each {} new rows, and a migration runs every {} seconds.",
        count(DAYS * EVENTS.per_day),
        count(EVENTS.per_day),
        MIGRATION_EVERY.as_secs()
    );
    report.section("soak", &caption, &table);
}
