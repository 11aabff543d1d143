//! What a running custom scan can ask of the executor.

use std::ffi::{c_int, c_void};

use pgrx::pg_guard;
use pgrx::pg_sys::{self, Oid, ScanDirection};

use super::result::{Environment, HeldRows, filled};
use crate::pg::catalog::function;
use crate::pg::catalog::relation::{Lock, Open};
use crate::pg::data::row::Row;
use crate::pg::error::copy_on_return;
use crate::pg::hooks::planner::Arguments;
use crate::pg::storage::snapshot::Snapshot;
use crate::pg::tree::{Aggref, Node, Plan, Ptr, Rte, c_bytes, member, members};

/// The name of our node that aggregates.
pub const AGGREGATE_NODE: &std::ffi::CStr = c"Synopsis Aggregate";

/// The flags that ask a plan for more than one pass forwards, which is all that our nodes ask of theirs.
pub(super) const READ_AGAIN: c_int =
    (pg_sys::EXEC_FLAG_BACKWARD | pg_sys::EXEC_FLAG_REWIND | pg_sys::EXEC_FLAG_MARK) as c_int;

/// The server's state of a custom scan.
#[derive(Clone, Copy)]
pub struct ScanState(pub(super) Ptr<pg_sys::PlanState>);

impl ScanState {
    pub(super) fn new(node: *mut pg_sys::CustomScanState) -> Self {
        Self(Ptr::of(node.cast()))
    }

    pub(super) fn executor(self) -> Ptr<pg_sys::EState> {
        Ptr::of(self.0.state)
    }

    fn has_flag(self, flag: u32) -> bool {
        self.executor().es_top_eflags & flag as c_int != 0
    }

    /// The node at `position`, from 0, in the plan's `custom_private` list.
    pub fn private(self, position: usize) -> Option<Node> {
        member(
            Ptr::of(self.0.plan.cast::<pg_sys::CustomScan>()).custom_private,
            position + 1,
        )
    }

    pub fn reads_forwards(self) -> bool {
        self.executor().es_direction != ScanDirection::BackwardScanDirection
    }

    /// Whether other statements can run between this one's start and its first row.
    pub fn is_for_cursor(self) -> bool {
        // SAFETY: reads the session's state.
        let portal = Ptr::new(unsafe { pg_sys::ActivePortal });
        portal.is_some_and(|portal| !c_bytes(portal.name).is_empty())
            && !self.has_flag(pg_sys::EXEC_FLAG_EXPLAIN_ONLY)
    }

    /// An empty store for the node's output.
    pub fn new_rows(self) -> HeldRows {
        HeldRows::new(
            Ptr::of(self.0.plan),
            self.has_flag(pg_sys::EXEC_FLAG_BACKWARD),
        )
    }

    /// Runs the plan below to its end, replaces `rows` by its rows and counts them.
    pub fn run_below(self, rows: &mut HeldRows) -> u64 {
        let (below, executor) = (self.0.lefttree, self.executor());
        let direction = executor.es_direction;
        executor.edit(|executor| executor.es_direction = ScanDirection::ForwardScanDirection);
        let mut count = 0;
        rows.clear();
        // SAFETY: the plan has been started, and each row is copied before the next is asked for.
        unsafe {
            let next = || {
                (*below)
                    .ExecProcNode
                    .map_or(std::ptr::null_mut(), |next| next(below))
            };
            while let Some(slot) = filled(copy_on_return::forward(next)) {
                rows.push(&Row::of(slot));
                count += 1;
            }
            // Frees its parallel workers, which another plan may want.
            pg_sys::ExecShutdownNode(below);
        }
        executor.edit(|executor| executor.es_direction = direction);
        count
    }

    /// Turns on row counting in the Agg nodes below that finalize our aggregates. Call it before they run.
    pub fn count_groups(self) {
        for step in self
            .aggregations()
            .into_iter()
            .filter(|step| step.instrument.is_null())
        {
            // SAFETY: only allocates.
            let counter = unsafe {
                pg_sys::InstrAlloc(1, pg_sys::InstrumentOption::INSTRUMENT_ROWS as c_int, false)
            };
            step.edit(|step| step.instrument = counter);
        }
    }

    /// Whether one of the Agg nodes of [`Self::count_groups`] has run and returned no group.
    pub fn found_no_group(self) -> bool {
        let mut counters = self
            .aggregations()
            .into_iter()
            .filter_map(|step| Ptr::new(step.instrument));
        counters.any(|rows| {
            (rows.running || rows.nloops > 0.0) && rows.tuplecount + rows.ntuples == 0.0
        })
    }

    /// The plan of the whole statement.
    pub fn statement(self) -> Plan {
        Ptr::of(self.executor().es_plannedstmt)
    }

    pub fn snapshot(self) -> Snapshot {
        // SAFETY: a running plan has an MVCC snapshot.
        unsafe { Snapshot::register(self.executor().es_snapshot) }
    }

    /// What the planner needs to plan this statement again, with the cursor `options`.
    pub fn planner_arguments(self, options: i32) -> Arguments {
        let executor = self.executor();
        Arguments {
            text: executor.es_sourceText,
            options,
            parameters: executor.es_param_list_info,
        }
    }

    pub fn cost_below(self) -> f64 {
        Ptr::of(Ptr::of(self.0.plan).lefttree).total_cost
    }

    /// Whether [`Self::restart_below`] may be called. Subplans have a state outside the plan below.
    pub fn can_restart_below(self) -> bool {
        self.statement().subplans.is_null()
    }

    /// Makes the plan below compute its rows anew. A rescan would let a sort return those that it holds.
    pub fn restart_below(self) {
        let (executor, plan) = (self.executor(), Ptr::of(self.0.plan).lefttree);
        // SAFETY: the plan below has been started, and is started again as it was then.
        unsafe {
            pg_sys::ExecEndNode(self.0.lefttree);
            let outer = pg_sys::MemoryContextSwitchTo(executor.es_query_cxt);
            let below =
                pg_sys::ExecInitNode(plan, executor.raw(), executor.es_top_eflags & !READ_AGAIN);
            pg_sys::MemoryContextSwitchTo(outer);
            self.0.edit(|node| node.lefttree = below);
        }
    }

    /// Replaces `rows` by the result of `plan`, with this statement's snapshot and parameters and the privileges of `role`.
    pub fn run_instead(self, plan: Plan, role: Oid, rows: &mut HeldRows) {
        let executor = self.executor();
        let environment = Environment {
            text: executor.es_sourceText,
            snapshot: executor.es_snapshot,
            parameters: executor.es_param_list_info,
            tables: executor.es_queryEnv,
            role,
        };
        rows.replace(plan, &environment);
    }

    /// The nodes below that finalize an aggregate which is not built in.
    fn aggregations(self) -> Vec<Ptr<pg_sys::PlanState>> {
        #[pg_guard]
        unsafe extern "C-unwind" fn collect(
            step: *mut pg_sys::PlanState,
            found: *mut c_void,
        ) -> bool {
            // SAFETY: the step is live and is cast by its tag, and `found` is the vector below.
            unsafe {
                if (*step).type_ == pg_sys::NodeTag::T_AggState {
                    let state = Ptr::of(step.cast::<pg_sys::AggState>());
                    let ours = members(state.aggs)
                        .any(|call: Aggref| !function::is_built_in(call.aggfnoid));
                    if ours && state.aggsplit & pg_sys::AGGSPLITOP_SKIPFINAL == 0 {
                        (*found.cast::<Vec<Ptr<pg_sys::PlanState>>>()).push(Ptr::of(step));
                    }
                }
                if (*step).type_ == pg_sys::NodeTag::T_CustomScanState
                    && (*(*step).plan.cast::<pg_sys::Scan>()).scanrelid == 0
                {
                    let state = step.cast::<pg_sys::CustomScanState>();
                    if c_bytes((*(*state).methods).CustomName) == AGGREGATE_NODE.to_bytes() {
                        (*found.cast::<Vec<Ptr<pg_sys::PlanState>>>()).push(Ptr::of(step));
                    }
                }
                pg_sys::planstate_tree_walker(step, Some(collect), found)
            }
        }
        let mut found = Vec::new();
        // SAFETY: the plan below has been started.
        unsafe { collect(self.0.lefttree, (&raw mut found).cast()) };
        found
    }
}

/// Opens each table of `plan`. The server refuses to truncate or rewrite a table while it is open.
pub fn open_tables(plan: Plan) -> Vec<Open> {
    let tables =
        members(plan.rtable).filter(|rte: &Rte| rte.rtekind == pg_sys::RTEKind::RTE_RELATION);
    tables
        .filter_map(|rte| Open::new(rte.relid, Lock::AccessShare))
        .collect()
}
