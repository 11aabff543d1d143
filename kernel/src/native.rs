//! Comparisons, arithmetic and casts that the kernel does itself.
//!
//! Each gives the server's result, or declines a row, which the server then evaluates.

use std::cmp::Ordering;

use crate::decimal;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Number {
    /// A signed integer of this many bits. Dates and timestamps compare as these.
    Integer(u32),
    Double,
    Decimal,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operation {
    /// Whether the comparison is true if the left operand is less than, equal to and greater than the right.
    Compare([bool; 3], Number),
    Add(Number),
    Subtract(Number),
    Multiply(Number),
    Divide(Number),
    Cast {
        from: Number,
        to: Number,
    },
}

/// The results, and the positions of the rows that were declined.
pub(crate) type Results = (Vec<i64>, Vec<u32>);

impl Operation {
    /// A cast ignores `right`.
    pub(crate) fn apply(self, left: &[i64], right: &[i64]) -> Results {
        use Number::{Decimal, Double, Integer};
        let operands = (left, right);
        match self {
            Self::Compare(outcomes, number) => {
                let outcome =
                    |ordering: Ordering| i64::from(outcomes[(ordering as i8 + 1) as usize]);
                match number {
                    Integer(_) => each(operands, |a, b| Some(outcome(a.cmp(&b)))),
                    Double => each(operands, |a, b| {
                        double(a).partial_cmp(&double(b)).map(outcome)
                    }),
                    Decimal => each(operands, |a, b| {
                        decimal::align(a, b).map(|(a, b, _)| outcome(a.cmp(&b)))
                    }),
                }
            }
            Self::Add(Integer(bits)) => each(operands, |a, b| fitting(a.checked_add(b)?, bits)),
            Self::Subtract(Integer(bits)) => {
                each(operands, |a, b| fitting(a.checked_sub(b)?, bits))
            }
            Self::Multiply(Integer(bits)) => {
                each(operands, |a, b| fitting(a.checked_mul(b)?, bits))
            }
            Self::Divide(Integer(bits)) => each(operands, |a, b| fitting(a.checked_div(b)?, bits)),
            Self::Add(Double) => each(operands, |a, b| finite(double(a) + double(b))),
            Self::Subtract(Double) => each(operands, |a, b| finite(double(a) - double(b))),
            Self::Multiply(Double) => each(operands, |a, b| {
                without_underflow(double(a) * double(b), double(a), double(b))
            }),
            Self::Divide(Double) => each(operands, |a, b| {
                without_underflow(double(a) / double(b), double(a), 1.0)
            }),
            Self::Add(Decimal) => each(operands, |a, b| {
                decimal::align(a, b)
                    .and_then(|(a, b, scale)| decimal::pack(a.checked_add(b)?, scale))
            }),
            Self::Subtract(Decimal) => each(operands, |a, b| {
                decimal::align(a, b)
                    .and_then(|(a, b, scale)| decimal::pack(a.checked_sub(b)?, scale))
            }),
            Self::Multiply(Decimal) => each(operands, |a, b| {
                let ((a, a_scale), (b, b_scale)) =
                    (decimal::unpack(a).ok()?, decimal::unpack(b).ok()?);
                decimal::pack(a.checked_mul(b)?, a_scale + b_scale)
            }),
            Self::Cast {
                from: Integer(_),
                to: Integer(bits),
            } => each(operands, |a, _| fitting(a, bits)),
            Self::Cast {
                from: Integer(_),
                to: Double,
            } => each(operands, |a, _| finite(a as f64)),
            Self::Cast {
                from: Integer(_),
                to: Decimal,
            } => each(operands, |a, _| decimal::pack(a, 0)),
            Self::Cast {
                from: Decimal,
                to: Double,
            } => each(operands, |a, _| {
                let (coefficient, scale) = decimal::unpack(a)
                    .ok()
                    .filter(|parts| parts.0.unsigned_abs() < 1 << f64::MANTISSA_DIGITS)?;
                finite(decimal::to_f64(coefficient, scale))
            }),
            Self::Divide(Decimal) | Self::Cast { .. } => each(operands, |_, _| None),
        }
    }

    /// Whether [`Self::apply`] has any results of its own.
    pub fn is_supported(self) -> bool {
        !matches!(self, Self::Divide(Number::Decimal))
            && !matches!(self, Self::Cast { from, to } if !matches!((from, to), (Number::Integer(_), _) | (Number::Decimal, Number::Double)))
    }
}

#[inline(always)]
fn each((left, right): (&[i64], &[i64]), operation: impl Fn(i64, i64) -> Option<i64>) -> Results {
    let mut has_declined = false;
    let results = left.iter().zip(right).map(|(&a, &b)| {
        let result = operation(a, b);
        has_declined |= result.is_none();
        result.unwrap_or(0)
    });
    let results: Vec<i64> = results.collect();
    let rows = if has_declined {
        results.len() as u32
    } else {
        0
    };
    let declined =
        (0..rows).filter(|&at| operation(left[at as usize], right[at as usize]).is_none());
    (results, declined.collect())
}

#[inline(always)]
fn double(word: i64) -> f64 {
    f64::from_bits(word as u64)
}

#[inline(always)]
fn fitting(value: i64, bits: u32) -> Option<i64> {
    (value << (64 - bits) >> (64 - bits) == value).then_some(value)
}

#[inline(always)]
fn finite(value: f64) -> Option<i64> {
    value.is_finite().then_some(value.to_bits() as i64)
}

#[inline(always)]
fn without_underflow(result: f64, left: f64, right: f64) -> Option<i64> {
    finite(result).filter(|_| result != 0.0 || left == 0.0 || right == 0.0)
}
