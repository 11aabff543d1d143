//! The table `approx.change_log`.

use pgrx::pg_sys::Oid;

use super::Tally;
use crate::pg::extension::Extension;
use crate::pg::heap::{self, Version};
use crate::pg::lock;
use crate::pg::relation::{Lock, Open};
use crate::pg::row::Row;
use crate::pg::scan::Key;
use crate::pg::snapshot::Snapshot;
use crate::pg::value::Value;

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
    pub fn read(&self, snapshot: Option<&Snapshot>) -> Tally {
        let mut total = Tally::default();
        self.visit(snapshot, |row| total = total.plus(tally_in(row)));
        total
    }

    pub fn append(&self, tally: Tally) {
        if tally != Tally::default()
            && let Some(table) = self.open()
        {
            heap::insert(
                &table,
                &[
                    Value::of(self.id),
                    Value::of(tally.rows),
                    Value::of(tally.flaws),
                ],
            );
        }
    }

    /// Removes the rows that `snapshot` sees, and returns their sum.
    pub fn take(&self, snapshot: &Snapshot) -> Tally {
        let (Some(table), mut rows) = (self.open(), Vec::new()) else {
            return Tally::default();
        };
        self.visit(Some(snapshot), |row| {
            rows.push((Version::of(row), tally_in(row)))
        });
        let removed = rows
            .into_iter()
            .filter(|(version, _)| version.delete(&table));
        removed.fold(Tally::default(), |total, (_, tally)| total.plus(tally))
    }

    /// Appends `tally` and merges all rows into one, unless someone else is at
    /// work on them: a refresh holds the same lock on `stored`.
    pub fn append_and_merge(&self, tally: Tally, stored: Oid) {
        match lock::try_take(stored, Lock::ShareUpdateExclusive) {
            true => self.append(tally.plus(self.take(&Snapshot::moving()))),
            false => self.append(tally),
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

fn tally_in(row: &Row) -> Tally {
    Tally {
        rows: row.get(1).unwrap_or(0),
        flaws: row.get(2).unwrap_or(0),
    }
}
