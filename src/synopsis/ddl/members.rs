//! Following changes to a table's partitions, children and triggers.

use pgrx::pg_sys::Oid;

use super::departures;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{self, Kind, Lock, Open};
use crate::pg::catalog::replication;
use crate::pg::storage::snapshot::Snapshot;
use crate::pg::storage::{heap, lock};
use crate::synopsis::catalog::Entry;
use crate::synopsis::definition::Definition;
use crate::synopsis::health::{self, structure};
use crate::synopsis::maintain::{self, partitions};
use crate::synopsis::metadata::Follows;
use crate::synopsis::source::citus;
use crate::synopsis::staleness::{Changes, Invalidation};
use crate::synopsis::{chunks, source, store, triggers};

/// Follows partitions that have come or gone, and records any change to the members or the triggers that it cannot follow.
/// Returns the entry as it is afterwards.
pub fn reconcile(extension: &Extension, mut entry: Entry) -> Option<Entry> {
    let members = relation::unlocked_members(entry.relation);
    let kind = source::kind_of(entry.relation, &members);
    if kind.refuses_triggers() {
        triggers::remove(extension, entry.id, &members);
    }
    if !structure::is_stored_alike(&entry, kind) {
        stop_following(&entry, Invalidation::Storage);
        return Some(entry);
    }
    if kind.why_unsupported().is_some() {
        return Some(entry);
    }
    if kind.has_chunks() {
        chunks::check_at_commit(entry.id);
        entry.members.retain(|&member| relation::exists(member));
    } else if !entry.has_members(&members) {
        // Commands on different branches of the tree take turns at the catalog's row.
        lock::take(entry.relation, Lock::ShareUpdateExclusive);
        entry = Entry::of_table(extension, entry.relation, None)?;
        Snapshot::latest().apply(|| update_members(extension, &mut entry));
    }
    if !entry.metadata.counts_statements
        && !triggers::are_intact(extension, entry.id, &entry.members)
    {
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
    let is_followed = !health::is_subscribed(entry);
    if !(left.is_empty() || is_followed && forget(entry, &left)) {
        stop_following(entry, Invalidation::Partitions);
    }
    triggers::remove(extension, entry.id, &left);
    entry.members = without(&entry.members, &left);

    let has_rows = |&table: &Oid| {
        let open = Open::new(table, Lock::ShareRowExclusive);
        open.is_none_or(|open| heap::pages(&open) > 0) || citus::is_citus_table(table)
    };
    let filled = Vec::from_iter(joined.iter().copied().filter(has_rows));
    // A key is unique across partitions, but not across other children.
    let keeps_key = entry.metadata.follows != Follows::AllWrites
        || Kind::of(entry.relation) == Kind::Partitioned;
    let can_draw = is_followed && entry.metadata.follows != Follows::Nothing;
    if !joined.is_empty() {
        // A dump goes on to create the triggers itself.
        if !keeps_key
            || replication::runs_a_dump()
            || joined.iter().copied().any(source::is_remote)
            || !filled.is_empty() && !can_draw
        {
            entry.note(Changes::invalidation(Invalidation::Partitions));
            return entry.update(extension);
        }
        triggers::install(extension, entry, &joined);
        entry.members = members;
    }
    entry.update(extension);
    for &table in &filled {
        match partitions::admit(entry, table) {
            Ok(rows) => entry.metadata.moved_rows += rows as i64,
            Err(cause) => entry.note(Changes::invalidation(cause)),
        }
    }
    if !filled.is_empty() {
        entry.update(extension);
    }
}

/// Deletes the stored rows of the members that have `left`. False if it is not known which those are.
fn forget(entry: &mut Entry, left: &[Oid]) -> bool {
    let mut departures = departures::take(entry, left);
    let is_explained = left.iter().all(|table| {
        departures
            .iter()
            .any(|departure| departure.members.contains(table))
    });
    // The constraint of a partition whose parent has gone too may name that parent.
    let below = Vec::from_iter(
        departures
            .iter()
            .flat_map(|departure| departure.members[1..].to_vec()),
    );
    departures.retain(|departure| !below.contains(&departure.members[0]));
    maintain::before_clearing(entry);
    is_explained
        && departures.iter().all(|departure| {
            let rows = partitions::forget(entry, &departure.constraint);
            rows.inspect(|&rows| entry.metadata.moved_rows -= rows as i64)
                .is_some()
        })
}
