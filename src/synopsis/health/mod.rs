//! Whether a synopsis may answer for its table now, and if not, why.
//!
//! This is asked when a query is planned, and again each time that it runs. The changes that the synopsis
//! does not reflect are read under the query's snapshot. The state of the schema is cached.

pub mod status;
pub mod structure;

use std::fmt;

use pgrx::pg_sys::Oid;
use rustc_hash::FxHashSet;

use super::catalog::Entry;
use super::source;
use super::staleness::log::Log;
use super::staleness::{Changes, Invalidation, pending};
use crate::pg::catalog::cache::{self, Cache};
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{self, Kind};
use crate::pg::catalog::replication::{self, Subscription};
use crate::pg::storage::snapshot::Snapshot;
use crate::pg::storage::{heap, transaction};
use crate::settings;

/// One build of one synopsis, and the number of its columns that have been dropped.
type Build = (Oid, i64, u32);

thread_local! {
    static STRUCTURE: Cache<Build, Option<Cause>> = Cache::default();
}

#[derive(Debug, Clone, PartialEq)]
pub struct Unusable {
    table: Oid,
    cause: Cause,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Cause {
    Stale {
        staleness: f64,
        limit: f64,
    },
    Invalidated(Invalidation),
    /// The snapshot shows the stored rows of an earlier build, together with our own writes to those of a later
    /// one.
    Superseded,
    Replicating,
    Restoring,
    Unsupported(&'static str),
    /// Triggers that carry a write over to the stored rows may be waiting to fire.
    Writing,
    /// Only the leader knows of the writes that its transaction has counted.
    ParallelWorker,
}

impl Unusable {
    /// What to do about it, as a sentence.
    pub fn hint(&self) -> String {
        let table = crate::pg::data::text::quote_literal(&relation::sql_name(self.table));
        let refresh = format!("Run SELECT approx.refresh_synopsis({table})");
        match self.cause {
            Cause::Stale { .. } => format!("{refresh}, or raise approx.max_staleness."),
            Cause::Restoring => format!("Finish the restore. Or else: {refresh}."),
            Cause::Unsupported(_) => format!("Run SELECT approx.drop_synopsis({table})."),
            Cause::Writing => "Run the query after the statement that writes, with no constraint deferred.".into(),
            Cause::ParallelWorker => "Declare the function PARALLEL RESTRICTED.".into(),
            Cause::Invalidated(_) => format!("{refresh}."),
            Cause::Superseded => "The next transaction will use it again.".into(),
            Cause::Replicating => {
                "Subscribe to the whole table and to all tables of the synopsis and of schema approx, and wait for the copy."
                    .into()
            }
        }
    }

    fn is_cured_by_refresh(&self) -> bool {
        matches!(
            self.cause,
            Cause::Stale { .. } | Cause::Invalidated(_) | Cause::Restoring
        )
    }
}

impl fmt::Display for Unusable {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self.cause {
            Cause::Stale { staleness, limit } => write!(
                formatter,
                "the synopsis is stale: its staleness of {} is above approx.max_staleness ({limit})",
                format_args!(
                    "{staleness:.*}",
                    (2.0 - staleness.log10().floor()).max(0.0) as usize
                )
            ),
            Cause::Invalidated(cause) => write!(formatter, "the synopsis is stale: {cause}"),
            Cause::Restoring => formatter.write_str("the synopsis was restored separately from its schema, or its restore has not finished"),
            Cause::Unsupported(kind) => write!(formatter, "the table {kind}"),
            Cause::Writing => formatter.write_str("triggers of a write to the table have yet to fire"),
            Cause::ParallelWorker => formatter.write_str("a parallel worker cannot tell what its transaction has written"),
            Cause::Superseded => formatter.write_str(
                "this transaction has written to a newer synopsis than its snapshot shows",
            ),
            Cause::Replicating => formatter
                .write_str("a subscription has copied only part of the synopsis or of its table"),
        }
    }
}

/// Checks the synopsis of a locked table. `entry` is as the active snapshot sees it.
pub fn check(extension: &Extension, entry: &Entry) -> Result<(), Unusable> {
    examine(extension, entry).1
}

fn examine(extension: &Extension, entry: &Entry) -> (Changes, Result<(), Unusable>) {
    cache::catch_up();
    let log = Log::of(extension, entry.id);
    let logged = log
        .read(Some(&Snapshot::active()))
        .plus(log.read(None).rewrites());
    let changes = logged.plus(pending::read(entry.id));
    let (staleness, limit) = (
        changes.staleness(entry.metadata.known_rows()),
        settings::MAX_STALENESS.get(),
    );
    let structural = structural_cause(extension, entry);
    let cause = (structural.filter(|cause| matches!(cause, Cause::Unsupported(_))))
        .or_else(|| {
            (is_subscribed(entry) && !is_fully_subscribed(extension, entry))
                .then_some(Cause::Replicating)
        })
        .or_else(|| own_writes_cause(extension, entry))
        .or(changes.first_invalidation().map(Cause::Invalidated))
        .or(structural)
        .or(entry.metadata.restoring.as_ref().map(|_| Cause::Restoring))
        .or((staleness > limit).then_some(Cause::Stale { staleness, limit }));
    let table = entry.relation;
    (
        changes,
        cause.map_or(Ok(()), |cause| Err(Unusable { table, cause })),
    )
}

/// Why the stored rows that the snapshot shows may not agree with what this transaction has written.
fn own_writes_cause(extension: &Extension, entry: &Entry) -> Option<Cause> {
    let is_latest = || {
        Entry::of_table(extension, entry.relation, None)
            .is_some_and(|latest| latest.built_at == entry.built_at)
    };
    if transaction::id() == 0 {
        None
    } else if transaction::has_writing_leader() {
        Some(Cause::ParallelWorker)
    } else if pending::has_written(entry.id) && !is_latest() || pending::sees_deleted_rows(entry.id)
    {
        Some(Cause::Superseded)
    } else {
        entry
            .members
            .iter()
            .copied()
            .any(heap::has_pending_triggers)
            .then_some(Cause::Writing)
    }
}

/// Whether the stored rows are a copy that a subscription keeps.
pub fn is_subscribed(entry: &Entry) -> bool {
    (entry.parts.tables())
        .into_iter()
        .any(|table| replication::subscription(table).is_some())
}

fn is_fully_subscribed(extension: &Extension, entry: &Entry) -> bool {
    let parts = entry.parts;
    let ready = |table| replication::subscription(table) == Some(Subscription::Ready);
    let copying = |&table: &Oid| replication::subscription(table) == Some(Subscription::Copying);
    let ours = ["synopsis_catalog", "change_log"].map(|name| extension.relation(name));
    // A partitioned table can be published in the name of its root.
    let whole = |member| match Kind::of(member) {
        Kind::Partitioned => relation::unlocked_members(member),
        _ => vec![member],
    };
    let filled: FxHashSet<Oid> = (entry.members.iter().copied())
        .filter(|&member| ready(member))
        .flat_map(whole)
        .collect();
    let is_filled = |member: &Oid| filled.contains(member) || Kind::of(*member) != Kind::Table;
    (ready(parts.stored) || parts.partitions().into_iter().all(ready))
        && ours.into_iter().all(|table| table.is_some_and(ready))
        && !filled.is_empty()
        && entry.members.iter().all(is_filled)
        && !entry.members.iter().any(copying)
}

fn structural_cause(extension: &Extension, entry: &Entry) -> Option<Cause> {
    let build = (
        entry.relation,
        entry.built_at,
        entry.metadata.layout.dropped_columns,
    );
    STRUCTURE.with(|cache| {
        cache.get(build, |validity| {
            validity.depend_on(entry.parts.in_use());
            validity.depend_on(entry.members.iter().copied());
            let members = relation::unlocked_members(entry.relation);
            let cause = (source::kind_of(entry.relation, &members)
                .why_unsupported()
                .map(Cause::Unsupported))
            .or_else(|| {
                structure::inspect(extension, entry, &members)
                    .err()
                    .map(Cause::Invalidated)
            });
            // A failure is not cached: the snapshot's entry may be older than the schema, and a newer entry may
            // pass.
            if cause.is_some() {
                validity.expire();
            }
            cause
        })
    })
}
