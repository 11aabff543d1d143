//! Estimates of a variance and a standard deviation from weighted rows.
//!
//! The variance is a mean of squared deviations, so its error is that of a mean (Särndal, Swensson and Wretman,
//! "Model Assisted Survey Sampling", section 5.9). The draws are taken as independent, which overstates that error.

use crate::estimator::{ColumnTails, Estimate, Unseen, normal_quantile, student_quantile};

/// Sums of the powers of the distances from a centre, which follows the mean so that the sums do not cancel.
#[derive(Clone, Copy, Debug, Default)]
pub struct Dispersion {
    centre: f64,
    rows: u64,
    draws: f64,
    /// Each row counts with its sampling weight w.
    weighted: [f64; 3],
    /// Each row counts with w(w - 1), the variance of its weight.
    varying: [f64; 5],
    /// The least and the greatest value among the draws.
    drawn: Option<(f64, f64)>,
}

/// Which of the four statistics is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Form {
    /// The standard deviation, and not the variance.
    pub is_root: bool,
    /// The sum of squares is divided by the rows, and not by one less.
    pub of_population: bool,
}

impl Dispersion {
    #[inline]
    pub fn add(&mut self, value: f64, probability: f64) {
        if self.rows == 0 {
            self.centre = value;
        }
        let (weight, distance) = (1.0 / probability, value - self.centre);
        add_powers(&mut self.weighted, weight, distance);
        if probability < 1.0 {
            add_powers(&mut self.varying, weight * (weight - 1.0), distance);
            let (least, greatest) = self.drawn.unwrap_or((value, value));
            (self.drawn, self.draws) = (
                Some((least.min(value), greatest.max(value))),
                self.draws + 1.0,
            );
        }
        self.rows += 1;
        if self.rows.is_power_of_two() {
            let centre = self.centre + self.mean_distance();
            self.weighted = shifted(self.weighted, centre - self.centre);
            self.varying = shifted(self.varying, centre - self.centre);
            self.centre = centre;
        }
    }

    fn mean_distance(&self) -> f64 {
        self.weighted[1] / self.weighted[0]
    }

    /// The statistic of the rows that were added. `None` if they are too few for it.
    pub fn value(&self, form: Form) -> Option<f64> {
        let divisor = self.weighted[0] - f64::from(!form.of_population);
        let squares = shifted(self.weighted, self.mean_distance())[2];
        let variance = if squares < 0.0 {
            0.0
        } else {
            squares / divisor
        };
        (divisor > 0.0).then(|| {
            if form.is_root {
                variance.sqrt()
            } else {
                variance
            }
        })
    }

    /// The estimate and its interval. A join repeats each draw `repeats` times on average.
    pub fn estimate(
        &self,
        form: Form,
        unseen: Unseen,
        tails: &[ColumnTails],
        repeats: f64,
        confidence: f64,
    ) -> Option<Estimate> {
        let variance = self.value(Form {
            is_root: false,
            ..form
        })?;
        if unseen.rows == 0.0 && self.draws == 0.0 || variance.is_nan() {
            return self.value(form).map(Estimate::exact);
        }
        let (rows, draws) = (self.weighted[0], self.draws / repeats);
        let [constant, _, squares, _, fourth] = shifted(self.varying, self.mean_distance());
        let error = (repeats
            * (fourth - 2.0 * variance * squares + variance * variance * constant).max(0.0))
        .sqrt()
            / rows;
        let normal = normal_quantile(confidence);
        let student = student_quantile(normal, (draws - 1.0).max(1.0));
        // As for a sum, each end allows for the variance that the draws which are missing or in excess would bring.
        let margin = |draw: f64| {
            let shift = normal * normal * draw / rows / 2.0;
            Some(shift + shift.hypot(student * error))
                .filter(|margin| !margin.is_nan())
                .unwrap_or(f64::INFINITY)
        };
        let rare: f64 = tails
            .iter()
            .map(|column| self.rare_squares(column, draws, variance))
            .sum();
        let low = (variance - margin(unseen.rows * variance)).max(0.0);
        let high = variance + margin(repeats * self.missing_square(unseen)) + rare;
        Some(match form.is_root {
            false => Estimate {
                value: variance,
                std_error: error,
                low,
                high,
            },
            true => {
                let (value, std_error) =
                    (variance.sqrt(), (variance + error).sqrt() - variance.sqrt());
                Estimate {
                    value,
                    std_error,
                    low: low.sqrt(),
                    high: high.sqrt(),
                }
            }
        })
    }

    /// What one more draw, as far out as any so far, would add to the sum of squares.
    fn missing_square(&self, unseen: Unseen) -> f64 {
        let mean = self.centre + self.mean_distance();
        let farthest = self.drawn.map_or(f64::INFINITY, |(least, greatest)| {
            (greatest - mean).max(mean - least)
        });
        // Draws that are all equal say nothing of how far another value would lie.
        let farthest = if farthest > 0.0 {
            farthest
        } else {
            f64::INFINITY
        };
        // The weight of a measure's row falls as its value rises.
        let of_measure = unseen.value.map_or(f64::INFINITY, |value| value * value);
        (unseen.rows * farthest * farthest).min(of_measure)
    }

    /// What the values of a column that are too rare for the draws to show would add to the variance.
    fn rare_squares(&self, column: &ColumnTails, draws: f64, variance: f64) -> f64 {
        let added = |(squares, common): (f64, f64)| match column.is_argument {
            true => squares,
            false => {
                squares / (common * common)
                    * (variance + (self.centre + self.mean_distance()).powi(2))
            }
        };
        let of_table = added(column.tails.squares_beyond(draws));
        if !column.is_of_dimension {
            return of_table;
        }
        (column.tails.large_values())
            .map(|large| added((large.squares(draws), large.common_size)))
            .fold(of_table, f64::max)
    }
}

#[inline(always)]
fn add_powers(sums: &mut [f64], mut term: f64, distance: f64) {
    for sum in sums {
        *sum += term;
        term *= distance;
    }
}

/// The same sums for a centre that lies `by` higher.
fn shifted<const N: usize>(mut sums: [f64; N], by: f64) -> [f64; N] {
    for step in 1..N {
        for power in (step..N).rev() {
            sums[power] -= by * sums[power - 1];
        }
    }
    sums
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::poisson::split_mix;

    const VARIANCE: Form = Form {
        is_root: false,
        of_population: true,
    };

    #[test]
    fn values_far_from_zero_keep_their_variance() {
        let mut all = Dispersion::default();
        (0..100_000).for_each(|row| all.add(1e15 + f64::from(row % 10), 1.0));
        assert!((all.value(VARIANCE).unwrap() - 8.25).abs() < 1e-9);
    }

    #[test]
    fn intervals_hold_on_exponential_values() {
        let uniform = |seed: u64| ((split_mix(seed) >> 11) as f64 + 0.5) / (1u64 << 53) as f64;
        let values = Vec::from_iter((0..20_000).map(|row| -uniform(row).ln()));
        let mut all = Dispersion::default();
        values.iter().for_each(|&value| all.add(value, 1.0));
        let truth = all.value(VARIANCE).unwrap();
        let holds = |&trial: &u64| {
            let mut sample = Dispersion::default();
            let drawn = values
                .iter()
                .zip(trial << 32..)
                .filter(|&(_, row)| uniform(row) < 0.05);
            drawn.for_each(|(&value, _)| sample.add(value, 0.05));
            let estimate = sample
                .estimate(
                    VARIANCE,
                    Unseen {
                        rows: 20.0,
                        value: None,
                    },
                    &[],
                    1.0,
                    0.95,
                )
                .unwrap();
            assert!(estimate.relative_error() < 2.0);
            (estimate.low..=estimate.high).contains(&truth)
        };
        assert!((1..=200).filter(holds).count() >= 186);
    }
}
