//! The variance of an ordered sample, from the differences between neighbouring draws.
//!
//! An ordered sample takes about one row from each run of consecutive rows, so its
//! error comes only from how rows differ within a run. Two neighbouring draws
//! make a pair, and the squared differences within pairs estimate the variance.
//!
//! Rows reach an aggregate in any order, so each pair is hashed to a counter, to which
//! its two draws are added with opposite signs. A second hash flips whole pairs, which
//! makes pairs that share a counter uncorrelated (the sketch of Alon, Matias and
//! Szegedy). Copies of a row that a join made add up before they are squared, so they
//! count as one draw. A row without a partner counts as an independent draw.

use super::sample::Row;
use crate::draw_mark;
use crate::poisson::split_mix;

/// Also the most degrees of freedom that the variance can have.
pub(crate) const COUNTERS: usize = 64;
/// Words in the bitmap that counts distinct draws, 32 bits in each.
const WORDS: usize = 8;

/// Signed sums of the rows, by the counter of their pair.
#[derive(Clone, Copy, Debug)]
pub struct Pairs {
    /// Each holds a sum of sampling weights and a sum of weighted offsets.
    counters: [[f64; 2]; COUNTERS],
    /// A bit for each draw seen, by hash.
    seen: [u32; WORDS],
    /// The least and the greatest mark from the ordered sample. Reversed if there is none.
    ends: [i32; 2],
}

impl Default for Pairs {
    fn default() -> Self {
        Self {
            counters: [[0.0; 2]; COUNTERS],
            seen: [0; WORDS],
            ends: [i32::MAX, i32::MIN],
        }
    }
}

impl Pairs {
    /// Adds a row with its [`draw_mark`].
    #[inline]
    pub fn add(&mut self, row: Row, mark: i32) {
        let (pair, is_second) = draw_mark::pair(mark);
        let (hash, side) = (split_mix(pair as u64), u64::from(is_second));

        let signed_weight = f64::from_bits(row.weight.to_bits() ^ (hash ^ side) << 63);
        let counter = &mut self.counters[(hash >> 8) as usize % COUNTERS];
        counter[0] += signed_weight;
        counter[1] += signed_weight * row.offset;

        let bit = (hash >> (16 + 16 * side)) as usize;
        self.seen[bit / 32 % WORDS] |= 1 << (bit % 32);

        if !draw_mark::is_independent(mark) {
            self.extend_ends([mark, mark]);
        }
    }

    #[inline]
    fn extend_ends(&mut self, [first, last]: [i32; 2]) {
        self.ends = [self.ends[0].min(first), self.ends[1].max(last)];
    }

    /// Adds the pairs of a sample whose origin lies `shift` above this one's.
    pub fn merge(&mut self, other: &Self, shift: f64) {
        for (counter, [weight, offsets]) in self.counters.iter_mut().zip(other.counters) {
            counter[0] += weight;
            counter[1] += offsets + shift * weight;
        }
        for (word, other) in self.seen.iter_mut().zip(other.seen) {
            *word |= other;
        }
        self.extend_ends(other.ends);
    }

    /// The sums of the second and fourth powers of the counters, where a row
    /// contributes its weight times `constant + slope * offset`.
    pub(super) fn power_sums(&self, constant: f64, slope: f64) -> (f64, f64) {
        // The offsets may have overflowed, and a count must not become NaN because of them.
        let of_values = |offsets: f64| if slope == 0.0 { 0.0 } else { slope * offsets };
        let squares = self
            .counters
            .iter()
            .map(|[weight, offsets]| (constant * weight + of_values(*offsets)).powi(2));
        squares.fold((0.0, 0.0), |(second, fourth), square| {
            (second + square, fourth + square * square)
        })
    }

    /// How many of the two end draws (0, 1 or 2) have a partner outside the range of marks seen.
    pub(super) fn split_ends(&self) -> f64 {
        let [first, last] = self.ends;
        let split = u8::from(draw_mark::pair(first).1) + u8::from(!draw_mark::pair(last).1);
        if first <= last { split.into() } else { 0.0 }
    }

    /// Whether there were just two draws, one right after the other.
    pub(super) fn are_two_neighbours(&self) -> bool {
        self.ends[1].checked_sub(self.ends[0]) == Some(1)
    }

    /// About how many distinct draws there were, by linear counting (Whang,
    /// Vander-Zanden and Taylor). Infinite when there were too many to tell.
    pub fn draws(&self) -> f64 {
        let bits = (WORDS * 32) as f64;
        let clear: u32 = self.seen.iter().map(|word| word.count_zeros()).sum();
        bits * (bits / f64::from(clear)).ln()
    }
}
