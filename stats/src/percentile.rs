//! Estimates of percentiles from weighted rows, in bounded memory.
//!
//! The interval has the values whose estimated rank is within its error of the wanted one (Woodruff, "Confidence
//! Intervals for Medians and Other Position Measures"). That needs no density, so it holds on ties too.

use rustc_hash::FxHashMap;

use crate::estimator::{Estimate, normal_quantile};

/// A hash table of 2,048 slots holds this many.
const MAX_BUCKETS: usize = 1792;

/// The position of a double in SQL's order, in which NaN is the greatest.
#[inline(always)]
pub fn order_of(value: f64) -> u64 {
    let bits = if value.is_nan() {
        f64::NAN.abs()
    } else {
        value + 0.0
    }
    .to_bits();
    bits ^ ((bits as i64 >> 63) as u64 | 1 << 63)
}

#[derive(Clone, Copy, Debug)]
struct Bucket {
    least: f64,
    greatest: f64,
    weight: f64,
    /// The variance of `weight`.
    variance: f64,
}

impl Bucket {
    #[inline(always)]
    fn merge(&mut self, other: Self) {
        (self.least, self.greatest) = (
            self.least.min(other.least),
            self.greatest.max(other.greatest),
        );
        (self.weight, self.variance) = (self.weight + other.weight, self.variance + other.variance);
    }
}

/// Values share a bucket if they differ only in their last bits. No bits are ignored until the buckets run out.
#[derive(Clone, Debug, Default)]
pub struct Histogram {
    ignored_bits: u32,
    buckets: FxHashMap<u64, Bucket>,
}

impl Histogram {
    #[inline]
    pub fn add(&mut self, value: f64, probability: f64) {
        let weight = 1.0 / probability;
        self.insert(Bucket {
            least: value,
            greatest: value,
            weight,
            variance: weight * (weight - 1.0),
        });
        if self.buckets.len() == MAX_BUCKETS {
            self.widen_buckets();
        }
    }

    #[inline(always)]
    fn insert(&mut self, bucket: Bucket) {
        // An infinity shares no bucket with a finite value or with NaN.
        let ignored = if bucket.least.is_finite() {
            self.ignored_bits
        } else {
            0
        };
        let key = order_of(bucket.least) >> ignored;
        self.buckets
            .entry(key)
            .and_modify(|known| known.merge(bucket))
            .or_insert(bucket);
    }

    #[cold]
    fn widen_buckets(&mut self) {
        let buckets = Vec::from_iter(self.buckets.drain().map(|(_, bucket)| bucket));
        let mut keys = Vec::from_iter(buckets.iter().map(|bucket| order_of(bucket.least)));
        keys.sort_unstable();
        // Two neighbours stay apart while fewer bits are ignored than their first difference lies from the end.
        let mut lengths = Vec::from_iter(
            keys.windows(2)
                .map(|pair| 64 - (pair[0] ^ pair[1]).leading_zeros()),
        );
        self.ignored_bits =
            (*lengths.select_nth_unstable(MAX_BUCKETS / 4).1).max(self.ignored_bits + 1);
        buckets.into_iter().for_each(|bucket| self.insert(bucket));
    }

    pub fn bytes(&self) -> usize {
        self.buckets.capacity() * 8 / 7 * (size_of::<(u64, Bucket)>() + 1)
    }

    /// `None` if it has no values.
    pub fn ranks(&self) -> Option<Ranks> {
        let mut buckets = Vec::from_iter(
            self.buckets
                .values()
                .map(|&bucket| (order_of(bucket.least), bucket)),
        );
        buckets.sort_unstable_by_key(|(order, _)| *order);
        let (mut weight, mut variance) = (0.0, 0.0);
        let accumulate = |(_, bucket): (u64, Bucket)| {
            (weight, variance) = (weight + bucket.weight, variance + bucket.variance);
            Bucket {
                weight,
                variance,
                ..bucket
            }
        };
        let buckets = Vec::from_iter(buckets.into_iter().map(accumulate));
        Some(Ranks {
            all: *buckets.last()?,
            buckets,
        })
    }
}

/// The buckets in order, each with the weight and the variance of itself and all before it.
pub struct Ranks {
    buckets: Vec<Bucket>,
    all: Bucket,
}

/// What an interval needs to know beside the rows.
#[derive(Clone, Copy)]
pub struct Uncertainty {
    /// The rows that a draw stands for. Zero if every row was seen.
    pub unseen_rows: f64,
    /// How many times a join repeats each draw on average.
    pub repeats: f64,
    pub confidence: f64,
}

impl Ranks {
    /// The value of `percentile_cont`, or else of `percentile_disc`, with its interval. `fraction` is from 0 to 1.
    pub fn estimate(
        &self,
        fraction: f64,
        is_continuous: bool,
        uncertainty: Uncertainty,
    ) -> Estimate {
        let position = match is_continuous {
            true => fraction * (self.all.weight - 1.0),
            false => ((fraction * self.all.weight).ceil() - 1.0).max(0.0),
        };
        let [(first, below), (second, above)] =
            [position.floor(), position.ceil()].map(|position| self.at(position, is_continuous));
        let value = if below == above {
            below
        } else {
            below + (above - below) * position.fract()
        };
        let (mut low, mut high) =
            match first.least == first.greatest && second.least == second.greatest {
                true => (value, value),
                false => (first.least, second.greatest),
            };
        if uncertainty.unseen_rows > 0.0 || self.all.variance > 0.0 {
            let (least, greatest) = self.ends(fraction, uncertainty);
            (low, high) = (low.min(least), high.max(greatest));
        }
        let std_error = if low == high {
            0.0
        } else {
            (high - low) / 2.0 / normal_quantile(uncertainty.confidence)
        };
        Estimate {
            value,
            std_error,
            low,
            high,
        }
    }

    /// The bucket of the row at `position`, from 0, and about the value of that row.
    fn at(&self, position: f64, may_interpolate: bool) -> (Bucket, f64) {
        let at = self
            .buckets
            .partition_point(|bucket| bucket.weight <= position)
            .min(self.buckets.len() - 1);
        let (bucket, before) = (
            self.buckets[at],
            at.checked_sub(1).map_or(0.0, |at| self.buckets[at].weight),
        );
        let share = ((position - before) / (bucket.weight - before - 1.0).max(1.0)).clamp(0.0, 1.0);
        let value = match may_interpolate && bucket.least < bucket.greatest {
            true => bucket.least + (bucket.greatest - bucket.least) * share,
            false if share < 0.5 => bucket.least,
            false => bucket.greatest,
        };
        (bucket, value)
    }

    /// The least and the greatest value that the percentile may have.
    fn ends(
        &self,
        fraction: f64,
        Uncertainty {
            unseen_rows,
            repeats,
            confidence,
        }: Uncertainty,
    ) -> (f64, f64) {
        let (all, normal) = (self.all, normal_quantile(confidence));
        // Whether a cut with these rows below it may be at the wanted rank. The variance is the one that the sample
        // would have if it were, so it allows for draws that are missing on the side with too few rows.
        let may_be_at_rank = |weight: f64, variance: f64| {
            let (excess, variance_above) = (
                weight - fraction * all.weight,
                (all.variance - variance).max(0.0),
            );
            let observed = (1.0 - fraction).powi(2) * variance + fraction.powi(2) * variance_above;
            let (side, skew) = match excess > 0.0 {
                true => (variance_above / (all.weight - weight), 2.0 * fraction - 1.0),
                false => (variance / weight, 1.0 - 2.0 * fraction),
            };
            let draw = if side > 0.0 { side } else { unseen_rows };
            // Half a draw corrects for the steps in which ranks rise.
            let excess = (excess.abs() - draw / 2.0).max(0.0);
            excess * excess
                <= normal * normal * repeats * (observed + draw * skew.max(0.0) * excess)
        };
        let wanted = self
            .buckets
            .partition_point(|bucket| bucket.weight < fraction * all.weight)
            .min(self.buckets.len() - 1);
        let is_open = |bucket: &&Bucket| may_be_at_rank(bucket.weight, bucket.variance);
        let first = wanted
            - self.buckets[..wanted]
                .iter()
                .rev()
                .take_while(is_open)
                .count();
        let last = wanted + self.buckets[wanted..].iter().take_while(is_open).count();
        let low = if first == 0 && may_be_at_rank(0.0, 0.0) {
            f64::NEG_INFINITY
        } else {
            self.buckets[first].least
        };
        (
            low,
            self.buckets
                .get(last)
                .map_or(f64::INFINITY, |bucket| bucket.greatest),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::poisson::split_mix;

    fn uniform(seed: u64) -> f64 {
        ((split_mix(seed) >> 11) as f64 + 0.5) / (1u64 << 53) as f64
    }

    fn estimate(
        rows: impl Iterator<Item = f64>,
        probability: f64,
        fraction: f64,
        is_continuous: bool,
    ) -> Estimate {
        let mut histogram = Histogram::default();
        rows.for_each(|value| histogram.add(value, probability));
        assert!(histogram.buckets.capacity() <= MAX_BUCKETS);
        let uncertainty = Uncertainty {
            unseen_rows: 1.0 / probability - 1.0,
            repeats: 1.0,
            confidence: 0.95,
        };
        histogram
            .ranks()
            .unwrap()
            .estimate(fraction, is_continuous, uncertainty)
    }

    #[test]
    fn all_rows_of_a_small_group_give_the_exact_percentile() {
        let rows = || [40.0, 10.0, 20.0, 20.0].into_iter();
        assert_eq!(estimate(rows(), 1.0, 0.75, true), Estimate::exact(25.0));
        assert_eq!(estimate(rows(), 1.0, 0.75, false), Estimate::exact(20.0));
        assert_eq!(estimate(rows(), 1.0, 0.0, false), Estimate::exact(10.0));
        assert_eq!(estimate(rows(), 1.0, 1.0, true), Estimate::exact(40.0));
    }

    #[test]
    fn intervals_hold_on_ties_and_heavy_tails() {
        let shapes: [fn(f64) -> f64; 3] = [
            |u| u.powf(-0.8),
            |u| (u * 20.0).floor(),
            |u| 1e15 - (u * 1e4).floor(),
        ];
        for (shape, fraction) in shapes
            .into_iter()
            .flat_map(|shape| [0.05, 0.5, 0.99].map(|fraction| (shape, fraction)))
        {
            let values = Vec::from_iter((0..10_000).map(|row| shape(uniform(row))));
            let mut sorted = values.clone();
            sorted.sort_by(f64::total_cmp);
            let truth = sorted[(fraction * 10_000.0) as usize - 1];
            let holds = |&trial: &u64| {
                let drawn = values
                    .iter()
                    .zip(trial << 32..)
                    .filter(|&(_, row)| uniform(row) < 0.25);
                let Estimate { low, high, .. } =
                    estimate(drawn.map(|(&value, _)| value), 0.25, fraction, false);
                assert!(low.is_finite() && high.is_finite());
                (low..=high).contains(&truth)
            };
            assert!((1..=100).filter(holds).count() >= 92, "{fraction}");
        }
    }
}
