//! Ordered pivotal sampling (Deville and Tillé, 1998).
//!
//! Each row duels with the one row pending in its stratum. The draw streams,
//! keeps every row's probability, fixes the sample's size, and spreads the sample
//! along the scan order. Unlike taking every k-th row, it is safe on periodic data.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// Sums of probabilities this close to a whole number are taken to be it.
const ROUNDING: f64 = 1e-7;

#[derive(Clone, Copy)]
struct Pending<T> {
    row: T,
    mass: f64,
    /// The mass at which a newcomer takes its place. Drawing this once, and not a
    /// number for each duel, gives the same odds.
    holds_until: f64,
}

pub struct Sampler<T> {
    random: ChaCha8Rng,
    pending: Vec<Option<Pending<T>>>,
    drawn: Vec<T>,
}

impl<T: Copy> Sampler<T> {
    pub fn new(seed: u64, strata: usize) -> Self {
        Self {
            random: ChaCha8Rng::seed_from_u64(seed),
            pending: vec![None; strata],
            drawn: Vec::new(),
        }
    }

    /// Offers a row with a probability in (0, 1].
    #[inline(always)]
    pub fn offer(&mut self, stratum: usize, row: T, probability: f64) {
        if probability >= 1.0 {
            return self.drawn.push(row);
        }
        match &mut self.pending[stratum] {
            Some(held) if held.mass + probability < held.holds_until => held.mass += probability,
            &mut held => self.pending[stratum] = self.duel(held, row, probability),
        }
    }

    /// The drawn rows. What is pending is settled first among strata of the same
    /// `family`, so a family whose probabilities add up to 1 is sure of a row.
    /// A family's strata must be numbered next to one another.
    pub fn finish(mut self, family: impl Fn(usize) -> usize) -> Vec<T> {
        let strata = std::mem::take(&mut self.pending);
        let (mut inner, mut outer) = (None, None);
        for (stratum, &pending) in strata.iter().enumerate() {
            if let Some(pending) = pending {
                inner = self.duel(inner, pending.row, pending.mass);
            }
            let ends_family = stratum + 1 == strata.len() || family(stratum + 1) != family(stratum);
            if let Some(pending) = inner.take_if(|_| ends_family) {
                outer = self.duel(outer, pending.row, pending.mass);
            }
        }
        if let Some(last) = outer
            && last.mass > ROUNDING
            && self.uniform() < last.mass
        {
            self.drawn.push(last.row);
        }
        self.drawn
    }

    /// Settles one of two rows, and returns the other with the mass that is left.
    fn duel(&mut self, held: Option<Pending<T>>, new: T, new_mass: f64) -> Option<Pending<T>> {
        let Some(held) = held else {
            return Some(self.hold(new, new_mass));
        };
        let mass = held.mass + new_mass;
        if mass < held.holds_until {
            return Some(Pending { mass, ..held });
        } else if mass < 1.0 - ROUNDING {
            return Some(self.hold(new, mass));
        }
        let held_wins = self.uniform() * (2.0 - mass) < 1.0 - new_mass;
        let (winner, loser) = if held_wins {
            (held.row, new)
        } else {
            (new, held.row)
        };
        self.drawn.push(winner);
        (mass > 1.0).then(|| self.hold(loser, mass - 1.0))
    }

    /// A row that holds `mass` still holds its place at a larger mass `m` with odds `mass / m`.
    fn hold(&mut self, row: T, mass: f64) -> Pending<T> {
        let holds_until = (mass / self.uniform()).min(1.0 - ROUNDING);
        Pending {
            row,
            mass,
            holds_until,
        }
    }

    #[inline]
    fn uniform(&mut self) -> f64 {
        (self.random.next_u64() >> 11) as f64 / (1u64 << 53) as f64
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::{probability, seeded_cases};

    proptest! {
        #![proptest_config(seeded_cases(12))]

        #[test]
        fn rows_are_drawn_as_often_as_their_probability(
            rows in prop::collection::vec((0.1..30.0f64, 0usize..4), 20..50),
            size in 1usize..15,
        ) {
            const ROUNDS: u64 = 2000;
            let mut weights = probability::weights(size);
            rows.iter().for_each(|row| weights.push(row.0));
            let scale = weights.finish().scale(size as f64);
            let mut times = vec![0.0; rows.len()];
            for seed in 0..ROUNDS {
                let mut sampler = Sampler::new(seed, 4);
                for (index, &(weight, stratum)) in rows.iter().enumerate() {
                    sampler.offer(stratum, index, scale.probability(weight));
                }
                let drawn = sampler.finish(|stratum| stratum / 2);
                prop_assert_eq!(drawn.len(), size);
                drawn.into_iter().for_each(|index| times[index] += 1.0);
            }
            for (row, times) in rows.iter().zip(times) {
                let p = scale.probability(row.0);
                let expected = p * ROUNDS as f64;
                prop_assert!((times - expected).abs() <= 4.5 * (expected * (1.0 - p)).sqrt() + 1.0);
            }
        }
    }
}
