//! The state that an aggregate keeps for its variance estimate, for each sampling design.

use crate::pg::entry::aggregate::Arguments;
use stats::draw_mark;
use stats::estimator::{Moments, Pairs, Row, Unseen};

// The positions of the aggregates' arguments after the value.
pub const PROBABILITY: usize = 1;
pub const DRAW: usize = 2;
pub const UNSEEN_ROWS: usize = 3;
pub const UNSEEN_VALUE: usize = 4;
pub const WHOLE_GROUPS: usize = 5;
pub const TAILS: usize = 6;

/// What an aggregate over a synopsis is told with each row, beside its value and its probability.
pub trait Draw: Copy {
    fn mark(self) -> i32;

    /// The bits of a mark which show that the row's group is stored whole.
    fn whole_groups(self) -> i32;

    fn unseen(self) -> Unseen;
}

impl Draw for Arguments<'_> {
    /// It is never null in a synopsis. Rows with a null count as copies of one row.
    #[inline(always)]
    fn mark(self) -> i32 {
        self.int4(DRAW).unwrap_or(0)
    }

    #[inline(always)]
    fn whole_groups(self) -> i32 {
        self.int4(WHOLE_GROUPS).unwrap_or(0)
    }

    fn unseen(self) -> Unseen {
        unseen_of(self.float8(UNSEEN_ROWS), self.float8(UNSEEN_VALUE))
    }
}

/// From the arguments of an aggregate, in which NaN stands for what is unknown.
pub fn unseen_of(rows: Option<f64>, value: Option<f64>) -> Unseen {
    Unseen {
        rows: rows.filter(|&rows| rows >= 0.0).unwrap_or(f64::INFINITY),
        value: value.filter(|&value| value >= 0.0),
    }
}

/// A sampling design, with the summary statistics that its variance estimate needs.
pub trait VarianceState: Copy + Default {
    /// Called for every input row, whether its probability is 1 or less, and even if its value is null.
    fn see(&mut self, probability: f64, draw: impl Draw);

    /// Adds a sampled row that is not null.
    fn add(&mut self, row: Row, draw: impl Draw);

    /// As [`Self::add`], in a state that only counts.
    #[inline(always)]
    fn add_counted(&mut self, row: Row, draw: impl Draw) {
        self.add(row, draw);
    }

    /// Adds the summaries of another sample, whose origin (see `Sample`) lies `shift` above this one's.
    fn merge(&mut self, other: &Self, shift: f64);
}

/// A design for which confidence intervals can be computed.
pub trait HasInterval: VarianceState {
    fn moments(&self) -> &Moments;

    fn pairs(&self) -> Option<&Pairs>;

    /// The scale, in rows and in value, of what the sample may have missed.
    fn unseen(&self) -> Unseen;

    /// The number of table rows that one sampled row stands for, taken from the aggregate's
    /// constant arguments. Used when the aggregate received no rows.
    fn unseen_rows(constant_at: impl Fn(usize) -> Option<f64>) -> Option<f64>;
}

/// Any design, when no interval is wanted.
#[derive(Clone, Copy, Default)]
pub struct Plain;

impl VarianceState for Plain {
    #[inline(always)]
    fn see(&mut self, _: f64, _: impl Draw) {}

    #[inline(always)]
    fn add(&mut self, _: Row, _: impl Draw) {}

    fn merge(&mut self, _: &Self, _: f64) {}
}

/// Rows that were drawn independently of each other.
#[derive(Clone, Copy)]
pub struct Independent {
    moments: Moments,
    least_probability: f64,
}

impl Default for Independent {
    fn default() -> Self {
        Self {
            moments: Moments::default(),
            least_probability: 1.0,
        }
    }
}

impl VarianceState for Independent {
    #[inline(always)]
    fn see(&mut self, probability: f64, _: impl Draw) {
        if probability < self.least_probability {
            self.least_probability = probability;
        }
    }

    #[inline(always)]
    fn add(&mut self, row: Row, _: impl Draw) {
        self.moments.add(row);
    }

    fn merge(&mut self, other: &Self, shift: f64) {
        self.moments.merge(&other.moments, shift);
        self.least_probability = self.least_probability.min(other.least_probability);
    }
}

impl HasInterval for Independent {
    fn moments(&self) -> &Moments {
        &self.moments
    }

    fn pairs(&self) -> Option<&Pairs> {
        None
    }

    fn unseen(&self) -> Unseen {
        Unseen {
            rows: unseen_rows_at(self.least_probability),
            value: None,
        }
    }

    fn unseen_rows(constant_at: impl Fn(usize) -> Option<f64>) -> Option<f64> {
        let probability = constant_at(PROBABILITY).filter(|&p| p > 0.0 && p <= 1.0);
        probability.map(unseen_rows_at)
    }
}

fn unseen_rows_at(probability: f64) -> f64 {
    if probability < 1.0 {
        1.0 / probability
    } else {
        0.0
    }
}

/// The rows of a synopsis, whose variance is estimated from pairs of neighbouring draws.
#[derive(Clone, Copy, Default)]
pub struct Paired {
    moments: Moments,
    /// Set by the first row that shows that the group may not be stored whole.
    unseen: Option<Unseen>,
    pairs: Pairs,
}

impl VarianceState for Paired {
    #[inline(always)]
    fn see(&mut self, probability: f64, draw: impl Draw) {
        if self.unseen.is_some() {
            return;
        }
        if probability < 1.0 || draw.whole_groups() & draw_mark::whole_groups(draw.mark()) == 0 {
            self.unseen = Some(draw.unseen());
        }
    }

    #[inline(always)]
    fn add(&mut self, row: Row, draw: impl Draw) {
        self.moments.add(row);
        self.pairs.add(row, draw.mark());
    }

    #[inline(always)]
    fn add_counted(&mut self, row: Row, draw: impl Draw) {
        self.moments.add_counted(row);
        self.pairs.add(row, draw.mark());
    }

    fn merge(&mut self, other: &Self, shift: f64) {
        self.moments.merge(&other.moments, shift);
        self.pairs.merge(&other.pairs, shift);
        self.unseen = self.unseen.or(other.unseen);
    }
}

impl HasInterval for Paired {
    fn moments(&self) -> &Moments {
        &self.moments
    }

    fn pairs(&self) -> Option<&Pairs> {
        Some(&self.pairs)
    }

    fn unseen(&self) -> Unseen {
        self.unseen.unwrap_or_default()
    }

    fn unseen_rows(constant_at: impl Fn(usize) -> Option<f64>) -> Option<f64> {
        constant_at(UNSEEN_ROWS).filter(|&rows| rows >= 0.0)
    }
}
