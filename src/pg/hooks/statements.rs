//! The hooks at the end of each statement that has written rows.

use std::cell::Cell;
use std::ffi::c_char;

use pgrx::pg_sys::{self, Oid, ProcessUtilityContext};

use super::client::standard_ProcessUtility;
use crate::pg::catalog::relation;
use crate::pg::error::copy_on_return;
use crate::pg::tree::{Ptr, Rte, members};

/// It is given the tables that were written, and the number of rows if that is known.
pub type WriteHandler = fn(&[Oid], Option<u64>);

thread_local! {
    static HANDLER: Cell<WriteHandler> = const { Cell::new(|_, _| ()) };
    static PREVIOUS_END: Cell<pg_sys::ExecutorEnd_hook_type> = const { Cell::new(None) };
    static PREVIOUS_UTILITY: Cell<pg_sys::ProcessUtility_hook_type> = const { Cell::new(None) };
}

// Declared here without pgrx's guard; see `pg::error::copy_on_return`.
unsafe extern "C-unwind" {
    fn standard_ExecutorEnd(execution: *mut pg_sys::QueryDesc);
}

/// Installs the hooks, during `_PG_init`.
pub fn install(handler: WriteHandler) {
    HANDLER.set(handler);
    // SAFETY: hooks are set while the library loads.
    unsafe {
        PREVIOUS_END.set(pg_sys::ExecutorEnd_hook);
        PREVIOUS_UTILITY.set(pg_sys::ProcessUtility_hook);
        pg_sys::ExecutorEnd_hook = Some(end);
        pg_sys::ProcessUtility_hook = Some(utility);
    }
}

/// The server may longjmp out of this function, so it holds nothing that needs dropping.
unsafe extern "C-unwind" fn end(execution: *mut pg_sys::QueryDesc) {
    let (plan, state) = (
        Ptr::of(execution).plan(),
        Ptr::of(Ptr::of(execution).estate),
    );
    let writes = plan.commandType != pg_sys::CmdType::CMD_SELECT && state.es_processed > 0
        || plan.hasModifyingCTE;
    // SAFETY: the argument is the executor's own.
    unsafe {
        if writes && state.es_top_eflags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as i32 == 0 {
            copy_on_return::entry(|| {
                // A plan of Citus has no result relation, but keeps the statement's range table.
                let is_written = |rte: &Rte| {
                    rte.rtekind == pg_sys::RTEKind::RTE_RELATION
                        && rte.rellockmode == pg_sys::RowExclusiveLock as i32
                };
                let tables =
                    Vec::from_iter(members(plan.rtable).filter(is_written).map(|rte| rte.relid));
                // Under EXPLAIN ANALYZE, Citus counts the plans that its workers return.
                let is_explained = state.es_instrument != 0 && plan.resultRelations.is_null();
                HANDLER.get()(
                    &tables,
                    (!plan.hasModifyingCTE && !is_explained).then_some(state.es_processed),
                );
            });
        }
        PREVIOUS_END.get().unwrap_or(standard_ExecutorEnd)(execution);
    }
}

/// The server may longjmp out of this function, so it holds nothing that needs dropping.
#[allow(clippy::too_many_arguments, reason = "the server's signature")]
unsafe extern "C-unwind" fn utility(
    statement: *mut pg_sys::PlannedStmt,
    text: *const c_char,
    read_only_tree: bool,
    context: ProcessUtilityContext::Type,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    destination: *mut pg_sys::DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    let command = Ptr::new(statement).and_then(|statement| Ptr::new(statement.utilityStmt));
    let copy = command
        .and_then(|command| command.cast::<pg_sys::CopyStmt>())
        .filter(|copy| copy.is_from);
    // SAFETY: the arguments are the server's own. COPY ends no transaction, so its tree outlasts it.
    unsafe {
        let next = PREVIOUS_UTILITY.get().unwrap_or(standard_ProcessUtility);
        next(
            statement,
            text,
            read_only_tree,
            context,
            parameters,
            environment,
            destination,
            completion,
        );
        if let Some(name) = copy.and_then(|copy| Ptr::new(copy.relation)) {
            let rows = Ptr::new(completion).map(|completion| completion.nprocessed);
            copy_on_return::entry(|| HANDLER.get()(relation::resolve(name).as_slice(), rows));
        }
    }
}
