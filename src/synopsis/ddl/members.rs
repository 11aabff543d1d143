//! Following changes to a table's partitions, children and triggers.

use pgrx::pg_sys::Oid;

use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{self, Kind, Lock, Open};
use crate::pg::storage::snapshot::Snapshot;
use crate::pg::storage::{heap, lock};
use crate::synopsis::catalog::Entry;
use crate::synopsis::definition::Definition;
use crate::synopsis::health::{self, structure};
use crate::synopsis::metadata::Follows;
use crate::synopsis::staleness::{Changes, Invalidation};
use crate::synopsis::{source, store, triggers};

/// Takes in new empty partitions, and records any other change to the members or the triggers.
/// Returns the entry as it is afterwards.
pub fn reconcile(extension: &Extension, mut entry: Entry) -> Option<Entry> {
    let members = relation::unlocked_members(entry.relation);
    let kind = source::kind_of(entry.relation, &members);
    if kind.refuses_triggers() {
        triggers::remove(extension, entry.id, &members);
        stop_following(&entry, Invalidation::Triggers);
    }
    if kind.why_unsupported().is_some() {
        return Some(entry);
    }
    if !entry.has_members(&members) {
        // Commands on different branches of the tree take turns at the catalog's row.
        lock::take(entry.relation, Lock::ShareUpdateExclusive);
        entry = Entry::of_table(extension, entry.relation, None)?;
        Snapshot::latest().apply(|| update_members(extension, &mut entry));
    }
    if !triggers::are_intact(extension, entry.id, &entry.members) {
        stop_following(&entry, Invalidation::Triggers);
    }
    if let Some(table) = Open::new(entry.relation, Lock::AccessShare)
        && Definition::read(&entry)
            .is_some_and(|definition| !structure::has_key(&entry, &table, &definition))
    {
        stop_following(&entry, Invalidation::Key);
    }
    if !structure::is_logged_alike(&entry) {
        entry.note(Changes::invalidation(Invalidation::Persistence));
    }
    Some(entry)
}

/// Records a change after which deleted rows would stay in a maintained synopsis, and empties that synopsis.
/// Only a refresh brings it back in any case.
pub fn stop_following(entry: &Entry, cause: Invalidation) {
    entry.note(Changes::invalidation(cause));
    if entry.metadata.follows != Follows::Nothing && !health::is_subscribed(entry) {
        store::clear(&entry.parts);
    }
}

fn update_members(extension: &Extension, entry: &mut Entry) {
    let members = relation::unlocked_members(entry.relation);
    let without = |these: &[Oid], those: &[Oid]| -> Vec<Oid> {
        these
            .iter()
            .copied()
            .filter(|table| !those.contains(table))
            .collect()
    };
    let (joined, left) = (
        without(&members, &entry.members),
        without(&entry.members, &members),
    );
    let is_empty = |&table: &Oid| {
        let open = Open::new(table, Lock::ShareRowExclusive);
        !source::is_remote(table) && open.is_some_and(|open| heap::pages(&open) == 0)
    };
    // A key is unique across partitions, but not across other children.
    let keeps_key = entry.metadata.follows != Follows::AllWrites
        || Kind::of(entry.relation) == Kind::Partitioned;
    let is_harmless = left.is_empty() && keeps_key && joined.iter().all(is_empty);
    if !left.is_empty() {
        stop_following(entry, Invalidation::Partitions);
    } else if !is_harmless {
        entry.note(Changes::invalidation(Invalidation::Partitions));
    }
    triggers::remove(extension, entry.id, &left);
    entry.members = match is_harmless {
        true => {
            triggers::install(extension, entry, &joined);
            members
        }
        false => without(&entry.members, &left),
    };
    entry.update(extension);
}
