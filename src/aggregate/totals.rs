//! The running totals of an aggregate, and the results that follow from them in
//! the types, scales and special values of the built-in aggregates.

use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{Datum, INTERVALOID};

use crate::pg::data::numeric::{Interval, Number, NumberType, SECONDS_PER_DAY};
use crate::pg::data::value::Value;
use crate::pg::entry::aggregate::{
    float8_datum, interval_quotient, numeric_datum, numeric_quotient,
};
use crate::pg::error::report::Report;
use stats::decimal::Decimal;
use stats::estimator::{Certain, Row, Sample, Statistic};
use stats::exact_sum::ExactSum;

/// The totals of the rows that are not null.
#[derive(Default)]
pub struct Totals {
    pub counters: Counters,
    /// Sums the integers and decimals with probability 1, and sampled decimals that fit no double.
    pub exact: ExactSum,
}

/// The part of the totals that has a fixed size.
#[derive(Clone, Copy, Default)]
pub struct Counters {
    pub certain_rows: i64,
    pub sample: Sample,
    /// The sum of the floating-point values with probability 1.
    floats: f64,
    /// The sum of the NaNs and infinities, which no finite value can change. Else zero.
    special: f64,
    /// For intervals, the estimated sums of their months and of their days. The other sums include them.
    calendar: [f64; 2],
    /// Absent for a count, and until there is a value.
    number_type: Option<NumberType>,
    /// The most decimal places of any value.
    scale: u16,
    /// Whether some sampled decimal is missing from `sample`'s sum.
    pub beyond_doubles: bool,
}

impl Counters {
    fn add_calendar(&mut self, value: Interval, probability: f64) {
        self.calendar[0] += f64::from(value.months) / probability;
        self.calendar[1] += f64::from(value.days) / probability;
    }

    /// See [`NumberType::unit`].
    pub fn unit(&self) -> f64 {
        self.number_type.map_or(1.0, NumberType::unit)
    }
}

impl Totals {
    #[inline(always)]
    pub fn count_certain(&mut self) {
        self.counters.certain_rows += 1;
    }

    #[inline(always)]
    pub fn count_sampled(&mut self, probability: f64) -> Row {
        self.counters.sample.add(1.0, probability)
    }

    #[inline(always)]
    pub fn add_certain(&mut self, number_type: NumberType, value: Number) {
        let counters = &mut self.counters;
        counters.number_type = Some(number_type);
        counters.certain_rows += 1;
        match value {
            Number::Integer(value) => self.exact.add(value.into(), 0),
            Number::Float(value) if value.is_finite() => counters.floats += value,
            Number::Float(value) => counters.special += value,
            Number::Decimal(value) => {
                counters.scale = counters.scale.max(value.scale);
                self.exact.add_decimal(value);
            }
            Number::Scaled(coefficient, scale) => {
                counters.scale = counters.scale.max(scale as u16);
                self.exact.add(coefficient.into(), -(scale as i32));
            }
            Number::Interval(value) => {
                counters.add_calendar(value, 1.0);
                self.exact.add(value.total_microseconds(), -6);
            }
        }
    }

    #[inline(always)]
    pub fn add_sampled(&mut self, number_type: NumberType, value: Number, probability: f64) -> Row {
        self.counters.number_type = Some(number_type);
        let value = match value {
            Number::Integer(value) => value as f64,
            Number::Float(value) if value.is_finite() => value,
            Number::Float(value) => {
                self.counters.special += value;
                0.0
            }
            Number::Decimal(value) => {
                self.counters.scale = self.counters.scale.max(value.scale);
                value.to_f64_roughly().unwrap_or_else(|| {
                    self.add_beyond_doubles(value, probability);
                    0.0
                })
            }
            Number::Scaled(_, scale) => {
                self.counters.scale = self.counters.scale.max(scale as u16);
                value.to_f64()
            }
            Number::Interval(interval) => {
                self.counters.add_calendar(interval, probability);
                value.to_f64()
            }
        };
        self.counters.sample.add(value, probability)
    }

    #[cold]
    fn add_beyond_doubles(&mut self, value: Decimal, probability: f64) {
        let weight = in_range(1.0 / probability);
        self.exact.add_product(value, weight);
        self.counters.beyond_doubles = true;
    }

    /// Adds other totals, and returns how far their sample's origin (see `Sample`) lies above this one's.
    pub fn merge(&mut self, other: &Self) -> f64 {
        self.exact.merge(&other.exact);
        let (counters, other) = (&mut self.counters, &other.counters);
        counters.certain_rows += other.certain_rows;
        counters.floats += other.floats;
        counters.special += other.special;
        counters.calendar = [0, 1].map(|at| counters.calendar[at] + other.calendar[at]);
        counters.number_type = counters.number_type.or(other.number_type);
        counters.scale = counters.scale.max(other.scale);
        counters.beyond_doubles |= other.beyond_doubles;
        counters.sample.merge(&other.sample)
    }

    pub fn is_empty(&self) -> bool {
        self.counters.certain_rows == 0 && self.counters.sample.rows() == 0
    }

    pub fn certain(&self) -> Certain {
        Certain {
            rows: self.counters.certain_rows as f64,
            sum: self.exact.to_f64() + self.counters.floats,
        }
    }

    /// The NaN or infinity that is the result of both sum and average, if any input was not finite.
    pub fn special(&self) -> Option<f64> {
        Some(self.counters.special).filter(|special| !special.is_finite())
    }

    /// The result as a double. It is an error for finite values to overflow one.
    pub fn to_f64(&self, statistic: Statistic) -> f64 {
        let finite = || in_range(self.counters.sample.estimate(statistic, self.certain()));
        self.special().unwrap_or_else(finite)
    }

    /// The result in the type that the built-in aggregate has.
    pub fn to_datum(&self, statistic: Statistic) -> Option<Datum> {
        use NumberType::{Float4, Float8, Int2, Int4, Int8, Money, Numeric};
        use Statistic::{Average, Count, Sum};

        if statistic == Count {
            return Some(bigint(&self.count(0)));
        }
        let scale = self.counters.scale;
        Some(
            match (statistic, self.counters.number_type?, self.special()) {
                (Sum, Float4, _) => real(self.to_f64(Sum)),
                (_, Float4 | Float8, _) => float8_datum(self.to_f64(statistic)),
                (_, NumberType::Interval, _) => self.interval(statistic)?,
                (_, _, Some(special)) => numeric_datum(special.to_string()),
                (Average, _, None) => self.numeric_average(),
                (_, Int2 | Int4 | Money, None) => bigint(&self.sum(0)),
                (_, Int8 | Numeric, None) => numeric_datum(self.sum(scale).to_text(scale)),
            },
        )
    }

    /// The estimated sum of integers or decimals, to `scale` places.
    fn sum(&self, scale: u16) -> ExactSum {
        let mut sum = self.exact.clone();
        sum.add_rounded(in_range(self.counters.sample.sum()), scale);
        sum
    }

    /// The estimated number of rows, to `scale` places.
    fn count(&self, scale: u16) -> ExactSum {
        let mut count = ExactSum::default();
        count.add(self.counters.certain_rows.into(), 0);
        count.add_rounded(in_range(self.counters.sample.weight()), scale);
        count
    }

    fn interval(&self, statistic: Statistic) -> Option<Datum> {
        let text = match self.special() {
            Some(special) if special.is_nan() => Report::new(
                PgSqlErrorCode::ERRCODE_DATETIME_FIELD_OVERFLOW,
                "interval out of range",
            )
            .raise(),
            Some(special) => special.to_string().replace("inf", "infinity"),
            None => {
                let ([months, days], mut seconds) =
                    (self.counters.calendar.map(|sum| sum as i64), self.sum(6));
                seconds.add(
                    -(30 * i128::from(months) + i128::from(days)) * SECONDS_PER_DAY as i128,
                    0,
                );
                // Under one IntervalStyle, a field without a sign takes that of the first.
                let microseconds = seconds.to_text(6).replace("e-6", "");
                format!("{months:+} months {days:+} days +{microseconds} microseconds").replace("+-", "-")
            }
        };
        let sum = Value::parse(INTERVALOID, &text);
        match statistic {
            Statistic::Average => interval_quotient(
                sum,
                self.counters
                    .sample
                    .estimate(Statistic::Count, self.certain()),
            ),
            _ => sum.datum_of(INTERVALOID),
        }
    }

    fn numeric_average(&self) -> Datum {
        const WEIGHT_SCALE: u16 = 12;
        let Counters { sample, scale, .. } = self.counters;
        if sample.rows() == 0 {
            return numeric_quotient(self.exact.to_text(scale), self.count(0).to_text(0));
        }
        let average = sample.estimate(Statistic::Average, self.certain());
        if average.is_finite() && !self.counters.beyond_doubles {
            // A double has 15 significant digits. Dividing by 1 gives them the scale of the built-in `avg`.
            return numeric_quotient(format!("{average:.14e}"), "1".into());
        }
        let count = self.count(WEIGHT_SCALE).to_text(WEIGHT_SCALE);
        numeric_quotient(self.sum(scale).to_text(scale), count)
    }
}

fn bigint(value: &ExactSum) -> Datum {
    let value = value.to_i64();
    value
        .unwrap_or_else(|| out_of_range("bigint out of range"))
        .into()
}

fn real(value: f64) -> Datum {
    if value.is_finite() {
        in_range(f64::from(value as f32));
    }
    (value as f32).to_bits().into()
}

/// Raises the error of a floating-point overflow unless `value` is finite.
pub fn in_range(value: f64) -> f64 {
    if !value.is_finite() {
        out_of_range("value out of range: overflow");
    }
    value
}

#[cold]
fn out_of_range(message: &str) -> ! {
    Report::new(PgSqlErrorCode::ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE, message).raise()
}
