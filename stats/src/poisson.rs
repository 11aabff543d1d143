//! Poisson sampling of the rows that are written after the build.
//!
//! The random number is a hash of the row's identity, so every caller gets the same
//! decision for one version of a row, and no decision has to be stored.

use super::admission::InclusionProbability;
use super::draw_mark;

const STRIDE: u64 = 0x9e37_79b9_7f4a_7c15;

/// The finaliser of SplitMix64: a bijection in which each bit affects all others.
#[inline]
pub fn scramble(bits: u64) -> u64 {
    let bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ bits >> 31
}

/// The output number `index` of SplitMix64.
#[inline]
pub fn split_mix(index: u64) -> u64 {
    scramble(index.wrapping_add(1).wrapping_mul(STRIDE))
}

/// Draws the rows that one transaction writes to one table.
#[derive(Debug, Clone, Copy)]
pub struct PoissonSampler(u64);

impl PoissonSampler {
    /// The transaction is part of the seed because a table reuses the addresses of dead rows.
    pub fn new(salt: u64, table: u32, transaction: u32) -> Self {
        Self(scramble(
            salt ^ scramble(u64::from(table) << 32 | u64::from(transaction)),
        ))
    }

    /// The mark with which the row at `address` is stored, or `None` if the row is not drawn.
    #[inline]
    pub fn draw(self, address: u64, row: InclusionProbability) -> Option<i32> {
        let bits = scramble(self.0.wrapping_add(address.wrapping_mul(STRIDE)));
        if row.probability >= 1.0 {
            return Some(row.certain_mark(bits));
        }
        let uniform = (bits >> 11) as f64 / (1u64 << 53) as f64;
        (uniform < row.probability).then(|| draw_mark::independent(scramble(bits)))
    }
}

/// Whether the sampling decision for a row can be kept after an update changed its probability.
///
/// Probabilities are compared by their power of two and not by their ratio, so that
/// many small steps cannot leave a large value with a small probability.
pub fn draw_still_serves(old: InclusionProbability, new: InclusionProbability) -> bool {
    let exponent = |row: InclusionProbability| row.size.log2().floor();
    (old.outlier, old.whole) == (new.outlier, new.whole)
        && (new.whole != 0 || exponent(new) <= exponent(old))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn inclusion(probability: f64) -> InclusionProbability {
        InclusionProbability {
            probability,
            outlier: false,
            size: probability,
            whole: 0,
        }
    }

    #[test]
    fn rows_are_drawn_as_often_as_their_probability_says() {
        let drawn =
            |sampler: PoissonSampler, address| sampler.draw(address, inclusion(0.02)).is_some();
        let addresses = (0..100_000).map(|row| (row / 50) << 16 | (row % 50 + 1));
        let in_one_transaction =
            addresses.filter(|&at| drawn(PoissonSampler::new(7, 16_384, 900), at));
        let at_one_address =
            (0..100_000).filter(|&id| drawn(PoissonSampler::new(7, 16_384, id), 1));
        for count in [in_one_transaction.count(), at_one_address.count()] {
            assert!(
                (1_820..2_180).contains(&count),
                "{count} of an expected 2,000"
            );
        }
    }

    #[test]
    fn a_value_that_grows_slowly_is_drawn_again() {
        let steps = (0..100).map(|step| 0.001 * 1.05f64.powi(step));
        let redraws = steps.filter(|&p| !draw_still_serves(inclusion(p), inclusion(p * 1.05)));
        assert_eq!(redraws.count(), 7);
        assert!(draw_still_serves(inclusion(0.5), inclusion(0.001)));
    }
}
