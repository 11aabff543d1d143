//! Remembering a function's results by its arguments, in a table of fixed size where a new entry replaces an old one.

use crate::values::Vector;

const FIRST_SLOTS: usize = 1 << 8;
const MAX_SLOTS: usize = 1 << 14;

#[derive(Default)]
pub struct Memo {
    /// For each slot: which arguments are NULL, as bits above a 1 that marks it as used, and the result.
    slots: Vec<(u64, Option<i64>)>,
    /// The arguments of each slot, one slot after another.
    arguments: Vec<i64>,
    misses: usize,
}

impl Memo {
    /// The results for `count` rows of `arguments`. `evaluate` gives that of a row.
    pub fn apply(
        &mut self,
        arguments: &[Vector],
        count: usize,
        mut evaluate: impl FnMut(usize) -> Option<i64>,
    ) -> Vector {
        let width = arguments.len();
        if self.slots.is_empty()
            || self.misses > self.slots.len() / 2 && self.slots.len() < MAX_SLOTS
        {
            let slots = (8 * self.slots.len()).clamp(FIRST_SLOTS, MAX_SLOTS);
            *self = Self {
                slots: vec![(0, None); slots],
                arguments: vec![0; slots * width],
                misses: 0,
            };
        }
        let (mut results, mask) = (Vector::repeat(Some(0), count), self.slots.len() - 1);
        for row in 0..count {
            let (mut nulls, mut hash) = (1u64, 0u64);
            for argument in arguments {
                nulls = nulls << 1 | u64::from(argument.is_null(row));
                hash = hash
                    .wrapping_mul(0x9e37_79b9)
                    .wrapping_add(argument.get(row).unwrap_or(-1) as u64);
            }
            // Small numbers keep slots of their own, and the high bits of larger ones are mixed in.
            let slot =
                (hash ^ (hash >> 8).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as usize & mask;
            let held = &mut self.arguments[slot * width..][..width];
            let given = || {
                arguments
                    .iter()
                    .map(|argument| argument.get(row).unwrap_or(0))
            };
            if self.slots[slot].0 != nulls
                || width >= u64::BITS as usize
                || !given().eq(held.iter().copied())
            {
                self.slots[slot] = (nulls, evaluate(row));
                held.iter_mut()
                    .zip(given())
                    .for_each(|(held, given)| *held = given);
                self.misses += 1;
            }
            results.set(row, self.slots[slot].1);
        }
        results
    }
}
