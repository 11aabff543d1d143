//! The result of a plan, held in memory up to `work_mem` and then on disk.

use std::ffi::{CStr, c_char};

use std::mem::ManuallyDrop;

use pgrx::{PgTupleDesc, pg_sys};

use crate::pg::catalog::relation::Column;
use crate::pg::data::row::{self, Row};
use crate::pg::storage::snapshot::Snapshot;
use crate::pg::tree::{Plan, Ptr, compat_tree};

unsafe extern "C-unwind" {
    fn SetTuplestoreDestReceiverParams(
        receiver: *mut pg_sys::DestReceiver,
        store: *mut pg_sys::Tuplestorestate,
        context: pg_sys::MemoryContext,
        detoast: bool,
        convert_to: pg_sys::TupleDesc,
        conversion_error: *const c_char,
    );
}

/// What a plan runs with.
pub(in crate::pg) struct Environment {
    pub text: *const c_char,
    pub snapshot: pg_sys::Snapshot,
    pub parameters: pg_sys::ParamListInfo,
    pub tables: *mut pg_sys::QueryEnvironment,
    /// The role whose privileges are checked.
    pub role: pg_sys::Oid,
}

/// Rows that live in the memory context in which they were created.
pub struct HeldRows {
    store: *mut pg_sys::Tuplestorestate,
    slot: Ptr<pg_sys::TupleTableSlot>,
}

impl HeldRows {
    /// No rows yet, with the output columns of `node`.
    pub(in crate::pg) fn new(node: Ptr<pg_sys::Plan>, backward: bool) -> HeldRows {
        // SAFETY: only allocates.
        unsafe {
            let columns = pg_sys::ExecCleanTypeFromTL(node.targetlist);
            HeldRows {
                store: pg_sys::tuplestore_begin_heap(backward, false, pg_sys::work_mem),
                slot: Ptr::of(pg_sys::MakeSingleTupleTableSlot(
                    columns,
                    &raw const pg_sys::TTSOpsMinimalTuple,
                )),
            }
        }
    }

    /// No rows yet, with the types of `columns`. Its temporary file belongs to the current subtransaction.
    pub fn with_columns<'a>(columns: impl Iterator<Item = &'a Column>) -> HeldRows {
        let numbered = columns.zip(1..).map(|(column, number)| Column {
            number,
            ..column.clone()
        });
        let columns = Ptr::of(row::empty_slot(&Vec::from_iter(numbered))).tts_tupleDescriptor;
        // SAFETY: only allocates.
        unsafe {
            HeldRows {
                store: pg_sys::tuplestore_begin_heap(false, false, pg_sys::work_mem),
                slot: Ptr::of(pg_sys::MakeSingleTupleTableSlot(
                    columns,
                    &raw const pg_sys::TTSOpsMinimalTuple,
                )),
            }
        }
    }

    /// Adds `row`, which has our columns from the position `first` on.
    pub fn push_from(&mut self, row: &Row, first: usize) {
        // SAFETY: the descriptor is live, and is not released here.
        let columns = ManuallyDrop::new(unsafe {
            PgTupleDesc::from_pg_unchecked(self.slot.tts_tupleDescriptor)
        });
        if self.is_empty() {
            assert!(
                columns
                    .iter()
                    .zip(first..)
                    .all(|(column, at)| column.atttypid == row.type_of(at))
            );
        }
        let source = Ptr::of(row.slot());
        // SAFETY: a `Row` is deformed, and the rows of one query have the same columns.
        unsafe {
            pg_sys::tuplestore_putvalues(
                self.store,
                self.slot.tts_tupleDescriptor,
                source.tts_values.add(first),
                source.tts_isnull.add(first),
            )
        };
    }

    /// Runs a SELECT without parameters, whose text is `text`, as the current role.
    pub fn of(plan: Plan, text: &CStr, snapshot: &Snapshot) -> HeldRows {
        let mut rows = HeldRows::new(plan.top(), false);
        let environment = Environment {
            text: text.as_ptr(),
            snapshot: snapshot.as_ptr(),
            parameters: std::ptr::null_mut(),
            tables: std::ptr::null_mut(),
            role: crate::pg::backend::role::current(),
        };
        snapshot.apply(|| rows.replace(plan, &environment));
        rows
    }

    /// Replaces the rows by the result of `plan`, a SELECT with the same columns.
    pub(in crate::pg) fn replace(&mut self, plan: Plan, environment: &Environment) {
        let &Environment {
            text,
            snapshot,
            parameters,
            tables,
            role,
        } = environment;
        let (mut outer_role, mut flags) = (pg_sys::InvalidOid, 0);
        // SAFETY: the executor's calls in their usual order. After an error, the abort puts the role back.
        unsafe {
            self.clear();
            let receiver = pg_sys::CreateDestReceiver(pg_sys::CommandDest::DestTuplestore);
            let (store, context) = (self.store, pg_sys::CurrentMemoryContext);
            pg_sys::ffi::pg_guard_ffi_boundary(|| {
                SetTuplestoreDestReceiverParams(
                    receiver,
                    store,
                    context,
                    false,
                    std::ptr::null_mut(),
                    std::ptr::null(),
                );
            });
            let execution = pg_sys::CreateQueryDesc(
                plan.raw(),
                text,
                snapshot,
                std::ptr::null_mut(),
                receiver,
                parameters,
                tables,
                0,
            );
            pg_sys::GetUserIdAndSecContext(&mut outer_role, &mut flags);
            pg_sys::SetUserIdAndSecContext(role, flags);
            pg_sys::ExecutorStart(execution, 0);
            pg_sys::SetUserIdAndSecContext(outer_role, flags);
            compat_tree::run_to_end(execution);
            pg_sys::ExecutorFinish(execution);
            pg_sys::ExecutorEnd(execution);
            pg_sys::FreeQueryDesc(execution);
        }
    }

    /// Adds `row`, which starts with our columns.
    pub(in crate::pg) fn push(&mut self, row: &Row) {
        let source = Ptr::of(row.slot());
        // SAFETY: a `Row` is deformed, and only the leading columns are read.
        unsafe {
            pg_sys::tuplestore_putvalues(
                self.store,
                self.slot.tts_tupleDescriptor,
                source.tts_values,
                source.tts_isnull,
            )
        };
    }

    /// Moves to the next or previous row. The slot is empty if there is none.
    pub fn step(&mut self, forward: bool) -> Ptr<pg_sys::TupleTableSlot> {
        // SAFETY: the slot is of the kind that a tuplestore fills.
        unsafe { pg_sys::tuplestore_gettupleslot(self.store, forward, false, self.slot.raw()) };
        self.slot
    }

    pub fn clear(&mut self) {
        // SAFETY: the store is live, and no row of it is in the slot yet.
        unsafe { pg_sys::tuplestore_clear(self.store) };
    }

    pub fn is_empty(&self) -> bool {
        // SAFETY: the store is live.
        unsafe { pg_sys::tuplestore_tuple_count(self.store) == 0 }
    }

    pub fn rewind(&mut self) {
        // SAFETY: a tuplestore can be rewound unless it was told otherwise.
        unsafe { pg_sys::tuplestore_rescan(self.store) };
    }

    pub fn for_each(mut self, mut visit: impl FnMut(&Row)) {
        while let Some(slot) = filled(self.step(true).raw()) {
            pgrx::check_for_interrupts!();
            // SAFETY: the slot holds a row until the next step.
            visit(&unsafe { Row::of(slot) });
        }
    }
}

impl Drop for HeldRows {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: both were made by `new`. After an error, the abort releases them.
            unsafe {
                pg_sys::ExecDropSingleTupleTableSlot(self.slot.raw());
                pg_sys::tuplestore_end(self.store);
            }
        }
    }
}

/// `slot`, if it holds a row.
pub(in crate::pg) fn filled(
    slot: *mut pg_sys::TupleTableSlot,
) -> Option<*mut pg_sys::TupleTableSlot> {
    Ptr::new(slot)
        .filter(|slot| u32::from(slot.tts_flags) & pg_sys::TTS_FLAG_EMPTY == 0)
        .map(Ptr::raw)
}
