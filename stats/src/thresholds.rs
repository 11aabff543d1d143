//! The paper's Outlier-Index algorithm (section 4.2), in one pass.
//!
//! The algorithm finds the window of values with the least standard deviation that leaves
//! at most a given number of values outside. A window is a predicate, so equal values
//! are never separated. Only the two tails are stored. The middle is summed separately and
//! the tails are added from the inside out, so nothing large is ever subtracted.

use std::cmp::Ordering;

use super::top::Top;

/// A finite number, of any precision.
pub trait Value: Clone {
    fn order(&self, other: &Self) -> Ordering;
    /// `self - other`, rounded once.
    fn minus(&self, other: &Self) -> f64;
}

impl Value for f64 {
    #[inline]
    fn order(&self, other: &Self) -> Ordering {
        self.partial_cmp(other).unwrap_or(Ordering::Equal)
    }

    #[inline]
    fn minus(&self, other: &Self) -> f64 {
        self - other
    }
}

/// A count, mean and sum of squared deviations.
#[derive(Debug, Clone, Copy, Default)]
struct Dispersion {
    count: f64,
    mean: f64,
    squares: f64,
}

impl Dispersion {
    #[inline]
    fn with(self, value: f64) -> Self {
        self.merge(Self {
            count: 1.0,
            mean: value,
            squares: 0.0,
        })
    }

    /// The pairwise update of Chan, Golub and LeVeque.
    #[inline]
    fn merge(self, other: Self) -> Self {
        if self.count == 0.0 {
            return other;
        }
        let (count, gap) = (self.count + other.count, other.mean - self.mean);
        let step = gap * (other.count / count);
        let squares = self.squares + other.squares + gap * step * self.count;
        Self {
            count,
            mean: self.mean + step,
            squares,
        }
    }

    fn stddev(self) -> f64 {
        (self.squares / self.count).sqrt()
    }
}

/// The values in neither tail, as offsets from the first such value.
struct Middle<V> {
    origin: Option<V>,
    dispersion: Dispersion,
}

impl<V: Value> Middle<V> {
    #[inline]
    fn add(&mut self, value: V) {
        let origin = self.origin.as_ref();
        let offset = origin.map_or(0.0, |origin| value.minus(origin));
        self.dispersion = self.dispersion.with(offset);
        self.origin.get_or_insert(value);
    }
}

type Order<V> = fn(&V, &V) -> Ordering;

/// Reads the values of one measure.
pub struct Collector<V, L = Order<V>, H = Order<V>> {
    low: Top<V, L>,
    high: Top<V, H>,
    middle: Middle<V>,
}

/// A collector for windows that leave out at most `max_outliers` values.
pub fn collector<V: Value>(
    max_outliers: usize,
) -> Collector<V, impl Fn(&V, &V) -> Ordering, impl Fn(&V, &V) -> Ordering> {
    let keep = max_outliers.saturating_add(1);
    Collector {
        low: Top::new(keep, |a: &V, b: &V| a.order(b)),
        high: Top::new(keep, |a: &V, b: &V| b.order(a)),
        middle: Middle {
            origin: None,
            dispersion: Dispersion::default(),
        },
    }
}

impl<V: Value, L: Fn(&V, &V) -> Ordering, H: Fn(&V, &V) -> Ordering> Collector<V, L, H> {
    #[inline]
    pub fn push(&mut self, value: V) {
        let Self { low, high, middle } = self;
        low.push(value, |value| high.push(value, |value| middle.add(value)));
    }

    /// `None` if there were no values.
    pub fn finish(self) -> Option<Tails<V>> {
        let Self {
            low,
            mut high,
            mut middle,
        } = self;
        let mut values = low.finish(|value| high.push(value, |value| middle.add(value)));
        let low_count = values.len();
        values.extend(high.finish(|value| middle.add(value)).into_iter().rev());
        let has_middle = middle.origin.is_some();
        let (split, origin) = match middle.origin {
            Some(origin) => (low_count, origin),
            None => (values.len() / 2, values.get(values.len() / 2)?.clone()),
        };
        let single = |index: usize| Dispersion::default().with(values[index].minus(&origin));
        let mut outward = vec![Dispersion::default(); values.len()];
        let mut fill = |indexes: &mut dyn Iterator<Item = usize>| {
            indexes.fold(Dispersion::default(), |dispersion, index| {
                outward[index] = dispersion.merge(single(index));
                outward[index]
            });
        };
        fill(&mut (0..split).rev());
        fill(&mut (split..values.len()));
        let mut tree = Vec::new();
        if !has_middle {
            tree.resize(values.len(), Dispersion::default());
            tree.extend((0..values.len()).map(single));
            for node in (1..values.len()).rev() {
                tree[node] = tree[2 * node].merge(tree[2 * node + 1]);
            }
        }
        Some(Tails {
            values,
            outward,
            split,
            middle: middle.dispersion,
            tree,
        })
    }
}

/// The sorted extremes of a measure, with the rest summed up.
pub struct Tails<V> {
    values: Vec<V>,
    /// For each index, the dispersion of the values from `split` to that index.
    outward: Vec<Dispersion>,
    split: usize,
    middle: Dispersion,
    /// A segment tree over the values, if the middle is empty. Only then can a
    /// window lie wholly on one side of `split`.
    tree: Vec<Dispersion>,
}

/// A window, as the number of values left out at each end.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Cut {
    pub below: usize,
    pub above: usize,
    /// The population standard deviation of the values left.
    pub stddev: f64,
}

impl Cut {
    pub fn outliers(self) -> usize {
        self.below + self.above
    }
}

impl<V: Value> Tails<V> {
    /// The best window with at most `max_outliers` outside, which must not be more
    /// than the collector was made for. Of equally good windows, the widest.
    ///
    /// Dropping the equal values farthest from the mean always lowers the deviation, so in
    /// the best window one end is as far in as the limit allows. Each end is tried in turn.
    pub fn best(&self, max_outliers: usize) -> Cut {
        let count = self.values.len();
        let most = max_outliers.min(count - 1);
        let ends_tie = |index: usize| self.values[index - 1].order(&self.values[index]).is_ne();
        let lows: Vec<usize> = (0..=most).filter(|&i| i == 0 || ends_tie(i)).collect();
        let highs: Vec<usize> = (0..=most)
            .filter(|&j| j == 0 || ends_tie(count - j))
            .collect();
        let furthest =
            |ends: &[usize], used: usize| ends[ends.partition_point(|&end| end <= most - used) - 1];
        let from_low = lows.iter().map(|&below| (below, furthest(&highs, below)));
        let from_high = highs.iter().map(|&above| (furthest(&lows, above), above));
        if let Some(flat) = self.widest_flat_window(&lows, most) {
            return flat;
        }
        let cuts = from_low
            .chain(from_high)
            .map(|(below, above)| self.cut(below, above));
        cuts.fold(self.cut(0, 0), |best, cut| {
            // A NaN is an overflow of the squares, and loses to any number.
            let better = cut.stddev < best.stddev || (best.stddev.is_nan() && !cut.stddev.is_nan());
            if better { cut } else { best }
        })
    }

    /// The lowest and highest values that `cut` leaves.
    pub fn ends(&self, cut: Cut) -> (&V, &V) {
        let last = self.values.len() - 1 - cut.above;
        (&self.values[cut.below], &self.values[last])
    }

    /// The window that leaves `below` and `above` values outside.
    pub fn cut(&self, below: usize, above: usize) -> Cut {
        let (first, last) = (below, self.values.len() - 1 - above);
        let dispersion = if first <= self.split && last + 1 >= self.split {
            let side = |index: usize, used: bool| used.then(|| self.outward[index]);
            let sides = [
                side(first, first < self.split),
                side(last, last >= self.split),
            ];
            sides
                .into_iter()
                .flatten()
                .fold(self.middle, Dispersion::merge)
        } else {
            self.range(first, last + 1)
        };
        Cut {
            below,
            above,
            stddev: dispersion.stddev(),
        }
    }

    fn range(&self, start: usize, end: usize) -> Dispersion {
        let (mut start, mut end) = (start + self.values.len(), end + self.values.len());
        let mut dispersion = Dispersion::default();
        while start < end {
            if start % 2 == 1 {
                dispersion = dispersion.merge(self.tree[start]);
            }
            if end % 2 == 1 {
                dispersion = dispersion.merge(self.tree[end - 1]);
            }
            (start, end) = (start.div_ceil(2), end / 2);
        }
        dispersion
    }

    /// The widest window whose values are all equal, if one leaves at most `most` outside.
    fn widest_flat_window(&self, lows: &[usize], most: usize) -> Option<Cut> {
        let runs = lows.iter().map(|&below| {
            let rest = &self.values[below..];
            let length = rest.partition_point(|value| value.order(&rest[0]).is_eq());
            Cut {
                below,
                above: rest.len() - length,
                stddev: 0.0,
            }
        });
        runs.filter(|cut| cut.outliers() <= most)
            .min_by_key(|cut| cut.outliers())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::seeded_cases;

    fn stddev(values: &[f64]) -> f64 {
        let shifted: Vec<f64> = values.iter().map(|value| value - values[0]).collect();
        let mean = shifted.iter().sum::<f64>() / values.len() as f64;
        let squares: f64 = shifted.iter().map(|value| (value - mean).powi(2)).sum();
        (squares / values.len() as f64).sqrt()
    }

    fn inside(values: &[f64], low: f64, high: f64) -> Vec<f64> {
        let is_inside = |value: &f64| (low..=high).contains(value);
        values.iter().copied().filter(is_inside).collect()
    }

    fn tails(values: &[f64], max_outliers: usize) -> Tails<f64> {
        let mut collector = collector(max_outliers);
        values.iter().for_each(|&value| collector.push(value));
        collector.finish().unwrap()
    }

    proptest! {
        #![proptest_config(seeded_cases(200))]

        #[test]
        fn equals_a_brute_force(
            values in prop::collection::vec(
                prop_oneof![
                    8 => (-6..6).prop_map(f64::from),
                    1 => -1e3..1e3,
                    1 => (-2..3).prop_map(|n| f64::from(n) * 1e15),
                ],
                1..260,
            ),
            max_outliers in 0usize..60,
        ) {
            let mut ends = values.clone();
            ends.sort_by(f64::total_cmp);
            ends.dedup();
            let mut least = f64::INFINITY;
            for (index, &low) in ends.iter().enumerate() {
                for &high in &ends[index..] {
                    let kept = inside(&values, low, high);
                    if values.len() - kept.len() <= max_outliers {
                        least = least.min(stddev(&kept));
                    }
                }
            }
            let tails = tails(&values, max_outliers);
            let cut = tails.best(max_outliers);
            let (low, high) = tails.ends(cut);
            let kept = inside(&values, *low, *high);
            prop_assert_eq!(values.len() - kept.len(), cut.outliers());
            prop_assert!(cut.outliers() <= max_outliers);
            prop_assert!((stddev(&kept) - least).abs() <= least * 1e-9);
            prop_assert!((cut.stddev - least).abs() <= least * 1e-9);
        }
    }

    #[test]
    fn takes_no_more_outliers_than_help() {
        let values: Vec<f64> = (0..10_000)
            .map(|i| if i % 100 == 0 { 1000.0 } else { 1.0 })
            .collect();
        let cut = tails(&values, 9_950).best(9_950);
        assert_eq!((cut.below, cut.above, cut.stddev), (0, 100, 0.0));
    }
}
