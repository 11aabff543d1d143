//! Snapshots that stay fixed while we need them.

use pgrx::pg_sys;

/// A registered MVCC snapshot.
pub struct Snapshot(pg_sys::Snapshot);

impl Snapshot {
    /// The snapshot of the running statement, or else of the transaction.
    pub fn active() -> Self {
        // SAFETY: we are in a transaction, and registering copies the snapshot if need be.
        unsafe {
            Self(pg_sys::RegisterSnapshot(if pg_sys::ActiveSnapshotSet() {
                pg_sys::GetActiveSnapshot()
            } else {
                pg_sys::GetTransactionSnapshot()
            }))
        }
    }

    /// Everything committed by now, whatever the isolation level. Not for parallel mode.
    pub fn latest() -> Self {
        // SAFETY: we are in a transaction, and registering copies the snapshot.
        Self(unsafe { pg_sys::RegisterSnapshot(pg_sys::GetLatestSnapshot()) })
    }

    /// As [`Self::latest`] for reading `table`, as the server reads its catalogs. It is allowed in parallel mode.
    pub fn of_catalog(table: pg_sys::Oid) -> Self {
        // SAFETY: we are in a transaction, and registering copies the snapshot.
        Self(unsafe { pg_sys::RegisterSnapshot(pg_sys::GetCatalogSnapshot(table)) })
    }

    /// # Safety
    /// `snapshot` is a live MVCC snapshot.
    pub(in crate::pg) unsafe fn register(snapshot: pg_sys::Snapshot) -> Self {
        // SAFETY: the caller's promise.
        Self(unsafe { pg_sys::RegisterSnapshot(snapshot) })
    }

    /// The one snapshot of a REPEATABLE READ or SERIALIZABLE transaction. `None` in any other.
    pub fn of_transaction() -> Option<Self> {
        // SAFETY: we are in a transaction, and registering copies the snapshot if need be.
        unsafe {
            let is_fixed = pg_sys::XactIsoLevel >= pg_sys::XACT_REPEATABLE_READ as i32;
            is_fixed.then(|| Self(pg_sys::RegisterSnapshot(pg_sys::GetTransactionSnapshot())))
        }
    }

    /// `SnapshotSelf`: sees what is committed, or written by this transaction, when each row is read. It
    /// takes no predicate locks, but can miss a row that is being replaced. Not for [`Self::apply`].
    pub fn snapshot_self() -> Self {
        Self(&raw mut pg_sys::SnapshotSelfData)
    }

    /// Runs `work` with this as the snapshot of [`crate::pg::execution::spi`], and as [`Self::active`].
    pub fn apply<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: the snapshot is registered. After an error, the abort pops it.
        unsafe { pg_sys::PushActiveSnapshot(self.0) };
        let result = work();
        // SAFETY: pushed above.
        unsafe { pg_sys::PopActiveSnapshot() };
        result
    }

    pub fn as_ptr(&self) -> pg_sys::Snapshot {
        self.0
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        if !std::thread::panicking() && self.0 != &raw mut pg_sys::SnapshotSelfData {
            // SAFETY: registered at creation. After an error, the abort releases it.
            unsafe { pg_sys::UnregisterSnapshot(self.0) };
        }
    }
}
