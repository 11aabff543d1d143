//! Whether a synopsis may answer for its table now, and if not, why.
//!
//! The planner asks on every plan, so both halves of the answer are cached: the
//! state of the schema, and the tally of the change log.

pub mod status;
pub mod structure;

use std::fmt;

use pgrx::pg_sys::Oid;
use rustc_hash::FxHashSet;

use super::catalog::Entry;
use super::staleness::log::Log;
use super::staleness::{Flaw, Tally, pending};
use crate::pg::cache::{self, Cache};
use crate::pg::extension::Extension;
use crate::pg::relation::{self, Kind};
use crate::pg::replication::{self, Subscription};
use crate::pg::snapshot::Snapshot;
use crate::settings;

/// One build of one synopsis.
type Build = (Oid, i64);

thread_local! {
    static STRUCTURE: Cache<Build, Option<Flaw>> = Cache::default();
    /// `None` if the build is not the latest.
    static LOGGED: Cache<Build, Option<Tally>> = Cache::default();
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Health {
    /// The verdict holds for this snapshot only, so its plan must not be kept.
    pub transient: bool,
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
    Flawed(Flaw),
    /// Our snapshot shows old stored rows, beside what we wrote to the new ones.
    Superseded,
    Replicating,
}

impl Unusable {
    /// What to do about it, as a sentence.
    pub fn hint(&self) -> String {
        let table = crate::pg::text::quote_literal(&relation::sql_name(self.table));
        let refresh = format!("Run SELECT approx.refresh_synopsis({table})");
        match self.cause {
            Cause::Stale { .. } => format!("{refresh}, or raise approx.max_staleness."),
            Cause::Flawed(_) => format!("{refresh}."),
            Cause::Superseded => "The next transaction will use it again.".into(),
            Cause::Replicating => {
                "Subscribe to the whole table and to all tables of the synopsis and of schema approx, and wait for the copy."
                    .into()
            }
        }
    }

    fn is_cured_by_refresh(&self) -> bool {
        matches!(self.cause, Cause::Stale { .. } | Cause::Flawed(_))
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
            Cause::Flawed(flaw) => write!(formatter, "the synopsis is stale: {flaw}"),
            Cause::Superseded => formatter.write_str(
                "this transaction has written to a newer synopsis than its snapshot shows",
            ),
            Cause::Replicating => formatter
                .write_str("a subscription has copied only part of the synopsis or of its table"),
        }
    }
}

/// Checks the synopsis of a locked table. `entry` is as the active snapshot sees it.
pub fn check(entry: &Entry) -> Result<Health, Unusable> {
    examine(entry).1
}

fn examine(entry: &Entry) -> (Tally, Result<Health, Unusable>) {
    cache::catch_up();
    let subscribed = is_subscribed(entry);
    // A subscription changes the catalog and the log without any invalidation.
    let latest = if subscribed {
        None
    } else {
        latest_tally(entry)
    };
    let transient = latest.is_none();
    if transient {
        pending::confine_plans();
    }
    let logged = latest.unwrap_or_else(|| {
        Log::of(&Extension::require(), entry.id).read(Some(&Snapshot::active()))
    });
    let tally = logged.plus(pending::read(entry.id));
    let (staleness, limit) = (
        tally.staleness(entry.design.table_rows),
        settings::MAX_STALENESS.get(),
    );

    let cause = if subscribed && !is_fully_subscribed(entry) {
        Some(Cause::Replicating)
    } else if transient && pending::has_written(entry.id) || pending::sees_ghosts(entry.id) {
        Some(Cause::Superseded)
    } else if let Some(flaw) = tally
        .first_flaw()
        .or_else(|| structural_flaw(entry, transient))
    {
        Some(Cause::Flawed(flaw))
    } else {
        (staleness > limit).then_some(Cause::Stale { staleness, limit })
    };
    let unusable = cause.map(|cause| Unusable {
        table: entry.relation,
        cause,
    });
    (tally, unusable.map_or(Ok(Health { transient }), Err))
}

/// Whether the stored rows are a copy that a subscription keeps.
pub fn is_subscribed(entry: &Entry) -> bool {
    let parts = entry.parts;
    let tables = [parts.sample, parts.live_outliers, parts.stored];
    tables
        .into_iter()
        .any(|table| replication::subscription(table).is_some())
}

fn is_fully_subscribed(entry: &Entry) -> bool {
    let (extension, parts) = (Extension::require(), entry.parts);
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
    (ready(parts.stored) || ready(parts.sample) && ready(parts.live_outliers))
        && ours.into_iter().all(|table| table.is_some_and(ready))
        && !filled.is_empty()
        && entry.members.iter().all(is_filled)
        && !entry.members.iter().any(copying)
}

/// The log is read past the query's snapshot: a plan outlives that snapshot, and
/// the invalidation for a later commit may have been consumed already.
fn latest_tally(entry: &Entry) -> Option<Tally> {
    LOGGED.with(|cache| {
        cache.get((entry.relation, entry.built_at), |validity| {
            validity.depend_on([entry.parts.stored, entry.relation]);
            let extension = Extension::require();
            let tally = Log::of(&extension, entry.id).read(None);
            let latest = Entry::of_table(&extension, entry.relation, None)?;
            (latest.built_at == entry.built_at).then_some(tally)
        })
    })
}

fn structural_flaw(entry: &Entry, transient: bool) -> Option<Flaw> {
    STRUCTURE.with(|cache| {
        cache.get((entry.relation, entry.built_at), |validity| {
            let parts = entry.parts;
            validity.depend_on([parts.sample, parts.live_outliers, parts.definition]);
            validity.depend_on(entry.members.iter().copied());
            let flaw = structure::inspect(&Extension::require(), entry).err();
            // The entry may be older than the schema, and a newer one would then pass.
            if transient || flaw.is_some() {
                validity.expire();
            }
            flaw
        })
    })
}
