//! The aggregates that are not totals: variances, percentiles, extremes and distinct counts.
//!
//! The rewriter turns each into a call of `approx.estimate_statistic`, whose [`Question`] says which one it is.

pub(super) mod batch;
mod extreme;
mod output;
pub(super) mod rows;

use serde::{Deserialize, Serialize};

use self::extreme::Extreme;
use self::output::Format;
use super::check::{self, Finding};
use super::kind::Estimator;
use crate::pg::data::hash::{GroupHasher, NULL_GROUP};
use crate::pg::data::numeric::{Number, NumberType};
use crate::pg::data::value::Value;
use crate::settings::CONFIDENCE;
use pgrx::pg_sys::{Datum, INT8OID, Oid};
use stats::admission::MeasureRule;
use stats::dispersion::Dispersion;
use stats::draw_mark;
use stats::estimator::{ColumnTails, Estimate, Unseen};
use stats::keys::{KeyCount, KeySample};
use stats::percentile::{Histogram, Uncertainty};

// The positions of the arguments of `approx.estimate_statistic` after the value, the probability and the draw.
pub(super) const QUESTION: usize = 3;
pub(super) const FRACTIONS: usize = 4;

/// What is to be estimated, and what is known of the rows that the sample lacks.
#[derive(Clone, Serialize, Deserialize)]
pub struct Question {
    pub estimator: Estimator,
    pub unseen: Unseen,
    pub whole_groups: i32,
    pub tails: Vec<ColumnTails>,
    /// For an extreme, the rule of the measure that is its argument.
    pub rule: Option<MeasureRule>,
    /// For a distinct count, the sample of keys and the collation of the argument.
    pub keys: Option<(KeySample, u32)>,
}

impl Question {
    pub fn to_value<'a>(&self) -> Value<'a> {
        Value::of_bytes(&postcard::to_stdvec(self).expect("it is plain data"))
    }

    fn hasher(&self, type_oid: Oid) -> Option<GroupHasher> {
        GroupHasher::new(type_oid, self.keys.as_ref()?.1.into())
    }

    pub(super) fn of(value: Value) -> Option<Self> {
        postcard::from_bytes(value.bytes()?).ok()
    }
}

/// What is kept of the rows of one group.
#[derive(Default)]
struct Group {
    format: Format,
    /// The rows that are not NULL, and those of them with a probability below 1.
    rows: u64,
    draws: u64,
    has_rows: bool,
    /// Whether some row has shown that the group may not be stored whole.
    is_sampled: bool,
    dispersion: Dispersion,
    histogram: Histogram,
    extreme: Extreme,
    keys: KeyCount,
}

/// How the rows of a group were read.
#[derive(Clone, Copy)]
struct Reading {
    ladder_level: u8,
    /// How many times a join repeats each draw on average.
    repeats: f64,
}

impl Group {
    #[inline(always)]
    fn see(&mut self, question: &Question, probability: f64, mark: i32) {
        self.has_rows = true;
        self.is_sampled |=
            probability < 1.0 || question.whole_groups & draw_mark::whole_groups(mark) == 0;
    }

    /// Adds a row to a distinct count, by the hash of its key.
    #[inline(always)]
    fn add_key(
        &mut self,
        question: &Question,
        ladder_level: u8,
        hash: u64,
        probability: f64,
        mark: i32,
    ) {
        self.see(question, probability, mark);
        if let Some((sample, _)) = question.keys.as_ref().filter(|_| hash != NULL_GROUP) {
            self.keys.add(sample, ladder_level, hash, !self.is_sampled);
        }
    }

    fn bytes(&self) -> usize {
        size_of::<Self>() + self.histogram.bytes() + self.keys.bytes()
    }

    #[inline(always)]
    fn add(
        &mut self,
        question: &Question,
        number: Option<(NumberType, Number)>,
        probability: f64,
        mark: i32,
    ) {
        self.see(question, probability, mark);
        let Some((number_type, number)) = number else {
            return;
        };
        self.format.see(number_type, number);
        (self.rows, self.draws) = (self.rows + 1, self.draws + u64::from(probability < 1.0));
        match question.estimator {
            Estimator::Dispersion(_) => self.dispersion.add(number.to_f64(), probability),
            Estimator::Percentile { .. } => self.histogram.add(number.to_f64(), probability),
            Estimator::Extreme { is_greatest } if probability == 1.0 => {
                self.extreme.add(number_type, number, is_greatest)
            }
            Estimator::Extreme { .. } | Estimator::Distinct | Estimator::Total => {}
        }
    }

    /// The result, which is also recorded for the error target. `fractions` is the text of a percentile's direct argument.
    fn result(
        &self,
        question: &Question,
        fractions: Option<&str>,
        reading: Reading,
        result_type: Oid,
    ) -> Option<Datum> {
        let is_whole = self.has_rows && !self.is_sampled;
        let thinning = if is_whole {
            0.0
        } else {
            f64::from(reading.ladder_level).exp2()
        };
        let unseen = Unseen {
            rows: question.unseen.rows * thinning,
            value: question.unseen.value.map(|value| value * thinning),
        };
        let record = |estimate: Option<Estimate>| {
            let rows =
                self.rows - self.draws + (self.draws as f64 / reading.repeats).round() as u64;
            let exact =
                is_whole && estimate.is_none_or(|estimate| estimate.relative_error() == 0.0);
            check::record(&Finding {
                estimate,
                rows,
                exact,
            });
            estimate
        };
        let (repeats, confidence) = (reading.repeats, CONFIDENCE.get());
        match question.estimator {
            Estimator::Dispersion(form) => {
                let estimate = record(self.dispersion.estimate(
                    form,
                    unseen,
                    &question.tails,
                    repeats,
                    confidence,
                ))?;
                Some(Format::default().datum(result_type, estimate, self.draws))
            }
            Estimator::Percentile { is_continuous } => {
                let (ranks, uncertainty) = (
                    self.histogram.ranks(),
                    Uncertainty {
                        unseen_rows: unseen.rows,
                        repeats,
                        confidence,
                    },
                );
                let estimate = |fraction| {
                    record(
                        ranks
                            .as_ref()
                            .map(|ranks| ranks.estimate(fraction, is_continuous, uncertainty)),
                    )
                };
                self.format
                    .percentiles(result_type, fractions?, self.draws, estimate)
                    .filter(|_| self.rows > 0)
            }
            Estimator::Extreme { is_greatest } => {
                let is_proven = |rule| {
                    self.extreme
                        .is_proven(rule, is_greatest, reading.ladder_level)
                };
                check::record_proof(
                    self.extreme.is_unique()
                        && (is_whole || question.rule.as_ref().is_some_and(is_proven)),
                );
                self.extreme.datum(result_type)
            }
            Estimator::Distinct => {
                let estimate = self.keys.estimate(
                    &question.keys.as_ref()?.0,
                    reading.ladder_level,
                    is_whole,
                    confidence,
                );
                check::record(&Finding {
                    estimate: Some(estimate),
                    rows: self.keys.keys(),
                    exact: estimate.low == estimate.high,
                });
                let value = if result_type == INT8OID {
                    estimate.value.round()
                } else {
                    estimate.value
                };
                Some(Format::default().datum(
                    result_type,
                    Estimate { value, ..estimate },
                    self.keys.keys(),
                ))
            }
            Estimator::Total => None,
        }
    }
}
