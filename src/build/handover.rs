//! The handover between a build and the triggers: every write is either in the build's snapshot, or followed, or counted.

use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;

use crate::pg::backend::role;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{self, Lock, Open, Table};
use crate::pg::catalog::replication;
use crate::pg::error::report::Report;
use crate::pg::storage::churn::Churn;
use crate::pg::storage::snapshot::Snapshot;
use crate::pg::storage::{heap, lock, transaction};
use crate::synopsis::catalog::Entry;
use crate::synopsis::health::{self, structure};
use crate::synopsis::maintain::replay;
use crate::synopsis::metadata::Follows;
use crate::synopsis::own_ddl::OwnDdl;
use crate::synopsis::progress::Progress;
use crate::synopsis::source::Source;
use crate::synopsis::source::kind::Locator;
use crate::synopsis::staleness::log::Log;
use crate::synopsis::staleness::{Changes, pending};
use crate::synopsis::triggers::{self, TriggerKind};
use crate::synopsis::{maintain, store};

/// A concurrent refresh applies the writes that it has missed until no more than this many are new, or this often.
const FEW_WRITES: u64 = 1000;
const MAX_ROUNDS: usize = 8;

/// How the writes that overlap a build are accounted for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Overlap {
    /// There are none: writers wait.
    Excluded,
    /// The triggers of the previous build count them.
    Counted,
    /// Nothing sees them, so they are looked for at the end, and counted.
    Unseen,
    /// They change the previous build. They are looked for at the end, and applied to the new one.
    Replayed,
}

#[must_use]
pub struct Handover {
    extension: Extension,
    members: Vec<Oid>,
    /// The leaves with rows that are not in their heap.
    compressed: Vec<Oid>,
    overlap: Overlap,
    previous: Option<Entry>,
    /// The previous build's rows are still there, and writers change them.
    has_old_rows: bool,
    _own_ddl: OwnDdl,
}

impl Handover {
    /// Call this before the build takes its snapshot. Unless the build `is_concurrent`, it keeps writers out if
    /// the new synopsis or the old one follows them.
    pub fn begin(source: &Source, id: i32, follows: Follows, is_concurrent: bool) -> Self {
        let (extension, table) = (Extension::require(), &source.table);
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
        let knows_members =
            |entry: &Entry| members.iter().all(|member| entry.members.contains(member));
        let counts_writes = |entry: &Entry| {
            structure::is_stored_alike(entry, source.kind)
                && (entry.metadata.counts_statements
                    || triggers::are_intact(&extension, id, &members))
        };
        let is_concurrent = is_concurrent && !source.kind.refuses_triggers();
        let overlap = if follows != Follows::Nothing || was_following {
            if is_concurrent {
                Overlap::Replayed
            } else {
                Overlap::Excluded
            }
        } else if previous
            .as_ref()
            .is_some_and(|previous| knows_members(previous) && counts_writes(previous))
        {
            Overlap::Counted
        } else if source.kind.refuses_triggers() {
            Overlap::Excluded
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
        }
        let compressed = source
            .leaves
            .iter()
            .zip(&source.locators)
            .filter(|(_, locator)| **locator == Locator::Position);
        Self {
            compressed: compressed.map(|(leaf, _)| leaf.oid).collect(),
            extension,
            members,
            overlap,
            previous,
            has_old_rows: false,
            _own_ddl: OwnDdl::new(),
        }
    }

    /// Call this once the rows are chosen. Returns whether they must be stored beside the old ones, since writers
    /// go on. They cannot if the relations are not `ready` as they are.
    pub fn before_storing(&mut self, is_ready: impl FnOnce() -> bool) -> bool {
        self.has_old_rows = self.overlap == Overlap::Replayed && is_ready();
        if self.overlap == Overlap::Replayed && !self.has_old_rows {
            lock::take_without_queue(&self.members, Lock::ShareRowExclusive, || ());
        }
        if let Some(previous) = self.previous.as_ref().filter(|_| !self.has_old_rows) {
            maintain::before_clearing(previous);
        }
        self.has_old_rows
    }

    /// Call this once the rows read under `snapshot` and the catalog's entry are written.
    pub fn finish(&self, entry: &Entry, snapshot: &Snapshot, progress: &Progress) {
        let (extension, log) = (&self.extension, Log::of(&self.extension, entry.id));
        transaction::next_command();
        if self.previous.is_none() {
            warn_if_published(entry);
        }
        let mut missed = Changes::default();
        if self.overlap == Overlap::Counted {
            log.take(snapshot);
        } else {
            let is_replayed =
                self.overlap == Overlap::Replayed && entry.metadata.follows != Follows::Nothing;
            if is_replayed {
                progress.enter("catching up with writers");
                missed = self.catch_up(entry, snapshot);
            } else if self.has_old_rows {
                lock::take_without_queue(&self.members, Lock::ShareRowExclusive, || ());
            } else {
                lock::take_together(&self.members, Lock::ShareRowExclusive);
            }
            let now = Snapshot::latest();
            if is_replayed {
                self.refuse_if_decompressed(snapshot, &now);
            } else if self.overlap != Overlap::Excluded {
                missed = maintain::changes_between(&self.members, snapshot, &now);
            }
            if !self.has_same_triggers(entry) {
                now.apply(|| triggers::install(extension, entry, &self.members));
            }
            log.take(&now);
        }
        if let Some(previous) = self
            .previous
            .as_ref()
            .filter(|_| self.overlap == Overlap::Replayed)
        {
            self.remove(previous);
        }
        triggers::guard_stored_rows(extension, entry);
        relation::invalidate_plans(entry.relation);
        pending::replace(entry.id, entry.parts.stored, missed);
        pending::mark_written(entry.id);
        transaction::next_command();
    }

    /// Applies the writes since `snapshot`, of which only the last few are applied once writers are kept out.
    fn catch_up(&self, entry: &Entry, snapshot: &Snapshot) -> Changes {
        let (mut applied, mut missed) = (None, Changes::default());
        let mut round = || {
            let now = Snapshot::latest();
            let (rows, changes) =
                replay::writes_between(entry, applied.as_ref().unwrap_or(snapshot), &now);
            (applied, missed) = (Some(now), missed.plus(changes));
            rows
        };
        lock::take_without_queue(&self.members, Lock::ShareRowExclusive, || {
            (0..MAX_ROUNDS).find(|_| round() <= FEW_WRITES);
        });
        round();
        missed
    }

    /// A write to a compressed chunk first moves other rows to its heap, where they look like new ones.
    fn refuse_if_decompressed(&self, earlier: &Snapshot, later: &Snapshot) {
        let mut chunks = self
            .compressed
            .iter()
            .filter_map(|&chunk| Open::new(chunk, Lock::AccessShare));
        if chunks
            .any(|chunk| !Churn::find(&chunk, earlier, later).is_some_and(|churn| churn.is_empty()))
        {
            Report::new(
                PgSqlErrorCode::ERRCODE_T_R_SERIALIZATION_FAILURE,
                "a compressed chunk was written during the refresh",
            )
            .hint("Try again, or use approx.refresh_synopsis, which makes writers wait.")
            .raise();
        }
    }

    /// Replacing the triggers of many partitions would keep writers waiting.
    fn has_same_triggers(&self, entry: &Entry) -> bool {
        let is_alike = |previous: &Entry| {
            previous.metadata.follows == entry.metadata.follows
                && previous.has_members(&self.members)
        };
        self.has_old_rows
            && self.previous.as_ref().is_some_and(is_alike)
            && triggers::are_intact(&self.extension, entry.id, &self.members)
    }

    /// Deletes what is left of the previous build, with all that writers have added to it.
    fn remove(&self, previous: &Entry) {
        if self.has_old_rows {
            maintain::before_clearing(previous);
            if !store::clear_earlier_rows(&previous.parts) {
                Report::new(
                    PgSqlErrorCode::ERRCODE_OBJECT_IN_USE,
                    "another transaction has locked a stored row of this synopsis",
                )
                .hint("Try again when it has ended.")
                .raise();
            }
        }
        previous.blobs(&self.extension).remove_all();
    }
}

/// Refuses a build in the middle of a write, which would be in neither the old synopsis nor the new one. Also
/// refuses early if the table is open, since the server would refuse to create the triggers after the scan.
fn refuse_if_in_use(table: &Table, members: &[Oid], overlap: Overlap) {
    let gets_triggers =
        |member: Oid| overlap != Overlap::Counted && !TriggerKind::needed_by(member).is_empty();
    let report = if members.iter().copied().any(heap::has_pending_triggers) {
        let message = format!(
            "cannot build a synopsis while triggers on {} have yet to fire",
            table.name
        );
        Report::new(PgSqlErrorCode::ERRCODE_OBJECT_IN_USE, message)
            .hint("Build it in a statement of its own, after SET CONSTRAINTS ALL IMMEDIATE if a constraint is deferred.")
    } else if members
        .iter()
        .any(|&member| gets_triggers(member) && heap::is_open(member))
    {
        let message = format!(
            "cannot build a synopsis while this session uses {}",
            table.name
        );
        Report::new(PgSqlErrorCode::ERRCODE_OBJECT_IN_USE, message)
            .hint("Build it in a statement of its own, with no cursor open on the table.")
    } else {
        return;
    };
    report.raise()
}

fn warn_if_published(entry: &Entry) {
    let find = || Snapshot::latest().apply(|| replication::publications_of(&entry.parts.tables()));
    for name in role::with_fixed_settings(find) {
        Report::remark(format!(
            "publication \"{name}\" includes the tables of this synopsis"
        ))
        .detail("A subscriber stops at the first change to a table that it does not have.")
        .hint("Create the same tables on each subscriber, or publish a list of tables instead.")
        .warning();
    }
}
