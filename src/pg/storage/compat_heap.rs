//! Version differences in tables: finding and writing rows, constraints and ALTER TABLE.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, IndexScanDesc};

use crate::pg::bare;
use crate::pg::relation::Open;

/// Indexes the new row in `slot`.
///
/// # Safety
/// The row has just been inserted into the table of `target`, whose indexes are open.
pub unsafe fn insert_index_entries(
    target: *mut pg_sys::ResultRelInfo,
    slot: *mut pg_sys::TupleTableSlot,
    state: *mut pg_sys::EState,
) {
    // SAFETY: the caller's promise.
    unsafe {
        pg_sys::ExecInsertIndexTuples(
            target,
            slot,
            state,
            false,
            false,
            null_mut(),
            null_mut(),
            #[cfg(not(feature = "pg15"))]
            false,
        );
    }
}

/// Starts a scan for the rows that meet `count` conditions at this moment.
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

/// As [`begin_index_scan`], for the entries alone.
///
/// # Safety
/// `index` is open, and the caller is within a guard.
#[inline]
pub unsafe fn begin_bitmap_scan(index: pg_sys::Relation, count: i32) -> IndexScanDesc {
    // SAFETY: the caller's promise.
    unsafe {
        bare::index_beginscan_bitmap(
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
