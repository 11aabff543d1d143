//! A finite number that keeps the digits a double would lose, so that thresholds
//! are right for the largest `bigint` and the longest `numeric`.

use std::cmp::Ordering;
use std::fmt;

use bigdecimal::{BigDecimal, ToPrimitive};

use super::thresholds::Value;

/// Decimals with fewer digits than this number all convert to distinct doubles.
pub const DOUBLE_LIMIT: u64 = 1_000_000_000_000_000;

#[derive(Clone)]
pub struct Precise {
    nearest: f64,
    /// Absent if the shortest decimal that reads back as `nearest` is the number.
    digits: Option<Box<BigDecimal>>,
}

impl Precise {
    /// A number that its nearest double identifies.
    pub fn short(nearest: f64) -> Self {
        Self {
            nearest,
            digits: None,
        }
    }

    /// A number written in decimal, with its nearest double.
    pub fn long(nearest: f64, text: &str) -> Self {
        Self {
            nearest,
            digits: text.parse().ok().map(Box::new),
        }
    }

    fn exact(&self) -> BigDecimal {
        match &self.digits {
            Some(digits) => (**digits).clone(),
            None => self.to_string().parse().unwrap_or_default(),
        }
    }

    fn both_short(&self, other: &Self) -> bool {
        self.digits.is_none() && other.digits.is_none()
    }
}

impl Value for Precise {
    fn order(&self, other: &Self) -> Ordering {
        match self.nearest.order(&other.nearest) {
            Ordering::Equal if !self.both_short(other) => self.exact().cmp(&other.exact()),
            order => order,
        }
    }

    fn minus(&self, other: &Self) -> f64 {
        let gap = self.nearest - other.nearest;
        if self.both_short(other) || gap.abs() > self.nearest.abs() * 1e-3 {
            return gap;
        }
        (self.exact() - other.exact()).to_f64().unwrap_or(f64::NAN)
    }
}

/// As a SQL constant.
impl fmt::Display for Precise {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match &self.digits {
            Some(digits) => formatter.write_str(&digits.to_plain_string()),
            None => formatter.write_str(format!("{:?}", self.nearest).trim_end_matches(".0")),
        }
    }
}
