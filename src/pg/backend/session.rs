//! Facts about this session, and its line in `pg_stat_activity`.

use std::sync::atomic::{AtomicI64, Ordering};

use pgrx::pg_sys;

use crate::pg::data::text;
use crate::pg::error::report::Report;

/// `maintenance_work_mem`, in bytes.
pub fn maintenance_memory() -> usize {
    // SAFETY: reads a setting.
    unsafe { pg_sys::maintenance_work_mem as usize * 1024 }
}

/// `work_mem`, in bytes.
pub fn work_memory() -> usize {
    // SAFETY: reads a setting.
    unsafe { pg_sys::work_mem as usize * 1024 }
}

pub fn is_superuser() -> bool {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::superuser() }
}

/// Random bits that leave the state of `random()` alone.
pub fn random_bits() -> u64 {
    let mut bits = 0u64;
    // SAFETY: writes that many bytes.
    if !unsafe { pg_sys::pg_strong_random((&raw mut bits).cast(), size_of::<u64>()) } {
        Report::new(
            pgrx::PgSqlErrorCode::ERRCODE_INTERNAL_ERROR,
            "could not generate a random seed",
        )
        .raise();
    }
    bits
}

/// Shows the client's statement in `pg_stat_activity` with `prefix` before it.
pub fn show_activity(prefix: &str) {
    // SAFETY: the statement's text is null or terminated, and the report copies its argument.
    unsafe {
        let statement = pg_sys::debug_query_string;
        let statement = if statement.is_null() {
            String::new()
        } else {
            text::from_cstr(statement)
        };
        let activity = text::to_server(&format!("{prefix}{statement}"));
        pg_sys::pgstat_report_activity(pg_sys::BackendState::STATE_RUNNING, activity.as_ptr());
    }
}

/// Raises the usual error in a read-only transaction or on a standby.
pub fn require_writable(function: &std::ffi::CStr) {
    // SAFETY: each only checks a flag.
    unsafe {
        pg_sys::PreventCommandIfReadOnly(function.as_ptr());
        pg_sys::PreventCommandIfParallelMode(function.as_ptr());
    }
}

/// Runs `work` as in a read-only transaction. From PostgreSQL 16 on,
/// `transaction_read_only` cannot be set for just a part of a statement.
pub fn read_only<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: sets a flag of this process, which the abort after an error restores.
    unsafe {
        let before = pg_sys::XactReadOnly;
        pg_sys::XactReadOnly = true;
        let result = work();
        pg_sys::XactReadOnly = before;
        result
    }
}

pub fn database() -> pg_sys::Oid {
    // SAFETY: set once, when the session starts.
    unsafe { pg_sys::MyDatabaseId }
}

pub fn is_in_parallel_mode() -> bool {
    // SAFETY: reads the transaction's state.
    unsafe { pg_sys::IsInParallelMode() }
}

/// The search path as any role can use it: with `$user` replaced, and without the temporary schema.
pub fn search_path() -> String {
    // SAFETY: the function fills at most the given length, and returns the length needed.
    let schemas = unsafe {
        let length = pg_sys::fetch_search_path_array(std::ptr::null_mut(), 0);
        let mut schemas = vec![pg_sys::Oid::INVALID; length as usize];
        pg_sys::fetch_search_path_array(schemas.as_mut_ptr(), length);
        schemas
    };
    // SAFETY: returns a new C string, or null for a schema that has just been dropped.
    let name = |schema| unsafe {
        pg_sys::get_namespace_name(schema)
            .as_ref()
            .map(|name| text::from_cstr(name))
    };
    let names: Vec<String> = schemas
        .into_iter()
        .filter_map(name)
        .map(|name| text::quote_name(&name))
        .collect();
    names.join(", ")
}

/// Runs `work` in a memory context that is then freed, with any tree that was made in it.
pub fn in_scratch_memory<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: the context is left before it is deleted. After an error, its parent frees it.
    unsafe {
        let outer = pg_sys::CurrentMemoryContext;
        let scratch = pg_sys::AllocSetContextCreateInternal(
            outer,
            c"pg_approx scratch".as_ptr(),
            0,
            8 << 10,
            8 << 20,
        );
        pg_sys::MemoryContextSwitchTo(scratch);
        let result = work();
        pg_sys::MemoryContextSwitchTo(outer);
        pg_sys::MemoryContextDelete(scratch);
        result
    }
}

/// The start time of the transaction in which this process loaded the library.
static LOADED_AT: AtomicI64 = AtomicI64::new(0);

/// Call this during `_PG_init`.
pub fn note_loading() {
    LOADED_AT.store(transaction_start(), Ordering::Relaxed);
}

/// Whether the library was loaded in the current transaction.
pub fn has_just_loaded_us() -> bool {
    LOADED_AT.load(Ordering::Relaxed) == transaction_start()
}

fn transaction_start() -> i64 {
    // SAFETY: reads a variable of this process.
    unsafe { pg_sys::GetCurrentTransactionStartTimestamp() }
}

/// When the client's current statement began, which tells it from the next.
pub fn statement_start() -> i64 {
    // SAFETY: reads a variable of this process.
    unsafe { pg_sys::GetCurrentStatementStartTimestamp() }
}

/// Whether `default_tablespace` names the tablespace that the database has anyway.
pub fn names_own_tablespace() -> bool {
    let name = text::to_server(&super::role::setting(c"default_tablespace"));
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::get_tablespace_oid(name.as_ptr(), true) == pg_sys::MyDatabaseTableSpace }
}

/// The current time, in the microseconds of a `timestamptz`.
pub fn now() -> i64 {
    // SAFETY: reads the clock.
    unsafe { pg_sys::GetCurrentTimestamp() }
}
