//! Sets of buckets on one expression.
//!
//! `n` sorted constants cut an expression's values into `2n + 2` buckets. Bucket `2i + 1` is
//! constant `i` itself, the even buckets lie around the constants, and the last bucket is NULL.

use std::ops::{Range, RangeInclusive};

/// The number of buckets that so many constants make.
pub fn count(constants: usize) -> u32 {
    2 * constants as u32 + 2
}

/// The bucket of a value, from its binary search among the constants.
#[inline]
pub fn of_search(found: Result<usize, usize>) -> u32 {
    found.map_or_else(|gap| 2 * gap, |constant| 2 * constant + 1) as u32
}

/// Sorted ranges that are neither empty nor touching.
#[derive(Debug, Clone, PartialEq)]
pub struct Buckets(Vec<Range<u32>>);

impl Buckets {
    pub fn of(ranges: impl IntoIterator<Item = Range<u32>>) -> Self {
        let mut ranges: Vec<_> = ranges
            .into_iter()
            .filter(|range| !range.is_empty())
            .collect();
        ranges.sort_unstable_by_key(|range| range.start);
        ranges.dedup_by(|next, last| {
            let touches = next.start <= last.end;
            if touches {
                last.end = last.end.max(next.end);
            }
            touches
        });
        Self(ranges)
    }

    pub fn union(sets: impl IntoIterator<Item = Self>) -> Self {
        Self::of(sets.into_iter().flat_map(|set| set.0))
    }

    /// The buckets, of `count`, that all the sets hold.
    pub fn intersection(sets: impl IntoIterator<Item = Self>, count: u32) -> Self {
        Self::union(sets.into_iter().map(|set| set.complement(count))).complement(count)
    }

    fn complement(&self, count: u32) -> Self {
        let starts = [0].into_iter().chain(self.0.iter().map(|range| range.end));
        let ends = self.0.iter().map(|range| range.start).chain([count]);
        Self::of(starts.zip(ends).map(|(start, end)| start..end))
    }

    pub fn ranges(&self) -> Vec<RangeInclusive<u32>> {
        self.0
            .iter()
            .map(|range| range.start..=range.end - 1)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded_cases(256))]

        #[test]
        fn set_operations_agree_with_membership(
            sets in prop::collection::vec(prop::collection::vec((0..12u32, 0..=12u32), 0..4), 0..4)
        ) {
            let buckets = || sets.iter().map(|set| Buckets::of(set.iter().map(|&(from, to)| from..to)));
            let (any, all) = (Buckets::union(buckets()), Buckets::intersection(buckets(), 12));
            for bucket in 0..12 {
                let holds = |set: &Buckets| set.ranges().iter().any(|range| range.contains(&bucket));
                let given = |set: &Vec<(u32, u32)>| set.iter().any(|&(from, to)| from <= bucket && bucket < to);
                prop_assert_eq!(holds(&any), sets.iter().any(given));
                prop_assert_eq!(holds(&all), sets.iter().all(given));
            }
        }
    }
}
