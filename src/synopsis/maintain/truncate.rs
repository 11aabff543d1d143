//! Following a TRUNCATE of a table or of one of its partitions.

use std::cell::Cell;

use pgrx::pg_sys::Oid;

use super::follower::{Follower, Mapping, Mode};
use crate::pg::extension::Extension;
use crate::pg::relation::{Kind, Lock, Open, Table};
use crate::pg::snapshot::Snapshot;
use crate::pg::spi::{self, Arg};
use crate::pg::{heap, lock, report, role, text, transaction};
use crate::synopsis::catalog::Entry;
use crate::synopsis::staleness::log::Log;
use crate::synopsis::staleness::{Flaw, Tally, pending};

thread_local! {
    /// The synopsis that was last emptied, and the command after that. It spares
    /// the triggers of its other partitions from doing the same.
    static EMPTIED: Cell<Option<(i32, (u32, u32))>> = const { Cell::new(None) };
}

pub fn follow(follower: &Follower, mode: &Mode) -> Result<(), Flaw> {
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
    let stored = Table::find(entry.parts.stored, Lock::RowExclusive).ok_or(Flaw::Parts)?;
    let is_emptied = |&member: &Oid| {
        Kind::of(member) == Kind::Partitioned
            || lock::open_if_exclusive(member).is_some_and(|open| heap::pages(&open) == 0)
    };
    if entry.members.iter().all(is_emptied) {
        return empty(entry, &stored);
    }
    // A user's trigger may have fired first and put new rows in.
    let leaf = Open::new(follower.table, Lock::AccessShare).filter(|open| heap::pages(open) == 0);
    match leaf.ok_or(Flaw::Truncated)?.class().relispartition {
        _ if Kind::of(follower.table) == Kind::Partitioned => Ok(()),
        true => forget_partition(follower.table, mapping, &stored),
        false => Err(Flaw::Truncated),
    }
}

fn empty(entry: &Entry, stored: &Table) -> Result<(), Flaw> {
    run(stored, || format!("DELETE FROM {}", stored.sql()))?;
    let logged = Log::of(&Extension::require(), entry.id).take(&Snapshot::moving());
    let tally = logged.plus(pending::read(entry.id));
    pending::replace(entry.id, entry.parts.stored, tally.without_rows());
    transaction::next_command();
    EMPTIED.set(Some((entry.id, transaction::command())));
    Ok(())
}

/// Deletes the stored rows that meet the partition's constraint. That fails if
/// the synopsis does not store a column of it.
fn forget_partition(partition: Oid, mapping: &Mapping, stored: &Table) -> Result<(), Flaw> {
    run(stored, || {
        let describe = "SELECT coalesce(pg_get_partition_constraintdef($1), 'true')";
        let constraint = spi::query(describe, &[Arg::of(partition)], |row| row.text(0));
        let names = mapping
            .rules
            .column_names()
            .iter()
            .map(|name| text::quote_name(name));
        // Our own columns take names of system columns, which no user's column can have.
        format!(
            "WITH gone AS (SELECT tableoid, ctid FROM (SELECT tableoid, ctid, * FROM {table}) \
               AS stored (tableoid, ctid, xmin, xmax, {names}) WHERE {constraint}) \
             DELETE FROM {table} WHERE (tableoid, ctid) IN (TABLE gone)",
            table = stored.sql(),
            names = names.collect::<Vec<_>>().join(", "),
            constraint = constraint.into_iter().flatten().collect::<String>(),
        )
    })
}

fn run(stored: &Table, sql: impl FnOnce() -> String) -> Result<(), Flaw> {
    let work = || Snapshot::latest().apply(|| spi::run(&sql(), &[]));
    let deleted = report::attempt(|| role::run_as_owner(stored, work));
    deleted.map(|_| ()).map_err(|_| Flaw::Truncated)
}
