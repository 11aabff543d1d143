//! What a row's write means for the stored rows. Nothing here changes them.

use std::rc::Rc;

use pgrx::pg_sys::Oid;

use super::follower::{Follower, Mapping};
use crate::pg::heap::{self, Version};
use crate::pg::index::{Key, KeyIndex};
use crate::pg::relation::{Lock, Open};
use crate::pg::row::Row;
use crate::pg::value::Value;
use crate::synopsis::staleness::Flaw;
use crate::synopsis::store::{DRAW_COLUMN, PROBABILITY_COLUMN};
use stats::admission::InclusionProbability;
use stats::poisson::{self, PoissonSampler};

/// How a row is stored.
#[derive(Clone, Copy)]
pub struct Standing {
    pub probability: f64,
    pub mark: i32,
}

pub struct Stored {
    pub part: Open,
    pub version: Version,
    pub standing: Option<Standing>,
}

/// What an update that leaves the key as it was does to the row.
pub struct Revision {
    /// The row keeps its place in or out of the sample, and its probability.
    pub keeps: bool,
    /// The outcome of the new draw, if it does not.
    pub drawn: Option<Standing>,
    /// Whether its key must be looked for among the outliers too.
    pub among_outliers: bool,
}

/// Serves for the writes of one transaction to one table.
pub struct Judge {
    pub follower: Rc<Follower>,
    pub mapping: Rc<Mapping>,
    sampler: PoissonSampler,
}

impl Judge {
    /// Call this after the write, which gives the transaction its id.
    #[inline]
    pub fn new(follower: &Rc<Follower>, mapping: &Rc<Mapping>) -> Self {
        Self {
            sampler: follower.sampler(&mapping.rules),
            follower: follower.clone(),
            mapping: mapping.clone(),
        }
    }

    #[inline]
    pub fn is_current(&self) -> bool {
        self.follower.synopsis.is_current()
    }

    /// How a version that this transaction wrote is stored, if it is.
    #[inline]
    pub fn draw(&self, row: &Row) -> Option<Standing> {
        self.draw_with(row, self.assess(row).0)
    }

    /// Whether an outlier may stand for `old`. A version from an earlier transaction was stored
    /// by its own values, while an event for one that `is_ours` may be still to come.
    #[inline]
    pub fn may_be_outlier(&self, old: &Row, is_ours: bool) -> bool {
        is_ours || !self.mapping.rules.is_repeatable || self.assess(old).0.outlier
    }

    /// `None` if the update changed the key. `is_ours` says that this transaction wrote `old`.
    #[inline]
    pub fn revise(&self, old: &Row, is_ours: bool, new: &Row) -> Option<Revision> {
        let is_kept =
            |&number: &i16| Value::in_row(old, number).is_identical(Value::in_row(new, number));
        if !self.key(new).numbers.iter().all(is_kept) {
            return None;
        }
        let ((old_chance, old_groups), (chance, groups)) = (self.assess(old), self.assess(new));
        let keeps =
            !is_ours && old_groups == groups && poisson::draw_still_serves(old_chance, chance);
        let drawn = if keeps {
            None
        } else {
            self.draw_with(new, chance)
        };
        let is_unsettled = is_ours || !self.mapping.rules.is_repeatable;
        Some(Revision {
            keeps,
            drawn,
            among_outliers: drawn.is_some() || is_unsettled || old_chance.outlier,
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
    pub fn find(&self, row: &Row, among_outliers: bool) -> Result<Option<Stored>, Flaw> {
        for index in self.indexes(among_outliers) {
            let (part, mut found) = (open(index.table())?, None);
            // Taking its lock may have brought news of the part, such as a rebuilt index.
            let index = match self.is_current() {
                true => index,
                false => &index.find_again(&part).ok_or(Flaw::Parts)?,
            };
            index.visit(&part, &self.key(row), |row| {
                found = Some((Version::of(row), Standing::read(row)));
            });
            if let Some((version, standing)) = found {
                return Ok(Some(Stored {
                    part,
                    version,
                    standing,
                }));
            }
        }
        Ok(None)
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

    fn assess(&self, row: &Row) -> (InclusionProbability, u64) {
        let input = |at: usize| Value::in_row(row, self.mapping.inputs[at]);
        self.mapping.rules.assess(input)
    }

    #[inline]
    fn draw_with(&self, row: &Row, chance: InclusionProbability) -> Option<Standing> {
        Some(Standing {
            probability: chance.probability,
            mark: self.sampler.draw(heap::address_of(row), chance)?,
        })
    }
}

/// Opens a table or a part of the synopsis for writing.
pub fn open(table: Oid) -> Result<Open, Flaw> {
    Open::new(table, Lock::RowExclusive).ok_or(Flaw::Parts)
}

impl Standing {
    fn read(row: &Row) -> Option<Self> {
        Some(Self {
            probability: row.get(PROBABILITY_COLUMN as usize - 1)?,
            mark: row.get(DRAW_COLUMN as usize - 1)?,
        })
    }
}
