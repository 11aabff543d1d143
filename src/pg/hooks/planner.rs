//! The planner hook, and planning a query of our own.
//!
//! Other extensions set up state in their planner hooks that their other hooks rely on. So a query
//! of our own enters at the top of the chain, as any other does, and we take over when it reaches us.

use std::cell::{Cell, RefCell};
use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr::NonNull;

use pgrx::pg_sys;

use crate::pg::error::copy_on_return;
use crate::pg::tree::{Plan, Ptr, Query};

/// Plans a query, usually by calling [`Planner::plan`]. Only queries that may have an aggregate reach it.
pub type PlannerHandler = fn(Query, Planner) -> Plan;

/// A closure that plans a query of our own in place of the handlers.
type Substitute<'a> = &'a mut dyn FnMut(Query, Planner) -> Plan;

thread_local! {
    /// The text of the query that [`Arguments::plan_with`] has sent down the chain, and its [`Substitute`].
    static AWAITED: Cell<Option<(*const c_char, NonNull<c_void>)>> = const { Cell::new(None) };
    static HANDLERS: RefCell<Vec<PlannerHandler>> = const { RefCell::new(Vec::new()) };
    static EDITOR: Cell<Option<fn(Query)>> = const { Cell::new(None) };
    static PREVIOUS: Cell<pg_sys::planner_hook_type> = const { Cell::new(None) };
}

/// Adds a handler, during `_PG_init`. It sees each query before the handlers that were added earlier.
pub fn add(handler: PlannerHandler) {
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

/// Sets a function that sees every query before the handlers do, and may change it. Call it during `_PG_init`.
pub fn edit_with(editor: fn(Query)) {
    EDITOR.set(Some(editor));
}

// Declared here without pgrx's guard; see `pg::error::copy_on_return`.
unsafe extern "C-unwind" {
    fn standard_planner(
        query: *mut pg_sys::Query,
        text: *const c_char,
        options: c_int,
        parameters: pg_sys::ParamListInfo,
    ) -> *mut pg_sys::PlannedStmt;
    #[link_name = "planner"]
    fn whole_chain(
        query: *mut pg_sys::Query,
        text: *const c_char,
        options: c_int,
        parameters: pg_sys::ParamListInfo,
    ) -> *mut pg_sys::PlannedStmt;
}

/// The server may longjmp out of this function, so it holds nothing that needs dropping.
unsafe extern "C-unwind" fn hook(
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    parameters: pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt {
    let text = super::client::text_of_plan(text);
    let arguments = Arguments {
        text,
        options,
        parameters,
    };
    let planner = |handlers| Planner {
        arguments,
        handlers,
    };
    // SAFETY: the arguments are the planner's own. `plan_with` is still running, and nothing else
    // can reach its substitute once that has been taken.
    unsafe {
        if let Some((_, substitute)) = AWAITED.get().filter(|&(awaited, _)| awaited == text) {
            AWAITED.set(None);
            let substitute = substitute.cast::<Substitute>().as_mut();
            return copy_on_return::entry(|| substitute(Ptr::of(query), planner(0)).raw());
        }
        if let Some(edit) = EDITOR.get() {
            copy_on_return::entry(|| edit(Ptr::of(query)));
        }
        match Ptr::new(query).filter(|query| query.may_aggregate() && !pg_sys::IsBinaryUpgrade) {
            None => PREVIOUS.get().unwrap_or(standard_planner)(query, text, options, parameters),
            Some(query) => {
                copy_on_return::entry(|| planner(HANDLERS.with_borrow(Vec::len)).plan(query).raw())
            }
        }
    }
}

/// What the planner is given beside a query.
#[derive(Clone, Copy)]
pub struct Arguments {
    pub(in crate::pg) text: *const c_char,
    pub(in crate::pg) options: c_int,
    pub(in crate::pg) parameters: pg_sys::ParamListInfo,
}

impl Arguments {
    /// For a statement of our own, without parameters. `text` must outlive the result.
    pub fn of(text: &CStr) -> Self {
        Self {
            text: text.as_ptr(),
            options: pg_sys::CURSOR_OPT_PARALLEL_OK as c_int,
            parameters: std::ptr::null_mut(),
        }
    }

    /// With the cursor options of [`Planner::options`] added.
    pub fn with_options(mut self, options: i32) -> Self {
        self.options |= options;
        self
    }

    /// Plans `query` through every hook but our handlers. The planner modifies `query`.
    pub fn plan(self, query: Query) -> Plan {
        self.plan_with(query, |query, planner| planner.plan(query))
    }

    /// As [`Self::plan`], with `substitute` in the place of our handlers.
    /// It is not called if an earlier hook makes the plan itself.
    pub fn plan_with(
        self,
        query: Query,
        mut substitute: impl FnMut(Query, Planner) -> Plan,
    ) -> Plan {
        struct AwaitedGuard(Option<(*const c_char, NonNull<c_void>)>);
        impl Drop for AwaitedGuard {
            fn drop(&mut self) {
                AWAITED.set(self.0);
            }
        }
        query.restore_inheritance();
        let mut substitute: Substitute = &mut substitute;
        let _restore =
            AwaitedGuard(AWAITED.replace(Some((self.text, NonNull::from(&mut substitute).cast()))));
        // SAFETY: the arguments are those of an analysed query.
        Ptr::of(unsafe {
            copy_on_return::forward(|| {
                whole_chain(query.raw(), self.text, self.options, self.parameters)
            })
        })
    }
}

/// The rest of the planner, with the arguments that it was called with.
#[derive(Clone, Copy)]
pub struct Planner {
    arguments: Arguments,
    /// How many of our handlers are still to come.
    handlers: usize,
}

impl Planner {
    /// Plans `query`. The planner modifies it, so it cannot be planned again.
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
        let Arguments {
            text,
            options,
            parameters,
        } = self.arguments;
        let next = PREVIOUS.get().unwrap_or(standard_planner);
        // SAFETY: the arguments are the planner's own.
        Ptr::of(unsafe { copy_on_return::forward(|| next(query.raw(), text, options, parameters)) })
    }

    /// Whether `query` is one that the client sent in order to read its result,
    /// and not SQL in a function, a rule or a command such as CREATE TABLE AS.
    pub fn is_for_client(self, query: Query) -> bool {
        query.querySource == pg_sys::QuerySource::QSRC_ORIGINAL
            && super::client::sent(self.arguments.text)
    }

    /// Whether the values of the query's parameters are known.
    pub fn has_parameter_values(self) -> bool {
        !self.arguments.parameters.is_null()
    }

    /// The cursor options, with which the query can be planned again.
    pub fn options(self) -> i32 {
        self.arguments.options
    }

    pub fn serial(self) -> Planner {
        self.without(pg_sys::CURSOR_OPT_PARALLEL_OK)
    }

    /// For a plan that is read once, forwards and to its end.
    pub fn read_once(self) -> Planner {
        self.without(pg_sys::CURSOR_OPT_SCROLL | pg_sys::CURSOR_OPT_FAST_PLAN)
    }

    fn without(mut self, options: u32) -> Planner {
        self.arguments.options &= !(options as c_int);
        self
    }
}

/// Runs `plan` under costs that suit a query of a few milliseconds on a sample.
///
/// The few pages that such a query looks up are soon cached, so random access costs little more
/// than sequential. And starting parallel workers takes about ten times what the planner charges.
pub fn with_sample_costs<T>(plan: impl FnOnce() -> T) -> T {
    struct CostGuard(f64, f64);
    impl Drop for CostGuard {
        fn drop(&mut self) {
            // SAFETY: puts back the values of settings that have no hooks.
            unsafe { (pg_sys::random_page_cost, pg_sys::parallel_setup_cost) = (self.0, self.1) };
        }
    }
    // SAFETY: as above.
    let _restore = unsafe {
        let restore = CostGuard(pg_sys::random_page_cost, pg_sys::parallel_setup_cost);
        pg_sys::random_page_cost = restore.0.min(1.1 * pg_sys::seq_page_cost);
        pg_sys::parallel_setup_cost = 10.0 * restore.1;
        restore
    };
    plan()
}
