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
use super::{Constants, Evidence, Statistic};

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

impl Evidence<'_> {
    /// The estimate and its interval. A sum or an average needs at least one row.
    pub fn estimate(&self, statistic: Statistic, confidence: f64) -> Estimate {
        self.estimate_with(statistic, confidence, &Constants::SHIPPED)
    }

    /// As [`Self::estimate`], with other constants.
    pub fn estimate_with(
        &self,
        statistic: Statistic,
        confidence: f64,
        with: &Constants,
    ) -> Estimate {
        let value = self.sample.estimate(statistic, self.certain);
        if self.is_whole() {
            return Estimate::exact(value);
        }
        let divisor = match statistic {
            Statistic::Sum | Statistic::Count => 1.0,
            // A missing draw would add to the count of an average as well as to its sum.
            Statistic::Average if self.sample.rows == 0.0 => self.certain.rows + self.unseen.rows,
            Statistic::Average => self.sample.estimate(Statistic::Count, self.certain),
        };

        let spread = Spread::of(self, statistic, with);
        let normal = normal_quantile(confidence);
        let student = student_quantile(normal, spread.degrees_of_freedom);
        // Values from 1e154 on overflow when squared. The error is then NaN, and counts as infinite.
        let scaled = |error: f64| match error / divisor {
            error if error.is_nan() => f64::INFINITY,
            error => error,
        };
        // Solves margin² = student² × variance + normal² × missing_draw × margin.
        let margin = |missing_draw: f64| {
            let shift = normal * normal * missing_draw / 2.0;
            scaled(shift + shift.hypot(student * spread.variance.sqrt()))
        };
        let floor = match statistic {
            Statistic::Count => self.certain.rows + self.sample.rows,
            Statistic::Sum | Statistic::Average => f64::NEG_INFINITY,
        };
        Estimate {
            value,
            std_error: scaled(spread.variance.sqrt()),
            low: (value - margin(spread.missing_below)).max(floor),
            high: value + margin(spread.missing_above),
        }
    }
}

/// How many standard errors an interval of a normal estimate reaches to each side.
pub(crate) fn normal_quantile(confidence: f64) -> f64 {
    SQRT_2 * erf_inv(confidence)
}

/// The quantile of Student's t that matches a normal one, by Wallace's
/// approximation. An exact quantile would take longer than aggregating a small group.
pub(crate) fn student_quantile(normal: f64, degrees_of_freedom: f64) -> f64 {
    let degrees = degrees_of_freedom.min(1e9);
    let adjusted = normal * (8.0 * degrees + 3.0) / (8.0 * degrees + 1.0);
    (degrees * (adjusted * adjusted / degrees).exp_m1()).sqrt()
}
