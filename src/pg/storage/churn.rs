//! Finding the rows of a table that changed between two snapshots.

use pgrx::pg_sys;

use crate::pg::catalog::relation::Open;
use crate::pg::data::row::Row;
use crate::pg::storage::heap;
use crate::pg::storage::snapshot::Snapshot;

/// What happened to one version of a row.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    Inserted,
    /// An update made it.
    Updated,
    /// It was deleted, or replaced by an update.
    Vanished,
    /// Neither snapshot sees it, and it may have been written between them.
    Transient,
}

/// The changes to a table after one snapshot and before another.
pub struct Churn<'a> {
    table: &'a Open,
    earlier: &'a Snapshot,
    later: &'a Snapshot,
    /// The pages that have any.
    pages: Vec<u32>,
    /// Their number, for each kind of change.
    counts: [u64; 4],
}

impl<'a> Churn<'a> {
    /// Reads the pages that are not all-visible. `None` if the table's access method does not let us tell.
    pub fn find(table: &'a Open, earlier: &'a Snapshot, later: &'a Snapshot) -> Option<Self> {
        let mut churn = Self {
            table,
            earlier,
            later,
            pages: Vec::new(),
            counts: [0; 4],
        };
        let pages = heap::pages(table);
        if pages == 0 || running(earlier) == running(later) {
            return Some(churn);
        }
        if !table.is_heap() {
            return None;
        }
        let mut map = pg_sys::InvalidBuffer as pg_sys::Buffer;
        // SAFETY: the table is a locked heap, and has these pages.
        unsafe {
            let ring = pg_sys::GetAccessStrategy(pg_sys::BufferAccessStrategyType::BAS_BULKREAD);
            for page in 0..pages {
                // While `earlier` is registered, no page with a later change becomes all-visible.
                let status = pg_sys::visibilitymap_get_status(table.as_ptr(), page, &mut map);
                if u32::from(status) & pg_sys::VISIBILITYMAP_ALL_VISIBLE == 0 {
                    let changes = churn.on_page(page, ring);
                    churn.pages.extend(changes.first().map(|_| page));
                    changes
                        .iter()
                        .for_each(|&(change, _)| churn.counts[change as usize] += 1);
                }
            }
            if pg_sys::BufferIsValid(map) {
                pg_sys::ReleaseBuffer(map);
            }
            pg_sys::FreeAccessStrategy(ring);
        }
        Some(churn)
    }

    pub fn count(&self, change: Change) -> u64 {
        self.counts[change as usize]
    }

    pub fn is_empty(&self) -> bool {
        self.pages.is_empty()
    }

    /// The rows that were updated or deleted.
    pub fn altered_rows(&self) -> u64 {
        self.count(Change::Updated)
            .max(self.count(Change::Vanished))
    }

    /// The rows that were written.
    pub fn rows(&self) -> u64 {
        self.count(Change::Inserted) + self.altered_rows()
    }

    /// Visits the versions with this change.
    pub fn visit(&self, change: Change, visit: impl FnMut(&Row)) {
        let snapshot = if change == Change::Vanished {
            self.earlier
        } else {
            self.later
        };
        let pages = self.pages.iter().filter(|_| self.count(change) > 0);
        // SAFETY: `find` has read these pages, and a table cannot shrink while a snapshot sees a row on them.
        let changes = pages.flat_map(|&page| unsafe { self.on_page(page, std::ptr::null_mut()) });
        let addresses = changes.filter_map(|(found, address)| (found == change).then_some(address));
        heap::fetch_each(self.table, addresses, snapshot, usize::MAX, visit);
    }

    /// The changed versions on one page, with their addresses.
    ///
    /// # Safety
    /// The table is a heap that has this page. `ring` is null or live.
    unsafe fn on_page(
        &self,
        number: u32,
        ring: pg_sys::BufferAccessStrategy,
    ) -> Vec<(Change, u64)> {
        pgrx::check_for_interrupts!();
        let (fork, mode) = (
            pg_sys::ForkNumber::MAIN_FORKNUM,
            pg_sys::ReadBufferMode::RBM_NORMAL,
        );
        let mut changes = Vec::new();
        // SAFETY: the caller's promise. The page is read under a pin and a share lock, and only line pointers
        // in use are followed.
        unsafe {
            let buffer = pg_sys::ReadBufferExtended(self.table.as_ptr(), fork, number, mode, ring);
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
            let (page, horizon) = (pg_sys::BufferGetPage(buffer), (*self.earlier.as_ptr()).xmin);
            let header = page.cast::<pg_sys::PageHeaderData>();
            let items = (*header)
                .pd_linp
                .as_slice(pg_sys::PageGetMaxOffsetNumber(page).into());
            for (item, offset) in items.iter().zip(1..) {
                let header: pg_sys::HeapTupleHeader = page.add(item.lp_off() as usize).cast();
                if item.lp_flags() != pg_sys::LP_NORMAL
                    || is_unchanged_since((*header).t_choice.t_heap, horizon)
                {
                    continue;
                }
                let mut tuple = pg_sys::HeapTupleData {
                    t_len: item.lp_len(),
                    t_tableOid: self.table.class().oid,
                    t_data: header,
                    ..Default::default()
                };
                pgrx::itemptr::item_pointer_set_all(&mut tuple.t_self, number, offset);
                let is_update = u32::from((*header).t_infomask) & pg_sys::HEAP_UPDATED != 0;
                let sees = |snapshot: &Snapshot| {
                    pg_sys::HeapTupleSatisfiesVisibility(&mut tuple, snapshot.as_ptr(), buffer)
                };
                let change = match [self.earlier, self.later].map(sees) {
                    [true, false] => Change::Vanished,
                    [false, true] if is_update => Change::Updated,
                    [false, true] => Change::Inserted,
                    [false, false] if !is_before((*header).t_choice.t_heap.t_xmin, horizon) => {
                        Change::Transient
                    }
                    _ => continue,
                };
                changes.push((change, heap::address(tuple.t_self)));
            }
            pg_sys::UnlockReleaseBuffer(buffer);
        }
        changes
    }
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
    is_before(version.t_xmin, horizon) && version.t_xmax == pg_sys::InvalidTransactionId
}

fn is_before(one: pg_sys::TransactionId, other: pg_sys::TransactionId) -> bool {
    other.into_inner().wrapping_sub(one.into_inner()) as i32 > 0
}
