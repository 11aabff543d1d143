//! A sum of integers and decimals with no rounding and no overflow.

use std::fmt;
use std::str::FromStr;

use bigdecimal::num_bigint::BigInt;
use bigdecimal::{BigDecimal, ParseBigDecimalError, RoundingMode};

use super::decimal::{BASE, Decimal, PLACES_PER_DIGIT};

/// A running sum that is kept in an `i128` until it overflows.
#[derive(Clone, Debug, Default)]
pub struct ExactSum {
    small: i128,
    /// The power of ten that `small` counts in.
    exponent: i32,
    /// Whatever did not fit in `small`.
    spilled: Option<Box<BigDecimal>>,
}

impl ExactSum {
    /// Adds `coefficient` times ten to the power of `exponent`.
    #[inline]
    pub fn add(&mut self, coefficient: i128, exponent: i32) {
        let lowest = exponent.min(self.exponent);
        let sum = scale_up(self.small, self.exponent - lowest)
            .zip(scale_up(coefficient, exponent - lowest))
            .and_then(|(left, right)| left.checked_add(right));
        match sum {
            Some(sum) => (self.small, self.exponent) = (sum, lowest),
            None => self.spill(coefficient, exponent),
        }
    }

    #[inline]
    pub fn add_decimal(&mut self, value: Decimal) {
        match value.coefficient() {
            Some(coefficient) => self.add(coefficient, value.exponent * PLACES_PER_DIGIT),
            None => self.add_big(&value.into()),
        }
    }

    /// Moves `small` into `spilled`, and sets `small` to the given number.
    #[cold]
    fn spill(&mut self, coefficient: i128, exponent: i32) {
        self.add_big(&big(self.small, self.exponent));
        (self.small, self.exponent) = (coefficient, exponent);
    }

    #[cold]
    fn add_big(&mut self, value: &BigDecimal) {
        **self.spilled.get_or_insert_default() += value;
    }

    /// Adds `value` times the first 15 digits of a finite double.
    #[cold]
    pub fn add_product(&mut self, value: Decimal, factor: f64) {
        let (coefficient, exponent) = significant_digits(factor);
        self.add_big(&(BigDecimal::from(value) * big(coefficient, exponent)));
    }

    pub fn merge(&mut self, other: &Self) {
        self.add(other.small, other.exponent);
        if let Some(spilled) = &other.spilled {
            self.add_big(spilled);
        }
    }

    /// Adds a finite double, rounded to `scale` places or to the 15 significant
    /// digits that a double holds reliably.
    pub fn add_rounded(&mut self, value: f64, scale: u16) {
        let scaled = value * 10f64.powi(scale.into());
        if scaled.abs() < 1e15 {
            self.add(scaled.round() as i128, -i32::from(scale));
        } else {
            let (coefficient, exponent) = significant_digits(value);
            self.add(coefficient, exponent);
        }
    }

    /// The sum rounded to `scale` places, half away from zero, as `<digits>e-<scale>`.
    pub fn to_text(&self, scale: u16) -> String {
        let exponent = -i32::from(scale);
        match self.small_at(exponent) {
            Some(coefficient) => format!("{coefficient}e-{scale}"),
            None => format!("{}e-{scale}", self.rounded(scale)),
        }
    }

    /// The sum rounded to an integer, if that fits.
    pub fn to_i64(&self) -> Option<i64> {
        match self.small_at(0) {
            Some(sum) => sum.try_into().ok(),
            None => self.rounded(0).try_into().ok(),
        }
    }

    /// The nearest double, which is infinite if the sum is out of range.
    pub fn to_f64(&self) -> f64 {
        if self.spilled.is_none()
            && self.small.unsigned_abs() < 1 << f64::MANTISSA_DIGITS
            && (-22..=0).contains(&self.exponent)
        {
            return self.small as f64 / POWERS_OF_TEN[-self.exponent as usize] as f64;
        }
        let text = self.total().to_scientific_notation();
        text.parse().expect("digits and an exponent are a float")
    }

    /// The sum in units of the given power of ten, if that takes no rounding.
    fn small_at(&self, exponent: i32) -> Option<i128> {
        if self.spilled.is_some() {
            None
        } else if self.exponent >= exponent {
            scale_up(self.small, self.exponent - exponent)
        } else {
            let unit = scale_up(1, exponent - self.exponent)?;
            (self.small % unit == 0).then(|| self.small / unit)
        }
    }

    /// The sum in units of its last place, rounded half away from zero.
    fn rounded(&self, scale: u16) -> BigInt {
        let rounded = (self.total()).with_scale_round(scale.into(), RoundingMode::HalfUp);
        rounded.into_bigint_and_scale().0
    }

    fn total(&self) -> BigDecimal {
        let mut total = big(self.small, self.exponent);
        if let Some(spilled) = &self.spilled {
            total += &**spilled;
        }
        total
    }
}

/// As `<digits>e<exponent>`, without rounding.
impl fmt::Display for ExactSum {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let (coefficient, scale) = self.total().into_bigint_and_scale();
        write!(formatter, "{coefficient}e{}", -scale)
    }
}

impl FromStr for ExactSum {
    type Err = ParseBigDecimalError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (value, mut sum) = (text.parse::<BigDecimal>()?, Self::default());
        let (coefficient, scale) = value.as_bigint_and_scale();
        match (i128::try_from(&*coefficient), i32::try_from(-scale)) {
            (Ok(small), Ok(exponent)) => sum.add(small, exponent),
            _ => sum.add_big(&value),
        }
        Ok(sum)
    }
}

const POWERS_OF_TEN: [i128; 39] = {
    let mut powers = [1; 39];
    let mut places = 1;
    while places < powers.len() {
        powers[places] = powers[places - 1] * 10;
        places += 1;
    }
    powers
};

#[inline]
fn scale_up(value: i128, places: i32) -> Option<i128> {
    if places == 0 || value == 0 {
        return Some(value);
    }
    value.checked_mul(*POWERS_OF_TEN.get(places as usize)?)
}

/// A finite double as 15 digits and a power of ten.
fn significant_digits(value: f64) -> (i128, i32) {
    let text = format!("{value:.14e}").replace('.', "");
    let parts = text.split_once('e').and_then(|(digits, exponent)| {
        Some((digits.parse().ok()?, exponent.parse::<i32>().ok()? - 14))
    });
    parts.expect("a finite double prints as digits and an exponent")
}

/// `coefficient` times ten to the power of `exponent`.
fn big(coefficient: impl Into<BigInt>, exponent: i32) -> BigDecimal {
    BigDecimal::new(coefficient.into(), -i64::from(exponent))
}

impl From<Decimal<'_>> for BigDecimal {
    fn from(value: Decimal) -> Self {
        let digits = value.digits();
        let magnitude = digits.fold(BigInt::ZERO, |sum, digit| sum * BASE + digit);
        let signed = if value.negative {
            -magnitude
        } else {
            magnitude
        };
        big(signed, value.exponent * PLACES_PER_DIGIT)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded_cases(256))]

        #[test]
        fn any_split_of_the_terms_gives_the_exact_sum(
            terms in prop::collection::vec((any::<i128>(), 0..127u32, -45..45i32, any::<bool>()), 0..20)
        ) {
            let mut parts = [ExactSum::default(), ExactSum::default()];
            let mut expected = BigInt::ZERO;
            for (bits, dropped, exponent, part) in terms {
                parts[usize::from(part)].add(bits >> dropped, exponent);
                expected += BigInt::from(10).pow((exponent + 45) as u32) * (bits >> dropped);
            }
            let sent = parts[1].to_string().parse().unwrap();
            parts[0].merge(&sent);
            prop_assert_eq!(parts[0].to_text(45), format!("{expected}e-45"));
        }
    }

    #[test]
    fn halves_round_away_from_zero() {
        for (thousandths, text) in [
            (1250, "13e-1"),
            (-1250, "-13e-1"),
            (1249, "12e-1"),
            (-40, "0e-1"),
        ] {
            let mut sum = ExactSum::default();
            sum.add(thousandths, -3);
            assert_eq!(sum.to_text(1), text);
        }
    }
}
