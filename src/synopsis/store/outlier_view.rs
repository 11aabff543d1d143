//! The materialized view `t_outliers`, a copy of `t_outliers_live` that only users read.
//!
//! Its rows are written directly, like a table's, because REFRESH would lock out readers and dumps.
//! Every write to the outliers reaches it, so that a deleted row does not stay readable there.
//! A materialized view cannot have row security, so it stays empty while the stored rows have that.

use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;

use super::parts::Parts;
use super::{DRAW_COLUMN, run};
use crate::pg::backend::{role, session};
use crate::pg::catalog::access;
use crate::pg::catalog::relation::{self, Lock, Open};
use crate::pg::data::row::Row;
use crate::pg::data::value::Value;
use crate::pg::error::report::Report;
use crate::pg::storage::guarded_write::try_write;
use crate::pg::storage::heap::{self, Version};
use crate::pg::storage::index::{Key, KeyIndex};
use crate::pg::storage::snapshot::Snapshot;
use crate::pg::storage::{scan, transaction};

/// The view, open for writing.
pub struct OutlierView {
    view: Open,
    /// For each column of the view, its attribute number in `t_outliers_live`.
    sources: Vec<i16>,
}

impl OutlierView {
    /// `None` if the view is to stay empty. `live` is `t_outliers_live`.
    pub fn open(parts: &Parts, live: &Open) -> Option<Self> {
        let view = Open::new(parts.outliers, Lock::RowExclusive)?;
        let (shown, mut stored) = (view.columns(), live.columns());
        stored.retain(|column| column.number > DRAW_COLUMN);
        let stored = stored.get(..shown.len())?;
        let is_copy = shown
            .iter()
            .zip(stored)
            .all(|(shown, stored)| shown.has_type_of(stored));
        let is_in_use =
            view.is_heap() && view.class().relispopulated && !live.class().relrowsecurity;
        let sources = stored.iter().map(|column| column.number).collect();
        (is_copy && is_in_use).then_some(Self { view, sources })
    }

    /// Adds an outlier, given its stored columns. One that a user's index refuses is left out.
    pub fn add(&self, columns: &[Value]) {
        let _ = try_write(&self.view, columns, None);
    }

    /// Replaces the copy of `outlier`, a row of `t_outliers_live`, by `columns`, or else deletes it.
    /// `key` has the positions of the key among the stored columns.
    pub fn replace(&self, outlier: &Row, key: &[usize], columns: Option<&[Value]>) {
        let Some(copy) = self.find(outlier, key) else {
            return columns.into_iter().for_each(|columns| self.add(columns));
        };
        let update = |columns: &[Value]| {
            copy.read(&self.view, |row| {
                // An unchanged value must come from the view's own row for its TOASTed copy to be kept.
                let kept =
                    |(at, (value, &source)): (usize, (&Value, &i16))| match value.toast_pointer() {
                        pointer @ Some(_)
                            if pointer == Value::in_row(outlier, source).toast_pointer() =>
                        {
                            Some(at)
                        }
                        _ => None,
                    };
                let mut values = columns.to_vec();
                for at in columns
                    .iter()
                    .zip(&self.sources)
                    .enumerate()
                    .filter_map(kept)
                {
                    values[at] = Value::in_row(row, at as i16 + 1);
                }
                try_write(&self.view, &values, Some(copy)).is_some()
            })
        };
        if !columns.is_some_and(update) {
            copy.delete(&self.view);
        }
    }

    /// Uses the index on the key, or compares whole rows if the view lacks a column of it.
    fn find(&self, outlier: &Row, key: &[usize]) -> Option<Version> {
        let in_view: Vec<i16> = key.iter().map(|&at| at as i16 + 1).collect();
        let in_live: Option<Vec<i16>> = key
            .iter()
            .map(|&at| self.sources.get(at).copied())
            .collect();
        // During a concurrent refresh, the view also has the copies of the earlier build.
        let is_of_build = |copy: &Version| copy.is_own_write || !Version::of(outlier).is_own_write;
        let mut found = None;
        match in_live.and_then(|numbers| Some((numbers, KeyIndex::find(&self.view, &in_view)?))) {
            Some((numbers, index)) => {
                index.visit(
                    &self.view,
                    &Key {
                        row: outlier,
                        numbers: &numbers,
                    },
                    |row| found = Some(Version::of(row)).filter(is_of_build).or(found),
                );
            }
            None => {
                scan::any(
                    self.view.class().oid,
                    Some(&Snapshot::snapshot_self()),
                    |row| {
                        let is_same = |(&source, number)| {
                            Value::in_row(outlier, source).is_identical(Value::in_row(row, number))
                        };
                        found = self
                            .sources
                            .iter()
                            .zip(1..)
                            .all(is_same)
                            .then(|| Version::of(row))
                            .filter(is_of_build);
                        found.is_some()
                    },
                );
            }
        }
        found
    }
}

/// Makes the view hold the outliers as they are now.
pub fn fill(parts: &Parts) {
    transaction::next_command();
    let (Some(view), Some(live)) = (
        Open::new(parts.outliers, Lock::RowExclusive),
        Open::new(parts.live_outliers, Lock::AccessShare),
    ) else {
        return;
    };
    heap::delete_where(&view, |_| true);
    if let Some(view) = OutlierView::open(parts, &live) {
        scan::all(
            parts.live_outliers,
            Some(&Snapshot::snapshot_self()),
            |row| {
                let values: Vec<Value> = view
                    .sources
                    .iter()
                    .map(|&source| Value::in_row(row, source))
                    .collect();
                session::in_scratch_memory(|| view.add(&values));
            },
        );
    }
    transaction::next_command();
}

/// As [`fill`], also if the view has never been populated. Only its owner may call this.
pub fn populate(parts: &Parts) {
    match relation::class(parts.outliers, |class| class.relispopulated) {
        Some(false) => refresh(parts),
        _ => fill(parts),
    }
}

/// As [`populate`], but it locks out readers, and no snapshot shows the earlier rows afterwards.
pub fn refresh(parts: &Parts) {
    run(&format!(
        "REFRESH MATERIALIZED VIEW {}",
        relation::sql_name(parts.outliers)
    ));
}

/// The body of `approx.unrestricted_rows`, which the view's query calls: the latest rows of
/// `table`, or none if it has row security. An older snapshot would bring deleted rows back.
pub fn unrestricted_rows(table: Oid, emit: &mut dyn FnMut(&[Value])) {
    let is_stored_outliers = crate::pg::storage::partition::parents(table)
        .into_iter()
        .any(super::leftovers::is_stored_table);
    if !is_stored_outliers || !access::may_select(role::current(), table) {
        let code = PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE;
        Report::new(
            code,
            format!(
                "permission denied for table {}",
                access::visible_name(table)
            ),
        )
        .raise();
    }
    if Open::new(table, Lock::AccessShare).is_some_and(|table| !table.class().relrowsecurity) {
        let columns = super::stored_columns(table);
        scan::all(table, None, |row| {
            let values = columns
                .iter()
                .map(|column| Value::in_row(row, column.number));
            emit(&values.collect::<Vec<_>>());
        });
    }
}
