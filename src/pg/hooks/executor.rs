//! The hook at the start of each execution of a plan, cached or not.

use std::cell::{Cell, RefCell};
use std::ffi::c_int;

use pgrx::pg_sys;

use super::planner::Arguments;
use crate::pg::intact;
use crate::pg::snapshot::Snapshot;
use crate::pg::tree::{Plan, Ptr};

/// A plan with the snapshot and parameters that it runs under.
pub type Execution = Ptr<pg_sys::QueryDesc>;

/// Called once the plan's privileges have been checked. Not for a plain EXPLAIN, nor in parallel workers.
pub type Handler = fn(Execution);

/// Called before the executor sees a plan that has notes, and may give another plan to run instead.
pub type Revalidator = fn(Execution, Arguments) -> Option<Plan>;

thread_local! {
    /// Each with whether it is only for plans that write.
    static HANDLERS: RefCell<Vec<(Handler, bool)>> = const { RefCell::new(Vec::new()) };
    static REVALIDATOR: Cell<Revalidator> = const { Cell::new(|_, _| None) };
    static PREVIOUS: Cell<pg_sys::ExecutorStart_hook_type> = const { Cell::new(None) };
}

/// Installs the hook, during `_PG_init`.
pub fn install(revalidator: Revalidator) {
    REVALIDATOR.set(revalidator);
    // SAFETY: hooks are set while the library loads.
    unsafe {
        PREVIOUS.set(pg_sys::ExecutorStart_hook);
        pg_sys::ExecutorStart_hook = Some(hook);
    }
}

/// Adds a handler, during `_PG_init`.
pub fn add(handler: Handler) {
    HANDLERS.with_borrow_mut(|handlers| handlers.push((handler, false)));
}

/// As [`add`], for the plans that write to a table.
pub fn add_for_writes(handler: Handler) {
    HANDLERS.with_borrow_mut(|handlers| handlers.push((handler, true)));
}

// Declared here without pgrx's guard; see `intact`.
unsafe extern "C-unwind" {
    fn standard_ExecutorStart(execution: *mut pg_sys::QueryDesc, flags: c_int);
}

/// The server may jump out of this function: it holds nothing that needs dropping.
unsafe extern "C-unwind" fn hook(execution: *mut pg_sys::QueryDesc, flags: c_int) {
    // SAFETY: the arguments are the executor's own.
    unsafe {
        if Ptr::of(execution).plan().may_have_notes() {
            intact::entry(|| revalidate(Ptr::of(execution), flags));
        }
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

/// A new plan is made in the caller's memory, and so lasts as long as the execution.
fn revalidate(execution: Execution, flags: c_int) {
    if execution.snapshot.is_null() {
        return;
    }
    // A cursor may run backwards without SCROLL, if its first plan allowed that.
    let is_scrollable = flags & pg_sys::EXEC_FLAG_BACKWARD as c_int != 0;
    let arguments = Arguments {
        text: execution.sourceText,
        options: if is_scrollable {
            pg_sys::CURSOR_OPT_SCROLL as c_int
        } else {
            0
        },
        parameters: execution.params,
    };
    // SAFETY: the snapshot is the one that the plan is about to run under.
    let snapshot = unsafe { Snapshot::register(execution.snapshot) };
    if let Some(plan) = snapshot.apply(|| REVALIDATOR.get()(execution, arguments)) {
        execution.edit(|execution| execution.plannedstmt = plan.raw());
    }
}

impl Execution {
    pub fn plan(self) -> Plan {
        Ptr::of(self.plannedstmt)
    }
}
