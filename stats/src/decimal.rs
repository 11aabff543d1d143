//! Decimal numbers in base 10,000, read in place.

use std::fmt::Write;

/// The base of a [`Decimal`]'s digits.
pub const BASE: u16 = 10_000;
/// How many decimal places one digit holds.
pub const PLACES_PER_DIGIT: i32 = 4;

/// The powers of the base that a double holds exactly.
const EXACT_POWERS: [f64; 6] = [1.0, 1e4, 1e8, 1e12, 1e16, 1e20];

/// A finite decimal number that borrows its digits.
#[derive(Clone, Copy, Debug)]
pub struct Decimal<'a> {
    pub negative: bool,
    /// Most significant first, in native byte order. They need not be aligned.
    pub digits: &'a [[u8; 2]],
    /// The power of the base that the last digit stands for.
    pub exponent: i32,
    /// The number of decimal places to display.
    pub scale: u16,
}

impl Decimal<'_> {
    /// The digits, most significant first.
    #[inline]
    pub fn digits(&self) -> impl Iterator<Item = u16> {
        self.digits.iter().map(|&digit| u16::from_ne_bytes(digit))
    }

    /// The digits as one signed integer, if there are few enough of them.
    #[inline]
    pub fn coefficient(&self) -> Option<i128> {
        if let Some(small) = self.small_coefficient() {
            return Some(small.into());
        }
        let magnitude = self.digits().try_fold(0i128, |sum, digit| {
            sum.checked_mul(BASE.into())?.checked_add(digit.into())
        })?;
        Some(if self.negative { -magnitude } else { magnitude })
    }

    #[inline]
    fn small_coefficient(&self) -> Option<i64> {
        if self.digits.len() > 4 {
            return None;
        }
        let magnitude = self
            .digits()
            .fold(0, |sum, digit| sum * i64::from(BASE) + i64::from(digit));
        Some(if self.negative { -magnitude } else { magnitude })
    }

    /// The nearest double, which is infinite if the number is out of range.
    #[inline]
    pub fn to_f64(self) -> f64 {
        // Clinger's fast path: one operation on two exact doubles rounds correctly.
        if let Some(coefficient) = self.small_coefficient()
            && coefficient.unsigned_abs() <= 1 << f64::MANTISSA_DIGITS
            && let Some(power) = EXACT_POWERS.get(self.exponent.unsigned_abs() as usize)
        {
            return if self.exponent < 0 {
                coefficient as f64 / power
            } else {
                coefficient as f64 * power
            };
        }
        self.parse_f64()
    }

    /// A double within a few units in the last place, at a cost that does not grow
    /// with the digits. `None` if sums of such numbers could leave a double's range.
    #[inline]
    pub fn to_f64_roughly(self) -> Option<f64> {
        let (leading, dropped) = self.digits.split_at(self.digits.len().min(5));
        let magnitude = leading.iter().fold(0.0, |sum, &digit| {
            sum * f64::from(BASE) + f64::from(u16::from_ne_bytes(digit))
        });
        let coefficient = if self.negative { -magnitude } else { magnitude };
        let exponent = self.exponent + dropped.len() as i32;
        match EXACT_POWERS.get(exponent.unsigned_abs() as usize) {
            Some(power) if exponent < 0 => Some(coefficient / power),
            Some(power) => Some(coefficient * power),
            None => (exponent.abs() <= 60).then(|| coefficient * f64::from(BASE).powi(exponent)),
        }
    }

    #[cold]
    fn parse_f64(self) -> f64 {
        let mut text = String::with_capacity(self.digits.len() * 4 + 12);
        text.push_str(if self.negative { "-0" } else { "0" });
        for digit in self.digits() {
            for unit in [1000, 100, 10, 1] {
                text.push(char::from(b'0' + (digit / unit % 10) as u8));
            }
        }
        write!(text, "e{}", self.exponent * PLACES_PER_DIGIT).expect("a string accepts any text");
        text.parse().expect("digits and an exponent are a float")
    }
}
