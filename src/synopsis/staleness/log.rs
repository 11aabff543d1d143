//! The table `approx.change_log`.

use pgrx::pg_sys::Oid;

use super::Changes;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{Lock, Open};
use crate::pg::data::row::Row;
use crate::pg::data::value::Value;
use crate::pg::storage::heap::{self, Version};
use crate::pg::storage::lock;
use crate::pg::storage::scan::Key;
use crate::pg::storage::snapshot::Snapshot;

const TABLE: &str = "change_log";
const INDEX: &str = "change_log_synopsis_id_idx";

/// The records of one synopsis.
pub struct Log<'a> {
    extension: &'a Extension,
    id: i32,
}

impl<'a> Log<'a> {
    pub fn of(extension: &'a Extension, id: i32) -> Self {
        Self { extension, id }
    }

    /// The sum of the rows that `snapshot` sees, or with `None` of the latest.
    pub fn read(&self, snapshot: Option<&Snapshot>) -> Changes {
        let mut total = Changes::default();
        self.visit(snapshot, |row| total = total.plus(changes_in(row)));
        total
    }

    pub fn append(&self, changes: Changes) {
        if changes != Changes::default()
            && let Some(table) = self.open()
        {
            heap::insert(
                &table,
                &[
                    Value::of(self.id),
                    Value::of(changes.rows),
                    Value::of(changes.invalidations),
                ],
            );
        }
    }

    /// Removes the rows that `snapshot` sees, and returns their sum.
    pub fn take(&self, snapshot: &Snapshot) -> Changes {
        let (Some(table), mut rows) = (self.open(), Vec::new()) else {
            return Changes::default();
        };
        self.visit(Some(snapshot), |row| {
            rows.push((Version::of(row), changes_in(row)))
        });
        let removed = rows
            .into_iter()
            .filter(|(version, _)| version.delete(&table));
        removed.fold(Changes::default(), |total, (_, changes)| {
            total.plus(changes)
        })
    }

    /// Appends `changes` and merges all rows into one. The merge is skipped if a refresh or another merge holds
    /// the lock on `stored`.
    pub fn append_and_merge(&self, changes: Changes, stored: Oid) {
        match lock::try_take(stored, Lock::ShareUpdateExclusive) {
            true => self.append(changes.plus(self.take(&Snapshot::snapshot_self()))),
            false => self.append(changes),
        }
    }

    fn visit(&self, snapshot: Option<&Snapshot>, visit: impl FnMut(&Row)) {
        self.extension.find_rows(
            (TABLE, INDEX),
            |index| Key::int4(index, 1, self.id),
            snapshot,
            visit,
        );
    }

    fn open(&self) -> Option<Open> {
        Open::new(self.extension.relation(TABLE)?, Lock::RowExclusive)
    }
}

fn changes_in(row: &Row) -> Changes {
    Changes {
        rows: row.get(1).unwrap_or(0),
        invalidations: row.get(2).unwrap_or(0),
    }
}
