//! Following a TRUNCATE of a table or of one of its partitions.

use std::cell::Cell;

use pgrx::pg_sys::Oid;

use super::state::{Action, MaintenanceState, Mapping, Synopsis};
use crate::pg::backend::role;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{self, Kind, Lock, Open, Table};
use crate::pg::data::value::Value;
use crate::pg::error::report;
use crate::pg::storage::partition::{self, Constraint};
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
    let Action::Follow(mapping) = action else {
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
        true => forget_partition(&state.synopsis, &leaf, mapping),
        false => Err(Invalidation::Truncated),
    }
}

fn empty(synopsis: &Synopsis) -> Result<(), Invalidation> {
    let entry = &synopsis.entry;
    synopsis.stored_rows().delete_where(|_| true)?;
    let logged = Extension::readable()
        .map(|extension| Log::of(&extension, entry.id).take(&Snapshot::snapshot_self()))
        .unwrap_or_default();
    let changes = logged.plus(pending::read(entry.id));
    pending::replace(entry.id, entry.parts.stored, changes.without_rows());
    transaction::next_command();
    EMPTIED.set(Some((entry.id, transaction::command())));
    Ok(())
}

/// Deletes the stored rows that meet the partition's constraint. That fails if
/// the synopsis does not store a column of it.
fn forget_partition(
    synopsis: &Synopsis,
    partition: &Open,
    mapping: &Mapping,
) -> Result<(), Invalidation> {
    let sample = Table::find(synopsis.entry.parts.partitions()[0], Lock::RowExclusive)
        .ok_or(Invalidation::Parts)?;
    // The partition key of another role's parent must not be evaluated as our owner. Waiting for a parent's
    // lock could deadlock.
    let is_readable = |parent| {
        relation::owner(parent) == Some(sample.owner) && lock::try_take(parent, Lock::AccessShare)
    };
    if !partition::ancestors(partition).into_iter().all(is_readable) {
        return Err(Invalidation::Truncated);
    }
    let forget = || {
        let constraint = Constraint::of(partition);
        let stored_as = |number: &i16| {
            let position = mapping.columns.iter().position(|column| column == number);
            Ok(mapping.rules.stored[position.ok_or(Invalidation::Truncated)?])
        };
        let numbers: Vec<i16> = constraint
            .columns()
            .iter()
            .map(stored_as)
            .collect::<Result<_, _>>()?;
        synopsis
            .stored_rows()
            .delete_where(|row| constraint.admits(|at| Value::in_row(row, numbers[at])))
    };
    report::attempt(|| role::run_as_owner(&sample, forget)).unwrap_or(Err(Invalidation::Truncated))
}
