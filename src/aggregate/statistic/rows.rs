//! The support functions of `approx.estimate_statistic`, and of the exact `_ci` forms of its aggregates.

use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Datum;

use super::output::Format;
use super::{FRACTIONS, Group, QUESTION, Question, Reading};
use crate::aggregate::state::probability_of;
use crate::aggregate::variance::Draw;
use crate::pg::data::hash::{GroupHasher, NULL_GROUP};
use crate::pg::entry::aggregate::{Arguments, OrderedSetFinal, SupportCall};
use crate::pg::error::report::Report;
use stats::dispersion::{Dispersion, Form};
use stats::estimator::{Estimate, Pairs, Sample};

#[derive(Default)]
pub struct State {
    /// The question and the fractions, which are the same in every row.
    asked: Option<(Question, Option<String>)>,
    group: Group,
    hasher: Option<GroupHasher>,
    /// These count the distinct draws.
    sample: Sample,
    pairs: Pairs,
}

impl State {
    pub fn add(&mut self, arguments: Arguments) {
        let (question, _) = self.asked.get_or_insert_with(|| {
            let question = Question::of(arguments.value(QUESTION));
            (
                question.unwrap_or_else(|| {
                    Report::invalid("approx.estimate_statistic is for internal use").raise()
                }),
                arguments.value(FRACTIONS).text(),
            )
        });
        if question.keys.is_some() {
            let key = arguments.value(0);
            self.hasher = self.hasher.or_else(|| question.hasher(key.type_oid()));
            let hash = self
                .hasher
                .map_or(NULL_GROUP, |hasher| hasher.hash_value(key));
            return self.group.add_key(
                question,
                0,
                hash,
                probability_of(arguments),
                arguments.mark(),
            );
        }
        let (number, probability) = (arguments.number(), probability_of(arguments));
        self.group
            .add(question, number, probability, arguments.mark());
        if number.is_some() && probability < 1.0 {
            self.pairs
                .add(self.sample.add(1.0, probability), arguments.mark());
        }
    }
}

pub fn result(call: SupportCall<State>) -> Option<Datum> {
    let Some(State {
        asked: Some((question, fractions)),
        group,
        pairs,
        ..
    }) = call.state()
    else {
        let (question, fractions) = (
            Question::of(call.constant(QUESTION)?)?,
            call.constant(FRACTIONS).and_then(|value| value.text()),
        );
        return Group::default().result(
            &question,
            fractions.as_deref(),
            Reading {
                ladder_level: 0,
                repeats: 1.0,
            },
            call.result_type(),
        );
    };
    let repeats = (group.draws as f64 / pairs.draws().max(1.0)).max(1.0);
    group.result(
        question,
        fractions.as_deref(),
        Reading {
            ladder_level: 0,
            repeats,
        },
        call.result_type(),
    )
}

pub fn add_exact(state: &mut Dispersion, arguments: Arguments) {
    if let Some((_, number)) = arguments.number() {
        state.add(number.to_f64(), 1.0);
    }
}

pub fn exact_dispersion(
    call: SupportCall<Dispersion>,
    is_root: bool,
    of_population: bool,
) -> Option<Datum> {
    let value = call.state()?.value(Form {
        is_root,
        of_population,
    })?;
    Some(Format::default().datum(call.result_type(), Estimate::exact(value), 0))
}

/// The result of the server's own final function, with an interval of no width.
pub fn exact_percentile(call: SupportCall<()>, built_in: OrderedSetFinal) -> Option<Datum> {
    let Some(value) = call.ordered_set_result(built_in) else {
        Report::new(
            PgSqlErrorCode::ERRCODE_DATATYPE_MISMATCH,
            "only a percentile of numbers or intervals has error bars",
        )
        .raise()
    };
    Some(Format::default().datum(call.result_type(), Estimate::exact(value?), 0))
}
