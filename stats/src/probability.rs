//! From weights to inclusion probabilities (the paper's section 5.2).
//!
//! The paper's `n * w / sum(w)` can exceed 1. Such rows become certain, and the
//! others share what is left, so the probabilities still add up to `n`.

use std::cmp::Ordering;

use super::top::Top;

/// A probability that is 1 but for rounding.
const ALMOST_ONE: f64 = 1.0 - 1e-9;

/// `probability`, capped at 1.
#[inline]
pub fn capped(probability: f64) -> f64 {
    if probability >= ALMOST_ONE {
        1.0
    } else {
        probability
    }
}

/// Turns a weight into a probability.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Scale {
    /// Heavier rows are certain.
    cutoff: f64,
    /// The probability of each unit of the other rows' weight.
    factor: f64,
}

impl Scale {
    #[inline]
    pub fn probability(&self, weight: f64) -> f64 {
        match weight > self.cutoff {
            true => 1.0,
            false => capped(self.uncapped(weight)),
        }
    }

    /// The probability that `weight` would have if it could exceed 1.
    #[inline]
    pub fn uncapped(&self, weight: f64) -> f64 {
        weight * self.factor
    }
}

/// Reads positive, finite weights, keeping only the heaviest.
pub struct Weights<O> {
    heaviest: Top<f64, O>,
    rest: f64,
}

/// Starts ranking weights for samples of up to `size` rows.
pub fn weights(size: usize) -> Weights<impl Fn(&f64, &f64) -> Ordering> {
    let heaviest = Top::new(size.saturating_add(1), |a: &f64, b: &f64| b.total_cmp(a));
    Weights {
        heaviest,
        rest: 0.0,
    }
}

impl<O: Fn(&f64, &f64) -> Ordering> Weights<O> {
    #[inline]
    pub fn push(&mut self, weight: f64) {
        self.heaviest.push(weight, |light| self.rest += light);
    }

    pub fn finish(mut self) -> Ranking {
        let heaviest = self.heaviest.finish(|light| self.rest += light);
        let mut from = vec![self.rest; heaviest.len() + 1];
        for (index, weight) in heaviest.iter().enumerate().rev() {
            from[index] = from[index + 1] + weight;
        }
        Ranking { heaviest, from }
    }
}

/// The heaviest weights in descending order, and the total of all weights.
pub struct Ranking {
    heaviest: Vec<f64>,
    /// The total weight from each rank down.
    from: Vec<f64>,
}

impl Ranking {
    pub fn total(&self) -> f64 {
        self.from[0]
    }

    /// The scale under which probabilities add up to `size`, or all are 1.
    pub fn scale(&self, size: f64) -> Scale {
        self.scale_with(self.certain(size), size)
    }

    /// As [`Self::scale`], with probabilities from 0.7 up rounded to 1. Rounding costs
    /// at most 5% of the draws, and the rounded rows no longer add to the variance.
    pub fn rounded_scale(&self, size: f64) -> Scale {
        const ROUNDED_FROM: f64 = 0.7;
        const MAX_COST: f64 = 0.05;
        let mut certain = self.certain(size);
        let exact = self.scale_with(certain, size);
        let (mut cost, draws) = (0.0, size - certain as f64);
        for rank in certain + 1..self.heaviest.len() {
            let probability = exact.probability(self.heaviest[rank - 1]);
            cost += 1.0 - probability;
            if probability < ROUNDED_FROM || cost > MAX_COST * draws || rank as f64 + 1.0 > size {
                break;
            }
            if self.heaviest[rank - 1] > self.heaviest[rank] {
                certain = rank;
            }
        }
        self.scale_with(certain, size)
    }

    /// How many of the heaviest rows would have a probability above 1.
    fn certain(&self, size: f64) -> usize {
        let fits = |&rank: &usize| (size - rank as f64) * self.heaviest[rank] <= self.from[rank];
        let mut ranks = 0..self.heaviest.len();
        ranks.find(fits).unwrap_or(self.heaviest.len())
    }

    fn scale_with(&self, certain: usize, size: f64) -> Scale {
        let Some(&cutoff) = self.heaviest.get(certain) else {
            let lightest = self.heaviest.last().copied().unwrap_or(1.0);
            return Scale {
                cutoff: 0.0,
                factor: lightest.recip(),
            };
        };
        Scale {
            cutoff,
            factor: (size - certain as f64) / self.from[certain],
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::seeded_cases;

    proptest! {
        #![proptest_config(seeded_cases(200))]

        #[test]
        fn probabilities_are_positive_and_add_up_to_the_size(
            list in prop::collection::vec(prop_oneof![Just(1.0), 0.01..100.0, Just(1e12)], 1..400),
            size in 1usize..300,
        ) {
            let mut ranker = weights(size);
            list.iter().for_each(|&weight| ranker.push(weight));
            let ranking = ranker.finish();
            for scale in [ranking.scale(size as f64), ranking.rounded_scale(size as f64)] {
                let all: Vec<f64> = list.iter().map(|&weight| scale.probability(weight)).collect();
                prop_assert!(all.iter().all(|&p| p > 0.0 && p <= 1.0));
                prop_assert!((all.iter().sum::<f64>() - size.min(list.len()) as f64).abs() < 1e-6);
            }
        }
    }
}
