//! Adding, replacing and deleting stored rows as the table is written.
//!
//! No SQL does this, since its predicate locks would make serializable transactions fail one another.

use pgrx::pg_sys::Oid;

use super::changes::ChangeLog;
use super::outlier_view::{self, OutlierView};
use super::parts::Parts;
use super::{DRAW_COLUMN, PROBABILITY_COLUMN, matching};
use crate::pg::catalog::relation::{Lock, Open};
use crate::pg::data::row::Row;
use crate::pg::data::value::Value;
use crate::pg::error::report;
use crate::pg::storage::guarded_write::try_write;
use crate::pg::storage::heap::{self, Version};
use crate::synopsis::staleness::Invalidation;
use stats::draw_mark;

/// Adds the rows of a new build one by one. Those of the build before may still be there.
pub struct Appender {
    /// The sample and the outliers.
    partitions: [Open; 2],
    view: Option<OutlierView>,
}

impl Appender {
    pub fn open(parts: &Parts) -> Self {
        let partitions = parts
            .partitions()
            .map(|part| open(part).expect("the table's lock keeps its synopsis"));
        Self {
            view: OutlierView::open(parts, &partitions[1]),
            partitions,
        }
    }

    pub fn add<'a>(
        &self,
        Inclusion { probability, mark }: Inclusion,
        columns: impl Iterator<Item = Value<'a>>,
    ) {
        let values = Vec::from_iter(
            [Value::of(probability), Value::of(mark)]
                .into_iter()
                .chain(columns),
        );
        let is_outlier = draw_mark::is_outlier(mark);
        heap::insert(&self.partitions[usize::from(is_outlier)], &values);
        self.view
            .as_ref()
            .filter(|_| is_outlier)
            .inspect(|view| view.add(&values[OWN_COLUMNS..]));
    }
}

/// The probability and the draw come before the table's columns in a stored row.
const OWN_COLUMNS: usize = 2;

/// The probability with which a row was drawn, and its mark (see `stats::draw_mark`).
#[derive(Clone, Copy)]
pub struct Inclusion {
    pub probability: f64,
    pub mark: i32,
}

pub struct StoredRow {
    pub part: Open,
    pub version: Version,
    pub inclusion: Option<Inclusion>,
}

impl Inclusion {
    pub fn read(row: &Row) -> Option<Self> {
        Some(Self {
            probability: Value::in_row(row, PROBABILITY_COLUMN).get()?,
            mark: Value::in_row(row, DRAW_COLUMN).get()?,
        })
    }
}

/// One column of a row that is to be stored.
pub struct NewValue<'a> {
    /// The column's attribute number in `t_stored`.
    pub number: i16,
    pub value: Value<'a>,
    /// The table's value of which the replaced row holds a copy, if that is known.
    pub copied_from: Option<Value<'a>>,
}

pub struct StoredRows<'a> {
    pub parts: &'a Parts,
    /// The key's positions among the stored columns.
    pub key: &'a [usize],
    pub changes: &'a ChangeLog,
}

impl StoredRows<'_> {
    /// Stores a row, in place of `replaced` if that is given.
    pub fn put(
        &self,
        inclusion: Inclusion,
        columns: &[NewValue],
        replaced: Option<StoredRow>,
    ) -> Result<(), Invalidation> {
        let mut values = vec![Value::of(inclusion.probability), Value::of(inclusion.mark)];
        values.extend(columns.iter().map(|column| column.value));
        // The sample is always locked first, as DDL on their parent locks it.
        let mut part = open(self.parts.sample)?;
        if draw_mark::is_outlier(inclusion.mark) {
            part = open(self.parts.live_outliers)?;
        }
        match replaced {
            Some(stored) if stored.part.class().oid == part.class().oid => {
                self.update(stored, inclusion, &values, columns)
            }
            elsewhere => {
                elsewhere.map(|stored| self.delete(stored)).transpose()?;
                let address = try_write(&part, &values, None).ok_or(Invalidation::MissedWrite)?;
                self.note(&part, address, Some(inclusion));
                self.outlier_view(&part)
                    .inspect(|view| view.add(&values[OWN_COLUMNS..]));
                Ok(())
            }
        }
    }

    fn update(
        &self,
        replaced: StoredRow,
        inclusion: Inclusion,
        values: &[Value],
        columns: &[NewValue],
    ) -> Result<(), Invalidation> {
        let part = &replaced.part;
        self.note(part, replaced.version.address(), replaced.inclusion);
        let is_updated = replaced.version.read(part, |stored| {
            let mut values = values.to_vec();
            for (value, column) in values[OWN_COLUMNS..].iter_mut().zip(columns) {
                let held = Value::in_row(stored, column.number);
                if is_same_toasted_value(held, *value, column.copied_from) {
                    *value = held;
                }
            }
            let address = try_write(part, &values, Some(replaced.version));
            let is_updated = address
                .inspect(|&address| self.note(part, address, Some(inclusion)))
                .is_some();
            if let Some(view) = self.outlier_view(part).filter(|_| is_updated) {
                view.replace(stored, self.key, Some(&values[OWN_COLUMNS..]));
            }
            is_updated
        });
        if !is_updated {
            self.delete(replaced)?;
        }
        is_updated.then_some(()).ok_or(Invalidation::MissedWrite)
    }

    pub fn delete(
        &self,
        StoredRow {
            part,
            version,
            inclusion,
        }: StoredRow,
    ) -> Result<(), Invalidation> {
        self.note(&part, version.address(), inclusion);
        if let Some(view) = self.outlier_view(&part) {
            version.read(&part, |stored| view.replace(stored, self.key, None));
        }
        version
            .delete(&part)
            .then_some(())
            .ok_or(Invalidation::MissedWrite)
    }

    /// Deletes every stored row, for a TRUNCATE. It takes no predicate lock.
    pub fn delete_all(&self) -> Result<(), Invalidation> {
        for part in self.parts.partitions() {
            let part = open(part)?;
            let note = |row: &Row| self.note(&part, heap::address_of(row), Inclusion::read(row));
            if !heap::delete_where(&part, |row| {
                note(row);
                true
            }) {
                return Err(Invalidation::Truncated);
            }
        }
        outlier_view::fill(self.parts);
        Ok(())
    }

    /// Deletes the stored rows that meet `condition`, which is SQL over the stored columns. The current role is
    /// their owner. Returns the rows of the table that they stood for.
    pub fn delete_matching(&self, condition: &str) -> Result<f64, Invalidation> {
        let (mut estimate, mut is_complete) = (0.0, true);
        for part in self.parts.partitions() {
            let part = open(part)?;
            is_complete &= matching::delete(&part, condition, |row| {
                let inclusion = Inclusion::read(row);
                estimate += inclusion.map_or(0.0, |inclusion| inclusion.probability.recip());
                self.note(&part, heap::address_of(row), inclusion);
            });
        }
        // The view may lack a column of the condition.
        let in_view = || {
            open(self.parts.outliers).is_ok_and(|view| matching::delete(&view, condition, |_| ()))
        };
        if !report::attempt(in_view).unwrap_or(false) {
            outlier_view::fill(self.parts);
        }
        is_complete
            .then_some(estimate)
            .ok_or(Invalidation::MissedWrite)
    }

    /// Tells the readers of the column segments that the row at `address` has changed.
    fn note(&self, part: &Open, address: u64, inclusion: Option<Inclusion>) {
        let partition = usize::from(part.class().oid == self.parts.live_outliers);
        match inclusion {
            Some(Inclusion { probability, mark }) => {
                self.changes.note(partition, address, probability, mark)
            }
            None => self.changes.note_any(),
        }
    }

    /// The view that copies `part`, if there is one.
    fn outlier_view(&self, part: &Open) -> Option<OutlierView> {
        (part.class().oid == self.parts.live_outliers)
            .then(|| OutlierView::open(self.parts, part))?
    }
}

/// Brings `t_outliers` up to date if `table`, which has been truncated, is the one that it copies.
pub fn after_truncate(parts: &Parts, table: Oid) {
    if table == parts.live_outliers {
        outlier_view::fill(parts);
    }
}

/// Opens a table or a part of the synopsis for writing.
pub fn open(table: Oid) -> Result<Open, Invalidation> {
    Open::new(table, Lock::RowExclusive).ok_or(Invalidation::Parts)
}

/// Whether the stored value `held` is TOASTed and equals `new`, so that it need not be written again.
/// `old` is the table's value that `held` was copied from, whose pointer spares reading the two.
fn is_same_toasted_value(held: Value, new: Value, old: Option<Value>) -> bool {
    let is_unchanged =
        |old: Value| new.toast_pointer().is_some() && old.toast_pointer() == new.toast_pointer();
    held.toast_pointer().is_some() && (old.is_some_and(is_unchanged) || held.is_identical(new))
}
