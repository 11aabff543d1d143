//! Following a TRUNCATE of a table or of one of its partitions.

use std::cell::Cell;

use pgrx::pg_sys::Oid;

use super::partitions;
use super::state::{Action, MaintenanceState, Synopsis};
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{self, Kind, Lock, Open};
use crate::pg::storage::snapshot::Snapshot;
use crate::pg::storage::{heap, lock, transaction};
use crate::synopsis::health;
use crate::synopsis::metadata::Follows;
use crate::synopsis::staleness::log::Log;
use crate::synopsis::staleness::{Changes, Invalidation, pending};
use crate::synopsis::store::{self, rows};

thread_local! {
    /// The id of the synopsis that was last emptied, and the command in which that happened. The triggers of
    /// its other partitions then have nothing to do.
    static EMPTIED: Cell<Option<(i32, (u32, u32))>> = const { Cell::new(None) };
}

pub fn follow(state: &MaintenanceState, action: &Action) -> Result<(), Invalidation> {
    let entry = &state.synopsis.entry;
    let outcome = remove_rows(state, action);
    // Only a refresh brings the synopsis back now, and the truncated rows must not stay readable until then.
    let holds_truncated_rows =
        entry.metadata.follows != Follows::Nothing && entry.members.contains(&state.table);
    if outcome.is_err() && holds_truncated_rows && !health::is_subscribed(entry) {
        store::clear(&entry.parts);
    } else {
        rows::after_truncate(&entry.parts, state.table);
    }
    outcome
}

fn remove_rows(state: &MaintenanceState, action: &Action) -> Result<(), Invalidation> {
    let entry = &state.synopsis.entry;
    if state.synopsis.has_chunks && state.table == entry.relation {
        // A hypertable is truncated by dropping its chunks. Its own rows go only as they are moved to new chunks.
        let is_known = |member: &Oid| entry.members.contains(member);
        return relation::unlocked_members(entry.relation)
            .iter()
            .all(is_known)
            .then_some(())
            .ok_or(Invalidation::Storage);
    }
    let Action::Follow(_) = action else {
        let known = pending::read(entry.id).rows as u64;
        state.note(Changes::rows(
            entry.metadata.table_rows.saturating_sub(known),
        ));
        return Err(Invalidation::Truncated);
    };
    if EMPTIED.get() == Some((entry.id, transaction::command())) {
        return Ok(());
    }
    pending::mark_written(entry.id);
    super::before_clearing(entry);
    if entry.metadata.follows != Follows::AllWrites {
        entry.note(Changes::shrinkage());
    }
    // Partitioned members must be locked too, or a partition could be attached to one meanwhile.
    let is_emptied =
        |&member: &Oid| lock::open_if_exclusive(member).is_some_and(|open| heap::pages(&open) == 0);
    if entry.members.iter().all(is_emptied) {
        return empty(&state.synopsis);
    }
    // A user's trigger may have fired first and put new rows in.
    let leaf = Open::new(state.table, Lock::AccessShare).filter(|open| heap::pages(open) == 0);
    let leaf = leaf.ok_or(Invalidation::Truncated)?;
    match leaf.class().relispartition {
        _ if Kind::of(state.table) == Kind::Partitioned => Ok(()),
        true => partitions::constraint(entry, state.table)
            .and_then(|constraint| partitions::forget(entry, &constraint))
            .map(drop)
            .ok_or(Invalidation::Truncated),
        false => Err(Invalidation::Truncated),
    }
}

fn empty(synopsis: &Synopsis) -> Result<(), Invalidation> {
    let entry = &synopsis.entry;
    synopsis.stored_rows().delete_all()?;
    let logged = Extension::readable()
        .map(|extension| Log::of(&extension, entry.id).take(&Snapshot::snapshot_self()))
        .unwrap_or_default();
    let changes = logged.plus(pending::read(entry.id));
    pending::replace(entry.id, entry.parts.stored, changes.without_rows());
    transaction::next_command();
    EMPTIED.set(Some((entry.id, transaction::command())));
    Ok(())
}
