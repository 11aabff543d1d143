//! Following changes to a table's partitions, children and triggers.

use pgrx::pg_sys::Oid;

use crate::pg::extension::Extension;
use crate::pg::relation::{self, Kind, Lock, Open};
use crate::pg::snapshot::Snapshot;
use crate::pg::{heap, lock};
use crate::synopsis::catalog::Entry;
use crate::synopsis::definition::Definition;
use crate::synopsis::design::Follows;
use crate::synopsis::health::{self, structure};
use crate::synopsis::maintain::triggers;
use crate::synopsis::source::unsupported::Unsupported;
use crate::synopsis::staleness::{Flaw, Tally};
use crate::synopsis::store;

/// Takes in new empty partitions, and records any other change to the members or the triggers.
/// Returns the entry as it is afterwards.
pub fn reconcile(extension: &Extension, mut entry: Entry) -> Option<Entry> {
    let members = relation::unlocked_members(entry.relation);
    match Unsupported::of(entry.relation, &members) {
        Some(Unsupported::AccessMethod) => {
            // Such a table may refuse every write for as long as it has a row trigger.
            triggers::remove(extension, entry.id, &members);
            stop_following(&entry, Flaw::Triggers);
            return Some(entry);
        }
        Some(_) => return Some(entry),
        None => {}
    }
    if !entry.has_members(&members) {
        // Commands on different branches of the tree take turns at the catalog's row.
        lock::take(entry.relation, Lock::ShareUpdateExclusive);
        entry = Entry::of_table(extension, entry.relation, None)?;
        Snapshot::latest().apply(|| update_members(extension, &mut entry));
    }
    if !triggers::are_intact(extension, entry.id, &entry.members) {
        stop_following(&entry, Flaw::Triggers);
    }
    if let Some(table) = Open::new(entry.relation, Lock::AccessShare)
        && Definition::read(&entry)
            .is_some_and(|definition| !structure::has_key(&entry, &table, &definition))
    {
        stop_following(&entry, Flaw::Key);
    }
    if !structure::is_logged_alike(&entry) {
        entry.note(Tally::flaw(Flaw::Persistence));
    }
    Some(entry)
}

/// Records a change after which deleted rows would stay in a maintained synopsis, and empties that synopsis.
/// Only a refresh brings it back in any case.
pub fn stop_following(entry: &Entry, flaw: Flaw) {
    entry.note(Tally::flaw(flaw));
    if entry.design.follows != Follows::Nothing && !health::is_subscribed(entry) {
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
        Kind::of(table) != Kind::Foreign && open.is_some_and(|open| heap::pages(&open) == 0)
    };
    // A key is unique across partitions, but not across other children.
    let keeps_key =
        entry.design.follows != Follows::AllWrites || Kind::of(entry.relation) == Kind::Partitioned;
    let is_harmless = left.is_empty() && keeps_key && joined.iter().all(is_empty);
    if !left.is_empty() {
        stop_following(entry, Flaw::Partitions);
    } else if !is_harmless {
        entry.note(Tally::flaw(Flaw::Partitions));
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
