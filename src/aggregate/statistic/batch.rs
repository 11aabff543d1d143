//! `approx.estimate_statistic` as the vectorised scan computes it.

use pgrx::pg_sys::Datum;

use super::{Group, Question, Reading};
use crate::aggregate::batch::{Call, GroupStates, number_of};
use crate::aggregate::kind::Estimator;
use crate::pg::data::numeric::NumberType;
use kernel::scan::Input;

pub struct Statistics {
    question: Question,
    number_type: NumberType,
    ladder_level: u8,
    groups: Vec<Group>,
}

impl Statistics {
    pub fn new(question: Question, number_type: NumberType) -> Self {
        Self {
            question,
            number_type,
            ladder_level: 0,
            groups: Vec::new(),
        }
    }
}

impl GroupStates for Statistics {
    fn bytes_per_group(&self) -> usize {
        let has_histogram = matches!(self.question.estimator, Estimator::Percentile { .. });
        size_of::<Group>() + usize::from(has_histogram) * stats::percentile::MAX_BYTES
    }

    fn restart(&mut self, level: u8) {
        self.groups.clear();
        self.ladder_level = level;
    }

    fn add(&mut self, input: &Input) {
        self.groups.resize_with(input.group_count, Group::default);
        let (kind, is_extreme) = (
            self.number_type,
            matches!(self.question.estimator, Estimator::Extreme { .. }),
        );
        let rows = input
            .groups
            .iter()
            .zip(input.probabilities)
            .zip(input.marks);
        for (row, ((&group, &probability), &mark)) in rows.enumerate() {
            // No drawn row can prove an extreme.
            let is_needed = !(input.values.is_null(row) || is_extreme && probability < 1.0);
            let number = is_needed
                .then(|| number_of(kind, input.values.words[row], input))
                .flatten();
            self.groups[group as usize].add(
                &self.question,
                number.map(|number| (kind, number)),
                probability,
                mark,
            );
        }
    }

    fn result(&self, group: usize, call: &Call) -> Option<Datum> {
        // The scan makes no join that repeats a row.
        let (reading, empty) = (
            Reading {
                ladder_level: self.ladder_level,
                repeats: 1.0,
            },
            Group::default(),
        );
        self.groups.get(group).unwrap_or(&empty).result(
            &self.question,
            call.fractions.as_deref(),
            reading,
            call.result_type,
        )
    }
}
