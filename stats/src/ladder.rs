//! The ladder: nested samples, each about half of the one above it.
//!
//! Level 0 is the whole synopsis, and level n has been halved n times. A row's *tier* is the lowest level
//! that still has it. Both the tier and the row's probability at each level follow from the probability and the
//! mark that it is stored with, so rows that are written later need no more than their own draw.
//!
//! Of each two neighbours in the ordered sample, a hash keeps one. So each level is an ordered sample too.

use crate::draw_mark::{self, INDEPENDENT};
use crate::poisson::split_mix;

/// The lowest level is the first with fewer than twice this many rows.
const MIN_ROWS: u64 = 4000;

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Ladder {
    salt: u64,
    pub lowest_level: u8,
}

impl Ladder {
    /// The ladder of a synopsis that is built with `rows` rows.
    pub fn new(salt: u64, rows: u64) -> Self {
        Self {
            salt,
            lowest_level: (rows / MIN_ROWS).max(1).ilog2() as u8,
        }
    }

    pub fn tier(self, probability: f64, mark: i32) -> u8 {
        let lowest = u32::from(self.lowest_level);
        let tier = if probability < 1.0 {
            let is_kept = |&step: &u32| {
                let pair = u64::from(step) << 32 | u64::from(mark as u32 >> (step + 1));
                (split_mix(self.salt ^ pair) ^ (mark >> step) as u64) & 1 == 0
            };
            (0..lowest).take_while(is_kept).count() as u32
        } else {
            draw_mark::height_and_bits(mark)
                .map_or(lowest, |(height, bits)| height + bits.trailing_zeros())
        };
        tier.min(lowest) as u8
    }
}

/// The probability and the mark that a stored row has in the sample at `level`.
#[inline]
pub fn at_level(level: u8, probability: f64, mark: i32) -> (f64, i32) {
    let halved = |times: u32| f64::from_bits(u64::from(1023 - times) << 52);
    let level = u32::from(level);
    if probability < 1.0 {
        let independent = mark & INDEPENDENT;
        return (
            probability * halved(level),
            independent | (mark ^ independent) >> level,
        );
    }
    match draw_mark::height_and_bits(mark) {
        Some((height, bits)) if height < level => (
            halved(level - height),
            INDEPENDENT | (bits >> (level - height) << 1) as i32,
        ),
        _ => (1.0, mark),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_level_keeps_one_of_each_run_of_draws() {
        let ladder = Ladder::new(7, 1 << 20);
        for level in 0..=ladder.lowest_level {
            let kept = (0..4096).filter(|&mark| ladder.tier(0.1, mark) >= level);
            assert!(
                kept.map(|mark| at_level(level, 0.1, mark).1)
                    .eq(0..4096 >> level)
            );
        }
    }

    #[test]
    fn every_kind_of_row_is_kept_as_often_as_its_probability_says() {
        let ladder = Ladder::new(7, 1 << 20);
        type MarkOf = fn(u64) -> i32;
        let kinds: [(f64, MarkOf); 4] = [
            (0.2, draw_mark::independent),
            (1.0, |bits| draw_mark::large(true, 5.0, bits)),
            (1.0, |bits| draw_mark::large(false, 0.8, bits)),
            (1.0, |_| draw_mark::certain(true, draw_mark::WHOLE_GROUP)),
        ];
        for (probability, mark_of) in kinds {
            let marks = (0..200_000).map(|row| mark_of(split_mix(row)));
            let kept = marks.filter(|&mark| ladder.tier(probability, mark) >= 4);
            let rows: f64 = kept
                .map(|mark| probability / at_level(4, probability, mark).0)
                .sum();
            assert!((rows / 200_000.0 - 1.0).abs() < 0.03, "{rows}");
        }
    }
}
