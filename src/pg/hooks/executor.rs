//! The hook at the start of each execution of a plan, cached or not.

use std::cell::{Cell, RefCell};
use std::ffi::c_int;

use pgrx::pg_sys;

use crate::pg::intact;
use crate::pg::tree::{Plan, Ptr};

/// A plan that is about to run. Its privileges have been checked.
pub type Execution = Ptr<pg_sys::QueryDesc>;

/// Not called for a plain EXPLAIN, nor in parallel workers.
pub type Handler = fn(Execution);

thread_local! {
    /// Each with whether it is only for plans that write.
    static HANDLERS: RefCell<Vec<(Handler, bool)>> = const { RefCell::new(Vec::new()) };
    static PREVIOUS: Cell<pg_sys::ExecutorStart_hook_type> = const { Cell::new(None) };
}

/// Adds a handler, during `_PG_init`.
pub fn add(handler: Handler) {
    register(handler, false);
}

/// As [`add`], for the plans that write to a table.
pub fn add_for_writes(handler: Handler) {
    register(handler, true);
}

fn register(handler: Handler, only_writes: bool) {
    if HANDLERS.with_borrow(Vec::is_empty) {
        // SAFETY: hooks are set while the library loads.
        unsafe {
            PREVIOUS.set(pg_sys::ExecutorStart_hook);
            pg_sys::ExecutorStart_hook = Some(hook);
        }
    }
    HANDLERS.with_borrow_mut(|handlers| handlers.push((handler, only_writes)));
}

// Declared here without pgrx's guard; see `intact`.
unsafe extern "C-unwind" {
    fn standard_ExecutorStart(execution: *mut pg_sys::QueryDesc, flags: c_int);
}

/// The server may jump out of this function: it holds nothing that needs dropping.
unsafe extern "C-unwind" fn hook(execution: *mut pg_sys::QueryDesc, flags: c_int) {
    // SAFETY: the arguments are the executor's own.
    unsafe {
        PREVIOUS.get().unwrap_or(standard_ExecutorStart)(execution, flags);
        if pg_sys::ParallelWorkerNumber < 0 && flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int == 0
        {
            intact::entry(|| {
                let execution = Ptr::of(execution);
                let writes = !execution.plan().resultRelations.is_null();
                HANDLERS.with_borrow(|handlers| {
                    let wanted = handlers
                        .iter()
                        .filter(|(_, only_writes)| writes || !only_writes);
                    wanted.for_each(|(handler, _)| handler(execution));
                })
            });
        }
    }
}

impl Execution {
    pub fn plan(self) -> Plan {
        Ptr::of(self.plannedstmt)
    }
}
