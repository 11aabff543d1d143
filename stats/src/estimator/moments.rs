//! The power sums that give the variance, skewness and kurtosis of the draws.

use super::sample::Row;

/// Sums of powers of y, where y is what a row adds to an estimate and q is 1 minus its probability.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Contributions {
    /// The sum of y².
    pub squares: f64,
    /// The sum of q y²: the estimate's variance if rows were drawn independently.
    pub variance: f64,
    /// The sum of q y³.
    pub third: f64,
    /// The sum of q y⁴.
    pub fourth: f64,
}

impl Contributions {
    /// The sums over draws instead of rows, if a join made `copies` rows out of each draw.
    pub fn of_draws(self, copies: f64) -> Self {
        Self {
            squares: self.squares * copies,
            variance: self.variance * copies,
            third: self.third * copies.powi(2),
            fourth: self.fourth * copies.powi(3),
        }
    }

    /// The signed size of the contributions that make up most of the variance.
    pub fn skew(self) -> f64 {
        let largest = self.squares.sqrt();
        (self.third / self.variance).min(largest).max(-largest)
    }
}

/// The [`Contributions`] of a sum, a count, and the residuals about an average that is
/// not known until the last row has been seen.
#[derive(Clone, Copy, Debug, Default)]
pub struct Moments {
    sum: Contributions,
    squares: PowerSums<3>,
    variance: PowerSums<3>,
    third: PowerSums<4>,
    fourth: PowerSums<5>,
}

impl Moments {
    #[inline]
    pub fn add(&mut self, row: Row) {
        let complement = 1.0 - row.probability;

        let contribution = row.value * row.weight;
        let square = contribution * contribution;
        self.sum.squares += square;
        self.sum.variance += complement * square;
        self.sum.third += complement * square * contribution;
        self.sum.fourth += complement * square * square;

        let offset_square = row.offset * row.offset;
        let powers = [
            1.0,
            row.offset,
            offset_square,
            offset_square * row.offset,
            offset_square * offset_square,
        ];
        let square = row.weight * row.weight;
        self.squares.add(square, &powers);
        self.variance.add(complement * square, &powers);
        self.third.add(complement * square * row.weight, &powers);
        self.fourth.add(complement * square * square, &powers);
    }

    /// As [`Self::add`], for a sample that is only counted.
    #[inline]
    pub fn add_counted(&mut self, row: Row) {
        let (complement, square) = (1.0 - row.probability, row.weight * row.weight);
        self.squares.0[0] += square;
        self.variance.0[0] += complement * square;
        self.third.0[0] += complement * square * row.weight;
        self.fourth.0[0] += complement * square * square;
    }

    /// Adds the moments of a sample whose origin lies `shift` above this one's.
    pub fn merge(&mut self, other: &Self, shift: f64) {
        self.sum.squares += other.sum.squares;
        self.sum.variance += other.sum.variance;
        self.sum.third += other.sum.third;
        self.sum.fourth += other.sum.fourth;
        self.squares.add(1.0, &other.squares.shifted(shift).0);
        self.variance.add(1.0, &other.variance.shifted(shift).0);
        self.third.add(1.0, &other.third.shifted(shift).0);
        self.fourth.add(1.0, &other.fourth.shifted(shift).0);
    }

    pub(super) fn of_sum(&self) -> Contributions {
        self.sum
    }

    pub(super) fn of_count(&self) -> Contributions {
        Contributions {
            squares: self.squares.0[0],
            variance: self.variance.0[0],
            third: self.third.0[0],
            fourth: self.fourth.0[0],
        }
    }

    /// The contributions of the residuals about the value `origin + offset`.
    pub(super) fn of_residuals(&self, offset: f64) -> Contributions {
        Contributions {
            squares: self.squares.shifted(-offset).0[2].abs(),
            variance: self.variance.shifted(-offset).0[2].abs(),
            third: self.third.shifted(-offset).0[3],
            fourth: self.fourth.shifted(-offset).0[4].abs(),
        }
    }
}

/// Weighted sums of the powers 0 to N - 1 of some numbers.
#[derive(Clone, Copy, Debug)]
struct PowerSums<const N: usize>([f64; N]);

impl<const N: usize> Default for PowerSums<N> {
    fn default() -> Self {
        Self([0.0; N])
    }
}

impl<const N: usize> PowerSums<N> {
    #[inline]
    fn add(&mut self, weight: f64, powers: &[f64]) {
        for (sum, power) in self.0.iter_mut().zip(powers) {
            *sum += weight * power;
        }
    }

    /// The sums after adding `shift` to every number. Applies the
    /// binomial theorem, one row of Pascal's triangle at a time.
    fn shifted(mut self, shift: f64) -> Self {
        for lowest in 1..N {
            for power in (lowest..N).rev() {
                self.0[power] += shift * self.0[power - 1];
            }
        }
        self
    }
}
