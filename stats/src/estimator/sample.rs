//! The Horvitz-Thompson estimates, from the totals of the draws and of the certain rows.

/// What is estimated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Statistic {
    Sum,
    Count,
    Average,
}

/// A row that was drawn with a probability below 1.
#[derive(Clone, Copy, Debug)]
pub struct Row {
    pub(super) value: f64,
    /// The value's distance from the sample's origin.
    pub(super) offset: f64,
    pub(super) probability: f64,
    pub(super) weight: f64,
}

/// The weighted totals of the sampled rows.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sample {
    pub(super) rows: f64,
    pub(super) weight: f64,
    pub(super) sum: f64,
    /// The first value. Averages are computed relative to this value, to keep their
    /// precision when the values lie close together and far from zero.
    pub(super) origin: f64,
    offset_sum: f64,
}

impl Sample {
    /// Adds a row, and returns what `Moments` and `Pairs` need of that row.
    #[inline]
    pub fn add(&mut self, value: f64, probability: f64) -> Row {
        if self.rows == 0.0 {
            self.origin = value;
        }
        let (weight, offset) = (1.0 / probability, value - self.origin);
        self.rows += 1.0;
        self.weight += weight;
        self.sum += value * weight;
        self.offset_sum += offset * weight;
        Row {
            value,
            offset,
            probability,
            weight,
        }
    }

    /// Adds another sample, and returns how far its origin lies above this one's.
    pub fn merge(&mut self, other: &Self) -> f64 {
        if other.rows == 0.0 {
            return 0.0;
        }
        if self.rows == 0.0 {
            self.origin = other.origin;
        }
        let shift = other.origin - self.origin;
        self.rows += other.rows;
        self.weight += other.weight;
        self.sum += other.sum;
        self.offset_sum += other.offset_sum + shift * other.weight;
        shift
    }

    pub fn rows(&self) -> i64 {
        self.rows as i64
    }

    /// How many rows the sample stands for.
    pub fn weight(&self) -> f64 {
        self.weight
    }

    /// The sum that the sample stands for.
    pub fn sum(&self) -> f64 {
        self.sum
    }

    /// The estimate from the sampled and the certain rows together.
    pub fn estimate(&self, statistic: Statistic, certain: Certain) -> f64 {
        match statistic {
            Statistic::Sum => certain.sum + self.sum,
            Statistic::Count => certain.rows + self.weight,
            Statistic::Average => self.origin + self.average_offset(certain),
        }
    }

    pub(super) fn average_offset(&self, certain: Certain) -> f64 {
        let certain_offsets = certain.sum - certain.rows * self.origin;
        (self.offset_sum + certain_offsets) / (self.weight + certain.rows)
    }
}

/// The totals of the rows whose probability is 1.
#[derive(Clone, Copy, Debug, Default)]
pub struct Certain {
    pub rows: f64,
    pub sum: f64,
}
