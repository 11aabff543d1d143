//! Standard errors and confidence intervals.
//!
//! The textbook interval, a normal quantile times the standard error, fails on
//! few or skewed rows: a sample that happens to lack the large rows gives both a
//! low estimate and a small standard error. So each end of the interval uses the
//! variance that the sample would have had if the truth lay at that end (a score
//! interval, as Wilson's is for a count), with Student's t for its quantile.

use std::f64::consts::SQRT_2;

use statrs::function::erf::erf_inv;

use super::spread::Spread;
use super::{Certain, Moments, Pairs, Sample, Statistic};

/// What one draw typically stands for: the scale of what a sample can have missed.
#[derive(Clone, Copy, Debug, Default)]
pub struct Unseen {
    /// Its rows. Zero if nothing but the rows seen exists, infinite if unknown.
    pub rows: f64,
    /// The magnitude of its sum, if that is known.
    pub value: Option<f64>,
}

/// An estimate with its error bars.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    pub value: f64,
    pub std_error: f64,
    pub low: f64,
    pub high: f64,
}

impl Estimate {
    /// A value that is known exactly.
    pub fn exact(value: f64) -> Self {
        Self {
            value,
            std_error: if value.is_nan() { value } else { 0.0 },
            low: value,
            high: value,
        }
    }

    /// An estimate about whose error nothing is known.
    pub fn unbounded(value: f64) -> Self {
        Self {
            value,
            std_error: f64::INFINITY,
            low: f64::NEG_INFINITY,
            high: f64::INFINITY,
        }
    }

    /// The largest error that the interval allows, as a share of the estimate.
    pub fn relative_error(&self) -> f64 {
        let error = (self.high - self.value).max(self.value - self.low);
        if error > 0.0 {
            error / self.value.abs()
        } else {
            0.0
        }
    }
}

/// All that is known about the rows of one result.
#[derive(Clone, Copy)]
pub struct Evidence<'a> {
    pub certain: Certain,
    pub sample: &'a Sample,
    pub moments: &'a Moments,
    /// Absent if the rows were drawn independently.
    pub pairs: Option<&'a Pairs>,
    pub unseen: Unseen,
}

impl Evidence<'_> {
    /// Whether the rows that were seen are all there are.
    pub fn is_whole(&self) -> bool {
        self.sample.rows == 0.0 && self.unseen.rows == 0.0
    }

    /// The number of distinct draws, which a join can make less than the rows.
    pub fn draws(&self) -> f64 {
        let rows = self.sample.rows;
        self.pairs.map_or(rows, |pairs| pairs.draws().min(rows))
    }

    /// The estimate and its interval. Only a count can do without rows.
    pub fn estimate(&self, statistic: Statistic, confidence: f64) -> Estimate {
        let value = self.sample.estimate(statistic, self.certain);
        if self.is_whole() {
            return Estimate::exact(value);
        }
        let divisor = match statistic {
            Statistic::Sum | Statistic::Count => 1.0,
            // The draw that would move an average of certain rows would add its rows too.
            Statistic::Average if self.sample.rows == 0.0 => self.certain.rows + self.unseen.rows,
            Statistic::Average => self.sample.estimate(Statistic::Count, self.certain),
        };

        let spread = Spread::of(self, statistic);
        let normal = SQRT_2 * erf_inv(confidence);
        let student = student_quantile(normal, spread.degrees_of_freedom);
        // Squares overflow from 1e154 on, and nothing is known of the error then.
        let scaled = |error: f64| match error / divisor {
            error if error.is_nan() => f64::INFINITY,
            error => error,
        };
        let reach = |step: f64| {
            let shift = normal * normal * step / 2.0;
            scaled(shift + shift.hypot(student * spread.variance.sqrt()))
        };
        let floor = match statistic {
            Statistic::Count => self.certain.rows + self.sample.rows,
            Statistic::Sum | Statistic::Average => f64::NEG_INFINITY,
        };
        Estimate {
            value,
            std_error: scaled(spread.variance.sqrt()),
            low: (value - reach(spread.step_down)).max(floor),
            high: value + reach(spread.step_up),
        }
    }
}

/// The quantile of Student's t that matches a normal one, by Wallace's
/// approximation. An exact quantile would cost more than a small group's rows.
pub(super) fn student_quantile(normal: f64, degrees_of_freedom: f64) -> f64 {
    let degrees = degrees_of_freedom.min(1e9);
    let adjusted = normal * (8.0 * degrees + 3.0) / (8.0 * degrees + 1.0);
    (degrees * (adjusted * adjusted / degrees).exp_m1()).sqrt()
}
