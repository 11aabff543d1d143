//! Estimates as values of the types that the built-in aggregates return.

use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, Datum, Oid};

use crate::pg::data::numeric::{Number, NumberType, SECONDS_PER_DAY};
use crate::pg::data::value::Value;
use crate::pg::entry::aggregate::{estimate_datum, is_row_type};
use crate::pg::error::report::Report;
use stats::estimator::Estimate;

/// How the aggregated values are written.
#[derive(Clone, Copy, Default)]
pub struct Format {
    number_type: Option<NumberType>,
    /// The most decimal places of any value.
    scale: u32,
    /// Whether any interval has days or months.
    has_days: bool,
}

impl Format {
    #[inline(always)]
    pub fn see(&mut self, number_type: NumberType, number: Number) {
        self.number_type = Some(number_type);
        match number {
            Number::Decimal(value) => self.scale = self.scale.max(value.scale.into()),
            Number::Scaled(_, scale) => self.scale = self.scale.max(scale),
            Number::Interval(value) => self.has_days |= value.months != 0 || value.days != 0,
            Number::Integer(_) | Number::Float(_) => {}
        }
    }

    fn text(self, value: f64) -> String {
        /// Beyond this many digits, those of a double are noise.
        const DIGITS: usize = 15;
        let shortest = value.to_string();
        match self.number_type {
            _ if value.is_nan() => shortest,
            _ if value.is_infinite() => shortest.replace("inf", "Infinity"),
            Some(NumberType::Interval) => {
                let days = if self.has_days {
                    (value / SECONDS_PER_DAY).trunc()
                } else {
                    0.0
                };
                format!(
                    "{days:+} days {:+.6} seconds",
                    value - days * SECONDS_PER_DAY
                )
            }
            Some(NumberType::Int8) if value.abs() >= i64::MAX as f64 => (value as i64).to_string(),
            _ => {
                let padded = format!("{value:.0$}", self.scale as usize);
                if (shortest.len()..=DIGITS).contains(&padded.len()) {
                    padded
                } else {
                    shortest
                }
            }
        }
    }

    /// The estimate as a number, or as an `approx_estimate` that rests on `draws` draws.
    pub fn datum(
        self,
        result_type: Oid,
        Estimate {
            value,
            std_error,
            low,
            high,
        }: Estimate,
        draws: u64,
    ) -> Datum {
        match is_row_type(result_type) {
            true => estimate_datum(result_type, [value, std_error, low, high], draws as i64),
            false => parse(result_type, &self.text(value)),
        }
    }

    /// The percentile for `fractions`, which is the text of a number or of an array. An array keeps its shape.
    pub fn percentiles(
        self,
        result_type: Oid,
        fractions: &str,
        draws: u64,
        estimate: impl Fn(f64) -> Option<Estimate>,
    ) -> Option<Datum> {
        let Some(start) = fractions.find('{') else {
            return Some(self.datum(result_type, estimate(fraction_in(fractions)?)?, draws));
        };
        let mut text = fractions[..start].to_owned();
        for piece in fractions[start..].split_inclusive(['{', ',', '}']) {
            let (element, delimiter) = piece.split_at(piece.len() - 1);
            match fraction_in(element).map(&estimate) {
                Some(Some(estimate)) => text += &format!("\"{}\"", self.text(estimate.value)),
                Some(None) => text += "NULL",
                None => text += element,
            }
            text += delimiter;
        }
        Some(parse(result_type, &text))
    }
}

fn parse(result_type: pg_sys::Oid, text: &str) -> Datum {
    Value::parse(result_type, text)
        .datum_of(result_type)
        .expect("an input function returns a value")
}

/// `None` for NULL. One that is out of range gets the error of the built-in aggregates.
fn fraction_in(text: &str) -> Option<f64> {
    let fraction: f64 = text.parse().ok()?;
    if !(0.0..=1.0).contains(&fraction) {
        Report::new(
            PgSqlErrorCode::ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE,
            format!("percentile value {text} is not between 0 and 1"),
        )
        .raise();
    }
    Some(fraction)
}
