//! The planner hook.

use std::cell::{Cell, RefCell};
use std::ffi::{CStr, c_char, c_int};

use pgrx::pg_sys;

use crate::pg::intact;
use crate::pg::tree::{Plan, Ptr, Query};

/// Plans a query, usually by calling [`Planner::plan`]. Only queries that may have an aggregate reach it.
pub type Handler = fn(Query, Planner) -> Plan;

thread_local! {
    static HANDLERS: RefCell<Vec<Handler>> = const { RefCell::new(Vec::new()) };
    static PREVIOUS: Cell<pg_sys::planner_hook_type> = const { Cell::new(None) };
}

/// Adds a handler, during `_PG_init`. It sees each query before the handlers that were added earlier.
pub fn add(handler: Handler) {
    if HANDLERS.with_borrow(Vec::is_empty) {
        // SAFETY: hooks are set while the library loads. Plans that were cached before have not seen ours.
        unsafe {
            PREVIOUS.set(pg_sys::planner_hook);
            pg_sys::planner_hook = Some(hook);
            pg_sys::ResetPlanCache();
        }
    }
    HANDLERS.with_borrow_mut(|handlers| handlers.push(handler));
}

// Declared here without pgrx's guard; see `intact`.
unsafe extern "C-unwind" {
    fn standard_planner(
        query: *mut pg_sys::Query,
        text: *const c_char,
        options: c_int,
        parameters: pg_sys::ParamListInfo,
    ) -> *mut pg_sys::PlannedStmt;
}

/// The server may jump out of this function: it holds nothing that needs dropping.
unsafe extern "C-unwind" fn hook(
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    parameters: pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt {
    // SAFETY: the arguments are the planner's own.
    unsafe {
        match Ptr::new(query).filter(|query| query.may_aggregate() && !pg_sys::IsBinaryUpgrade) {
            None => PREVIOUS.get().unwrap_or(standard_planner)(query, text, options, parameters),
            Some(query) => intact::entry(|| {
                let handlers = HANDLERS.with_borrow(Vec::len);
                Planner {
                    text,
                    options,
                    parameters,
                    handlers,
                }
                .plan(query)
                .raw()
            }),
        }
    }
}

/// The rest of the planner, with the arguments that it was called with.
#[derive(Clone, Copy)]
pub struct Planner {
    text: *const c_char,
    options: c_int,
    parameters: pg_sys::ParamListInfo,
    /// How many of our handlers are still to come.
    handlers: usize,
}

impl Planner {
    /// The planner without our handlers, for a statement of our own. `text` must outlive it.
    pub fn direct(text: &CStr) -> Planner {
        Planner::resume(text.as_ptr(), true, std::ptr::null_mut())
    }

    /// The planner without our handlers, for a statement that is already running.
    pub(in crate::pg) fn resume(
        text: *const c_char,
        parallel: bool,
        parameters: pg_sys::ParamListInfo,
    ) -> Planner {
        let options = if parallel {
            pg_sys::CURSOR_OPT_PARALLEL_OK as c_int
        } else {
            0
        };
        Planner {
            text,
            options,
            parameters,
            handlers: 0,
        }
    }

    /// Plans `query`, and spoils it in doing so.
    pub fn plan(self, query: Query) -> Plan {
        if let Some(next) = self.handlers.checked_sub(1) {
            let handler = HANDLERS.with_borrow(|handlers| handlers[next]);
            return handler(
                query,
                Planner {
                    handlers: next,
                    ..self
                },
            );
        }
        let Planner {
            text,
            options,
            parameters,
            ..
        } = self;
        let next = PREVIOUS.get().unwrap_or(standard_planner);
        // SAFETY: the arguments are the planner's own.
        Ptr::of(unsafe { intact::forward(|| next(query.raw(), text, options, parameters)) })
    }

    /// Whether `query` is one that the client sent in order to read its result,
    /// and not SQL in a function, a rule or a command such as CREATE TABLE AS.
    pub fn is_for_client(self, query: Query) -> bool {
        query.querySource == pg_sys::QuerySource::QSRC_ORIGINAL && super::client::sent(self.text)
    }

    /// Whether the values of the query's parameters are known.
    pub fn has_parameter_values(self) -> bool {
        !self.parameters.is_null()
    }

    pub fn allows_parallel(self) -> bool {
        self.options & pg_sys::CURSOR_OPT_PARALLEL_OK as c_int != 0
    }

    pub fn serial(self) -> Planner {
        Planner {
            options: self.options & !(pg_sys::CURSOR_OPT_PARALLEL_OK as c_int),
            ..self
        }
    }

    /// For a plan that is read once, forwards and to its end.
    pub fn read_once(self) -> Planner {
        let cursor = pg_sys::CURSOR_OPT_SCROLL | pg_sys::CURSOR_OPT_FAST_PLAN;
        Planner {
            options: self.options & !(cursor as c_int),
            ..self
        }
    }
}

/// Runs `plan` under costs that suit a query of a few milliseconds on a sample.
///
/// The pages that its few rows look up are soon in memory, where their order hardly
/// matters. And starting workers takes about ten times what the planner charges.
pub fn with_sample_costs<T>(plan: impl FnOnce() -> T) -> T {
    struct Restore(f64, f64);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: puts back the values of settings that have no hooks.
            unsafe { (pg_sys::random_page_cost, pg_sys::parallel_setup_cost) = (self.0, self.1) };
        }
    }
    // SAFETY: as above.
    let _restore = unsafe {
        let restore = Restore(pg_sys::random_page_cost, pg_sys::parallel_setup_cost);
        pg_sys::random_page_cost = restore.0.min(1.1 * pg_sys::seq_page_cost);
        pg_sys::parallel_setup_cost = 10.0 * restore.1;
        restore
    };
    plan()
}
