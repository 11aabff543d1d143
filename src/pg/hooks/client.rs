//! Telling the client's own queries from SQL that the server runs on its behalf.
//!
//! The planner is given the text of the statement. The client's text is known
//! by its address: SQL in a function or trigger always has a string of its own.
//! A utility command passes its own text on, though, so a hook says which of
//! those only hand a result to the client: EXPLAIN, DECLARE, COPY and EXECUTE.

use std::cell::Cell;
use std::ffi::{CStr, CString, c_char};

use pgrx::pg_sys::{self, ProcessUtilityContext};

use super::dump;
use crate::pg::error::copy_on_return;
use crate::pg::tree::{Node, Ptr};

thread_local! {
    /// The text whose query the running utility command plans for the client.
    static PERMITTED: Cell<*const c_char> = const { Cell::new(std::ptr::null()) };
    /// The same text, until the planner is first called.
    static UNPLANNED: Cell<*const c_char> = const { Cell::new(std::ptr::null()) };
    /// Whether an EXECUTE is running.
    static EXECUTING: Cell<bool> = const { Cell::new(false) };
    static PREVIOUS: Cell<pg_sys::ProcessUtility_hook_type> = const { Cell::new(None) };
    static MATTERS: Cell<fn() -> bool> = const { Cell::new(|| false) };
}

// Declared here without pgrx's guard; see `pg::error::copy_on_return`.
unsafe extern "C-unwind" {
    pub(super) fn standard_ProcessUtility(
        statement: *mut pg_sys::PlannedStmt,
        text: *const c_char,
        read_only_tree: bool,
        context: ProcessUtilityContext::Type,
        parameters: pg_sys::ParamListInfo,
        environment: *mut pg_sys::QueryEnvironment,
        destination: *mut pg_sys::DestReceiver,
        completion: *mut pg_sys::QueryCompletion,
    );
}

/// Installs the hook, during `_PG_init`. `matters` says whether plans now depend on who sent the query.
pub fn install(matters: fn() -> bool) {
    MATTERS.set(matters);
    // SAFETY: hooks are set while the library loads.
    unsafe {
        PREVIOUS.set(pg_sys::ProcessUtility_hook);
        pg_sys::ProcessUtility_hook = Some(hook);
    }
}

/// Whether the planner, given `text`, is planning a query of the client's.
pub(super) fn sent(text: *const c_char) -> bool {
    // SAFETY: reads the backend's state. No portal is active while a plain query is planned.
    let plain = unsafe { pg_sys::ActivePortal.is_null() && text == pg_sys::debug_query_string };
    !text.is_null() && (plain || text == PERMITTED.get())
}

/// The text for a call of the planner. Citus passes none for the query of an EXPLAIN.
pub(super) fn text_of_plan(text: *const c_char) -> *const c_char {
    let unplanned = UNPLANNED.replace(std::ptr::null());
    if text.is_null() { unplanned } else { text }
}

/// Whether the plan being made may be kept for a prepared statement, which the client can run next.
pub fn is_executing_prepared() -> bool {
    EXECUTING.get()
}

/// A utility command that plans a query.
#[derive(Clone, Copy)]
struct Command {
    /// Whether the result is stored in a table, as by CREATE TABLE AS, and not sent to the client.
    stores: bool,
    executes: Option<Ptr<pg_sys::ExecuteStmt>>,
}

impl Command {
    /// Only reads the statement, and so raises no error.
    fn of(statement: Node) -> Option<Command> {
        const READS: Command = Command {
            stores: false,
            executes: None,
        };
        if let Some(query) = statement.cast::<pg_sys::Query>() {
            Ptr::new(query.utilityStmt).map_or(Some(READS), Command::of)
        } else if let Some(explain) = statement.cast::<pg_sys::ExplainStmt>() {
            Command::of(Ptr::new(explain.query)?)
        } else if let Some(create) = statement.cast::<pg_sys::CreateTableAsStmt>() {
            let inner = Command::of(Ptr::new(create.query)?)?;
            inner.executes.map(|_| Command {
                stores: true,
                ..inner
            })
        } else if let Some(copy) = statement.cast::<pg_sys::CopyStmt>() {
            Ptr::new(copy.query).map(|_| READS)
        } else if statement.is::<pg_sys::DeclareCursorStmt>() {
            Some(READS)
        } else {
            statement.cast().map(|execute| Command {
                stores: false,
                executes: Some(execute),
            })
        }
    }
}

/// Whether a utility command does anything with its query's rows but hand them to the client.
pub(in crate::pg) fn stores_rows(command: Node) -> bool {
    Command::of(command).is_none_or(|command| command.stores)
}

fn prepared(name: &CStr) -> Option<Ptr<pg_sys::CachedPlanSource>> {
    // SAFETY: a look-up in a hash table, which raises no error.
    Ptr::new(Ptr::new(unsafe { pg_sys::FetchPreparedStatement(name.as_ptr(), false) })?.plansource)
}

fn forget_plan(name: &CStr) {
    if let Some(plan) = prepared(name).and_then(|source| Ptr::new(source.gplan)) {
        plan.edit(|plan| plan.is_valid = false);
    }
}

/// Marks a [`Command`] as running, and restores the previous state when dropped.
struct Running {
    permitted_before: *const c_char,
    executing_before: bool,
    /// A prepared statement whose result is not for the client. Its generic plan is invalidated
    /// before and after, so that this execution and the client's never share a plan.
    borrowed: Option<CString>,
}

impl Running {
    fn start(command: Command, text: *const c_char, top_level: bool) -> Running {
        // SAFETY: EXECUTE always names a statement.
        let name = command
            .executes
            .map(|execute| unsafe { CStr::from_ptr(execute.name) });
        let for_client = top_level && !command.stores;
        let permitted = match name {
            _ if !for_client => std::ptr::null(),
            Some(name) => prepared(name).map_or(std::ptr::null(), |source| source.query_string),
            None => text,
        };
        let borrowed = name.filter(|_| !for_client && MATTERS.get()());
        borrowed.inspect(|name| forget_plan(name));
        UNPLANNED.set(if name.is_some() {
            std::ptr::null()
        } else {
            permitted
        });
        Running {
            permitted_before: PERMITTED.replace(permitted),
            executing_before: EXECUTING.replace(name.is_some()),
            borrowed: borrowed.map(CString::from),
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        UNPLANNED.set(std::ptr::null());
        PERMITTED.set(self.permitted_before);
        EXECUTING.set(self.executing_before);
        self.borrowed.as_deref().map(forget_plan);
    }
}

/// The server may longjmp out of this function, so it holds nothing that needs dropping.
#[allow(clippy::too_many_arguments, reason = "the server's signature")]
unsafe extern "C-unwind" fn hook(
    statement: *mut pg_sys::PlannedStmt,
    text: *const c_char,
    read_only_tree: bool,
    context: ProcessUtilityContext::Type,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    destination: *mut pg_sys::DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    let next = PREVIOUS.get().unwrap_or(standard_ProcessUtility);
    // SAFETY: the arguments are the server's own.
    let proceed = || unsafe {
        next(
            statement,
            text,
            read_only_tree,
            context,
            parameters,
            environment,
            destination,
            completion,
        )
    };
    let Some(utility) = Ptr::new(statement).and_then(|statement| Ptr::new(statement.utilityStmt))
    else {
        return proceed();
    };
    let (command, may_dump) = (Command::of(utility), dump::may_read_table(utility));
    if command.is_none() && !may_dump {
        return proceed();
    }
    let top_level = context == ProcessUtilityContext::PROCESS_UTILITY_TOPLEVEL;
    // SAFETY: `proceed` only calls the server, and a command that reads rows ends no transaction.
    unsafe {
        copy_on_return::entry(|| {
            let _running = command.map(|command| Running::start(command, text, top_level));
            dump::with_filtering(utility, || copy_on_return::forward(proceed));
        });
    }
}
