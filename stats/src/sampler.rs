//! Ordered pivotal sampling (Deville and Tillé, 1998).
//!
//! Each stratum has one pending row. A pivotal step between the pending row and the next
//! selects or rejects one of the two, and leaves the other pending with the remaining
//! probability, its *mass*. The method takes one pass, keeps every row's inclusion
//! probability, fixes the sample size, and spreads the sample along the scan order.
//! Unlike systematic sampling, it is safe on periodic data.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// Sums of probabilities this close to a whole number are rounded to that number.
const ROUNDING: f64 = 1e-7;

#[derive(Clone, Copy)]
struct Pending<T> {
    row: T,
    mass: f64,
    /// The mass at which a later row replaces this one. One random number for this
    /// limit gives the same probabilities as one for each pivotal step.
    replaced_at: f64,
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
            Some(held) if held.mass + probability < held.replaced_at => held.mass += probability,
            &mut held => self.pending[stratum] = self.pivot(held, row, probability),
        }
    }

    /// The drawn rows. Pending rows are first resolved among strata of the same
    /// `group`, so a group whose probabilities add up to 1 is sure of a row.
    /// A group's strata must be numbered next to one another.
    pub fn finish(mut self, group: impl Fn(usize) -> usize) -> Vec<T> {
        let strata = std::mem::take(&mut self.pending);
        let (mut inner, mut outer) = (None, None);
        for (stratum, &pending) in strata.iter().enumerate() {
            if let Some(pending) = pending {
                inner = self.pivot(inner, pending.row, pending.mass);
            }
            let ends_group = stratum + 1 == strata.len() || group(stratum + 1) != group(stratum);
            if let Some(pending) = inner.take_if(|_| ends_group) {
                outer = self.pivot(outer, pending.row, pending.mass);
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

    /// Selects or rejects one of two rows, and returns the other with the mass that is left.
    fn pivot(&mut self, held: Option<Pending<T>>, new: T, new_mass: f64) -> Option<Pending<T>> {
        let Some(held) = held else {
            return Some(self.hold(new, new_mass));
        };
        let mass = held.mass + new_mass;
        if mass < held.replaced_at {
            return Some(Pending { mass, ..held });
        } else if mass < 1.0 - ROUNDING {
            return Some(self.hold(new, mass));
        }
        let selects_held = self.uniform() * (2.0 - mass) < 1.0 - new_mass;
        let (selected, other) = if selects_held {
            (held.row, new)
        } else {
            (new, held.row)
        };
        self.drawn.push(selected);
        (mass > 1.0).then(|| self.hold(other, mass - 1.0))
    }

    /// Makes `row` pending. It is still pending at a larger mass `m` with probability `mass / m`.
    fn hold(&mut self, row: T, mass: f64) -> Pending<T> {
        let replaced_at = (mass / self.uniform()).min(1.0 - ROUNDING);
        Pending {
            row,
            mass,
            replaced_at,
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
