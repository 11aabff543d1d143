//! Following a TRUNCATE of a table or of one of its partitions.

use std::cell::Cell;

use pgrx::pg_sys::Oid;

use super::follower::{Follower, Mapping, Mode};
use super::judge::open;
use crate::pg::extension::Extension;
use crate::pg::partition::{self, Constraint};
use crate::pg::relation::{self, Kind, Lock, Open, Table};
use crate::pg::row::Row;
use crate::pg::snapshot::Snapshot;
use crate::pg::value::Value;
use crate::pg::{heap, lock, report, role, transaction};
use crate::synopsis::catalog::Entry;
use crate::synopsis::design::Follows;
use crate::synopsis::health;
use crate::synopsis::staleness::log::Log;
use crate::synopsis::staleness::{Flaw, Tally, pending};
use crate::synopsis::store::{self, outlier_view};

thread_local! {
    /// The synopsis that was last emptied, and the command after that. It spares
    /// the triggers of its other partitions from doing the same.
    static EMPTIED: Cell<Option<(i32, (u32, u32))>> = const { Cell::new(None) };
}

pub fn follow(follower: &Follower, mode: &Mode) -> Result<(), Flaw> {
    let entry = &follower.synopsis.entry;
    let outcome = remove_rows(follower, mode);
    // Only a refresh brings the synopsis back now, and the truncated rows must not stay readable until then.
    let holds_truncated_rows =
        entry.design.follows != Follows::Nothing && entry.members.contains(&follower.table);
    if outcome.is_err() && holds_truncated_rows && !health::is_subscribed(entry) {
        store::clear(&entry.parts);
    } else if follower.table == entry.parts.live_outliers {
        outlier_view::fill(&entry.parts);
    }
    outcome
}

fn remove_rows(follower: &Follower, mode: &Mode) -> Result<(), Flaw> {
    let entry = &follower.synopsis.entry;
    let Mode::Follow(mapping) = mode else {
        let known = pending::read(entry.id).rows as u64;
        follower.note(Tally::rows(entry.design.table_rows.saturating_sub(known)));
        return Err(Flaw::Truncated);
    };
    if EMPTIED.get() == Some((entry.id, transaction::command())) {
        return Ok(());
    }
    pending::mark_written(entry.id);
    super::before_clearing(entry);
    if entry.design.follows != Follows::AllWrites {
        entry.note(Tally::shrinkage());
    }
    // That takes in the partitioned tables, to which a partition could otherwise be attached meanwhile.
    let is_emptied =
        |&member: &Oid| lock::open_if_exclusive(member).is_some_and(|open| heap::pages(&open) == 0);
    if entry.members.iter().all(is_emptied) {
        return empty(entry);
    }
    // A user's trigger may have fired first and put new rows in.
    let leaf = Open::new(follower.table, Lock::AccessShare).filter(|open| heap::pages(open) == 0);
    let leaf = leaf.ok_or(Flaw::Truncated)?;
    match leaf.class().relispartition {
        _ if Kind::of(follower.table) == Kind::Partitioned => Ok(()),
        true => forget_partition(entry, &leaf, mapping),
        false => Err(Flaw::Truncated),
    }
}

fn empty(entry: &Entry) -> Result<(), Flaw> {
    delete_where(entry, |_| true)?;
    let logged = Extension::readable()
        .map(|extension| Log::of(&extension, entry.id).take(&Snapshot::moving()))
        .unwrap_or_default();
    let tally = logged.plus(pending::read(entry.id));
    pending::replace(entry.id, entry.parts.stored, tally.without_rows());
    transaction::next_command();
    EMPTIED.set(Some((entry.id, transaction::command())));
    Ok(())
}

/// Deletes the stored rows that meet the partition's constraint. That fails if
/// the synopsis does not store a column of it.
fn forget_partition(entry: &Entry, partition: &Open, mapping: &Mapping) -> Result<(), Flaw> {
    let sample = Table::find(entry.parts.sample, Lock::RowExclusive).ok_or(Flaw::Parts)?;
    // Another role's key must not run as the owner. And whoever has locked a parent may be waiting for us.
    let is_readable = |parent| {
        relation::owner(parent) == Some(sample.owner) && lock::try_take(parent, Lock::AccessShare)
    };
    if !partition::ancestors(partition).into_iter().all(is_readable) {
        return Err(Flaw::Truncated);
    }
    let forget = || {
        let constraint = Constraint::of(partition);
        let stored_as = |number: &i16| {
            let position = mapping.columns.iter().position(|column| column == number);
            Ok(mapping.rules.stored[position.ok_or(Flaw::Truncated)?])
        };
        let numbers: Vec<i16> = constraint
            .columns()
            .iter()
            .map(stored_as)
            .collect::<Result<_, _>>()?;
        delete_where(entry, |row| {
            constraint.admits(|at| Value::in_row(row, numbers[at]))
        })
    };
    report::attempt(|| role::run_as_owner(&sample, forget)).unwrap_or(Err(Flaw::Truncated))
}

/// No SQL does this, since its predicate locks would make serializable transactions fail one another.
fn delete_where(entry: &Entry, is_doomed: impl Fn(&Row) -> bool) -> Result<(), Flaw> {
    for part in [entry.parts.sample, entry.parts.live_outliers] {
        if !heap::delete_where(&open(part)?, &is_doomed) {
            return Err(Flaw::Truncated);
        }
    }
    outlier_view::fill(&entry.parts);
    Ok(())
}
