//! The handover between a build and the triggers: every write is either in the build's snapshot, or followed, or counted.

use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;

use crate::pg::backend::role;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{self, Lock, Table};
use crate::pg::error::report::Report;
use crate::pg::execution::spi::{self, Arg};
use crate::pg::storage::snapshot::Snapshot;
use crate::pg::storage::{heap, lock, transaction};
use crate::synopsis::catalog::Entry;
use crate::synopsis::metadata::Follows;
use crate::synopsis::own_ddl::OwnDdl;
use crate::synopsis::staleness::log::Log;
use crate::synopsis::staleness::{Changes, pending};
use crate::synopsis::triggers::{self, TriggerKind};
use crate::synopsis::{health, maintain};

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

/// What [`after_store`] needs to know of the start of the build.
#[must_use]
pub struct Handover {
    members: Vec<Oid>,
    overlap: Overlap,
    is_first: bool,
    _own_ddl: OwnDdl,
}

/// Call this before the build takes its snapshot. It keeps writers out if
/// the new synopsis or the old one follows them.
pub fn before_scan(table: &Table, id: i32, follows: Follows) -> Handover {
    let extension = Extension::require();
    let members = relation::members(table.oid, Lock::ShareUpdateExclusive);
    let previous = Entry::of_table(&extension, table.oid, None);
    let was_following = previous
        .as_ref()
        .is_some_and(|p| p.metadata.follows != Follows::Nothing);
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
        // Keeps writers from merging the change log's rows, which would mix those that the build's snapshot
        // sees with later ones.
        lock::take(previous.parts.stored, Lock::ShareUpdateExclusive);
        maintain::before_clearing(previous);
    }
    Handover {
        members,
        overlap,
        is_first: previous.is_none(),
        _own_ddl: OwnDdl::new(),
    }
}

/// Refuses a build in the middle of a write, which would be in neither the old synopsis nor the new one. Also
/// refuses early if the table is open, since the server would refuse to create the triggers after the scan.
fn refuse_if_in_use(table: &Table, members: &[Oid], overlap: Overlap) {
    let is_in_use = |&member: &Oid| {
        let gets_triggers =
            overlap != Overlap::Counted && !TriggerKind::needed_by(member).is_empty();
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
pub fn after_store(handover: Handover, entry: &Entry, snapshot: &Snapshot) {
    let extension = Extension::require();
    let log = Log::of(&extension, entry.id);
    transaction::next_command();
    triggers::guard_stored_rows(&extension, entry);
    if handover.is_first {
        warn_if_published(entry);
    }
    let mut missed = Changes::default();
    if handover.overlap == Overlap::Counted {
        log.take(snapshot);
    } else {
        lock::take_together(&handover.members, Lock::ShareRowExclusive);
        let now = Snapshot::latest();
        now.apply(|| triggers::install(&extension, entry, &handover.members));
        log.take(&now);
        if handover.overlap == Overlap::Unseen {
            missed = maintain::changes_between(&handover.members, snapshot, &now);
        }
    }
    relation::invalidate_plans(entry.relation);
    pending::replace(entry.id, entry.parts.stored, missed);
    pending::mark_written(entry.id);
    transaction::next_command();
}

fn warn_if_published(entry: &Entry) {
    let sql = "SELECT DISTINCT pubname FROM pg_publication, pg_get_publication_tables(pubname) AS t \
               WHERE t.relid = ANY ($1) ORDER BY 1";
    let tables = [Arg::of(entry.parts.tables().to_vec())];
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
