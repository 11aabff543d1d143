//! Facts about this session, and its line in `pg_stat_activity`.

use pgrx::pg_sys;

use super::report::Report;
use super::text;

/// `maintenance_work_mem`, in bytes.
pub fn maintenance_memory() -> usize {
    // SAFETY: reads a setting.
    unsafe { pg_sys::maintenance_work_mem as usize * 1024 }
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
