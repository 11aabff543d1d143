//! A superset of some integers, as a bounded number of ranges.

use serde::{Deserialize, Serialize};

/// Past this many ranges, the narrowest gaps between them are closed.
const MAX_RANGES: usize = 2048;

/// Ranges with both ends included, in order and with gaps between them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Ranges(Vec<(i64, i64)>);

impl Ranges {
    pub fn as_slice(&self) -> &[(i64, i64)] {
        &self.0
    }

    #[inline]
    pub fn contains(&self, value: i64) -> bool {
        let at = match self.0.last() {
            Some(last) if last.0 <= value => self.0.len(),
            _ => self.0.partition_point(|range| range.0 <= value),
        };
        at > 0 && value <= self.0[at - 1].1
    }

    pub fn insert(&mut self, (low, high): (i64, i64)) {
        let first = self
            .0
            .partition_point(|range| range.1.saturating_add(1) < low);
        let end = self
            .0
            .partition_point(|range| range.0 <= high.saturating_add(1));
        let joined = (self.0[first..end].iter()).fold((low, high), |all, range| {
            (all.0.min(range.0), all.1.max(range.1))
        });
        self.0.splice(first..end, [joined]);
        if self.0.len() > 2 * MAX_RANGES {
            self.close_narrowest_gaps();
        }
    }

    fn close_narrowest_gaps(&mut self) {
        let gap = |at: usize| self.0[at].0.abs_diff(self.0[at - 1].1);
        let mut starts: Vec<usize> = (1..self.0.len()).collect();
        starts.sort_unstable_by_key(|&at| std::cmp::Reverse((gap(at), at)));
        starts.truncate(MAX_RANGES - 1);
        starts.extend([0, self.0.len()]);
        starts.sort_unstable();
        let joined = starts
            .windows(2)
            .map(|run| (self.0[run[0]].0, self.0[run[1] - 1].1));
        self.0 = joined.collect();
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded_cases(50))]

        #[test]
        fn few_ranges_hold_just_their_values(added in prop::collection::vec((-200..200i64, 0..9i64), 0..60)) {
            let mut ranges = Ranges::default();
            added.iter().for_each(|&(low, width)| ranges.insert((low, low + width)));
            for value in -210..210 {
                let is_added = added.iter().any(|&(low, width)| (low..=low + width).contains(&value));
                prop_assert_eq!(ranges.contains(value), is_added);
            }
        }
    }

    #[test]
    fn many_ranges_lose_no_value_and_keep_the_widest_gap() {
        let values = (0..20_000).map(|at| 3 * at + if at < 9000 { 0 } else { 500 });
        let mut ranges = Ranges::default();
        values
            .clone()
            .for_each(|value| ranges.insert((value, value)));
        assert!(ranges.as_slice().len() <= 2 * MAX_RANGES);
        assert!(values.clone().all(|value| ranges.contains(value)));
        assert!(!ranges.contains(27_200));
    }
}
