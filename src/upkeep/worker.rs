//! The background processes: a launcher that runs as long as the server, and a worker for one database at a time.
//!
//! The launcher watches the worker, and stops it as soon as it is in the way of a command. Its transaction
//! then rolls back, which leaves the synopsis as it was.

use std::time::{Duration, Instant};

use pgrx::pg_sys::Oid;

use super::Caller;
use crate::activity;
use crate::pg::backend::worker::{self, export_workers};
use crate::pg::backend::{role, session};
use crate::pg::catalog::extension::Extension;
use crate::pg::error::report::Report;
use crate::pg::storage::{lock, transaction};
use crate::settings::{AUTO_REFRESH, AUTO_REFRESH_INTERVAL};
use crate::synopsis::catalog::Entry;
use stats::poisson::split_mix;

/// After a round of all databases, the launcher rests at least this many times as long as the round took.
const REST: u32 = 3;
/// How often it looks for a command that waits for the worker.
const POLL: Duration = Duration::from_millis(100);
/// How long a worker waits for a lock or for an open transaction, before it counts that as a failure.
const LOCK_TIMEOUT: &str = "10s";

export_workers! {
    approx_launcher => launch;
    approx_worker => work;
}

/// Asks for the launcher, during `_PG_init`.
pub fn install() {
    worker::register("pg_approx launcher", "approx_launcher");
}

fn launch(_: Oid) {
    let mut busy = Duration::ZERO;
    loop {
        let start = Instant::now();
        let pause = || Duration::from_millis(AUTO_REFRESH_INTERVAL.get() as u64).max(busy * REST);
        while let Some(left) = pause().checked_sub(start.elapsed()) {
            worker::wait(left + Duration::from_millis(1));
        }
        let (start, databases) = (Instant::now(), worker::transaction(worker::databases));
        activity::forget_where(|database, _| !databases.contains(&database));
        let visit = |&database: &Oid| {
            let is_in_the_way = |pid| lock::obstructs_command(pid, database);
            worker::run_in(
                database,
                "pg_approx worker",
                "approx_worker",
                POLL,
                is_in_the_way,
            )
        };
        if !databases.iter().all(visit) {
            Report::remark("pg_approx could not start a background worker")
                .hint("Raise max_worker_processes.")
                .log();
        }
        busy = start.elapsed();
    }
}

fn work(database: Oid) {
    let extension = || {
        Extension::find()
            .filter(|found| found.is_current() && AUTO_REFRESH.get() && transaction::may_write())
    };
    let mut tables = worker::transaction(|| {
        let entries = Extension::readable().map(|extension| Entry::involving(&extension, |_| true));
        Vec::from_iter(entries.into_iter().flatten().map(|entry| entry.relation))
    });
    activity::forget_where(|of, table| of == database && !tables.contains(&table));
    // In a fixed order, a table whose refresh is always stopped would keep the later ones from their turn.
    let salt = session::random_bits();
    tables.sort_by_key(|table| split_mix(salt ^ u64::from(table.to_u32())));
    for table in tables {
        worker::wait(Duration::ZERO);
        let run = |step: &dyn Fn(Extension)| {
            let step = || {
                role::with_settings(&[(c"lock_timeout", LOCK_TIMEOUT)], || extension().map(step))
            };
            worker::transaction(|| role::with_fixed_settings(step));
        };
        // Queries must learn of those writes before a refresh has ended.
        run(&|extension| super::count_remote_writes(&extension, table));
        run(&|extension| super::look_after(&extension, table, Caller::Worker));
    }
}
