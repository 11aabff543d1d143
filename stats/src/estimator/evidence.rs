//! The input of an interval.

use serde::{Deserialize, Serialize};

use super::{Certain, Moments, Pairs, Sample};
use crate::summary::Tails;

/// What one draw typically stands for, which sets the scale of what a sample may be missing.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Unseen {
    /// The rows that a draw stands for. Zero if every row was seen, infinite if unknown.
    pub rows: f64,
    /// The absolute value that a draw adds to a sum. Known only for a measure.
    pub value: Option<f64>,
}

/// The tails of a column that an aggregate's argument grows with, and whose rare values the design ignores.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ColumnTails {
    pub tails: Tails,
    /// Whether the argument is just this column.
    pub is_argument: bool,
    /// Whether the tails are those of a dimension's rows, and not of the rows that join to them.
    pub is_of_dimension: bool,
}

/// All that is known about the rows of one result.
#[derive(Clone, Copy)]
pub struct Evidence<'a> {
    pub certain: Certain,
    pub sample: &'a Sample,
    pub moments: &'a Moments,
    /// Absent if the rows were drawn independently.
    pub pairs: Option<&'a Pairs>,
    pub unseen: Unseen,
    pub tails: &'a [ColumnTails],
}

impl Evidence<'_> {
    /// Whether the rows that were seen are all there are.
    pub fn is_whole(&self) -> bool {
        self.sample.rows == 0.0 && self.unseen.rows == 0.0
    }

    /// The number of distinct draws, which a join can make less than the rows.
    pub fn draws(&self) -> f64 {
        let rows = self.sample.rows;
        self.pairs.map_or(rows, |pairs| pairs.draws().min(rows))
    }
}
