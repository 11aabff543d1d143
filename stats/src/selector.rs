//! Finds which of many selections accept a row, 64 selections at a time.
//!
//! For each bucket of each expression, a bit set holds the selections that accept the
//! bucket. A row's selections are the intersection of the sets of its buckets. If the sets
//! would not fit in memory, neighbouring buckets form a block with one set, and the few
//! selections that accept only part of a block are tested one by one.

use super::usage::Selection;

const WORD_BITS: usize = u64::BITS as usize;

/// The sets of one bucketed expression, with a bit for each selection.
struct BlockSets {
    /// A block has `1 << shift` buckets.
    shift: u32,
    /// For each block, the selections that accept at least one of its buckets.
    some: Vec<u64>,
    /// For each block, the selections that accept all its buckets. Empty if a block is one bucket.
    whole: Vec<u64>,
}

pub struct Selector<'a> {
    selections: Vec<&'a Selection>,
    expressions: Vec<BlockSets>,
    everything: Vec<u64>,
    possible: Vec<u64>,
    definite: Vec<u64>,
    /// The argument and the result of the last call of `accepting`.
    buckets: Option<Vec<u32>>,
    accepting: Vec<u32>,
}

impl<'a> Selector<'a> {
    /// `expressions` gives the number of buckets of each expression. Uses about `memory` bytes.
    pub fn new(selections: Vec<&'a Selection>, expressions: &[u32], memory: usize) -> Self {
        let mut everything = vec![0u64; selections.len().div_ceil(WORD_BITS)];
        (0..selections.len()).for_each(|at| everything[at / WORD_BITS] |= 1 << (at % WORD_BITS));
        let words = everything.len();
        let max_blocks =
            (memory / (2 * size_of_val(&everything[..]) * expressions.len()).max(1)).max(4);
        let expression = |&buckets: &u32| {
            let shift = (buckets as usize)
                .div_ceil(max_blocks)
                .next_power_of_two()
                .ilog2();
            let some = everything.repeat(buckets.div_ceil(1 << shift) as usize);
            let whole = if shift > 0 { some.clone() } else { Vec::new() };
            BlockSets { shift, some, whole }
        };
        let mut expressions: Vec<BlockSets> = expressions.iter().map(expression).collect();

        for (at, selection) in selections.iter().enumerate() {
            for condition in &selection.0 {
                let BlockSets { shift, some, whole } = &mut expressions[condition.expression];
                let mut touched = vec![false; some.len() / words];
                let mut covered = touched.clone();
                for range in &condition.buckets {
                    let (first, end) = (*range.start() as usize, *range.end() as usize + 1);
                    touched[first >> *shift..end.div_ceil(1 << *shift)].fill(true);
                    (first.div_ceil(1 << *shift)..end >> *shift)
                        .for_each(|block| covered[block] = true);
                }
                for (sets, kept) in [(some, touched), (whole, covered)] {
                    for (set, _) in sets.chunks_mut(words).zip(kept).filter(|pair| !pair.1) {
                        set[at / WORD_BITS] &= !(1 << (at % WORD_BITS));
                    }
                }
            }
        }
        Self {
            selections,
            expressions,
            possible: everything.clone(),
            definite: everything.clone(),
            everything,
            buckets: None,
            accepting: Vec::new(),
        }
    }

    /// The positions, in order, of the selections that accept a row with these buckets.
    #[inline]
    pub fn accepting(&mut self, buckets: &[u32]) -> &[u32] {
        let last = self.buckets.as_ref();
        if !last.is_some_and(|last| last.iter().eq(buckets)) {
            self.buckets
                .get_or_insert_with(|| buckets.to_vec())
                .copy_from_slice(buckets);
            self.find(buckets);
        }
        &self.accepting
    }

    fn find(&mut self, buckets: &[u32]) {
        let intersect =
            |set: &mut [u64], other: &[u64]| set.iter_mut().zip(other).for_each(|(a, b)| *a &= b);
        self.possible.copy_from_slice(&self.everything);
        self.definite.copy_from_slice(&self.everything);
        for (expression, bucket) in self.expressions.iter().zip(buckets) {
            let start = (bucket >> expression.shift) as usize * self.everything.len();
            intersect(&mut self.possible, &expression.some[start..]);
            if expression.shift > 0 {
                intersect(&mut self.definite, &expression.whole[start..]);
            }
        }
        self.accepting.clear();
        for (word, (&possible, &definite)) in self.possible.iter().zip(&self.definite).enumerate() {
            let mut left = possible;
            while left != 0 {
                let bit = left.trailing_zeros() as usize;
                let at = word * WORD_BITS + bit;
                if definite >> bit & 1 == 1 || self.selections[at].accepts(buckets) {
                    self.accepting.push(at as u32);
                }
                left &= left - 1;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::usage::Condition;

    const BUCKETS: u32 = 37;

    fn selection() -> impl Strategy<Value = Selection> {
        let range = (0..BUCKETS, 0..BUCKETS).prop_map(|(a, b)| a.min(b)..=a.max(b));
        let condition = (0..3usize, vec(range, 0..3)).prop_map(|(expression, buckets)| Condition {
            expression,
            buckets,
        });
        vec(condition, 0..4).prop_map(Selection)
    }

    proptest! {
        #![proptest_config(crate::seeded_cases(64))]

        #[test]
        fn agrees_with_testing_each_selection(
            selections in vec(selection(), 0..150),
            rows in vec(vec(0..BUCKETS, 3), 20),
            memory in 0..8000usize,
        ) {
            let mut selector = Selector::new(selections.iter().collect(), &[BUCKETS; 3], memory);
            for buckets in rows {
                let expected = (0..selections.len() as u32).filter(|&at| selections[at as usize].accepts(&buckets));
                prop_assert_eq!(selector.accepting(&buckets), expected.collect::<Vec<_>>());
            }
        }
    }
}
