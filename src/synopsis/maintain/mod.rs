//! Keeping a synopsis in step with the writes to its table.
//!
//! A write fires a trigger (`writes`), unless `prefilter` finds that it touches no stored row.
//! `classifier` decides what the write means for the sample, from what `state` has loaded for the table.

mod classifier;
pub mod partitions;
pub mod prefilter;
pub mod replay;
mod state;
mod truncate;
pub mod writes;

use pgrx::pg_sys::Oid;

use super::catalog::Entry;
use super::staleness::log::Log;
use super::staleness::{Changes, Invalidation, pending};
use super::triggers;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{self, Lock, Open};
use crate::pg::catalog::replication;
use crate::pg::storage::snapshot::Snapshot;
use crate::pg::storage::{churn::Churn, lock};

/// Removes the triggers and the records of a synopsis that is being dropped.
pub fn uninstall(extension: &Extension, entry: &Entry) {
    let mut tables = relation::unlocked_members(entry.relation);
    tables.extend(
        entry
            .members
            .iter()
            .filter(|m| !tables.contains(m))
            .collect::<Vec<_>>(),
    );
    lock::take_together(&tables, Lock::AccessExclusive);
    triggers::remove(extension, entry.id, &tables);
    erase_records(extension, entry);
}

/// Forgets all that was counted or derived for a synopsis, whose id may be used again.
pub fn erase_records(extension: &Extension, entry: &Entry) {
    Log::of(extension, entry.id).take(&Snapshot::snapshot_self());
    entry.blobs(extension).remove_all_builds();
    pending::replace(entry.id, entry.parts.stored, Changes::default());
}

/// Whether this session restores a dump that holds the synopsis. The stored rows then come from the dump, even
/// if our triggers already exist when the table's rows are loaded.
#[inline]
pub fn is_being_restored(entry: &Entry) -> bool {
    entry.metadata.restoring.is_some() && replication::runs_a_dump()
}

/// Call this before deleting all stored rows. If another transaction has deleted some since our snapshot was
/// taken, we cannot delete those, and would go on seeing them.
pub fn before_clearing(entry: &Entry) {
    let parts = entry.parts.partitions();
    let is_behind =
        |ours| changes_between(&parts, &ours, &Snapshot::latest()) != Changes::default();
    if Snapshot::of_transaction().is_some_and(is_behind) {
        pending::mark_sees_deleted_rows(entry.id);
    }
}

/// The writes to `members` that `later` sees and `earlier` does not.
pub fn changes_between(members: &[Oid], earlier: &Snapshot, later: &Snapshot) -> Changes {
    let tables = members
        .iter()
        .filter_map(|&member| Open::new(member, Lock::AccessShare));
    let changed = tables.map(|table| Churn::find(&table, earlier, later).map(|churn| churn.rows()));
    let changes = changed.map(|rows| {
        rows.map_or(
            Changes::invalidation(Invalidation::MissedWrite),
            Changes::rows,
        )
    });
    changes.fold(Changes::default(), Changes::plus)
}
