//! Reading a table without SQL, and so without privileges, row security or a user's code.
//!
//! These scans take no predicate locks. Reading by an MVCC snapshot would take them on any table
//! but a system catalog, and serializable transactions would then fail over our bookkeeping.
//! So every version of a row is fetched, and its visibility is tested afterwards.

use std::ops::ControlFlow;

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Datum, Oid};

use crate::pg::catalog::relation::{Lock, Open};
use crate::pg::data::row::Row;
use crate::pg::storage::snapshot::Snapshot;

/// A condition `column = value`, and an index that the column leads. Columns count from 1.
pub struct Key {
    index: Oid,
    column: i16,
    equals: u32,
    value: Datum,
}

impl Key {
    pub fn oid(index: impl Into<Oid>, column: u32, value: Oid) -> Self {
        Self::new(index.into(), column, pg_sys::F_OIDEQ, value.into())
    }

    pub fn int4(index: Oid, column: u32, value: i32) -> Self {
        Self::new(index, column, pg_sys::F_INT4EQ, value.into())
    }

    pub fn name(index: impl Into<Oid>, column: u32, value: &'static std::ffi::CStr) -> Self {
        Self::new(
            index.into(),
            column,
            pg_sys::F_NAMEEQ,
            value.as_ptr().into(),
        )
    }

    fn new(index: Oid, column: u32, equals: u32, value: Datum) -> Self {
        let column = column as i16;
        Self {
            index,
            column,
            equals,
            value,
        }
    }
}

/// Visits the rows of `table` that match `key`, if the table exists.
/// With no snapshot the rows are the latest committed ones and our own.
pub fn by_key(table: Oid, key: &Key, snapshot: Option<&Snapshot>, mut visit: impl FnMut(&Row)) {
    run(table, Some(key), snapshot, |row| {
        visit(row);
        ControlFlow::Continue(())
    });
}

/// As [`by_key`], for all rows.
pub fn all(table: Oid, snapshot: Option<&Snapshot>, mut visit: impl FnMut(&Row)) {
    any(table, snapshot, |row| {
        visit(row);
        false
    });
}

/// Whether `test` holds for some row. The scan ends at the first.
pub fn any(table: Oid, snapshot: Option<&Snapshot>, mut test: impl FnMut(&Row) -> bool) -> bool {
    run(table, None, snapshot, |row| match test(row) {
        true => ControlFlow::Break(()),
        false => ControlFlow::Continue(()),
    })
}

/// Returns whether `visit` ended the scan. A relation that is not a heap has no rows.
fn run(
    table: Oid,
    key: Option<&Key>,
    snapshot: Option<&Snapshot>,
    mut visit: impl FnMut(&Row) -> ControlFlow<()>,
) -> bool {
    let Some(open) = Open::new(table, Lock::AccessShare).filter(Open::is_heap) else {
        return false;
    };
    let latest = snapshot.is_none().then(|| Snapshot::of_catalog(table));
    let snapshot = snapshot.or(latest.as_ref()).expect("one is set").as_ptr();
    let mut condition = pg_sys::ScanKeyData::default();
    let (relation, index) = (open.as_ptr(), key.map_or(Oid::INVALID, |key| key.index));
    // SAFETY: the condition outlives the scan, and each row is read while its slot is filled.
    unsafe {
        if let Some(key) = key {
            let strategy = pg_sys::BTEqualStrategyNumber as u16;
            pg_sys::ScanKeyInit(
                &mut condition,
                key.column,
                strategy,
                key.equals.into(),
                key.value,
            );
        }
        let (every_version, keyed) = (&raw mut pg_sys::SnapshotAnyData, key.is_some());
        let scan = pg_sys::systable_beginscan(
            relation,
            index,
            keyed,
            every_version,
            keyed.into(),
            &mut condition,
        );
        let is_visible = (*(*relation).rd_tableam)
            .tuple_satisfies_snapshot
            .expect("a heap has the routine");
        let mut is_ended = false;
        while !is_ended && !pg_sys::systable_getnext(scan).is_null() {
            if !keyed {
                pgrx::check_for_interrupts!();
            }
            if pg_guard_ffi_boundary(|| is_visible(relation, (*scan).slot, snapshot)) {
                is_ended = visit(&Row::of((*scan).slot)).is_break();
            }
        }
        pg_sys::systable_endscan(scan);
        is_ended
    }
}
