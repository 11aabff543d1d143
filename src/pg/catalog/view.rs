//! Changing a view's query in place.
//!
//! SQL cannot do that for a materialized view. Doing it in place keeps the views
//! and grants that users have put on it.

use pgrx::pg_sys;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;

use crate::pg::data::text;

unsafe extern "C-unwind" {
    fn StoreViewQuery(view: pg_sys::Oid, query: *mut pg_sys::Query, replace: bool);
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
