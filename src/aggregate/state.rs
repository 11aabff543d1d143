//! An aggregate's state, and its transition functions.

use pgrx::PgSqlErrorCode;

use super::totals::{Counters, Totals};
use super::variance::{Draw, PROBABILITY, Plain, VarianceState};
use crate::pg::data::numeric::{Number, NumberType};
use crate::pg::entry::aggregate::{AggregateState, Arguments};
use crate::pg::error::report::Report;

/// The totals of the rows so far, and what the design `D` keeps for an interval.
#[derive(Default)]
pub struct State<D> {
    pub totals: Totals,
    pub variance: D,
}

impl State<Plain> {
    #[inline]
    pub fn add_exact_row(&mut self, _: Arguments) {
        self.totals.count_certain();
    }

    #[inline]
    pub fn add_exact_count(&mut self, arguments: Arguments) {
        if !arguments.is_null(0) {
            self.totals.count_certain();
        }
    }

    #[inline]
    pub fn add_exact_value(&mut self, arguments: Arguments) {
        if let Some((number_type, value)) = arguments.number() {
            self.totals.add_certain(number_type, value);
        }
    }
}

impl<D: VarianceState> State<D> {
    /// The transition function of a count.
    #[inline(always)]
    pub fn add_count(&mut self, arguments: Arguments) {
        self.count_row(!arguments.is_null(0), probability_of(arguments), arguments);
    }

    /// The transition function of a sum or an average.
    #[inline(always)]
    pub fn add_value(&mut self, arguments: Arguments) {
        self.add_number(arguments.number(), probability_of(arguments), arguments);
    }

    #[inline(always)]
    pub fn count_row(&mut self, has_value: bool, probability: f64, draw: impl Draw) {
        self.variance.see(probability, draw);
        if has_value && probability == 1.0 {
            self.totals.count_certain();
        } else if has_value {
            let row = self.totals.count_sampled(probability);
            self.variance.add_counted(row, draw);
        }
    }

    #[inline(always)]
    pub fn add_number(
        &mut self,
        number: Option<(NumberType, Number)>,
        probability: f64,
        draw: impl Draw,
    ) {
        self.variance.see(probability, draw);
        let Some((number_type, value)) = number else {
            return;
        };
        if probability == 1.0 {
            self.totals.add_certain(number_type, value);
        } else {
            let row = self.totals.add_sampled(number_type, value, probability);
            self.variance.add(row, draw);
        }
    }
}

impl<D: VarianceState> AggregateState for State<D> {
    type Flat = (Counters, D);

    fn merge(&mut self, other: &Self) {
        let shift = self.totals.merge(&other.totals);
        self.variance.merge(&other.variance, shift);
    }

    fn to_parts(&self) -> (Self::Flat, String) {
        let exact = self.totals.exact.to_string();
        ((self.totals.counters, self.variance), exact)
    }

    fn from_parts((counters, variance): Self::Flat, exact: &str) -> Self {
        let exact = exact
            .parse()
            .expect("a decimal reads back as it was written");
        Self {
            totals: Totals { counters, exact },
            variance,
        }
    }
}

#[inline(always)]
pub(super) fn probability_of(arguments: Arguments) -> f64 {
    match arguments.float8(PROBABILITY) {
        Some(probability) if probability > 0.0 && probability <= 1.0 => probability,
        invalid => refuse_probability(invalid),
    }
}

#[cold]
#[inline(never)]
fn refuse_probability(probability: Option<f64>) -> ! {
    let report = match probability {
        None => Report::new(
            PgSqlErrorCode::ERRCODE_NULL_VALUE_NOT_ALLOWED,
            "probability must not be null",
        ),
        Some(value) => Report::invalid(format!("probability {value:?} is out of range")),
    };
    report
        .detail("A probability must be greater than 0 and at most 1.")
        .hint("Pass the chance that the row had of being sampled, such as 0.01 for TABLESAMPLE BERNOULLI (1).")
        .raise()
}
