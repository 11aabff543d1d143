//! The variance of an estimated total, and the shape of the draws behind that total.

use super::moments::Contributions;
use super::{Evidence, Pairs, Statistic};

/// The variance, in squared draws, from cutting an ordered sample at both ends of a
/// range of rows. Each end rounds a uniform fraction of a draw, which adds 1/6.
pub(super) const EDGE_VARIANCE: f64 = 1.0 / 3.0;

pub(super) struct Observed {
    pub draws: f64,
    pub sums: Contributions,
    pub variance: f64,
    /// By Satterthwaite's approximation.
    pub degrees_of_freedom: f64,
    /// The part of `variance` that comes from the two ends of a range of rows.
    pub edge_variance: f64,
    /// From 0 if the draws share the variance evenly to 1 if one of many has all of it.
    pub concentration: f64,
    /// From 0 if all draws are equal to 1 if they add up to zero.
    pub scatter: f64,
}

impl Observed {
    /// `None` if there are no draws, or if they all contribute zero.
    pub fn of(evidence: &Evidence, statistic: Statistic) -> Option<Self> {
        let (sample, moments) = (evidence.sample, evidence.moments);
        let offset = sample.average_offset(evidence.certain);
        let (sums, total, constant, slope) = match statistic {
            Statistic::Sum => (moments.of_sum(), sample.sum, sample.origin, 1.0),
            Statistic::Count => (moments.of_count(), sample.weight, 1.0, 0.0),
            Statistic::Average => (moments.of_residuals(offset), 0.0, -offset, 1.0),
        };
        if sample.rows == 0.0 || sums.variance == 0.0 {
            return None;
        }
        let draws = evidence.draws();
        let mut observed = Self::independent(sums.of_draws(sample.rows / draws), total, draws);
        if let Some(pairs) = evidence.pairs {
            observed.use_pairs(pairs, constant, slope);
        }
        Some(observed)
    }

    fn independent(sums: Contributions, total: f64, draws: f64) -> Self {
        let degrees_of_freedom = 2.0 * sums.variance.powi(2) / sums.fourth;
        let likeness = total * total / (draws * sums.squares);
        Self {
            draws,
            sums,
            variance: sums.variance,
            degrees_of_freedom,
            edge_variance: 0.0,
            concentration: (1.0 - degrees_of_freedom / draws).max(0.0).powi(2),
            scatter: (1.0 - likeness).max(0.0).powi(3),
        }
    }

    /// Replaces the variance of independent draws with that of an ordered sample.
    /// A row contributes its sampling weight times `constant + slope * offset`.
    fn use_pairs(&mut self, pairs: &Pairs, constant: f64, slope: f64) {
        let Self { draws, sums, .. } = *self;
        let (second, fourth) = pairs.power_sums(constant, slope);
        let population_correction = sums.variance / sums.squares;
        // The first or last draw has nothing to cancel with if its partner is outside the range.
        let split = pairs.split_ends().min(draws);
        let of_ends = split * sums.squares / draws;
        let cancelled = match draws - split > 0.5 {
            true => (1.0 - (second - of_ends) / (sums.squares - of_ends)).clamp(0.0, 1.0),
            // Only in a count are two neighbours sure to be alike.
            false => f64::from(slope == 0.0 && pairs.are_two_neighbours()),
        };
        let within_pairs = ((second - cancelled * of_ends) * population_correction).max(0.0);
        self.edge_variance = cancelled * EDGE_VARIANCE * sums.variance / draws;
        self.variance = within_pairs + self.edge_variance;
        let of_sketch = 3.0 * (self.variance / population_correction).powi(2) / fourth;
        self.degrees_of_freedom = self.degrees_of_freedom.min(of_sketch);
    }
}
