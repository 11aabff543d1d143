//! `approx.estimate_statistic` as the vectorised scan computes it.

use pgrx::pg_sys::{Datum, Oid};

use super::{Group, Question, Reading};
use crate::aggregate::batch::{Call, GroupStates, number_of};
use crate::aggregate::kind::Estimator;
use crate::pg::data::hash::{GroupHasher, NULL_GROUP};
use crate::pg::data::image::Codec;
use crate::pg::data::numeric::NumberType;
use kernel::scan::Input;
use kernel::values::Form;

enum Argument {
    Number(NumberType),
    /// With the hash of each value that is not a plain word, as far as they are known.
    Key(GroupHasher, Codec, rustc_hash::FxHashMap<i64, u64>),
}

pub struct Statistics {
    question: Question,
    argument: Argument,
    ladder_level: u8,
    groups: Vec<Group>,
}

impl Statistics {
    pub fn new(question: Question, argument_type: Oid) -> Option<Self> {
        let argument = match question.hasher(argument_type) {
            Some(hasher) => Argument::Key(hasher, Codec::of(argument_type)?, Default::default()),
            None => Argument::Number(NumberType::of_measure(argument_type)?),
        };
        Some(Self {
            question,
            argument,
            ladder_level: 0,
            groups: Vec::new(),
        })
    }
}

impl GroupStates for Statistics {
    fn bytes(&self) -> usize {
        let hashes = if let Argument::Key(_, _, hashes) = &self.argument {
            hashes.capacity()
        } else {
            0
        };
        self.groups.iter().map(Group::bytes).sum::<usize>() + hashes * size_of::<(i64, u64)>()
    }

    fn bytes_per_group(&self) -> usize {
        size_of::<Group>()
    }

    fn truncate(&mut self, groups: usize) {
        self.groups.truncate(groups);
    }

    fn restart(&mut self, level: u8) {
        self.groups.clear();
        self.ladder_level = level;
    }

    fn add(&mut self, input: &Input) {
        let Self {
            question,
            argument,
            ladder_level,
            groups,
        } = self;
        groups.resize_with(input.group_count, Group::default);
        let is_extreme = matches!(question.estimator, Estimator::Extreme { .. });
        let rows = input
            .groups
            .iter()
            .zip(input.probabilities)
            .zip(input.marks);
        for (row, ((&group, &probability), &mark)) in rows.enumerate() {
            // No drawn row can prove an extreme.
            let is_needed = !(input.values.is_null(row) || is_extreme && probability < 1.0);
            let (group, word) = (
                &mut groups[group as usize],
                is_needed.then(|| input.values.words[row]),
            );
            match argument {
                Argument::Number(kind) => group.add(
                    question,
                    word.and_then(|word| Some((*kind, number_of(*kind, word, input)?))),
                    probability,
                    mark,
                ),
                Argument::Key(hasher, codec, hashes) => {
                    let hash = |word| {
                        hasher.hash_value(
                            codec.value(input.interner.image(codec.form(), Some(word)).image()),
                        )
                    };
                    let hash = word.map_or(NULL_GROUP, |word| match codec.form() {
                        Form::Word => hash(word),
                        _ => *hashes.entry(word).or_insert_with(|| hash(word)),
                    });
                    group.add_key(question, *ladder_level, hash, probability, mark);
                }
            }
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
