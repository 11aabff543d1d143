//! A plan node that holds back all rows of a plan until a judge has seen it run.
//!
//! It is a custom scan, put on top of a finished plan. It also carries a second
//! query, which is run only if the judge asks for its rows instead. That query is planned when it is
//! needed, or for a cursor when it is opened, since the catalog and search path may change before a FETCH.

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int, c_void};

use pgrx::{PgMemoryContexts, pg_guard, pg_sys};

use crate::pg::hooks::planner::Arguments;
use crate::pg::relation::Lock;
use crate::pg::result::{Environment, HeldRows, filled};
use crate::pg::row::Row;
use crate::pg::tree::{
    Aggref, Plan, Ptr, Query, Rte, Target, c_bytes, list_of, member, members, string_node, strings,
};
use crate::pg::{function, intact, role, text};

const NAME: &CStr = c"Error Target";

/// Runs the plan, and perhaps the fallback. Returns what EXPLAIN ANALYZE shows as the answer.
pub type Judge = fn(&mut Checkpoint) -> String;

thread_local! {
    static JUDGE: Cell<Judge> = const { Cell::new(|_| String::new()) };
}

struct Methods<T>(T);

// SAFETY: the tables are never changed, and point only to constants.
unsafe impl<T> Sync for Methods<T> {}

static PLAN_METHODS: Methods<pg_sys::CustomScanMethods> = Methods(pg_sys::CustomScanMethods {
    CustomName: NAME.as_ptr(),
    CreateCustomScanState: Some(create),
});

static EXECUTOR_METHODS: Methods<pg_sys::CustomExecMethods> = Methods(pg_sys::CustomExecMethods {
    CustomName: NAME.as_ptr(),
    BeginCustomScan: Some(begin),
    ExecCustomScan: Some(next_row),
    EndCustomScan: Some(end),
    ReScanCustomScan: Some(rewind),
    ExplainCustomScan: Some(explain),
    // SAFETY: the other methods are optional, and zero is `None`.
    ..unsafe { std::mem::zeroed() }
});

/// Registers the node, during `_PG_init`.
pub fn install(judge: Judge) {
    JUDGE.set(judge);
    // SAFETY: the table is static.
    unsafe { pg_sys::RegisterCustomScanMethods(&PLAN_METHODS.0) };
}

/// Puts the node on top of `plan`, a SELECT. `fallback` has the same columns and is
/// planned with the cursor `options`. `terms` are for the judge.
pub fn add(plan: Plan, fallback: Query, options: i32, terms: &[&str]) {
    let below = plan.top();
    let outputs = |source: i32| {
        let shown = members(below.targetlist).filter(|target: &Target| !target.resjunk);
        list_of(shown.map(|target| {
            let column = target.expr().column_like(source as usize, target.resno);
            target
                .copy()
                .edit(|target| target.expr = column.raw().cast())
        }))
    };
    let terms = list_of(terms.iter().map(|term| string_node(term)));
    // SAFETY: only fills in a new node.
    let options = Ptr::of(unsafe { pg_sys::makeInteger(options) });
    let node = Ptr::<pg_sys::CustomScan>::make().edit(|node| {
        node.methods = &PLAN_METHODS.0;
        node.flags = pg_sys::CUSTOMPATH_SUPPORT_BACKWARD_SCAN;
        node.custom_private = list_of([fallback.node(), options.node(), Ptr::of(terms).node()]);
        node.custom_scan_tlist = outputs(pg_sys::OUTER_VAR);
        let top = &mut node.scan.plan;
        (top.targetlist, top.lefttree) = (outputs(pg_sys::INDEX_VAR), below.raw());
        (top.startup_cost, top.total_cost) = (below.total_cost, below.total_cost);
        (top.plan_rows, top.plan_width) = (below.plan_rows, below.plan_width);
    });
    plan.edit(|plan| plan.planTree = node.raw().cast());
}

/// The node while it runs. It lives in the executor's memory, so it owns nothing on Rust's heap.
#[repr(C)]
struct State {
    node: pg_sys::CustomScanState,
    rows: Option<HeldRows>,
    /// The role that started the statement. Another may fetch from its cursor.
    role: pg_sys::Oid,
    /// Null until the judge has spoken.
    answer: *const c_char,
    /// The plan of the fallback, if it was made at the start.
    fallback: Option<Plan>,
    /// The tables that the fallback may read, held open. See [`open_tables`].
    tables: *mut pg_sys::List,
}

/// The judge's view of the node.
pub struct Checkpoint<'a> {
    node: Ptr<pg_sys::PlanState>,
    rows: &'a mut HeldRows,
    fallback: Option<Plan>,
    role: pg_sys::Oid,
}

impl Checkpoint<'_> {
    /// What [`add`] was given.
    pub fn terms(&self) -> Vec<String> {
        strings(private::<pg_sys::List>(self.node, 3).raw())
    }

    /// Runs the plan below to its end, holds its rows and counts them.
    pub fn run_plan(&mut self) -> u64 {
        let (below, executor) = (self.node.lefttree, Ptr::of(self.node.state));
        let direction = executor.es_direction;
        executor
            .edit(|executor| executor.es_direction = pg_sys::ScanDirection::ForwardScanDirection);
        let mut count = 0;
        // SAFETY: `begin` has started the plan, and each row is copied before the next is asked for.
        unsafe {
            let next = || {
                (*below)
                    .ExecProcNode
                    .map_or(std::ptr::null_mut(), |next| next(below))
            };
            while let Some(slot) = filled(intact::forward(next)) {
                self.rows.push(&Row::of(slot));
                count += 1;
            }
            // Frees its parallel workers, which the fallback may want.
            pg_sys::ExecShutdownNode(below);
        }
        executor.edit(|executor| executor.es_direction = direction);
        count
    }

    /// Whether a step with aggregates of ours has run and given no group.
    pub fn found_no_group(&self) -> bool {
        let counters = aggregations(self.node.lefttree)
            .into_iter()
            .filter_map(|step| Ptr::new(step.instrument));
        counters.into_iter().any(|rows| {
            (rows.running || rows.nloops > 0.0) && rows.tuplecount + rows.ntuples == 0.0
        })
    }

    /// Holds the rows of the fallback instead, as of the same snapshot and parameters.
    pub fn run_fallback(&mut self) {
        let executor = Ptr::of(self.node.state);
        let environment = Environment {
            text: executor.es_sourceText,
            snapshot: executor.es_snapshot,
            parameters: executor.es_param_list_info,
            tables: executor.es_queryEnv,
            role: self.role,
        };
        let plan = self.fallback.unwrap_or_else(|| plan_fallback(self.node));
        self.rows.replace(plan, &environment);
    }
}

/// A member of the list that [`add`] made.
fn private<T>(node: Ptr<pg_sys::PlanState>, position: usize) -> Ptr<T> {
    let plan = Ptr::of(node.plan.cast::<pg_sys::CustomScan>());
    member(plan.custom_private, position).expect("the node was made by `add`")
}

fn plan_fallback(node: Ptr<pg_sys::PlanState>) -> Plan {
    let executor = Ptr::of(node.state);
    let arguments = Arguments {
        text: executor.es_sourceText,
        options: private::<pg_sys::Integer>(node, 2).ival,
        parameters: executor.es_param_list_info,
    };
    // Without an identifier, pg_stat_statements does not count the statement twice.
    let query = private::<pg_sys::Query>(node, 1).copy();
    arguments.plan(query.edit(|query| query.queryId = 0))
}

/// The steps at and below `top` that finish an aggregate which is not built in.
fn aggregations(top: *mut pg_sys::PlanState) -> Vec<Ptr<pg_sys::PlanState>> {
    #[pg_guard]
    unsafe extern "C-unwind" fn collect(step: *mut pg_sys::PlanState, found: *mut c_void) -> bool {
        // SAFETY: the step is live and is cast by its tag, and `found` is the vector below.
        unsafe {
            if (*step).type_ == pg_sys::NodeTag::T_AggState {
                let state = Ptr::of(step.cast::<pg_sys::AggState>());
                let ours =
                    members(state.aggs).any(|call: Aggref| !function::is_built_in(call.aggfnoid));
                if ours && state.aggsplit & pg_sys::AGGSPLITOP_SKIPFINAL == 0 {
                    (*found.cast::<Vec<Ptr<pg_sys::PlanState>>>()).push(Ptr::of(step));
                }
            }
            pg_sys::planstate_tree_walker(step, Some(collect), found)
        }
    }
    let mut found = Vec::new();
    // SAFETY: `top` has been started.
    unsafe { collect(top, (&raw mut found).cast()) };
    found
}

fn state(node: *mut pg_sys::CustomScanState) -> Ptr<State> {
    Ptr::of(node.cast())
}

#[pg_guard]
unsafe extern "C-unwind" fn create(_plan: *mut pg_sys::CustomScan) -> *mut pg_sys::Node {
    let mut node = pg_sys::CustomScanState {
        methods: &EXECUTOR_METHODS.0,
        ..Default::default()
    };
    node.ss.ps.type_ = pg_sys::NodeTag::T_CustomScanState;
    // SAFETY: the memory is fresh and large enough.
    unsafe {
        let state = pg_sys::palloc(size_of::<State>()).cast::<State>();
        state.write(State {
            node,
            rows: None,
            role: role::current(),
            answer: std::ptr::null(),
            fallback: None,
            tables: std::ptr::null_mut(),
        });
        state.cast()
    }
}

unsafe extern "C-unwind" fn begin(
    node: *mut pg_sys::CustomScanState,
    executor: *mut pg_sys::EState,
    flags: c_int,
) {
    // SAFETY: the server calls this.
    unsafe { intact::entry(|| start(node, executor, flags)) };
}

fn start(node: *mut pg_sys::CustomScanState, executor: *mut pg_sys::EState, flags: c_int) {
    let plan = Ptr::of(state(node).node.ss.ps.plan);
    let ours =
        (pg_sys::EXEC_FLAG_BACKWARD | pg_sys::EXEC_FLAG_REWIND | pg_sys::EXEC_FLAG_MARK) as c_int;
    // SAFETY: the plan below belongs to this executor.
    let below = unsafe { pg_sys::ExecInitNode(plan.lefttree, executor, flags & !ours) };
    for step in aggregations(below)
        .into_iter()
        .filter(|step| step.instrument.is_null())
    {
        // SAFETY: only allocates. A step counts its rows if it has a counter when it first runs.
        let counter = unsafe {
            pg_sys::InstrAlloc(1, pg_sys::InstrumentOption::INSTRUMENT_ROWS as c_int, false)
        };
        step.edit(|step| step.instrument = counter);
    }
    let rows = HeldRows::new(plan, flags & pg_sys::EXEC_FLAG_BACKWARD as c_int != 0);
    state(node).edit(|state| (state.node.ss.ps.lefttree, state.rows) = (below, Some(rows)));
    if is_for_cursor() && flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int == 0 {
        let fallback = plan_fallback(Ptr::of(node.cast()));
        let tables = open_tables(fallback);
        state(node).edit(|state| (state.fallback, state.tables) = (Some(fallback), tables));
    }
}

/// Whether other statements can run between this one's start and its end.
fn is_for_cursor() -> bool {
    // SAFETY: reads the session's state.
    Ptr::new(unsafe { pg_sys::ActivePortal }).is_some_and(|portal| !c_bytes(portal.name).is_empty())
}

/// Opens each table of `plan`, which the planner has locked. The server refuses to truncate or
/// rewrite an open table, as a cursor's snapshot needs.
fn open_tables(plan: Plan) -> *mut pg_sys::List {
    let tables =
        members(plan.rtable).filter(|rte: &Rte| rte.rtekind == pg_sys::RTEKind::RTE_RELATION);
    // SAFETY: `end` closes them, or else the abort does.
    let open =
        |rte: Rte| unsafe { pg_sys::try_relation_open(rte.relid, Lock::AccessShare as c_int) };
    list_of(tables.map(open).filter_map(Ptr::new))
}

unsafe extern "C-unwind" fn next_row(
    node: *mut pg_sys::CustomScanState,
) -> *mut pg_sys::TupleTableSlot {
    let state = node.cast::<State>();
    // SAFETY: the server calls this, never touches our own fields, and does not enter a node twice at once.
    unsafe {
        intact::entry(|| {
            let node = Ptr::of(node.cast::<pg_sys::PlanState>());
            let executor = Ptr::of(node.state);
            let rows = (*state).rows.as_mut().expect("the node has begun");
            if (*state).answer.is_null() {
                let answer = JUDGE.get()(&mut Checkpoint {
                    node,
                    rows,
                    fallback: (*state).fallback,
                    role: (*state).role,
                });
                (*state).answer = PgMemoryContexts::For(executor.es_query_cxt)
                    .switch_to(|_| text::palloc(&answer));
            }
            rows.step(executor.es_direction != pg_sys::ScanDirection::BackwardScanDirection)
                .raw()
        })
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn rewind(node: *mut pg_sys::CustomScanState) {
    state(node).edit(|state| state.rows.iter_mut().for_each(HeldRows::rewind));
}

#[pg_guard]
unsafe extern "C-unwind" fn end(node: *mut pg_sys::CustomScanState) {
    let state = state(node).edit(|state| state.rows = None);
    // SAFETY: `begin` started the plan and opened the tables.
    unsafe {
        pg_sys::ExecEndNode(state.node.ss.ps.lefttree);
        for table in members::<pg_sys::RelationData>(state.tables) {
            pg_sys::relation_close(table.raw(), pg_sys::NoLock as c_int);
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn explain(
    node: *mut pg_sys::CustomScanState,
    _ancestors: *mut pg_sys::List,
    output: *mut pg_sys::ExplainState,
) {
    let answer = state(node).answer;
    if !answer.is_null() {
        // SAFETY: both strings are terminated.
        unsafe { pg_sys::ExplainPropertyText(c"Answer".as_ptr(), answer, output) };
    }
}
