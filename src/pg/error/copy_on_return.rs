//! Letting errors from the server and other extensions pass through our hooks unchanged.
//!
//! pgrx turns an error into an unwind and reports it anew, without its
//! position, context, constraint name or user-defined SQLSTATE. That will not
//! do for a hook, which all statements pass. [`forward`] keeps a full copy of
//! the error while the stack unwinds, and [`entry`] raises that copy.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use pgrx::pg_sys::{self, panic::CaughtError};

use crate::pg::tree::Ptr;

// Declared here without pgrx's guard.
unsafe extern "C-unwind" {
    fn pg_re_throw() -> !;
    fn ReThrowError(error: *mut pg_sys::ErrorData) -> !;
}

thread_local! {
    /// The error that is unwinding from [`forward`], in the transaction's memory.
    static ORIGINAL: Cell<Option<Ptr<pg_sys::ErrorData>>> = const { Cell::new(None) };
}

/// Calls the server, and turns an error into an unwind from which [`entry`] raises the original error.
///
/// # Safety
/// `call` only calls C functions that pgrx does not wrap, owns nothing that
/// needs dropping, and does not end the transaction.
pub(in crate::pg) unsafe fn forward<T>(call: impl FnOnce() -> T) -> T {
    // SAFETY: this is PG_TRY with a PG_CATCH that copies the error and throws it on, to pgrx's boundary.
    unsafe {
        pg_sys::ffi::pg_guard_ffi_boundary(|| {
            let outer = pg_sys::PG_exception_stack;
            let mut result = None;
            cee_scape::call_with_sigsetjmp(false, |jump| {
                pg_sys::PG_exception_stack = std::ptr::from_ref(jump).cast_mut().cast();
                result = Some(call());
                0
            });
            pg_sys::PG_exception_stack = outer;
            result.unwrap_or_else(|| {
                pg_sys::CurrentMemoryContext = pg_sys::TopTransactionContext;
                ORIGINAL.set(Ptr::new(pg_sys::CopyErrorData()));
                pg_re_throw()
            })
        })
    }
}

/// Runs Rust code on behalf of the server, as `#[pg_guard]` does.
///
/// # Safety
/// The server called our caller, which owns nothing that needs dropping.
pub(in crate::pg) unsafe fn entry<T>(work: impl FnOnce() -> T) -> T {
    ORIGINAL.set(None);
    let attempt = || {
        catch_unwind(AssertUnwindSafe(work)).map_err(|unwind| {
            // The copy may be of an earlier error that was handled.
            match (unwind.downcast_ref(), ORIGINAL.take()) {
                (Some(CaughtError::PostgresError(error)), Some(original))
                    if error.line_number() == original.lineno as u32 =>
                {
                    original
                }
                _ => resume_unwind(unwind),
            }
        })
    };
    // SAFETY: the caller's promise. The unwind has ended when the copy is raised.
    unsafe {
        pg_sys::panic::pgrx_extern_c_guard(attempt)
            .unwrap_or_else(|original| ReThrowError(original.raw()))
    }
}
