//! The least or the greatest stored value of a group, and the proof that the table has none beyond it.

use pgrx::pg_sys::{self, Datum, Oid};

use crate::pg::data::numeric::{Number, NumberType};
use crate::pg::data::value::Value;
use stats::admission::MeasureRule;
use stats::exact_sum::ExactSum;
use stats::percentile::order_of;

#[derive(Default)]
pub struct Extreme {
    /// The value as a double, and exactly.
    best: Option<(f64, String)>,
    /// Whether another value has the same double, so that either may be the extreme.
    has_rival: bool,
}

impl Extreme {
    pub fn add(&mut self, number_type: NumberType, number: Number, is_greatest: bool) {
        let value = number.to_f64();
        match &self.best {
            Some((best, text)) if order_of(value) == order_of(*best) => {
                self.has_rival |= *text != text_of(number_type, number)
            }
            Some((best, _)) if (order_of(value) > order_of(*best)) != is_greatest => {}
            _ => (self.best, self.has_rival) = (Some((value, text_of(number_type, number))), false),
        }
    }

    pub fn is_unique(&self) -> bool {
        !self.has_rival
    }

    /// Whether the sample at `ladder_level` has every row of the table whose measure is as far out as this value.
    pub fn is_proven(&self, rule: &MeasureRule, is_greatest: bool, ladder_level: u8) -> bool {
        let (Some((value, _)), Some(window)) = (&self.best, rule.window) else {
            return false;
        };
        let (outwards, end) = if is_greatest {
            (*value, window.high)
        } else {
            (-value, -window.low)
        };
        let is_kept = ladder_level == 0 || outwards * rule.slope >= f64::from(ladder_level).exp2();
        outwards > end && is_kept || is_greatest && value.is_nan()
    }

    pub fn datum(&self, result_type: Oid) -> Option<Datum> {
        let (_, text) = self.best.as_ref()?;
        match result_type {
            // The text of a money value is its count of the smallest unit.
            pg_sys::MONEYOID => text.parse::<i64>().ok().map(Datum::from),
            _ => Value::parse(result_type, text).datum_of(result_type),
        }
    }
}

fn text_of(number_type: NumberType, number: Number) -> String {
    let mut exact = ExactSum::default();
    match number {
        Number::Integer(value) => value.to_string(),
        Number::Float(value) if number_type == NumberType::Float4 => (value as f32).to_string(),
        Number::Float(_) | Number::Interval(_) => number.to_f64().to_string(),
        Number::Decimal(value) => {
            exact.add_decimal(value);
            exact.to_text(value.scale)
        }
        Number::Scaled(coefficient, scale) => {
            exact.add(coefficient.into(), -(scale as i32));
            exact.to_text(scale as u16)
        }
    }
}
