//! The time and memory of a build.

use std::thread;
use std::time::Duration;

use pg_approx_client_tests::{Database, postgres};

use super::{Bench, CLUSTERED, DEFAULT_BUDGET, ONE_PERCENT, RANDOM, by_group, cost_row};
use crate::report::{Table, Target, count, figure};
use crate::server::{create_synopsis_sql, drop_synopsis, proc_kilobytes};
use crate::timing::{Contender, milliseconds, take_turns};

const ROUNDS: usize = 3;
const POLL_INTERVAL: Duration = Duration::from_millis(50);

pub fn run(bench: &mut Bench) {
    let mut table = table("Table", "Exact query");
    for (label, name, arguments, limit) in [
        ("In random order, 1%", RANDOM, ONE_PERCENT, 4.0),
        (
            "In random order, default budget",
            RANDOM,
            DEFAULT_BUDGET,
            8.0,
        ),
        ("Clustered by `x`, 1%", CLUSTERED, ONE_PERCENT, 4.0),
    ] {
        bench.need_table(name, bench.rows);
        let exact = Contender::new(by_group("sum(x)", name));
        let mut memory: f64 = 0.0;
        let [exact, time] = take_turns(bench.options.repeats(ROUNDS), |contender, round| {
            if contender == 0 {
                return exact.time(&mut bench.session);
            }
            let cost =
                measure(&bench.database, name, arguments, round, "").expect("the build succeeds");
            memory = memory.max(cost.megabytes);
            cost.time
        });
        let cost = Cost {
            time,
            megabytes: memory,
        };
        table.row(row(bench, label, cost, exact, Some(limit)));
    }
    let caption = format!(
        "A synopsis of {} rows, without a workload.",
        count(bench.rows)
    );
    bench.report.section("build", &caption, &table);
}

/// What a build took.
#[derive(Clone, Copy)]
pub struct Cost {
    pub time: f64,
    /// The greatest growth in private memory of the backend and its workers together.
    pub megabytes: f64,
}

/// Replaces a table's synopsis in a new backend, under `settings`.
pub fn measure(
    database: &Database,
    table: &str,
    arguments: &str,
    seed: usize,
    settings: &str,
) -> Result<Cost, postgres::Error> {
    let (mut builder, mut watcher) = (database.connect(), database.connect());
    drop_synopsis(&mut watcher, table);
    builder.run(settings);
    let pid: i32 = builder.value("SELECT pg_backend_pid()");
    let private_kilobytes =
        |pid| proc_kilobytes(&format!("/proc/{pid}/status"), "RssAnon").unwrap_or(0);
    let idle = private_kilobytes(pid);
    let processes = format!("SELECT pid FROM pg_stat_activity WHERE {pid} IN (pid, leader_pid)");
    let statement = create_synopsis_sql(table, arguments, seed);
    thread::scope(|scope| {
        let build = scope.spawn(|| {
            let mut outcome = Ok(());
            let time = milliseconds(|| outcome = builder.batch_execute(&statement));
            outcome.map(|()| time)
        });
        let mut peak = 0;
        while !build.is_finished() {
            let pids = watcher.column::<i32>(&processes);
            peak = peak.max(
                pids.into_iter()
                    .map(|pid| private_kilobytes(pid).saturating_sub(idle))
                    .sum(),
            );
            thread::sleep(POLL_INTERVAL);
        }
        Ok(Cost {
            time: build.join().expect("the build's thread does not panic")?,
            megabytes: peak as f64 / 1024.0,
        })
    })
}

/// A table for [`row`].
pub fn table(subject: &str, baseline: &str) -> Table {
    Table::new(&[
        subject,
        "Build",
        baseline,
        "Ratio",
        "Target",
        "Memory",
        "Target for memory",
    ])
}

/// A build's time beside a baseline, and its memory beside the allowance.
pub fn row(
    bench: &mut Bench,
    label: &str,
    cost: Cost,
    baseline: f64,
    limit: Option<f64>,
) -> Vec<String> {
    let allowed = bench.session.value(
        "SELECT setting::float8 / 1024 FROM pg_settings WHERE name = 'maintenance_work_mem'",
    );
    let mut cells = cost_row(label, cost.time, baseline, limit).to_vec();
    cells.push(format!("{} MB", figure(cost.megabytes)));
    cells.push(Target::AtMost(allowed).verdict(cost.megabytes, " MB"));
    cells
}
