//! Writing rows through the table's access method: no SQL, privileges or triggers.

use std::ptr::null_mut;

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, ItemPointerData};

use crate::pg::catalog::relation::{Lock, Open};
use crate::pg::data::row::Row;
use crate::pg::data::value::Value;
use crate::pg::error::unguarded;
use crate::pg::storage::compat_heap::{self, Indexes};
use crate::pg::storage::snapshot::Snapshot;
use crate::pg::storage::transaction;

/// One version of a row.
#[derive(Clone, Copy)]
pub struct Version {
    place: ItemPointerData,
    /// This transaction wrote it.
    pub is_own_write: bool,
}

impl Version {
    /// The version that `row` shows, which must have been read from a table.
    #[inline]
    pub fn of(row: &Row) -> Self {
        let (slot, mut is_null) = (row.slot(), false);
        let xmin = pg_sys::MinTransactionIdAttributeNumber;
        // SAFETY: the slot holds a row. Its own routine reads the system column, or raises an error.
        unsafe {
            let read = (*(*slot).tts_ops)
                .getsysattr
                .expect("every slot has the routine");
            let is_own_write = pg_guard_ffi_boundary(|| {
                let writer = read(slot, xmin, &mut is_null).value() as u32;
                unguarded::TransactionIdIsCurrentTransactionId(writer.into())
            });
            let place = (*slot).tts_tid;
            Self {
                place,
                is_own_write,
            }
        }
    }

    pub fn address(self) -> u64 {
        address(self.place)
    }

    /// Fetches this version from `table`, where it was found, and passes the row to `read`.
    pub fn read<T>(mut self, table: &Open, read: impl FnOnce(&Row) -> T) -> T {
        let (table, any) = (table.as_ptr(), &raw mut pg_sys::SnapshotAnyData);
        // SAFETY: the steps of `table_tuple_fetch_row_version`. The row is read while the slot is filled.
        unsafe {
            let slot = pg_sys::table_slot_create(table, null_mut());
            let fetch = (*(*table).rd_tableam)
                .tuple_fetch_row_version
                .expect("every table has the routine");
            let is_there = pg_guard_ffi_boundary(|| fetch(table, &mut self.place, any, slot));
            assert!(is_there, "a live row has vanished");
            let result = read(&Row::of(slot));
            pg_sys::ExecDropSingleTupleTableSlot(slot);
            result
        }
    }

    /// Deletes this version from `table`, where it was found. Returns false, and does not
    /// wait, if another transaction has locked or changed it.
    pub fn delete(self, table: &Open) -> bool {
        if self.is_own_write {
            // A command cannot delete what it wrote itself.
            transaction::next_command();
        }
        // Told not to wait, the server gives up even on a lock of our own, which an update leaves.
        self.try_delete(table, false)
            || compat_heap::try_lock_row(table, self.place) && self.try_delete(table, true)
    }

    fn try_delete(mut self, table: &Open, wait: bool) -> bool {
        let (table, mut failure) = (table.as_ptr(), pg_sys::TM_FailureData::default());
        let (now, no_check) = (&raw mut pg_sys::SnapshotSelfData, null_mut());
        // SAFETY: the arguments are those of `table_tuple_delete`, on an open table.
        let outcome = unsafe {
            let delete = (*(*table).rd_tableam)
                .tuple_delete
                .expect("every table has the routine");
            let (place, command) = (&raw mut self.place, pg_sys::GetCurrentCommandId(true));
            pg_guard_ffi_boundary(|| {
                delete(
                    table,
                    place,
                    command,
                    now,
                    no_check,
                    wait,
                    &mut failure,
                    false,
                )
            })
        };
        outcome == pg_sys::TM_Result::TM_Ok
    }
}

/// The `ctid` of `row` as one number.
#[inline]
pub fn address_of(row: &Row) -> u64 {
    // SAFETY: the slot lasts as long as the row.
    address(unsafe { (*row.slot()).tts_tid })
}

#[inline]
pub(in crate::pg) fn address(place: ItemPointerData) -> u64 {
    let block = u64::from(place.ip_blkid.bi_hi) << 16 | u64::from(place.ip_blkid.bi_lo);
    block << 16 | u64::from(place.ip_posid)
}

/// Adds a row and its index entries. `values` are for the columns that have not been dropped, and any beyond them are NULL.
///
/// An index that was named as the replica identity is not checked: the caller keeps its key unique. So a
/// transaction can add rows before it deletes those with the same keys, and nobody waits for it meanwhile.
pub fn insert(table: &Open, values: &[Value]) {
    write(table, values, None);
}

/// As [`insert`], or with `replaced` an update of that version. An update reuses TOAST pointers
/// that are passed back unchanged. Returns the address of the new version, or without waiting `None` if another
/// transaction has locked or changed the old one.
pub(in crate::pg) fn write(
    table: &Open,
    values: &[Value],
    replaced: Option<Version>,
) -> Option<u64> {
    let descriptor = table.descriptor();
    assert!(table.is_heap());
    if replaced.is_some_and(|version| version.is_own_write) {
        // A command cannot update what it wrote itself.
        transaction::next_command();
    }
    // SAFETY: the steps of the executor's own insert and update. The slot has room for each
    // attribute, and each datum's type is checked against it.
    unsafe {
        let state = pg_sys::CreateExecutorState();
        let outer = pg_sys::MemoryContextSwitchTo((*state).es_query_cxt);
        let slot = pg_sys::MakeSingleTupleTableSlot(
            (*table.as_ptr()).rd_att,
            &raw const pg_sys::TTSOpsVirtual,
        );
        let mut values = values.iter();
        for (column, attribute) in descriptor.iter().enumerate() {
            let value = if attribute.attisdropped {
                None
            } else {
                values.next()
            };
            let datum = value.and_then(|value| value.datum_of(attribute.atttypid));
            *(*slot).tts_values.add(column) = datum.unwrap_or(0.into());
            *(*slot).tts_isnull.add(column) = datum.is_none();
        }
        pg_sys::ExecStoreVirtualTuple(slot);
        let outcome = match replaced {
            Some(version) => compat_heap::update(table, version.place, slot),
            None => {
                pg_sys::simple_table_tuple_insert(table.as_ptr(), slot);
                Some(Indexes::All)
            }
        };
        if let Some(indexes) = outcome.filter(|&indexes| indexes != Indexes::None) {
            let mut target = pg_sys::ResultRelInfo::default();
            pg_sys::InitResultRelInfo(&mut target, table.as_ptr(), 0, null_mut(), 0);
            pg_sys::ExecOpenIndices(&mut target, false);
            if target.ri_NumIndices > 0 {
                compat_heap::insert_index_entries(&mut target, slot, state, indexes);
            }
            pg_sys::ExecCloseIndices(&mut target);
        }
        let place = (*slot).tts_tid;
        pg_sys::ExecDropSingleTupleTableSlot(slot);
        pg_sys::MemoryContextSwitchTo(outer);
        pg_sys::FreeExecutorState(state);
        outcome.map(|_| address(place))
    }
}

/// Deletes the rows of `table` that are visible to `SnapshotSelf` and pass `should_delete`. It
/// takes no predicate lock. False if another transaction has locked or changed one of them.
pub fn delete_where(table: &Open, mut should_delete: impl FnMut(&Row) -> bool) -> bool {
    let (now, no_index) = (&raw mut pg_sys::SnapshotSelfData, pg_sys::InvalidOid);
    let mut is_complete = true;
    // SAFETY: each row is read while its slot is filled.
    unsafe {
        let scan = pg_sys::systable_beginscan(table.as_ptr(), no_index, false, now, 0, null_mut());
        while is_complete && !pg_sys::systable_getnext(scan).is_null() {
            pgrx::check_for_interrupts!();
            let row = Row::of((*scan).slot);
            is_complete = !should_delete(&row) || Version::of(&row).delete(table);
        }
        pg_sys::systable_endscan(scan);
    }
    is_complete
}

/// Visits those of the rows at `addresses` that `snapshot` sees, with their first `width` columns.
pub fn fetch_each(
    table: &Open,
    addresses: impl Iterator<Item = u64>,
    snapshot: &Snapshot,
    width: usize,
    mut visit: impl FnMut(&Row),
) {
    let (end, relation) = (u64::from(pages(table)) << 16, table.as_ptr());
    // SAFETY: the steps of `table_tuple_fetch_row_version`, on pages that exist. Each row is read while the slot is filled.
    unsafe {
        let slot = pg_sys::table_slot_create(relation, null_mut());
        let fetch = (*(*relation).rd_tableam)
            .tuple_fetch_row_version
            .expect("every table has the routine");
        for address in addresses.filter(|&address| address < end) {
            pgrx::check_for_interrupts!();
            let mut place = crate::pg::data::columns::tid(address);
            if pg_guard_ffi_boundary(|| fetch(relation, &mut place, snapshot.as_ptr(), slot)) {
                visit(&Row::leading(slot, width));
            }
        }
        pg_sys::ExecDropSingleTupleTableSlot(slot);
    }
}

/// Identifies the files of a table among those of all servers. While it stays the same, rows keep their addresses.
pub fn storage_of(table: &Open) -> (u64, u32) {
    unsafe extern "C-unwind" {
        fn GetSystemIdentifier() -> u64;
    }
    // SAFETY: reads the server's control data.
    (
        unsafe { GetSystemIdentifier() },
        table.class().relfilenode.to_u32(),
    )
}

/// The size of a table in pages. 0 for a relation without storage.
pub fn pages(table: &Open) -> u32 {
    if ![pg_sys::RELKIND_RELATION, pg_sys::RELKIND_MATVIEW].contains(&(table.class().relkind as u8))
    {
        return 0;
    }
    let fork = pg_sys::ForkNumber::MAIN_FORKNUM;
    // SAFETY: the relation is open and has storage.
    unsafe { pg_sys::RelationGetNumberOfBlocksInFork(table.as_ptr(), fork) }
}

/// Whether a trigger on `table` is queued and has yet to fire.
pub fn has_pending_triggers(table: pg_sys::Oid) -> bool {
    // SAFETY: reads the session's queue of trigger events.
    unsafe { pg_sys::AfterTriggerPendingOnRel(table) }
}

/// Whether a running statement or a cursor of this session has `table` open.
pub fn is_open(table: pg_sys::Oid) -> bool {
    // SAFETY: the relation is open, which accounts for one reference.
    let is_shared = |open: Open| unsafe { (*open.as_ptr()).rd_refcnt > 1 };
    Open::new(table, Lock::AccessShare).is_some_and(is_shared)
}
