//! What a row's write means for the stored rows. Nothing here changes them.

use std::rc::Rc;

use super::state::{MaintenanceState, Mapping};
use crate::pg::data::row::Row;
use crate::pg::data::value::Value;
use crate::pg::storage::heap::{self, Version};
use crate::pg::storage::index::{Key, KeyIndex};
use crate::synopsis::staleness::Invalidation;
use crate::synopsis::store::rows::{Inclusion, NewValue, StoredRow, open};
use stats::admission::InclusionProbability;
use stats::poisson::{self, PoissonSampler};

/// What an update that leaves the key as it was does to the row.
pub struct Update {
    /// The row keeps its place in or out of the sample, and its probability.
    pub keeps: bool,
    /// If the row was drawn again and selected, how it is to be stored.
    pub drawn: Option<Inclusion>,
    /// Whether its key must be looked for among the outliers too.
    pub among_outliers: bool,
}

/// Classifies the writes of one transaction to one table.
pub struct WriteClassifier {
    pub state: Rc<MaintenanceState>,
    pub mapping: Rc<Mapping>,
    sampler: PoissonSampler,
}

impl WriteClassifier {
    /// Call this after the write, which gives the transaction its id.
    #[inline]
    pub fn new(state: &Rc<MaintenanceState>, mapping: &Rc<Mapping>) -> Self {
        Self {
            sampler: state.sampler(&mapping.rules),
            state: state.clone(),
            mapping: mapping.clone(),
        }
    }

    #[inline]
    pub fn is_current(&self) -> bool {
        self.state.synopsis.is_current()
    }

    /// Draws a version that this transaction wrote. `None` if it is not selected.
    #[inline]
    pub fn draw(&self, row: &Row) -> Option<Inclusion> {
        self.draw_with(row, self.assess(row).0)
    }

    /// Whether the stored row of `old` may be among the outliers. If this transaction wrote `old` (`is_own_write`),
    /// its trigger may not have fired yet, so its values do not tell.
    #[inline]
    pub fn may_be_outlier(&self, old: &Row, is_own_write: bool) -> bool {
        is_own_write || !self.mapping.rules.knows_outliers || self.assess(old).0.outlier
    }

    /// `None` if the update changed the key. `is_own_write` says that this transaction wrote `old`.
    #[inline]
    pub fn classify_update(&self, old: &Row, is_own_write: bool, new: &Row) -> Option<Update> {
        let is_kept =
            |&number: &i16| Value::in_row(old, number).is_identical(Value::in_row(new, number));
        if !self.key(new).numbers.iter().all(is_kept) {
            return None;
        }
        let ((old_inclusion, old_groups), (inclusion, groups)) =
            (self.assess(old), self.assess(new));
        let keeps = !is_own_write
            && old_groups == groups
            && poisson::draw_still_serves(old_inclusion, inclusion);
        let drawn = if keeps {
            None
        } else {
            self.draw_with(new, inclusion)
        };
        let is_unsettled = is_own_write || !self.mapping.rules.knows_outliers;
        Some(Update {
            keeps,
            drawn,
            among_outliers: drawn.is_some() || is_unsettled || old_inclusion.outlier,
        })
    }

    /// Whether [`Self::find`] would surely find nothing. This is quicker, and leaves no lock.
    #[inline]
    pub fn is_absent(&self, row: &Row, among_outliers: bool) -> bool {
        let lacks =
            |index: &KeyIndex| index.has_entry(&self.key(row), || self.is_current()) == Some(false);
        self.indexes(among_outliers).all(lacks)
    }

    /// The stored row with the key of `row`, from the sample or, if asked for, from the outliers.
    pub fn find(&self, row: &Row, among_outliers: bool) -> Result<Option<StoredRow>, Invalidation> {
        self.find_where(row, among_outliers, |_| true)
    }

    /// As [`Self::find`], among the stored rows that `is_wanted` accepts.
    pub fn find_where(
        &self,
        row: &Row,
        among_outliers: bool,
        is_wanted: impl Fn(Version) -> bool,
    ) -> Result<Option<StoredRow>, Invalidation> {
        for index in self.indexes(among_outliers) {
            let (part, mut found) = (open(index.table())?, None);
            // Locking the table processes pending invalidations, so the cached index may be stale.
            let index = match self.is_current() {
                true => index,
                false => &index.find_again(&part).ok_or(Invalidation::Parts)?,
            };
            index.visit(&part, &self.key(row), |row| {
                let version = Version::of(row);
                if is_wanted(version) {
                    found = Some((version, Inclusion::read(row)));
                }
            });
            if let Some((version, inclusion)) = found {
                return Ok(Some(StoredRow {
                    part,
                    version,
                    inclusion,
                }));
            }
        }
        Ok(None)
    }

    /// The stored columns of `row`. `stored_as` is the version of it that a stored row holds, if that is known.
    pub fn columns<'a>(&self, row: &'a Row, stored_as: Option<&'a Row>) -> Vec<NewValue<'a>> {
        let columns = self.mapping.columns.iter().zip(&self.mapping.rules.stored);
        columns
            .map(|(&in_table, &number)| NewValue {
                number,
                value: Value::in_row(row, in_table),
                copied_from: stored_as.map(|old| Value::in_row(old, in_table)),
            })
            .collect()
    }

    #[inline]
    pub fn key<'a>(&'a self, row: &'a Row) -> Key<'a> {
        let key = self.mapping.key.as_ref();
        let numbers = key.map_or(&[][..], |(numbers, _)| numbers);
        Key { row, numbers }
    }

    #[inline]
    fn indexes(&self, among_outliers: bool) -> impl Iterator<Item = &KeyIndex> {
        let indexes = self.mapping.rules.indexes.iter();
        indexes.take(1 + usize::from(among_outliers))
    }

    /// Adds the values of a row to the summaries, for a write that is not followed.
    pub fn see(&self, row: &Row) {
        self.assess(row);
    }

    fn assess(&self, row: &Row) -> (InclusionProbability, u64) {
        let input = |at: usize| Value::in_row(row, self.mapping.inputs[at]);
        self.mapping.rules.assess(input)
    }

    #[inline]
    fn draw_with(&self, row: &Row, inclusion: InclusionProbability) -> Option<Inclusion> {
        Some(Inclusion {
            probability: inclusion.probability,
            mark: self.sampler.draw(heap::address_of(row), inclusion)?,
        })
    }
}
