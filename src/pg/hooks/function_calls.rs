//! Keeping one role's query from running code with another role's rights.

use std::cell::Cell;
use std::ffi::{c_int, c_void};

use pgrx::pg_sys::{self, Oid};
use pgrx::{PgSqlErrorCode, pg_guard};

use crate::pg::catalog::function;
use crate::pg::error::report::Report;

thread_local! {
    static OUTER_HOOK: Cell<pg_sys::object_access_hook_type> = const { Cell::new(None) };
}

/// Runs `analyse`, and raises an error if it is about to evaluate a function call.
///
/// Parse analysis reads literals, and reading one runs the CHECK constraints of
/// any domain within its type. Whoever owns that domain chose what they call.
pub fn without_running_code<T>(analyse: impl FnOnce() -> T) -> T {
    #[pg_guard]
    unsafe extern "C-unwind" fn refuse(
        access: pg_sys::ObjectAccessType::Type,
        class: Oid,
        object: Oid,
        part: c_int,
        argument: *mut c_void,
    ) {
        if access == pg_sys::ObjectAccessType::OAT_FUNCTION_EXECUTE {
            let message = format!("reading it would call function {}", function::name(object));
            Report::new(PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE, message).raise();
        }
        if let Some(outer) = OUTER_HOOK.get() {
            // SAFETY: the arguments are the server's own, and the boundary turns an error into an unwind.
            unsafe {
                pg_sys::ffi::pg_guard_ffi_boundary(|| outer(access, class, object, part, argument))
            }
        }
    }

    struct AccessHookGuard;
    impl Drop for AccessHookGuard {
        fn drop(&mut self) {
            // SAFETY: puts back the hook that was there.
            unsafe { pg_sys::object_access_hook = OUTER_HOOK.get() };
        }
    }

    // SAFETY: no function runs while the hook is ours, so this is never nested.
    unsafe {
        OUTER_HOOK.set(pg_sys::object_access_hook);
        pg_sys::object_access_hook = Some(refuse);
    }
    let _restore = AccessHookGuard;
    analyse()
}
