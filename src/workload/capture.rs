//! Recording the aggregate queries that clients run, while `approx.capture` is on.
//!
//! A cached plan runs without the planner. So planning only leaves a note in the
//! plan that names the fact table, and each execution of a plan with a note is counted.

use std::time::SystemTime;

use pgrx::pg_sys::Oid;

use super::buffer::{self, Buffer, Captured, CapturedCall};
use super::{attribution, statement};
use crate::pg::backend::{role, session, shared_memory::Area};
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::Persistence;
use crate::pg::error::report;
use crate::pg::hooks::executor::{self, Execution};
use crate::pg::hooks::planner::{self, Planner};
use crate::pg::tree::{Plan, Query};
use crate::settings;

const NOTE: &str = "pg_approx workload";

const MEMORY: Area = Area {
    name: c"pg_approx",
    words: buffer::WORDS,
    zeroed: buffer::HEADER_WORDS,
};

/// Installs the hooks, during `_PG_init`. Call it last, so that it sees queries before they are rewritten.
pub fn install() {
    if MEMORY.reserve() {
        planner::add(plan);
        executor::add(count);
    }
}

/// The captured queries of this database.
pub fn held() -> impl Iterator<Item = Captured> {
    let buffer = MEMORY.get().map(Buffer);
    buffer
        .into_iter()
        .flat_map(|buffer| buffer.read(session::database().to_u32()))
}

/// Discards the captured queries of a table. A rollback does not bring them back.
pub fn forget(table: Oid) {
    if let Some(words) = MEMORY.get() {
        Buffer(words).forget(session::database().to_u32(), table.to_u32());
    }
}

fn plan(query: Query, planner: Planner) -> Plan {
    let wanted = settings::CAPTURE.get() && planner.is_for_client(query) && query.only_reads();
    let fact = wanted.then(|| {
        try_without_waiting(|| {
            attribution::fact_table(&Extension::find().filter(Extension::is_current)?, query)
        })
    });
    let plan = planner.plan(query);
    if let Some(table) = fact
        .flatten()
        .filter(|table| table.persistence != Persistence::Temporary)
    {
        plan.add_note(NOTE, &[&table.oid.to_u32().to_string()]);
    }
    plan
}

fn count(execution: Execution) {
    if !settings::CAPTURE.get() {
        return;
    }
    let note = execution.plan().note(NOTE);
    if let Some(table) = note.and_then(|note| note.first()?.parse().ok())
        && let Some(words) = MEMORY.get()
        && let Some(call) = try_without_waiting(|| describe(execution))
    {
        let now = SystemTime::UNIX_EPOCH
            .elapsed()
            .map_or(1, |time| time.as_micros() as u64);
        Buffer(words).record(&call, table, now);
    }
}

fn describe(execution: Execution) -> Option<CapturedCall> {
    let value = |number| {
        role::with_fixed_settings(|| execution.parameter_sql(number, buffer::MAX_TEXT_BYTES))
    };
    Some(CapturedCall {
        database: session::database().to_u32(),
        role: role::current().to_u32(),
        search_path: session::search_path(),
        query: statement::standalone(&execution.statement_text()?, value)?,
    })
}

/// Runs `work` so that it can neither fail the client's query nor make it wait for a lock.
fn try_without_waiting<T>(work: impl FnOnce() -> Option<T>) -> Option<T> {
    if session::is_in_parallel_mode() {
        return None;
    }
    let with_lock_timeout = || {
        let result = role::with_settings(&[(c"lock_timeout", "1")], work);
        // Handle here a lock timeout that fired just as the lock was granted, or it would cancel
        // the client's query.
        pgrx::check_for_interrupts!();
        result
    };
    report::attempt(with_lock_timeout).ok()?
}
