//! Functions of the server without pgrx's guard, for the paths that each write takes.
//!
//! pgrx's guard adds several function calls, whose code is not in the CPU caches during a one-row
//! statement. So consecutive calls share one guard, and a call that cannot fail has none.
//! The compiler checks each signature against pgrx's.

use std::ffi::{c_char, c_int, c_void};

use pgrx::pg_sys::{self, Datum, IndexScanDesc, MemoryContext, Oid, Relation, ScanKey, Snapshot};

macro_rules! declare {
    ($($(#[$version:meta])? fn $name:ident($($argument:ty),*) $(-> $result:ty)?;)*) => {$(
        $(#[$version])?
        unsafe extern "C-unwind" {
            pub fn $name($(_: $argument),*) $(-> $result)?;
        }
        $(#[$version])?
        const _: unsafe fn($($argument),*) $(-> $result)? = pg_sys::$name;
    )*};
}

// These raise no error.
declare! {
    fn GetTopTransactionIdIfAny() -> pg_sys::TransactionId;
    fn IsLogicalWorker() -> bool;
    fn MemoryContextRegisterResetCallback(MemoryContext, *mut pg_sys::MemoryContextCallback);
}

// This raises one only for an attribute that the slot lacks.
declare! {
    fn slot_getsomeattrs_int(*mut pg_sys::TupleTableSlot, c_int);
}

// These need a guard around them, within which nothing that needs dropping is made.
declare! {
    fn TransactionIdIsCurrentTransactionId(pg_sys::TransactionId) -> bool;
    fn MemoryContextAllocZero(MemoryContext, usize) -> *mut c_void;
    fn MemoryContextStrdup(MemoryContext, *const c_char) -> *mut c_char;
    fn LockRelationOid(Oid, c_int);
    fn UnlockRelationOid(Oid, c_int);
    fn ScanKeyEntryInitialize(ScanKey, c_int, i16, u16, Oid, Oid, Oid, Datum);
    fn index_open(Oid, c_int) -> Relation;
    fn index_close(Relation, c_int);
    fn index_rescan(IndexScanDesc, ScanKey, c_int, ScanKey, c_int);
    fn index_getbitmap(IndexScanDesc, *mut pg_sys::TIDBitmap) -> i64;
    fn index_endscan(IndexScanDesc);
    fn tbm_free(*mut pg_sys::TIDBitmap);
    #[cfg(not(feature = "pg18"))]
    fn tbm_create(std::ffi::c_long, *mut pg_sys::dsa_area) -> *mut pg_sys::TIDBitmap;
    #[cfg(feature = "pg18")]
    fn tbm_create(usize, *mut pg_sys::dsa_area) -> *mut pg_sys::TIDBitmap;
    #[cfg(not(feature = "pg18"))]
    fn index_beginscan_bitmap(Relation, Snapshot, c_int) -> IndexScanDesc;
    #[cfg(feature = "pg18")]
    fn index_beginscan_bitmap(Relation, Snapshot, *mut pg_sys::IndexScanInstrumentation, c_int) -> IndexScanDesc;
}
