//! The rare large values of a column, which a sample may lack without showing any sign of it.

use serde::{Deserialize, Serialize};

/// The leading bits of a double that choose its bucket: the sign, the exponent and two more.
const BUCKET_BITS: u32 = 14;

/// Values count as rare while a sample is expected to have fewer than this many of them.
/// It then lacks a more common kind of value less than once in 1,000 times.
const EXPECTED_IF_RARE: f64 = 7.0;

/// The largest share of the rows that a tail may have.
const MAX_TAIL_SHARE: f64 = 0.25;

/// The number and the sum of the values in each of some buckets, four to each power of two.
#[derive(Default)]
pub struct Histogram(rustc_hash::FxHashMap<u16, (f64, f64)>);

impl Histogram {
    #[inline]
    pub fn add(&mut self, value: f64) {
        if value.is_finite() {
            let bucket = self
                .0
                .entry((value.to_bits() >> (64 - BUCKET_BITS)) as u16)
                .or_default();
            *bucket = (bucket.0 + 1.0, bucket.1 + value);
        }
    }

    pub fn finish(self) -> Tails {
        let rows: f64 = self.0.values().map(|bucket| bucket.0).sum();
        let buckets = self
            .0
            .into_values()
            .map(|(count, sum)| (count / rows, sum / count));
        let mut buckets: Vec<(f64, f64)> = buckets.collect();
        buckets.sort_unstable_by(|a, b| a.1.total_cmp(&b.1));
        Tails {
            mean_size: buckets.iter().map(|(share, mean)| share * mean.abs()).sum(),
            lower: rarest(buckets.iter().copied(), MAX_TAIL_SHARE),
            upper: rarest(buckets.into_iter().rev(), MAX_TAIL_SHARE),
        }
    }
}

/// The first buckets, up to and including the one with which they exceed `share` of the rows.
fn rarest(buckets: impl Iterator<Item = (f64, f64)>, share: f64) -> Vec<(f64, f64)> {
    let mut before = 0.0;
    let is_needed = |bucket: &(f64, f64)| {
        before += bucket.0;
        before - bucket.0 <= share
    };
    buckets.take_while(is_needed).collect()
}

/// Both ends of a distribution. A bucket is a share of the rows and their mean, and the most extreme comes first.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tails {
    mean_size: f64,
    lower: Vec<(f64, f64)>,
    upper: Vec<(f64, f64)>,
}

/// What the rare values at one end add beyond the values that a sample is sure to see.
#[derive(Clone, Copy, Default)]
pub(crate) struct Excess {
    /// For each row of the column.
    pub mean: f64,
    /// For each rare row, weighted by what it adds.
    pub size: f64,
}

/// A value at one end of a dimension's column.
#[derive(Clone, Copy)]
pub(crate) struct LargeValue {
    /// How much larger it is than `common_size`, with its own sign.
    pub excess: f64,
    /// The share of the dimension's rows that have this value or one beyond it.
    pub share: f64,
    /// The mean size of the other values.
    pub common_size: f64,
}

impl LargeValue {
    /// The most that it adds to the variance of the joined rows if a sample of `draws` rows lacks it.
    pub fn squares(self, draws: f64) -> f64 {
        self.excess * self.excess * self.share.min(EXPECTED_IF_RARE / draws)
    }
}

impl Tails {
    /// What the values that are rare in a sample of `draws` rows add to the variance of the column, beyond what they
    /// would add if they were like the nearest common ones. Also the mean size of the other values.
    pub(crate) fn squares_beyond(&self, draws: f64) -> (f64, f64) {
        let (excess, common_size) = self.beyond(draws);
        (
            excess.iter().map(|end| end.mean * end.size).sum(),
            common_size,
        )
    }

    /// The excess below and above for a sample of `draws` rows, and the mean size of the other values.
    pub(crate) fn beyond(&self, draws: f64) -> ([Excess; 2], f64) {
        let mut common_size = self.mean_size;
        let excess = [&self.lower, &self.upper].map(|tail| {
            let mut rare = rarest(tail.iter().copied(), EXPECTED_IF_RARE / draws);
            let (_, edge) = rare.pop().unwrap_or_default();
            let moment = |power| {
                rare.iter()
                    .map(|(share, mean)| share * (mean - edge).abs().powi(power))
                    .sum::<f64>()
            };
            common_size -= rare
                .iter()
                .map(|(share, mean)| share * mean.abs())
                .sum::<f64>();
            match moment(1) {
                mean if mean > 0.0 => Excess {
                    mean,
                    size: moment(2) / mean,
                },
                _ => Excess::default(),
            }
        });
        // A column may be 0 but for its rare values.
        (excess, common_size.max(self.mean_size / 20.0))
    }

    /// Each large value as if it were rare, for a dimension's column. A share of the dimension's rows does not
    /// say how few rows of the sampled table join to them, so no number of draws is sure to show such a value.
    pub(crate) fn large_values(&self) -> impl Iterator<Item = LargeValue> {
        [&self.lower, &self.upper]
            .into_iter()
            .flat_map(move |tail| {
                let (mut share, mut rest) = (0.0, self.mean_size);
                tail.iter().filter_map(move |&(own_share, value)| {
                    (share, rest) = (share + own_share, rest - own_share * value.abs());
                    let common_size = rest / (1.0 - share);
                    // If all other values are 0, a sample that shows any value shows this one.
                    (rest > 1e-9 * self.mean_size && value.abs() > common_size).then_some(
                        LargeValue {
                            excess: value - common_size.copysign(value),
                            share,
                            common_size,
                        },
                    )
                })
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_rare_only_for_a_sample_that_may_lack_it() {
        let mut histogram = Histogram::default();
        (0..100_000).for_each(|row| histogram.add(if row % 1000 == 0 { 30_100.0 } else { 100.0 }));
        let tails = histogram.finish();
        let ([below, above], common) = tails.beyond(1000.0);
        assert_eq!(
            (below.mean, above.mean.round(), above.size.round()),
            (0.0, 30.0, 30_000.0)
        );
        assert_eq!(common.round(), 100.0);
        assert_eq!(tails.beyond(10_000.0).0[1].mean, 0.0);
    }

    #[test]
    fn a_dimensions_large_values_are_measured_against_the_others() {
        let large_values = |values: &[f64]| {
            let mut histogram = Histogram::default();
            values.iter().for_each(|&value| histogram.add(value));
            let rounded = |large: LargeValue| (large.excess.round(), large.common_size.round());
            Vec::from_iter(histogram.finish().large_values().map(rounded))
        };
        assert_eq!(large_values(&[0.0, 10.0, 1005.0]), [(1000.0, 5.0)]);
        assert_eq!(large_values(&[-1005.0, 0.0, -10.0]), [(-1000.0, 5.0)]);
        assert_eq!(large_values(&[0.0, 0.0, 1.0]), []);
        assert_eq!(large_values(&[7.0, 7.0]), []);
    }
}
