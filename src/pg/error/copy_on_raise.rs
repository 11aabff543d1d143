//! Passing the server's errors through our code unchanged.
//!
//! pgrx turns an error into an unwind and back, and on the way loses its context,
//! position, object names and any SQLSTATE of a user's own, and garbles text that
//! is not UTF-8. So a context callback keeps a copy of each error as it is raised,
//! and that copy is raised again once our frames have unwound.

use std::cell::Cell;
use std::ffi::c_void;
use std::panic::{self, AssertUnwindSafe};

use pgrx::pg_sys::{self, panic::CaughtError};

use crate::pg::tree::c_bytes;

// Declared without pgrx's guard, which would turn the error into an unwind again.
unsafe extern "C-unwind" {
    fn CopyErrorData() -> *mut pg_sys::ErrorData;
    fn FreeErrorData(error: *mut pg_sys::ErrorData);
    fn ThrowErrorData(error: *mut pg_sys::ErrorData);
}

type Kept = Cell<*mut pg_sys::ErrorData>;

/// Runs `work`, which must not end the transaction. A server error in `work` is raised again with
/// all its original fields.
///
/// # Safety
/// The server jumps from here to its own handler, so the Rust frames between the
/// two must hold nothing that needs dropping. Call it first thing in an entry point.
pub unsafe fn errors<T>(work: impl FnOnce() -> T) -> T {
    let kept: Kept = Cell::new(std::ptr::null_mut());
    // SAFETY: the callback is unlinked before it goes out of scope. A copy that is
    // not raised is freed with the transaction.
    unsafe {
        let mut callback = pg_sys::ErrorContextCallback {
            previous: pg_sys::error_context_stack,
            callback: Some(keep),
            arg: (&raw const kept).cast_mut().cast(),
        };
        pg_sys::error_context_stack = &raw mut callback;
        let outcome = panic::catch_unwind(AssertUnwindSafe(work));
        pg_sys::error_context_stack = callback.previous;
        let payload = match outcome {
            Ok(result) => return result,
            Err(payload) => payload,
        };
        let is_kept = match (payload.downcast_ref(), kept.get().as_ref()) {
            (Some(CaughtError::PostgresError(caught)), Some(kept)) => {
                // If the caught error was rethrown, the copy may be of a later error that was handled.
                caught.line_number() == kept.lineno as u32
                    && caught.message() == String::from_utf8_lossy(c_bytes(kept.message))
            }
            _ => false,
        };
        if !is_kept {
            panic::resume_unwind(payload);
        }
        drop(payload);
        ThrowErrorData(kept.get());
        unreachable!("an ERROR does not return")
    }
}

unsafe extern "C-unwind" fn keep(kept: *mut c_void) {
    // SAFETY: the argument is the cell of a running `errors`, and the server calls
    // this while it builds a report, which may be copied out of its context.
    unsafe {
        let kept = &*kept.cast::<Kept>();
        let memory = pg_sys::TopTransactionContext;
        // Nothing may be allocated in a critical section, where any error is a PANIC.
        if memory.is_null() || pg_sys::CritSectionCount > 0 {
            return;
        }
        let outer = pg_sys::MemoryContextSwitchTo(memory);
        let mut spare = CopyErrorData();
        if (*spare).elevel == pg_sys::PGERROR as i32 {
            spare = kept.replace(spare);
        }
        if !spare.is_null() {
            FreeErrorData(spare);
        }
        pg_sys::MemoryContextSwitchTo(outer);
    }
}
