//! Checking that the schema is still as a synopsis needs it.
//!
//! Event triggers remember a change even after it is undone, but they do not
//! always fire. This check needs no history, and also covers a partial restore.

use pgrx::pg_sys::Oid;

use crate::pg::extension::Extension;
use crate::pg::heap;
use crate::pg::index::KeyIndex;
use crate::pg::relation::{self, Kind, Lock, Open};
use crate::pg::{partition, replication, role};
use crate::synopsis::catalog::Entry;
use crate::synopsis::definition::Definition;
use crate::synopsis::design::Follows;
use crate::synopsis::maintain::triggers;
use crate::synopsis::staleness::Flaw;

/// `members` are the table and its partitions or children. It locks none of them, so that a query on the synopsis waits for none.
pub fn inspect(extension: &Extension, entry: &Entry, members: &[Oid]) -> Result<(), Flaw> {
    let (design, parts) = (&entry.design, entry.parts);
    // Whether a partition that is being detached is listed depends on the snapshot.
    let is_leaving =
        |&member: &Oid| member != entry.relation && partition::is_being_detached(member);
    require(
        entry.has_members(members) && !members.iter().any(is_leaving),
        Flaw::Partitions,
    )?;
    let dropped_columns = |entry: &Entry| entry.design.layout.dropped_columns;
    let latest = Entry::of_table(extension, entry.relation, None);
    require(
        latest.as_ref().map(dropped_columns) == Some(dropped_columns(entry)),
        Flaw::Columns,
    )?;
    require(
        triggers::are_enough(extension, entry.id, members),
        Flaw::Triggers,
    )?;

    let open = |relation| Open::new(relation, Lock::AccessShare).ok_or(Flaw::Parts);
    let (table, definition) = (
        open(entry.relation)?,
        Definition::read(entry).ok_or(Flaw::Parts)?,
    );
    let (stored, sample) = (open(parts.stored)?, open(parts.sample)?);
    let partitions = relation::unlocked_members(parts.stored);
    let attached = [parts.sample, parts.live_outliers]
        .iter()
        .all(|p| partitions.contains(p));
    require(
        attached && definition.fits(&table.columns(), &stored),
        Flaw::Parts,
    )?;
    // REASSIGN OWNED fires no event trigger.
    let is_owner = |name: &String| role::find(name) == relation::owner(entry.relation);
    require(
        design.shard_reader.as_ref().is_none_or(is_owner),
        Flaw::Owner,
    )?;
    require(is_logged_alike(entry), Flaw::Persistence)?;
    let may_be_empty = design.sample_rows == 0 || !is_readable(parts.sample);
    require(may_be_empty || heap::pages(&sample) > 0, Flaw::Parts)?;
    require(has_key(entry, &table, &definition), Flaw::Key)
}

/// Whether `table` still has the unique index by which updates and deletes are followed, if they are.
pub fn has_key(entry: &Entry, table: &Open, definition: &Definition) -> bool {
    let key = entry.design.layout.key.iter();
    let key: Vec<i16> = key.map(|&at| definition.columns[at]).collect();
    entry.design.follows != Follows::AllWrites || KeyIndex::find_unique(table, &key).is_some()
}

/// Whether a crash would empty both the table and its stored rows, or neither.
pub fn is_logged_alike(entry: &Entry) -> bool {
    let tables = entry
        .members
        .iter()
        .chain([&entry.parts.sample, &entry.parts.live_outliers]);
    let mut leaves = tables
        .copied()
        .filter(|&table| Kind::of(table) == Kind::Table);
    let first = leaves.next().map(relation::is_unlogged);
    leaves.all(|leaf| Some(relation::is_unlogged(leaf)) == first)
}

/// A standby has no copy of an unlogged table.
pub fn is_readable(table: Oid) -> bool {
    !(relation::is_unlogged(table) && replication::is_standby())
}

fn require(condition: bool, flaw: Flaw) -> Result<(), Flaw> {
    condition.then_some(()).ok_or(flaw)
}
