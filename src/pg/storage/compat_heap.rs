//! Version differences in tables: finding and writing rows, constraints and ALTER TABLE.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, IndexScanDesc};

use crate::pg::catalog::relation::Open;
use crate::pg::error::unguarded;

/// The indexes that need an entry for a new version of a row.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Indexes {
    None,
    /// Those that summarise pages, such as BRIN.
    #[cfg(not(feature = "pg15"))]
    Summarizing,
    All,
}

/// Replaces the row at `place` by that in `slot`. `None` if that would mean waiting, or the row is gone.
///
/// # Safety
/// `slot` holds a row of `table`.
pub unsafe fn update(
    table: &Open,
    mut place: pg_sys::ItemPointerData,
    slot: *mut pg_sys::TupleTableSlot,
) -> Option<Indexes> {
    // The server's update cannot be told not to wait. Once the row is locked, it does not have to.
    if !try_lock_row(table, place) {
        return None;
    }
    let (table, now, no_check, wait) = (
        table.as_ptr(),
        &raw mut pg_sys::SnapshotSelfData,
        null_mut(),
        true,
    );
    let (mut failure, mut lock, mut indexes) = Default::default();
    // SAFETY: the arguments are those of `table_tuple_update`, on an open table.
    let outcome = unsafe {
        let update = (*(*table).rd_tableam)
            .tuple_update
            .expect("every table has the routine");
        let command = pg_sys::GetCurrentCommandId(true);
        pg_sys::ffi::pg_guard_ffi_boundary(|| {
            update(
                table,
                &mut place,
                slot,
                command,
                now,
                no_check,
                wait,
                &mut failure,
                &mut lock,
                &mut indexes,
            )
        })
    };
    #[cfg(feature = "pg15")]
    let indexes = if indexes { Indexes::All } else { Indexes::None };
    #[cfg(not(feature = "pg15"))]
    let indexes = match indexes {
        pg_sys::TU_UpdateIndexes::TU_None => Indexes::None,
        pg_sys::TU_UpdateIndexes::TU_Summarizing => Indexes::Summarizing,
        _ => Indexes::All,
    };
    (outcome == pg_sys::TM_Result::TM_Ok).then_some(indexes)
}

/// Locks the row at `place` for an update. False if another transaction has locked or changed it.
pub fn try_lock_row(table: &Open, mut place: pg_sys::ItemPointerData) -> bool {
    let (table, now) = (table.as_ptr(), &raw mut pg_sys::SnapshotSelfData);
    let mut failure = pg_sys::TM_FailureData::default();
    // SAFETY: the arguments are those of `table_tuple_lock`, on an open table and with a slot of its kind.
    unsafe {
        let lock = (*(*table).rd_tableam)
            .tuple_lock
            .expect("every table has the routine");
        let slot = pg_sys::table_slot_create(table, null_mut());
        let command = pg_sys::GetCurrentCommandId(true);
        let (mode, policy) = (
            pg_sys::LockTupleMode::LockTupleExclusive,
            pg_sys::LockWaitPolicy::LockWaitSkip,
        );
        let outcome = pg_sys::ffi::pg_guard_ffi_boundary(|| {
            lock(
                table,
                &mut place,
                now,
                slot,
                command,
                mode,
                policy,
                0,
                &mut failure,
            )
        });
        pg_sys::ExecDropSingleTupleTableSlot(slot);
        outcome == pg_sys::TM_Result::TM_Ok
    }
}

/// Indexes the new row in `slot`.
///
/// # Safety
/// The row has just been written to the table of `target`, whose indexes are open.
pub unsafe fn insert_index_entries(
    target: *mut pg_sys::ResultRelInfo,
    slot: *mut pg_sys::TupleTableSlot,
    state: *mut pg_sys::EState,
    _indexes: Indexes,
) {
    // SAFETY: the caller's promise.
    unsafe {
        let unchecked = match pg_sys::RelationGetReplicaIndex((*target).ri_RelationDesc) {
            pg_sys::InvalidOid => null_mut(),
            index => pg_sys::lappend_oid(null_mut(), index),
        };
        pg_sys::ExecInsertIndexTuples(
            target,
            slot,
            state,
            false,
            !unchecked.is_null() && is_identity_chosen((*target).ri_RelationDesc),
            null_mut(),
            unchecked,
            #[cfg(not(feature = "pg15"))]
            (_indexes == Indexes::Summarizing),
        );
    }
}

/// # Safety
/// `table` is open.
unsafe fn is_identity_chosen(table: pg_sys::Relation) -> bool {
    // SAFETY: an open relation has its row of `pg_class`.
    unsafe { (*(*table).rd_rel).relreplident as u8 == pg_sys::REPLICA_IDENTITY_INDEX }
}

/// Starts an index scan with `count` scan keys, under `SnapshotSelf`.
///
/// # Safety
/// `index` is an open index of `table`.
pub unsafe fn begin_index_scan(table: &Open, index: pg_sys::Relation, count: i32) -> IndexScanDesc {
    // SAFETY: the caller's promise.
    unsafe {
        pg_sys::index_beginscan(
            table.as_ptr(),
            index,
            &raw mut pg_sys::SnapshotSelfData,
            #[cfg(feature = "pg18")]
            null_mut(),
            count,
            0,
        )
    }
}

/// As [`begin_index_scan`], for a bitmap scan, which does not read the table.
///
/// # Safety
/// `index` is open, and the caller is within `pg_guard_ffi_boundary`.
#[inline]
pub unsafe fn begin_bitmap_scan(index: pg_sys::Relation, count: i32) -> IndexScanDesc {
    // SAFETY: the caller's promise.
    unsafe {
        unguarded::index_beginscan_bitmap(
            index,
            &raw mut pg_sys::SnapshotSelfData,
            #[cfg(feature = "pg18")]
            null_mut(),
            count,
        )
    }
}

/// Whether a NOT NULL constraint holds for every row. From 18 on, one can be NOT VALID.
pub fn has_no_nulls(table: &Open, number: i16) -> bool {
    let (descriptor, at) = (table.descriptor(), number as usize - 1);
    let is_declared = descriptor.get(at).is_some_and(|column| column.attnotnull);
    // SAFETY: the descriptor has an attribute there.
    #[cfg(feature = "pg18")]
    let is_declared = is_declared
        && unsafe { (*(*(*table.as_ptr()).rd_att).compact_attrs.as_ptr().add(at)).attnullability }
            as u8
            == pg_sys::ATTNULLABLE_VALID;
    is_declared
}

/// The code of `ALTER COLUMN ... SET EXPRESSION`, where the server has it.
pub const SET_EXPRESSION: Option<pg_sys::AlterTableType::Type> = {
    #[cfg(any(feature = "pg15", feature = "pg16"))]
    let code = None;
    #[cfg(not(any(feature = "pg15", feature = "pg16")))]
    let code = Some(pg_sys::AlterTableType::AT_SetExpression);
    code
};

/// Whether a foreign table can have a trigger on TRUNCATE.
pub const HAS_FOREIGN_TRUNCATE_TRIGGERS: bool = !cfg!(feature = "pg15");
