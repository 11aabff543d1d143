//! Finding rows by key through a B-tree index.

use std::mem::MaybeUninit;
use std::ptr::null_mut;

use pgrx::PgList;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Datum, Oid};

use crate::pg::catalog::relation::{Lock, Open};
use crate::pg::data::row::Row;
use crate::pg::data::value::Value;
use crate::pg::error::unguarded;
use crate::pg::storage::compat_heap;

/// The memory limit of the bitmap for one key's entries, which are only counted.
const BITMAP_BYTES: u16 = 1 << 15;

/// An index on exactly some columns of a table, which compares them as `=` does.
#[derive(Debug, Clone)]
pub struct KeyIndex {
    table: Oid,
    index: Oid,
    /// In the index's order.
    columns: Vec<IndexColumn>,
}

/// The attributes `numbers` of a row.
pub struct Key<'a> {
    pub row: &'a Row<'a>,
    pub numbers: &'a [i16],
}

#[derive(Debug, Clone, Copy, PartialEq)]
struct IndexColumn {
    /// Where the column's value is in a key.
    position: usize,
    number: i16,
    type_oid: Oid,
    collation: Oid,
    equals: Oid,
}

impl KeyIndex {
    /// A valid index on all rows of `table`, over the attributes `key` in any order.
    pub fn find(table: &Open, key: &[i16]) -> Option<Self> {
        Self::search(table, key, |_| true)
    }

    /// As [`Self::find`], if no two rows can share a key even within a statement.
    pub fn find_unique(table: &Open, key: &[i16]) -> Option<Self> {
        let required = |&number: &i16| compat_heap::has_no_nulls(table, number);
        Self::search(table, key, |index| index.indisunique && index.indimmediate)
            .filter(|_| key.iter().all(required))
    }

    /// Looks up the index again: any current index of the table with the same key columns and equality.
    pub fn find_again(&self, table: &Open) -> Option<Self> {
        let by_position = |index: &Self| {
            let mut columns = index.columns.clone();
            columns.sort_unstable_by_key(|column| column.position);
            columns
        };
        let columns = by_position(self);
        let key: Vec<i16> = columns.iter().map(|column| column.number).collect();
        Self::find(table, &key).filter(|found| by_position(found) == columns)
    }

    fn search(
        table: &Open,
        key: &[i16],
        wanted: impl Fn(&pg_sys::FormData_pg_index) -> bool,
    ) -> Option<Self> {
        indexes_of(table).find_map(|index| {
            // Loading a predicate would run its functions, with the rights of whoever asks.
            // SAFETY: an open index has its row of `pg_index`.
            let (form, has_all_rows) = unsafe {
                let (index, predicate) = (&*index.as_ptr(), pg_sys::Anum_pg_index_indpred as i32);
                (
                    &*index.rd_index,
                    pg_sys::heap_attisnull(index.rd_indextuple, predicate, null_mut()),
                )
            };
            let suits = index.class().relam == pg_sys::BTREE_AM_OID
                && form.indisvalid
                && has_all_rows
                && form.indnkeyatts as usize == key.len()
                && wanted(form);
            let columns = (0..key.len()).map(|at| IndexColumn::read(table, &index, at, key));
            let columns: Vec<_> = suits.then(|| columns.collect::<Option<_>>())??;
            let complete = key
                .iter()
                .all(|&n| columns.iter().any(|column| column.number == n));
            complete.then(|| Self {
                table: table.class().oid,
                index: index.class().oid,
                columns,
            })
        })
    }

    pub fn table(&self) -> Oid {
        self.table
    }

    /// Whether the index has an entry for `key`, even one for a dead row. `None` if `is_current`,
    /// which is called once the index is locked, says that this description of the index is stale.
    ///
    /// The table is not locked. So the index's lock is given up at once: holding it
    /// while waiting for the table's would deadlock with a VACUUM FULL.
    #[inline]
    pub fn has_entry(&self, key: &Key, is_current: impl Fn() -> bool) -> Option<bool> {
        let lock = Lock::AccessShare as i32;
        // SAFETY: the index is locked while it is open, and is the one that was described.
        // Nothing that needs dropping is held across a call.
        self.with_conditions(key, |conditions, count| unsafe {
            unguarded::LockRelationOid(self.index, lock);
            if !is_current() {
                unguarded::UnlockRelationOid(self.index, lock);
                return None;
            }
            let index = unguarded::index_open(self.index, pg_sys::NoLock as i32);
            let scan = compat_heap::begin_bitmap_scan(index, count);
            unguarded::index_rescan(scan, conditions, count, null_mut(), 0);
            let bitmap = unguarded::tbm_create(BITMAP_BYTES.into(), null_mut());
            let entries = unguarded::index_getbitmap(scan, bitmap);
            unguarded::tbm_free(bitmap);
            unguarded::index_endscan(scan);
            unguarded::index_close(index, lock);
            Some(entries > 0)
        })?
    }

    /// Visits the rows that have `key` under `SnapshotSelf`, whatever the transaction's snapshot.
    /// It takes no predicate lock, so it causes no serialization failure.
    pub fn visit(&self, table: &Open, key: &Key, mut visit: impl FnMut(&Row)) {
        assert!(table.class().oid == self.table);
        let forward = pg_sys::ScanDirection::ForwardScanDirection;
        // SAFETY: the steps of `index_getnext_slot`, but for a slot that is made only for an
        // entry, since most keys have none. The scan copies the conditions, whose values
        // outlive it. Each row is read while the slot is filled.
        unsafe {
            let index = pg_sys::index_open(self.index, Lock::AccessShare as i32);
            let scan = compat_heap::begin_index_scan(table, index, self.columns.len() as i32);
            let is_possible = self
                .with_conditions(key, |conditions, count| {
                    unguarded::index_rescan(scan, conditions, count, null_mut(), 0);
                })
                .is_some();
            let mut made = None;
            while is_possible
                && ((*scan).xs_heap_continue || !pg_sys::index_getnext_tid(scan, forward).is_null())
            {
                let make = || pg_sys::table_slot_create(table.as_ptr(), null_mut());
                let slot = *made.get_or_insert_with(make);
                if pg_sys::index_fetch_heap(scan, slot) {
                    visit(&Row::of(slot));
                }
            }
            if let Some(slot) = made {
                pg_sys::ExecDropSingleTupleTableSlot(slot);
            }
            pg_sys::index_endscan(scan);
            pg_sys::index_close(index, pg_sys::NoLock as i32);
        }
    }

    /// Calls `work` in pgrx's guard, with the scan keys for `key` and their count. `None` if a value is NULL.
    #[inline(always)]
    fn with_conditions<T>(
        &self,
        key: &Key,
        work: impl FnOnce(pg_sys::ScanKey, i32) -> T,
    ) -> Option<T> {
        const ROOM: usize = pg_sys::INDEX_MAX_KEYS as usize;
        let mut conditions = [const { MaybeUninit::<pg_sys::ScanKeyData>::uninit() }; ROOM];
        let mut datums = [Datum::null(); ROOM];
        for (at, column) in self.columns.iter().enumerate() {
            let value = Value::in_row(key.row, key.numbers[column.position]);
            datums[at] = value.datum_of(column.type_oid)?;
        }
        let (strategy, subtype) = (pg_sys::BTEqualStrategyNumber as u16, pg_sys::InvalidOid);
        // SAFETY: each function compares values of its datum's type. As many conditions are filled as are passed on.
        unsafe {
            Some(pg_guard_ffi_boundary(|| {
                for (at, column) in self.columns.iter().enumerate() {
                    let (condition, number) = (conditions[at].as_mut_ptr(), at as i16 + 1);
                    let (collation, equals) = (column.collation, column.equals);
                    unguarded::ScanKeyEntryInitialize(
                        condition, 0, number, strategy, subtype, collation, equals, datums[at],
                    );
                }
                work(conditions.as_mut_ptr().cast(), self.columns.len() as i32)
            }))
        }
    }
}

/// The ways in which the indexes of a table can make the write of a row fail.
#[derive(Default)]
pub struct Demands {
    /// The attributes that some index holds.
    pub columns: Vec<i16>,
    /// Some index runs an expression, or can refuse a row for another cause than its length.
    /// The replica identity index does not count: the caller keeps its key unique.
    pub may_refuse: bool,
}

pub fn demands(table: &Open) -> Demands {
    let mut demands = Demands::default();
    for index in indexes_of(table) {
        // SAFETY: an open index has its row of `pg_index`, with an entry for each column.
        unsafe {
            let (form, row) = (
                &*(*index.as_ptr()).rd_index,
                (*index.as_ptr()).rd_indextuple,
            );
            let first = (&raw const form.indkey.values).cast::<i16>();
            demands
                .columns
                .extend(std::slice::from_raw_parts(first, form.indnatts as usize));
            let has = |column: u32| !pg_sys::heap_attisnull(row, column as i32, null_mut());
            demands.may_refuse |= index.class().relam != pg_sys::BTREE_AM_OID
                || has(pg_sys::Anum_pg_index_indexprs)
                || has(pg_sys::Anum_pg_index_indpred)
                || form.indisexclusion
                || form.indisunique && !form.indisreplident;
        }
    }
    demands
}

fn indexes_of(table: &Open) -> impl Iterator<Item = Open> {
    // SAFETY: returns a new list of OIDs.
    let list = unsafe { PgList::<Oid>::from_pg(pg_sys::RelationGetIndexList(table.as_ptr())) };
    let oids: Vec<Oid> = list.iter_oid().collect();
    oids.into_iter()
        .filter_map(|oid| Open::new(oid, Lock::AccessShare))
}

impl IndexColumn {
    /// The index's key column `at` (from 0), if it is one of `key` with the default equality.
    fn read(table: &Open, index: &Open, at: usize, key: &[i16]) -> Option<Self> {
        // SAFETY: an open index has these three arrays, with an entry for each key column.
        let (number, family, collation) = unsafe {
            let index = &*index.as_ptr();
            let numbers = (&raw const (*index.rd_index).indkey.values).cast::<i16>();
            (
                *numbers.add(at),
                *index.rd_opfamily.add(at),
                *index.rd_indcollation.add(at),
            )
        };
        let position = key.iter().position(|&wanted| wanted == number)?;
        let descriptor = table.descriptor();
        let attribute = descriptor.get(number as usize - 1)?;
        let (type_oid, wanted) = (attribute.atttypid, pg_sys::TYPECACHE_EQ_OPR as i32);
        // SAFETY: catalog lookups. An entry of the type cache is never freed.
        unsafe {
            let operator = (*pg_sys::lookup_type_cache(type_oid, wanted)).eq_opr;
            let usual =
                pg_sys::op_in_opfamily(operator, family) && collation == attribute.attcollation;
            let equals = usual.then(|| pg_sys::get_opcode(operator))?;
            Some(Self {
                position,
                number,
                type_oid,
                collation,
                equals,
            })
        }
    }
}
