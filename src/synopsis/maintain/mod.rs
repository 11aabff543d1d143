//! Keeping a synopsis in step with the writes to its table.
//!
//! This file is the handover between a build and the triggers: every write is
//! either in the build's snapshot, or followed, or counted.

pub mod filter;
mod follower;
mod judge;
pub mod screen;
pub mod triggers;
mod truncate;
pub mod writes;

use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;

use self::triggers::Duty;
use super::catalog::Entry;
use super::ddl::Quiet;
use super::design::Follows;
use super::health;
use super::staleness::log::Log;
use super::staleness::{Flaw, Tally, pending};
use crate::pg::extension::Extension;
use crate::pg::relation::{self, Lock, Open, Table};
use crate::pg::report::Report;
use crate::pg::snapshot::Snapshot;
use crate::pg::spi::{self, Arg};
use crate::pg::{churn, heap, lock, replication, role, transaction};

/// How the writes that overlap a build are accounted for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Overlap {
    /// There are none: writers wait.
    Excluded,
    /// The triggers of the previous build count them.
    Counted,
    /// Nothing sees them, so they are looked for at the end.
    Unseen,
}

/// A build in progress.
#[must_use]
pub struct Watch {
    members: Vec<Oid>,
    overlap: Overlap,
    is_first: bool,
    _quiet: Quiet,
}

/// Call this before the build takes its snapshot. It keeps writers out if
/// the new synopsis or the old one follows them.
pub fn before_scan(table: &Table, id: i32, follows: Follows) -> Watch {
    let extension = Extension::require();
    let members = relation::members(table.oid, Lock::ShareUpdateExclusive);
    let previous = Entry::of_table(&extension, table.oid, None);
    let was_following = previous
        .as_ref()
        .is_some_and(|p| p.design.follows != Follows::Nothing);
    if previous.as_ref().is_some_and(health::is_subscribed) {
        let message = format!("the synopsis of {} is filled by a subscription", table.name);
        Report::new(
            PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            message,
        )
        .hint("Refresh it on the publisher.")
        .raise();
    }
    let knows_members = |entry: &Entry| members.iter().all(|member| entry.members.contains(member));
    let overlap = if follows != Follows::Nothing || was_following {
        Overlap::Excluded
    } else if previous.as_ref().is_some_and(knows_members)
        && triggers::are_intact(&extension, id, &members)
    {
        Overlap::Counted
    } else {
        Overlap::Unseen
    };
    refuse_if_in_use(table, &members, overlap);
    if overlap == Overlap::Excluded {
        lock::take_together(&members, Lock::ShareRowExclusive);
    }
    if let Some(previous) = &previous {
        // Keeps writers from merging rows of the log that the snapshot sees with later ones.
        lock::take(previous.parts.stored, Lock::ShareUpdateExclusive);
        before_clearing(previous);
    }
    Watch {
        members,
        overlap,
        is_first: previous.is_none(),
        _quiet: Quiet::new(),
    }
}

/// A write that is under way would fall between two builds. And the server changes no
/// trigger of a table that is being read, which is better said before the scan than after it.
fn refuse_if_in_use(table: &Table, members: &[Oid], overlap: Overlap) {
    let is_in_use = |&member: &Oid| {
        let gets_triggers = overlap != Overlap::Counted && !Duty::falls_to(member).is_empty();
        heap::has_pending_triggers(member) || gets_triggers && heap::is_open(member)
    };
    if members.iter().any(is_in_use) {
        let message = format!(
            "cannot build a synopsis while this session uses {}",
            table.name
        );
        Report::new(PgSqlErrorCode::ERRCODE_OBJECT_IN_USE, message)
            .hint("Build it in a statement of its own, with no cursor open on the table.")
            .raise();
    }
}

/// Call this once the rows read under `snapshot` and the catalog's entry are written.
pub fn after_store(watch: Watch, entry: &Entry, snapshot: &Snapshot) {
    let extension = Extension::require();
    let log = Log::of(&extension, entry.id);
    transaction::next_command();
    triggers::guard_stored_rows(&extension, entry);
    if watch.is_first {
        warn_if_published(entry);
    }
    let mut missed = Tally::default();
    if watch.overlap == Overlap::Counted {
        log.take(snapshot);
    } else {
        lock::take_together(&watch.members, Lock::ShareRowExclusive);
        let now = Snapshot::latest();
        now.apply(|| triggers::install(&extension, entry, &watch.members));
        log.take(&now);
        if watch.overlap == Overlap::Unseen {
            missed = changes_between(&watch.members, snapshot, &now);
        }
    }
    relation::invalidate_plans(entry.relation);
    pending::replace(entry.id, entry.parts.stored, missed);
    pending::mark_written(entry.id);
    transaction::next_command();
}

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

/// Forgets all that was counted for a synopsis, whose id may be used again.
pub fn erase_records(extension: &Extension, entry: &Entry) {
    Log::of(extension, entry.id).take(&Snapshot::moving());
    pending::replace(entry.id, entry.parts.stored, Tally::default());
}

/// Whether this session restores a dump that holds the synopsis. Its rows then come
/// from the dump, even if a trigger is already there when the table's rows arrive.
#[inline]
pub fn is_being_restored(entry: &Entry) -> bool {
    entry.design.restoring.is_some() && replication::runs_a_dump()
}

/// Call this before deleting stored rows wholesale. A snapshot from before another
/// transaction's change would go on showing the rows that that one deleted.
pub fn before_clearing(entry: &Entry) {
    let parts = entry.parts.partitions();
    let is_behind = |ours| changes_between(&parts, &ours, &Snapshot::latest()) != Tally::default();
    if Snapshot::of_transaction().is_some_and(is_behind) {
        pending::mark_ghosts(entry.id);
    }
}

fn changes_between(members: &[Oid], earlier: &Snapshot, later: &Snapshot) -> Tally {
    let tables = members
        .iter()
        .filter_map(|&member| Open::new(member, Lock::AccessShare));
    let changed = tables.map(|table| churn::changed_rows(&table, earlier, later));
    let tallies = changed.map(|rows| rows.map_or(Tally::flaw(Flaw::MissedWrite), Tally::rows));
    tallies.fold(Tally::default(), Tally::plus)
}

fn warn_if_published(entry: &Entry) {
    let sql = "SELECT DISTINCT pubname FROM pg_publication, pg_get_publication_tables(pubname) AS t \
               WHERE t.relid IN ($1, $2) ORDER BY 1";
    let tables = [Arg::of(entry.parts.sample), Arg::of(entry.parts.stored)];
    let find = || Snapshot::latest().apply(|| spi::query(sql, &tables, |row| row.text(0)));
    for name in role::with_fixed_settings(find).into_iter().flatten() {
        Report::remark(format!(
            "publication \"{name}\" includes the tables of this synopsis"
        ))
        .detail("A subscriber stops at the first change to a table that it does not have.")
        .hint("Create the same tables on each subscriber, or publish a list of tables instead.")
        .warning();
    }
}
