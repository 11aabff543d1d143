//! The hook at the start of each execution of a plan, cached or not.

use std::cell::{Cell, RefCell};
use std::ffi::c_int;

use pgrx::pg_sys;

use super::planner::Arguments;
use crate::pg::catalog::relation;
use crate::pg::data::{row, text};
use crate::pg::error::copy_on_return;
use crate::pg::storage::snapshot::Snapshot;
use crate::pg::tree::{Plan, Ptr, c_bytes};

/// A plan with the snapshot and parameters that it runs under.
pub type Execution = Ptr<pg_sys::QueryDesc>;

/// Called once the plan's privileges have been checked. Not for a plain EXPLAIN, nor in parallel workers.
pub type StartHandler = fn(Execution);

/// Called before a plan with notes (see `pg/tree/plan.rs`) starts. It may return a plan to run instead.
pub type Revalidator = fn(Execution, Arguments) -> Option<Plan>;

thread_local! {
    /// Each handler, and whether it is called only for plans that write.
    static HANDLERS: RefCell<Vec<(StartHandler, bool)>> = const { RefCell::new(Vec::new()) };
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
pub fn add(handler: StartHandler) {
    HANDLERS.with_borrow_mut(|handlers| handlers.push((handler, false)));
}

/// As [`add`], for the plans that write to a table.
pub fn add_for_writes(handler: StartHandler) {
    HANDLERS.with_borrow_mut(|handlers| handlers.push((handler, true)));
}

// Declared here without pgrx's guard; see `pg::error::copy_on_return`.
unsafe extern "C-unwind" {
    fn standard_ExecutorStart(execution: *mut pg_sys::QueryDesc, flags: c_int);
}

/// The server may longjmp out of this function, so it holds nothing that needs dropping.
unsafe extern "C-unwind" fn hook(execution: *mut pg_sys::QueryDesc, flags: c_int) {
    // SAFETY: the arguments are the executor's own.
    unsafe {
        if Ptr::of(execution).plan().may_have_notes() {
            copy_on_return::entry(|| revalidate(Ptr::of(execution), flags));
        }
        PREVIOUS.get().unwrap_or(standard_ExecutorStart)(execution, flags);
        if pg_sys::ParallelWorkerNumber < 0 && flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int == 0
        {
            copy_on_return::entry(|| {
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

/// Runs the [`Revalidator`]. A new plan is in the caller's memory, so it lasts for the execution.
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

impl Execution {
    /// The statement's part of the client's text, or all that follows its start if its end is unknown.
    pub fn statement_text(self) -> Option<String> {
        let plan = self.plan();
        let rest = c_bytes(self.sourceText).get(plan.stmt_location.max(0) as usize..)?;
        let own = if plan.stmt_len > 0 {
            rest.get(..plan.stmt_len as usize)?
        } else {
            rest
        };
        Some(text::from_server(own))
    }

    /// The value of `$number` as a typed literal. `None` if it has none, or one of over `max_bytes`.
    pub fn parameter_sql(self, number: usize, max_bytes: usize) -> Option<String> {
        let list = Ptr::new(self.params).filter(|list| list.paramFetch.is_none())?;
        // SAFETY: without a fetch hook the list holds its values, each of the type that it names.
        let (literal, type_oid) = unsafe {
            let value = (*list.raw())
                .params
                .as_slice(list.numParams as usize)
                .get(number.checked_sub(1)?)?;
            let literal = match value.isnull {
                true => "NULL".into(),
                false
                    if pg_sys::get_typlen(value.ptype) == -1
                        && pgrx::varlena::varsize_any(value.value.cast_mut_ptr()) > max_bytes =>
                {
                    return None;
                }
                false => text::quote_literal(&row::print(value.value, value.ptype)),
            };
            (literal, value.ptype)
        };
        Some(format!("({literal}::{})", relation::type_sql(type_oid, -1)))
    }
}
