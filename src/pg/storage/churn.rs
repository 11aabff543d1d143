//! Counting the rows of a table that changed between two snapshots.

use pgrx::pg_sys;

use crate::pg::catalog::relation::Open;
use crate::pg::storage::heap;
use crate::pg::storage::snapshot::Snapshot;

#[derive(Default)]
struct Churn {
    inserted: u64,
    /// New versions of rows.
    updated: u64,
    vanished: u64,
}

/// How many rows of `table` were written after `earlier` and before `later`.
/// `None` if its access method does not let us tell.
pub fn changed_rows(table: &Open, earlier: &Snapshot, later: &Snapshot) -> Option<u64> {
    let pages = heap::pages(table);
    if pages == 0 || running(earlier) == running(later) {
        return Some(0);
    }
    if table.class().relam != pg_sys::HEAP_TABLE_AM_OID {
        return None;
    }
    let (mut churn, mut map) = (Churn::default(), pg_sys::InvalidBuffer as pg_sys::Buffer);
    let (relation, fork) = (table.as_ptr(), pg_sys::ForkNumber::MAIN_FORKNUM);
    // SAFETY: each page of the locked heap is read under a pin and a share lock.
    unsafe {
        let ring = pg_sys::GetAccessStrategy(pg_sys::BufferAccessStrategyType::BAS_BULKREAD);
        for page in 0..pages {
            pgrx::check_for_interrupts!();
            // While `earlier` is registered, no page with a later change becomes all-visible.
            let status = pg_sys::visibilitymap_get_status(relation, page, &mut map);
            if u32::from(status) & pg_sys::VISIBILITYMAP_ALL_VISIBLE == 0 {
                let mode = pg_sys::ReadBufferMode::RBM_NORMAL;
                let buffer = pg_sys::ReadBufferExtended(relation, fork, page, mode, ring);
                pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
                churn.add_page(table, page, buffer, [earlier, later]);
                pg_sys::UnlockReleaseBuffer(buffer);
            }
        }
        if pg_sys::BufferIsValid(map) {
            pg_sys::ReleaseBuffer(map);
        }
        pg_sys::FreeAccessStrategy(ring);
    }
    Some(churn.inserted + churn.updated.max(churn.vanished))
}

/// The snapshot's `xmax` and its in-progress transaction ids.
fn running(snapshot: &Snapshot) -> (u32, Vec<u32>) {
    // SAFETY: a registered snapshot has `xcnt` entries in `xip`.
    unsafe {
        let snapshot = &*snapshot.as_ptr();
        let ids = (0..snapshot.xcnt as usize).map(|i| (*snapshot.xip.add(i)).into_inner());
        (snapshot.xmax.into_inner(), ids.collect())
    }
}

/// Whether a row version was written before `horizon` and has no `xmax`. This spares most rows the
/// full visibility test, which matters because writers may be waiting.
fn is_unchanged_since(version: pg_sys::HeapTupleFields, horizon: pg_sys::TransactionId) -> bool {
    let age = horizon
        .into_inner()
        .wrapping_sub(version.t_xmin.into_inner()) as i32;
    age > 0 && version.t_xmax == pg_sys::InvalidTransactionId
}

impl Churn {
    /// # Safety
    /// `buffer` holds page `number` of `table`, a heap, and is locked. The earlier snapshot comes first.
    unsafe fn add_page(
        &mut self,
        table: &Open,
        number: u32,
        buffer: pg_sys::Buffer,
        snapshots: [&Snapshot; 2],
    ) {
        // SAFETY: the caller's promise. Only line pointers in use are followed.
        unsafe {
            let (page, horizon) = (pg_sys::BufferGetPage(buffer), (*snapshots[0].as_ptr()).xmin);
            for offset in 1..=pg_sys::PageGetMaxOffsetNumber(page) {
                let item = pg_sys::PageGetItemId(page, offset);
                if (*item).lp_flags() != pg_sys::LP_NORMAL {
                    continue;
                }
                let header: pg_sys::HeapTupleHeader = pg_sys::PageGetItem(page, item).cast();
                if is_unchanged_since((*header).t_choice.t_heap, horizon) {
                    continue;
                }
                let mut tuple = pg_sys::HeapTupleData {
                    t_len: (*item).lp_len(),
                    t_tableOid: table.class().oid,
                    t_data: header,
                    ..Default::default()
                };
                pgrx::itemptr::item_pointer_set_all(&mut tuple.t_self, number, offset);
                let is_update = u32::from((*tuple.t_data).t_infomask) & pg_sys::HEAP_UPDATED != 0;
                let sees = |snapshot: &Snapshot| {
                    pg_sys::HeapTupleSatisfiesVisibility(&mut tuple, snapshot.as_ptr(), buffer)
                };
                match snapshots.map(sees) {
                    [true, false] => self.vanished += 1,
                    [false, true] if is_update => self.updated += 1,
                    [false, true] => self.inserted += 1,
                    _ => {}
                }
            }
        }
    }
}
