//! The child plans of a custom scan, and the rows that it returns.

use pgrx::pg_sys::{self, Datum};

use super::custom_scan::Slot;
use super::plan_state::{READ_AGAIN, ScanState};
use super::result::filled;
use super::scalar::OuterMemory;
use crate::pg::data::row::Row;
use crate::pg::data::value::Value;
use crate::pg::error::copy_on_return;
use crate::pg::tree::{Ptr, append, member};

/// A child plan that has been started.
#[derive(Clone, Copy)]
pub struct Child(Ptr<pg_sys::PlanState>);

impl Child {
    fn next_slot(self) -> Option<*mut pg_sys::TupleTableSlot> {
        let next = self.0.ExecProcNode?;
        // SAFETY: the plan has been started.
        filled(unsafe { copy_on_return::forward(|| next(self.0.raw())) })
    }

    /// Visits its rows until `visit` returns an error.
    pub fn try_for_each<E>(self, mut visit: impl FnMut(&Row) -> Result<(), E>) -> Result<(), E> {
        // SAFETY: the slot holds a row until the next is asked for.
        std::iter::from_fn(|| self.next_slot())
            .try_for_each(|slot| visit(&unsafe { Row::of(slot) }))
    }
}

impl ScanState {
    fn custom(self) -> Ptr<pg_sys::CustomScanState> {
        Ptr::of(self.0.raw().cast())
    }

    /// Runs `work` so that the nodes which it makes last as long as the execution.
    pub fn in_execution_memory<T>(self, work: impl FnOnce() -> T) -> T {
        // SAFETY: the context is live, and the outer one is put back.
        let _outer =
            OuterMemory(unsafe { pg_sys::MemoryContextSwitchTo(self.executor().es_query_cxt) });
        work()
    }

    /// Starts the child plan at `position`, from 0. From then on EXPLAIN shows it.
    pub fn start_child(self, position: usize) -> Child {
        let (executor, plans) = (
            self.executor(),
            Ptr::of(self.0.plan.cast::<pg_sys::CustomScan>()).custom_plans,
        );
        let plan =
            member::<pg_sys::Plan>(plans, position + 1).expect("the planner made that child");
        // SAFETY: the plan belongs to this execution, in whose memory it is started.
        unsafe {
            let _outer = OuterMemory(pg_sys::MemoryContextSwitchTo(executor.es_query_cxt));
            let child = Ptr::of(pg_sys::ExecInitNode(
                plan.raw(),
                executor.raw(),
                executor.es_top_eflags & !READ_AGAIN,
            ));
            self.custom()
                .edit(|node| node.custom_ps = append(node.custom_ps, child));
            Child(child)
        }
    }

    pub fn rescan_child(self, Child(child): Child) {
        // SAFETY: the steps by which any node rescans its input.
        unsafe {
            if !self.0.chgParam.is_null() {
                pg_sys::UpdateChangedParamSet(child.raw(), self.0.chgParam);
            }
            pg_sys::ExecReScan(child.raw());
        }
    }

    /// The next row of `child`, which has the columns of this node.
    pub fn row_of(self, child: Child) -> Slot {
        let (own, Some(source)) = (self.0.ps_ResultTupleSlot, child.next_slot()) else {
            return self.no_row();
        };
        // SAFETY: both slots have the same columns. The copy is of the kind that the plan above expects.
        Ptr::of(unsafe { pg_sys::ExecCopySlot(own, source) })
    }

    pub fn no_row(self) -> Slot {
        // SAFETY: a custom scan has a slot for its result.
        Ptr::of(unsafe { pg_sys::ExecClearTuple(self.0.ps_ResultTupleSlot) })
    }

    /// Makes a row of the expressions that the node declared, and applies its conditions and its select list.
    /// `compute` gives the value at a position, in memory that lasts until the next row.
    pub fn project<'a>(self, mut compute: impl FnMut(usize) -> Value<'a>) -> Option<Slot> {
        let (context, slot) = (
            Ptr::of(self.0.ps_ExprContext),
            self.custom().ss.ss_ScanTupleSlot,
        );
        // SAFETY: the steps of `ExecScan`. The slot is virtual, and each value's type is checked against it.
        unsafe {
            pg_sys::MemoryContextReset(context.ecxt_per_tuple_memory);
            pg_sys::ExecClearTuple(slot);
            let _outer = OuterMemory(pg_sys::MemoryContextSwitchTo(context.ecxt_per_tuple_memory));
            let descriptor = std::mem::ManuallyDrop::new(pgrx::PgTupleDesc::from_pg_unchecked(
                (*slot).tts_tupleDescriptor,
            ));
            for (at, attribute) in descriptor.iter().enumerate() {
                let datum = compute(at).datum_of(attribute.atttypid);
                *(*slot).tts_values.add(at) = datum.unwrap_or(Datum::null());
                *(*slot).tts_isnull.add(at) = datum.is_none();
            }
            pg_sys::ExecStoreVirtualTuple(slot);
            context.edit(|context| context.ecxt_scantuple = slot);
            if !pg_sys::ExecQual(self.0.qual, context.raw()) {
                return None;
            }
            Some(Ptr::of(if self.0.ps_ProjInfo.is_null() {
                slot
            } else {
                pg_sys::ExecProject(self.0.ps_ProjInfo)
            }))
        }
    }
}
