//! The state of a synopsis as `approx.synopses` shows it.

use pgrx::pg_sys::{self, Oid};
use serde::Serialize;

use crate::pg::backend::{role, session};
use crate::pg::catalog::access;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{Kind, Lock, Table};
use crate::pg::data::value::Value;
use crate::pg::execution::expression::Expression;
use crate::pg::storage::snapshot::Snapshot;
use crate::synopsis::catalog::Entry;
use crate::synopsis::definition::Definition;
use crate::synopsis::history::History;
use crate::synopsis::metadata::{Follows, Metadata, Method};
use crate::synopsis::source::citus::counters;
use stats::admission::Window;

/// A synopsis wants a refresh once it has this many times its budget,
const OVERGROWN: f64 = 1.25;
/// or this share of the rows that it was built with.
const SHRUNKEN: f64 = 0.5;
/// One whose writes cannot be counted wants it after an hour, in microseconds.
const MAX_AGE: i64 = 3_600_000_000;

#[derive(Serialize)]
pub struct Status {
    method: Method,
    measures: Vec<String>,
    group_by: Vec<String>,
    table_rows: u64,
    outlier_rows: u64,
    sample_rows: u64,
    budget_rows: u64,
    size_bytes: i64,
    maintained: bool,
    follows: &'static str,
    pub staleness: f64,
    pub needs_refresh: bool,
    unusable_reason: Option<String>,
    outlier_low: Option<Vec<Option<f64>>>,
    outlier_high: Option<Vec<Option<f64>>>,
    last_error: Option<String>,
    last_error_at: Option<String>,
}

impl Status {
    /// `None` if `table` has no synopsis, or the current role may not read it.
    pub fn of(table: Oid) -> Option<Self> {
        let extension = Extension::require();
        if Kind::of(table) == Kind::Other || !role::has_privilege(table, pg_sys::ACL_SELECT) {
            return None;
        }
        let table = Table::find(table, Lock::AccessShare)?;
        let entry = Entry::of_table(&extension, table.oid, Some(&Snapshot::active()))?;
        let (metadata, (changes, verdict)) = (&entry.metadata, super::examine(&extension, &entry));
        let [outlier_rows, sample_rows] = entry.parts.count_rows();
        let print = |expressions: &[Expression]| {
            expressions
                .iter()
                .filter(|e| !e.is_null())
                .map(|e| e.sql(&table))
                .collect()
        };
        let definition = Definition::read(&entry);
        let needs_refresh = is_far_from_budget(metadata, outlier_rows + sample_rows)
            || session::now() - entry.built_at > MAX_AGE && counters::are_lost(&extension, &entry)
            || verdict
                .as_ref()
                .is_err_and(super::Unusable::is_cured_by_refresh);
        let windows = windows(&extension, &entry);
        let ends = |end: fn(Window) -> f64| {
            Some(
                windows
                    .as_ref()?
                    .iter()
                    .map(|window| window.map(end))
                    .collect(),
            )
        };
        let failure = History::read(&entry.blobs(&extension)).failure;
        Some(Self {
            last_error_at: failure.as_ref().and_then(|failure| {
                role::with_fixed_settings(|| Value::timestamp(failure.time).text())
            }),
            // A message can quote a row.
            last_error: failure.map(|failure| match role::has_rights_of(table.owner) {
                true => failure.message,
                false => "a refresh failed, and the table's owner can see why".to_owned(),
            }),
            outlier_low: ends(|window| window.low),
            outlier_high: ends(|window| window.high),
            method: metadata.options.method,
            measures: definition
                .as_ref()
                .map(|d| print(&d.measures))
                .unwrap_or_default(),
            group_by: definition
                .as_ref()
                .map(|d| print(&d.groups))
                .unwrap_or_default(),
            table_rows: metadata.table_rows,
            outlier_rows,
            sample_rows,
            budget_rows: metadata.options.budget.rows(metadata.table_rows),
            size_bytes: entry.parts.size() + entry.blobs(&extension).size(&Snapshot::active()),
            maintained: metadata.follows != Follows::Nothing,
            follows: describe_follows(&extension, &entry),
            staleness: changes.staleness(metadata.known_rows()),
            needs_refresh: needs_refresh && !super::is_subscribed(&entry),
            unusable_reason: verdict.err().map(|unusable| unusable.to_string()),
        })
    }
}

/// For each measure, the range of values that are not outliers. The ranges reveal data, so only a role that may
/// read every row gets them.
fn windows(extension: &Extension, entry: &Entry) -> Option<Vec<Option<Window>>> {
    let reader = role::current();
    let sees_all = access::may_select(reader, entry.relation)
        && ![entry.relation, entry.parts.stored]
            .iter()
            .any(|&table| access::has_row_security(reader, table));
    let (_, admission) = Entry::with_admission(extension, entry.id).filter(|_| sees_all)?;
    Some(admission.measures.iter().map(|rule| rule.window).collect())
}

fn is_far_from_budget(metadata: &Metadata, stored_rows: u64) -> bool {
    let built = metadata.outlier_rows + metadata.sample_rows;
    let allowed = metadata.options.budget.rows(metadata.table_rows).max(built);
    !(built as f64 * SHRUNKEN..=allowed as f64 * OVERGROWN).contains(&(stored_rows as f64))
}

fn describe_follows(extension: &Extension, entry: &Entry) -> &'static str {
    match entry.metadata.follows {
        Follows::AllWrites => "all writes",
        Follows::Inserts => "inserts",
        Follows::Nothing if counters::are_lost(extension, entry) => {
            "nothing: as of last build, and writes sent to workers cannot be counted, so it is refreshed by age"
        }
        Follows::Nothing if entry.metadata.is_distributed => {
            "nothing: as of last build, and writes sent to workers or cascaded there are counted only by the background worker or approx.refresh_stale"
        }
        Follows::Nothing if entry.has_shards() => {
            "nothing: as of last build, and writes on shards are not counted"
        }
        Follows::Nothing => "nothing: as of last build",
    }
}
