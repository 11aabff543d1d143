//! Plan nodes of our own, as implementations of [`CustomScan`].
//!
//! The server knows a custom scan by two tables of callbacks. A plan holds only the name of the
//! first table and a list of plain nodes, so that it can be copied, cached and sent to workers.

use std::ffi::{CStr, c_int};
use std::marker::PhantomData;

use pgrx::{PgMemoryContexts, pg_guard, pg_sys};

use super::plan_state::{READ_AGAIN, ScanState};
use crate::pg::data::text;
use crate::pg::error::copy_on_return;
use crate::pg::tree::{Node, Plan, Ptr, Target, list_of, members};

/// The slot in which a node returns a row. An empty one ends the scan.
pub type Slot = Ptr<pg_sys::TupleTableSlot>;

/// The state of one execution of a plan node.
///
/// After an error it is dropped with the executor's memory, when the abort has already released
/// files, locks and open tables. So those are released in [`Self::end`], and never by `Drop`.
pub trait CustomScan: Sized + 'static {
    /// What EXPLAIN calls the node.
    const NAME: &'static CStr;

    /// Called when the plan below, if there is one, has been started.
    fn begin(node: ScanState) -> Self;

    fn next_row(&mut self, node: ScanState) -> Slot;

    /// Starts the rows again from the first.
    fn rescan(&mut self, node: ScanState);

    /// The labels and values of the lines that EXPLAIN shows under the node.
    fn explain(&self) -> Vec<(&'static CStr, String)>;

    fn end(&mut self);
}

/// Registers the node's methods with the server, during `_PG_init`.
pub fn register<T: CustomScan>() {
    // SAFETY: the table is a constant.
    unsafe { pg_sys::RegisterCustomScanMethods(Methods::<T>::PLAN) };
}

/// Puts a `T` on top of `plan`, a SELECT, with the same columns and cost. It can be read
/// backwards. [`ScanState::private`] returns the members of `private`.
pub fn add_on_top<T: CustomScan>(plan: Plan, private: &[Node]) {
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
    let node = new_node::<T>().edit(|node| {
        node.flags = pg_sys::CUSTOMPATH_SUPPORT_BACKWARD_SCAN;
        node.custom_private = list_of(private.iter().copied());
        node.custom_scan_tlist = outputs(pg_sys::OUTER_VAR);
        let top = &mut node.scan.plan;
        (top.targetlist, top.lefttree) = (outputs(pg_sys::INDEX_VAR), below.raw());
        (top.startup_cost, top.total_cost) = (below.total_cost, below.total_cost);
        (top.plan_rows, top.plan_width) = (below.plan_rows, below.plan_width);
    });
    plan.edit(|plan| plan.planTree = node.raw().cast());
}

pub(in crate::pg) fn new_node<T: CustomScan>() -> Ptr<pg_sys::CustomScan> {
    Ptr::<pg_sys::CustomScan>::make().edit(|node| node.methods = Methods::<T>::PLAN)
}

struct Methods<T>(PhantomData<T>);

impl<T: CustomScan> Methods<T> {
    const PLAN: &'static pg_sys::CustomScanMethods = &pg_sys::CustomScanMethods {
        CustomName: T::NAME.as_ptr(),
        CreateCustomScanState: Some(create::<T>),
    };

    const EXECUTOR: &'static pg_sys::CustomExecMethods = &pg_sys::CustomExecMethods {
        CustomName: T::NAME.as_ptr(),
        BeginCustomScan: Some(begin::<T>),
        ExecCustomScan: Some(next_row::<T>),
        EndCustomScan: Some(end::<T>),
        ReScanCustomScan: Some(rescan::<T>),
        ExplainCustomScan: Some(explain::<T>),
        // SAFETY: the other methods are optional, and zero is `None`.
        ..unsafe { std::mem::zeroed() }
    };
}

/// The server's state of the node, followed by ours.
#[repr(C)]
struct Extended<T> {
    node: pg_sys::CustomScanState,
    ours: *mut T,
}

type RawState = *mut pg_sys::CustomScanState;

/// Runs `work` on our state of `node`.
///
/// # Safety
/// The server called our caller with a node that `begin::<T>` has started. It does not enter a node twice at once.
unsafe fn with<T, R>(node: RawState, work: impl FnOnce(&mut T) -> R) -> R {
    // SAFETY: the caller's promise.
    unsafe { copy_on_return::entry(|| work(&mut *(*node.cast::<Extended<T>>()).ours)) }
}

#[pg_guard]
unsafe extern "C-unwind" fn allocate(size: usize) -> *mut pg_sys::CustomScanState {
    // SAFETY: only allocates.
    unsafe { pg_sys::palloc0(size).cast() }
}

unsafe extern "C-unwind" fn create<T: CustomScan>(_: *mut pg_sys::CustomScan) -> *mut pg_sys::Node {
    // SAFETY: the memory is fresh, and zero is a valid value of every field.
    unsafe {
        let node = allocate(size_of::<Extended<T>>());
        (*node).ss.ps.type_ = pg_sys::NodeTag::T_CustomScanState;
        (*node).methods = Methods::<T>::EXECUTOR;
        node.cast()
    }
}

unsafe extern "C-unwind" fn begin<T: CustomScan>(
    node: RawState,
    executor: *mut pg_sys::EState,
    flags: c_int,
) {
    // SAFETY: the server calls this with a node from `create::<T>`, whose plan belongs to `executor`.
    unsafe {
        copy_on_return::entry(|| {
            let below = (*(*node).ss.ps.plan).lefttree;
            (*node).ss.ps.lefttree = pg_sys::ExecInitNode(below, executor, flags & !READ_AGAIN);
            let state = T::begin(ScanState::new(node));
            let mut memory = PgMemoryContexts::For((*executor).es_query_cxt);
            (*node.cast::<Extended<T>>()).ours = memory.leak_and_drop_on_delete(state);
        })
    }
}

unsafe extern "C-unwind" fn next_row<T: CustomScan>(node: RawState) -> *mut pg_sys::TupleTableSlot {
    // SAFETY: the server calls this.
    unsafe {
        with(node, |ours: &mut T| {
            ours.next_row(ScanState::new(node)).raw()
        })
    }
}

unsafe extern "C-unwind" fn rescan<T: CustomScan>(node: RawState) {
    // SAFETY: the server calls this.
    unsafe { with(node, |ours: &mut T| ours.rescan(ScanState::new(node))) }
}

unsafe extern "C-unwind" fn end<T: CustomScan>(node: RawState) {
    // SAFETY: the server calls this, and `begin` started the plan below.
    unsafe {
        with(node, |ours: &mut T| {
            pg_sys::ExecEndNode((*node).ss.ps.lefttree);
            members::<pg_sys::PlanState>((*node).custom_ps)
                .for_each(|child| pg_sys::ExecEndNode(child.raw()));
            ours.end();
        })
    }
}

unsafe extern "C-unwind" fn explain<T: CustomScan>(
    node: RawState,
    _: *mut pg_sys::List,
    output: *mut pg_sys::ExplainState,
) {
    // SAFETY: the server calls this, and both strings are terminated.
    unsafe {
        with(node, |ours: &mut T| {
            for (label, value) in ours.explain() {
                pg_sys::ExplainPropertyText(label.as_ptr(), text::palloc(&value), output);
            }
        })
    }
}
