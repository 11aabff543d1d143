//! Version differences in writing rows and in ALTER TABLE.

use std::ptr::null_mut;

use pgrx::pg_sys;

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

/// The code of `ALTER COLUMN ... SET EXPRESSION`, where the server has it.
pub const SET_EXPRESSION: Option<pg_sys::AlterTableType::Type> = {
    #[cfg(any(feature = "pg15", feature = "pg16"))]
    let code = None;
    #[cfg(not(any(feature = "pg15", feature = "pg16")))]
    let code = Some(pg_sys::AlterTableType::AT_SetExpression);
    code
};
