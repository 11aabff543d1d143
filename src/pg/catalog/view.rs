//! Changing a view's query in place, and filling a materialized view.
//!
//! SQL can do neither for a materialized view. Doing it in place keeps the views
//! and grants that users have put on it, and spares a second scan of the table.

use pgrx::pg_sys;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;

use crate::pg::relation::{Kind, Lock, Open};
use crate::pg::{spi, text};

unsafe extern "C-unwind" {
    fn StoreViewQuery(view: pg_sys::Oid, query: *mut pg_sys::Query, replace: bool);
    fn SetMatViewPopulatedState(relation: pg_sys::Relation, populated: bool);
}

/// Makes `select` the query of a view or materialized view with the same columns.
pub fn set_query(view: pg_sys::Oid, select: &str) {
    let source = text::palloc(select);
    // SAFETY: the text is one SELECT, which is analysed as CREATE VIEW would. The
    // server locks the view and checks its owner and columns.
    unsafe {
        let raw = pg_sys::list_nth(pg_sys::pg_parse_query(source), 0).cast();
        let query = pg_sys::parse_analyze_fixedparams(
            raw,
            source,
            std::ptr::null(),
            0,
            std::ptr::null_mut(),
        );
        pg_guard_ffi_boundary(|| StoreViewQuery(view, query, true));
        pg_sys::CommandCounterIncrement();
    }
}

/// Fills a materialized view that this transaction has just emptied with the rows of `select`.
pub fn fill(view: pg_sys::Oid, select: &str) {
    let open =
        Open::new(view, Lock::RowExclusive).filter(|_| Kind::of(view) == Kind::MaterializedView);
    let open = open.expect("a materialized view");
    let (relation, columns) = (open.as_ptr(), open.columns());
    let mut checked = false;
    // SAFETY: rows are inserted as CREATE MATERIALIZED VIEW does, once they are
    // known to have the view's column types.
    unsafe {
        pg_guard_ffi_boundary(|| SetMatViewPopulatedState(relation, true));
        let slot = pg_sys::table_slot_create(relation, std::ptr::null_mut());
        spi::for_each(select, &[], |row| {
            if !std::mem::replace(&mut checked, true) {
                assert_eq!(
                    (*(*row.slot()).tts_tupleDescriptor).natts,
                    (*(*relation).rd_att).natts
                );
                assert!(
                    columns
                        .iter()
                        .enumerate()
                        .all(|(at, column)| row.type_of(at) == column.type_oid)
                );
            }
            pg_sys::simple_table_tuple_insert(relation, pg_sys::ExecCopySlot(slot, row.slot()));
        });
        pg_sys::ExecDropSingleTupleTableSlot(slot);
        pg_sys::CommandCounterIncrement();
    }
}
