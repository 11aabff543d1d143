//! Reading a table without SQL, and so without privileges, row security or a user's code.
//!
//! These scans take no predicate locks. Reading by an MVCC snapshot would take them on any table
//! but a system catalog, and serializable transactions would then fail over our bookkeeping.
//! So every version of a row is fetched, and its visibility is tested afterwards.

use std::ops::{ControlFlow, RangeInclusive};

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Datum, Oid};

use crate::pg::catalog::relation::{Lock, Open};
use crate::pg::data::row::Row;
use crate::pg::storage::snapshot::Snapshot;

/// Conditions on the leading columns of an index. Columns are the table's, and count from 1.
pub struct Key {
    index: Oid,
    /// Each is a column, a B-tree strategy, the function of that comparison, and a value.
    conditions: Vec<(u32, u32, u32, Datum)>,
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

    /// Adds that the next column of the index, a `bigint`, lies in `range`.
    pub fn and_within(mut self, column: u32, range: RangeInclusive<i64>) -> Self {
        let (low, high) = range.into_inner();
        let mut add = |strategy, function, value: i64| {
            self.conditions
                .push((column, strategy, function, value.into()))
        };
        if low == high {
            add(pg_sys::BTEqualStrategyNumber, pg_sys::F_INT8EQ, low);
        } else {
            add(pg_sys::BTGreaterEqualStrategyNumber, pg_sys::F_INT8GE, low);
            add(pg_sys::BTLessEqualStrategyNumber, pg_sys::F_INT8LE, high);
        }
        self
    }

    fn new(index: Oid, column: u32, equals: u32, value: Datum) -> Self {
        Self {
            index,
            conditions: vec![(column, pg_sys::BTEqualStrategyNumber, equals, value)],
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
    let wanted = key.map_or(&[][..], |key| &key.conditions);
    let mut conditions = vec![pg_sys::ScanKeyData::default(); wanted.len()];
    let (relation, index) = (open.as_ptr(), key.map_or(Oid::INVALID, |key| key.index));
    // SAFETY: the conditions outlive the scan, and each row is read while its slot is filled.
    unsafe {
        for (condition, &(column, strategy, function, value)) in conditions.iter_mut().zip(wanted) {
            pg_sys::ScanKeyInit(
                condition,
                column as i16,
                strategy as u16,
                function.into(),
                value,
            );
        }
        let (every_version, keyed) = (&raw mut pg_sys::SnapshotAnyData, key.is_some());
        let scan = pg_sys::systable_beginscan(
            relation,
            index,
            keyed,
            every_version,
            conditions.len() as i32,
            conditions.as_mut_ptr(),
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
