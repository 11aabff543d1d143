//! Checking that the schema is still as a synopsis needs it.
//!
//! Event triggers remember a change even after it is undone, but they do not
//! always fire. This check needs no history, and also covers a partial restore.

use pgrx::pg_sys::Oid;

use crate::pg::backend::role;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{self, Kind, Lock, Open};
use crate::pg::storage::index::KeyIndex;
use crate::pg::storage::partition;
use crate::synopsis::catalog::Entry;
use crate::synopsis::definition::Definition;
use crate::synopsis::metadata::Follows;
use crate::synopsis::source::{self, kind::TableKind};
use crate::synopsis::staleness::Invalidation;
use crate::synopsis::triggers;

/// `members` are the table and its partitions or children. They are not locked, so that an estimate never waits
/// for one.
pub fn inspect(extension: &Extension, entry: &Entry, members: &[Oid]) -> Result<(), Invalidation> {
    let (metadata, parts) = (&entry.metadata, entry.parts);
    require(
        is_stored_alike(entry, source::kind_of(entry.relation, members)),
        Invalidation::Storage,
    )?;
    // Whether a partition that is being detached is listed depends on the snapshot.
    let is_leaving =
        |&member: &Oid| member != entry.relation && partition::is_being_detached(member);
    require(
        entry.has_members(members) && !members.iter().any(is_leaving),
        Invalidation::Partitions,
    )?;
    let dropped_columns = |entry: &Entry| entry.metadata.layout.dropped_columns;
    let latest = Entry::of_table(extension, entry.relation, None);
    require(
        latest.as_ref().map(dropped_columns) == Some(dropped_columns(entry)),
        Invalidation::Columns,
    )?;
    require(
        metadata.counts_statements || triggers::are_enough(extension, entry.id, members),
        Invalidation::Triggers,
    )?;

    let open = |relation| Open::new(relation, Lock::AccessShare).ok_or(Invalidation::Parts);
    let (table, definition) = (
        open(entry.relation)?,
        Definition::read(entry).ok_or(Invalidation::Parts)?,
    );
    let is_intact = parts.are_attached(metadata.sample_rows)
        && definition.fits(&table.columns(), &open(parts.stored)?);
    require(is_intact, Invalidation::Parts)?;
    // REASSIGN OWNED fires no event trigger.
    let is_owner = |name: &String| role::find(name) == relation::owner(entry.relation);
    require(
        metadata.shard_reader.as_ref().is_none_or(is_owner),
        Invalidation::Owner,
    )?;
    require(is_logged_alike(entry), Invalidation::Persistence)?;
    require(has_key(entry, &table, &definition), Invalidation::Key)
}

/// Whether `table` still has the unique index by which updates and deletes are followed, if they are.
pub fn has_key(entry: &Entry, table: &Open, definition: &Definition) -> bool {
    let key = entry.metadata.layout.key.iter();
    let key: Vec<i16> = key.map(|&at| definition.columns[at]).collect();
    entry.metadata.follows != Follows::AllWrites || KeyIndex::find_unique(table, &key).is_some()
}

/// Whether the table is of the kind that the build found, as far as that decides how writes are seen.
pub fn is_stored_alike(entry: &Entry, kind: &dyn TableKind) -> bool {
    (
        entry.metadata.counts_statements,
        entry.metadata.is_distributed,
    ) == (kind.refuses_triggers(), kind.is_distributed())
}

/// Whether a crash would empty both the table and its stored rows, or neither.
pub fn is_logged_alike(entry: &Entry) -> bool {
    let mut leaves = entry
        .tables()
        .into_iter()
        .filter(|&table| Kind::of(table) == Kind::Table);
    let first = leaves.next().map(relation::is_unlogged);
    leaves.all(|leaf| Some(relation::is_unlogged(leaf)) == first)
}

fn require(condition: bool, cause: Invalidation) -> Result<(), Invalidation> {
    condition.then_some(()).ok_or(cause)
}
