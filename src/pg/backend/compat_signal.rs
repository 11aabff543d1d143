//! Signal handlers, whose installer was renamed in PostgreSQL 18.

use std::ffi::c_int;

use pgrx::pg_sys;

// The handlers are passed as they are, without pgrx's guard.
unsafe extern "C-unwind" {
    #[cfg_attr(feature = "pg18", link_name = "pqsignal_be")]
    #[cfg_attr(not(feature = "pg18"), link_name = "pqsignal")]
    fn set_handler(signal: c_int, handler: unsafe extern "C-unwind" fn(c_int));
    fn die(signal: c_int);
    fn SignalHandlerForConfigReload(signal: c_int);
}

/// Makes this process end at the next check for interrupts after SIGTERM, and note SIGHUP, as a session does.
pub fn handle_like_a_session() {
    // SAFETY: both are the server's own handlers.
    unsafe {
        set_handler(pg_sys::SIGTERM as c_int, die);
        set_handler(pg_sys::SIGHUP as c_int, SignalHandlerForConfigReload);
    }
}
