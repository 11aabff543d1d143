//! Giving a row trigger a condition written in Rust, for the length of one statement.
//!
//! The executor has its own copy of a table's triggers, and compiles a WHEN clause only if `ri_TrigWhenExprs`
//! has no entry for it yet. We store an `ExprState` there first, which replaces the clause.
//! Nothing is stored, and other statements are not affected.

use std::ffi::c_void;

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, CmdType, Datum, Oid};

use crate::pg::data::row::Row;
use crate::pg::entry::trigger::Write;
use crate::pg::error::unguarded;
use crate::pg::hooks::executor::Execution;
use crate::pg::tree::{Ptr, c_bytes, members};

/// An AFTER trigger for each row, on a plain table that a starting statement writes to.
pub struct RowTrigger {
    state: Ptr<pg_sys::EState>,
    target: Ptr<pg_sys::ResultRelInfo>,
    trigger: Ptr<pg_sys::Trigger>,
    position: usize,
}

/// A row's write that has just been made, and whose trigger is about to be queued.
pub struct Event<'a>(&'a pg_sys::ExprContext);

/// An `ExprState` that the executor can evaluate, followed by the Rust closure that it calls.
#[repr(C)]
struct Compiled<F> {
    expression: pg_sys::ExprState,
    at_end: pg_sys::MemoryContextCallback,
    condition: F,
}

/// Visits the triggers that a statement is likely to fire. A partition to which
/// rows are routed is opened later, so its triggers are not among them.
#[inline]
pub fn each_row_trigger(execution: Execution, mut visit: impl FnMut(RowTrigger)) {
    let Some(state) = Ptr::new(execution.estate) else {
        return;
    };
    for target in members::<pg_sys::ResultRelInfo>(state.es_opened_result_relations) {
        let kind = Ptr::of(Ptr::of(target.ri_RelationDesc).rd_rel).relkind as u8;
        let list = Ptr::new(target.ri_TrigDesc).filter(|_| kind == pg_sys::RELKIND_RELATION);
        let Some(list) = list else { continue };
        for position in 0..list.numtriggers as usize {
            let trigger = Ptr::of(list.triggers.wrapping_add(position));
            if is_likely_to_fire(trigger.tgtype as u32, execution) {
                visit(RowTrigger {
                    state,
                    target,
                    trigger,
                    position,
                });
            }
        }
    }
}

#[inline]
fn is_likely_to_fire(kind: u32, execution: Execution) -> bool {
    let events = match execution.operation {
        _ if execution.plan().hasModifyingCTE => pg_sys::TRIGGER_TYPE_EVENT_MASK,
        CmdType::CMD_UPDATE => pg_sys::TRIGGER_TYPE_UPDATE,
        CmdType::CMD_DELETE => pg_sys::TRIGGER_TYPE_DELETE,
        _ => pg_sys::TRIGGER_TYPE_EVENT_MASK,
    };
    let moment = kind & (pg_sys::TRIGGER_TYPE_LEVEL_MASK | pg_sys::TRIGGER_TYPE_TIMING_MASK);
    moment == pg_sys::TRIGGER_TYPE_ROW | pg_sys::TRIGGER_TYPE_AFTER && kind & events != 0
}

impl RowTrigger {
    pub fn oid(&self) -> Oid {
        self.trigger.tgoid
    }

    /// Its name, in the database's encoding.
    pub fn name(&self) -> &[u8] {
        c_bytes(self.trigger.tgname)
    }

    pub fn table(&self) -> Oid {
        Ptr::of(self.target.ri_RelationDesc).rd_id
    }

    /// Queues the trigger only for the events that `condition` accepts, whatever its WHEN clause says.
    pub fn fire_only_if<F: FnMut(&Event) -> bool + 'static>(self, condition: F) {
        const { assert!(align_of::<F>() <= pg_sys::MAXIMUM_ALIGNOF as usize) };
        let memory = self.state.es_query_cxt;
        // SAFETY: all that is made here lives in the memory of the target, which has an entry
        // for each trigger. Both functions are given a pointer to the whole of `Compiled<F>`.
        unsafe {
            let place = pg_guard_ffi_boundary(|| {
                // The executor looks for a compiled WHEN clause only if `tgqual` is not null.
                let text = &mut (*self.trigger.raw()).tgqual;
                if text.is_null() {
                    *text = unguarded::MemoryContextStrdup(memory, c"<>".as_ptr());
                }
                unguarded::MemoryContextAllocZero(memory, size_of::<Compiled<F>>())
            });
            let compiled = place.cast::<Compiled<F>>();
            (*compiled).expression.type_ = pg_sys::NodeTag::T_ExprState;
            (*compiled).expression.flags = pg_sys::EEO_FLAG_IS_QUAL as u8;
            (*compiled).expression.evalfunc = Some(evaluate::<F>);
            (*compiled).at_end.func = Some(release::<F>);
            (*compiled).at_end.arg = place;
            (&raw mut (*compiled).condition).write(condition);
            unguarded::MemoryContextRegisterResetCallback(memory, &raw mut (*compiled).at_end);
            *self.target.ri_TrigWhenExprs.add(self.position) = compiled.cast();
        }
    }
}

unsafe extern "C-unwind" fn release<F>(compiled: *mut c_void) {
    // SAFETY: the server calls this once, before it frees what `fire_only_if` made.
    unsafe {
        let condition = &raw mut (*compiled.cast::<Compiled<F>>()).condition;
        pg_sys::panic::pgrx_extern_c_guard(|| condition.drop_in_place());
    }
}

unsafe extern "C-unwind" fn evaluate<F: FnMut(&Event) -> bool>(
    compiled: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
    is_null: *mut bool,
) -> Datum {
    // SAFETY: the executor passes the state made by `fire_only_if`, and a context with the rows.
    // A statement that the condition runs has a state of its own, so no call overlaps another.
    unsafe {
        *is_null = false;
        let condition = &mut (*compiled.cast::<Compiled<F>>()).condition;
        pg_sys::panic::pgrx_extern_c_guard(|| condition(&Event(&*context))).into()
    }
}

impl Event<'_> {
    /// The write, with at least the first `width` columns of its rows.
    #[inline]
    pub fn write(&self, width: usize) -> Option<Write<'_>> {
        let row = |slot: *mut pg_sys::TupleTableSlot| {
            let filled = Ptr::new(slot)?.tts_flags & pg_sys::TTS_FLAG_EMPTY as u16 == 0;
            // SAFETY: the slot holds a row for as long as the condition runs.
            filled.then(|| unsafe { Row::leading(slot, width) })
        };
        let (old, new) = (self.0.ecxt_innertuple, self.0.ecxt_outertuple);
        Some(match (old.is_null(), new.is_null()) {
            (true, _) => Write::Insert(row(new)?),
            (_, true) => Write::Delete(row(old)?),
            _ => Write::Update {
                old: row(old)?,
                new: row(new)?,
            },
        })
    }
}
