//! Our aggregates as the vectorised scan computes them: the states of all groups, fed a batch of rows at a time.
//!
//! They use the states and the final functions of the SQL aggregates, so both ways give the same results.

use pgrx::pg_sys::{self, Datum, Oid};

use super::check;
use super::finals::{self, Ending};
use super::state::State;
use super::statistic::batch::Statistics;
use super::statistic::{FRACTIONS, QUESTION, Question};
use super::variance::{self, Draw, Paired, Plain, VarianceState};
use crate::pg::catalog::function;
use crate::pg::data::numeric::{Number, NumberType};
use crate::pg::tree::{Aggref, Node};
use kernel::decimal;
use kernel::scan::Input;
use stats::estimator::{ColumnTails, Statistic, Unseen};
use stats::image::Image;

/// One state of an aggregate for each group. Several results may come from it.
pub trait GroupStates {
    /// The least that a group takes.
    fn bytes_per_group(&self) -> usize;

    fn bytes(&self) -> usize;

    /// Forgets all but the first `groups` groups.
    fn truncate(&mut self, groups: usize);

    /// Forgets all groups. The rows that follow are those of the ladder's sample at `level`.
    fn restart(&mut self, level: u8);

    fn add(&mut self, input: &Input);

    fn result(&self, group: usize, call: &Call) -> Option<Datum>;
}

/// A call of one of our aggregates over the rows of a synopsis.
pub struct Call {
    /// `None` for `approx.estimate_statistic`.
    statistic: Option<Statistic>,
    has_interval: bool,
    /// The text of the direct argument of a percentile.
    pub(super) fractions: Option<String>,
    pub result_type: Oid,
    pub filter: Option<Node>,
    /// `None` if every row counts.
    pub argument: Option<Node>,
    /// The type of the argument if its values are added up.
    number_type: Option<NumberType>,
    /// Those after the value.
    design: Vec<Node>,
}

impl Call {
    /// `call` is one that the rewriter made.
    pub fn of(call: Aggref) -> Option<Self> {
        let (name, mut design) = (function::name(call.aggfnoid), call.arguments());
        let stem = name
            .strip_prefix("approx_")
            .or(name.strip_prefix("estimate_"))?;
        let (stem, has_interval) = stem
            .strip_suffix("_ci")
            .map_or((stem, false), |stem| (stem, true));
        let statistics = [
            ("sum", Statistic::Sum),
            ("count", Statistic::Count),
            ("avg", Statistic::Average),
        ];
        let declared = *function::argument_types(call.aggfnoid).first()?;
        let statistic = statistics
            .into_iter()
            .find(|(known, _)| *known == stem)
            .map(|(_, statistic)| statistic);
        let (mut declared, mut fractions) = (declared, None);
        if statistic.is_none() {
            fractions = design
                .get(FRACTIONS)
                .filter(|_| stem == "statistic")?
                .cast::<pg_sys::Const>()?
                .text();
            declared = design[0].type_oid();
            design.truncate(FRACTIONS);
        }
        let argument = design.remove(0);
        let is_constant = declared == pg_sys::ANYOID
            && argument
                .cast::<pg_sys::Const>()
                .is_some_and(|constant| !constant.constisnull);
        Some(Self {
            statistic,
            fractions,
            has_interval,
            result_type: call.aggtype,
            filter: call.filter(),
            argument: Some(argument).filter(|_| !is_constant),
            number_type: NumberType::of_measure(declared),
            design,
        })
    }

    pub fn needs_marks(&self) -> bool {
        self.design.len() >= variance::DRAW
    }

    /// Whether its result can come from the states of `other`.
    pub fn shares_states_with(&self, other: &Self) -> bool {
        let parts = |call: &Self| {
            [call.filter, call.argument]
                .into_iter()
                .chain(call.design.clone().into_iter().map(Some))
        };
        let is_same = |(this, that): (Option<Node>, Option<Node>)| {
            this.zip(that)
                .map_or(this.is_none() && that.is_none(), |(this, that)| {
                    this.equals(that)
                })
        };
        self.number_type == other.number_type
            && self.design.len() == other.design.len()
            && parts(self).zip(parts(other)).all(is_same)
    }

    pub fn new_states(&self) -> Box<dyn GroupStates> {
        let constant = |position: usize| {
            Some(
                self.design
                    .get(position - 1)?
                    .cast::<pg_sys::Const>()?
                    .value(),
            )
        };
        if let (None, Some(argument)) = (self.statistic, self.argument) {
            let states = constant(QUESTION)
                .and_then(|question| Statistics::new(Question::of(question)?, argument.type_oid()));
            return Box::new(states.expect("the rewriter made the call"));
        }
        let number = |position| constant(position)?.get();
        let design = Design {
            unseen: variance::unseen_of(
                number(variance::UNSEEN_ROWS),
                number(variance::UNSEEN_VALUE),
            ),
            whole_groups: constant(variance::WHOLE_GROUPS)
                .and_then(|bits| bits.get())
                .unwrap_or(0),
            tails: finals::tails_in(constant(variance::TAILS)),
            thinning: 1.0,
        };
        match self.needs_marks() {
            true => Box::new(Sums::<Paired>::new(self.number_type, design)),
            false => Box::new(Sums::<Plain>::new(self.number_type, design)),
        }
    }
}

/// The constant arguments of an aggregate.
struct Design {
    unseen: Unseen,
    whole_groups: i32,
    tails: Vec<ColumnTails>,
    /// How many times smaller the sample is than the whole synopsis.
    thinning: f64,
}

impl Draw for (&Design, i32) {
    #[inline(always)]
    fn mark(self) -> i32 {
        self.1
    }

    fn whole_groups(self) -> i32 {
        self.0.whole_groups
    }

    fn unseen(self) -> Unseen {
        let Design {
            unseen, thinning, ..
        } = *self.0;
        Unseen {
            rows: unseen.rows * thinning,
            value: unseen.value.map(|value| value * thinning),
        }
    }
}

/// The states of a sum, a count or an average.
struct Sums<D> {
    number_type: Option<NumberType>,
    design: Design,
    /// Each with whether a row has reached it.
    states: Vec<(State<D>, bool)>,
}

impl<D: VarianceState> Sums<D> {
    fn new(number_type: Option<NumberType>, design: Design) -> Self {
        Self {
            number_type,
            design,
            states: Vec::new(),
        }
    }

    fn state(&self, group: usize) -> Option<&State<D>> {
        self.states
            .get(group)
            .filter(|(_, has_rows)| *has_rows)
            .map(|(state, _)| state)
    }

    /// `add` gets a state, and the row's value unless that is NULL.
    #[inline(always)]
    fn each_row(
        &mut self,
        input: &Input,
        add: impl Fn(&mut State<D>, Option<i64>, f64, (&Design, i32)),
    ) {
        let rows = input
            .groups
            .iter()
            .zip(input.probabilities)
            .zip(input.marks);
        for (row, ((&group, &probability), &mark)) in rows.enumerate() {
            let (state, has_rows) = &mut self.states[group as usize];
            let value = (!input.values.is_null(row))
                .then(|| input.values.words.get(row).copied().unwrap_or(0));
            *has_rows = true;
            add(state, value, probability, (&self.design, mark));
        }
    }

    #[inline(always)]
    fn add_numbers<'a>(
        &mut self,
        input: &Input,
        kind: NumberType,
        read: impl Fn(i64) -> Option<Number<'a>>,
    ) {
        self.each_row(input, |state, word, probability, draw| {
            state.add_number(
                word.and_then(&read).map(|number| (kind, number)),
                probability,
                draw,
            );
        });
    }
}

/// The results of a design.
trait Results: VarianceState {
    fn result(states: &Sums<Self>, group: usize, call: &Call) -> Option<Datum>;
}

impl Results for Plain {
    fn result(states: &Sums<Self>, group: usize, call: &Call) -> Option<Datum> {
        finals::value(states.state(group), call.statistic?)
    }
}

impl Results for Paired {
    fn result(states: &Sums<Self>, group: usize, call: &Call) -> Option<Datum> {
        let (state, design) = (states.state(group), &states.design);
        let ending = Ending {
            state,
            unseen_rows: Some((design, 0).unseen().rows),
            tails: &design.tails,
        };
        let statistic = call.statistic?;
        let finding = (call.has_interval || check::is_watched()).then(|| ending.examine(statistic));
        finding.iter().for_each(check::record);
        match call.has_interval {
            true => finals::estimate_row(call.result_type, state, finding?.estimate),
            false => finals::value(state, call.statistic?),
        }
    }
}

impl<D: Results> GroupStates for Sums<D> {
    fn bytes_per_group(&self) -> usize {
        size_of::<(State<D>, bool)>()
    }

    fn bytes(&self) -> usize {
        self.states.len() * self.bytes_per_group()
    }

    fn truncate(&mut self, groups: usize) {
        self.states.truncate(groups);
    }

    fn restart(&mut self, level: u8) {
        self.states.clear();
        self.design.thinning = f64::from(level).exp2();
    }

    fn add(&mut self, input: &Input) {
        self.states.resize_with(input.group_count, Default::default);
        match self.number_type {
            None => self.each_row(input, |state, word, probability, draw| {
                state.count_row(word.is_some(), probability, draw)
            }),
            Some(kind @ (NumberType::Numeric | NumberType::Interval)) => {
                self.add_numbers(input, kind, |word| number_of(kind, word, input))
            }
            Some(kind @ NumberType::Float8) => self.add_numbers(input, kind, |word| {
                number_of(NumberType::Float8, word, input)
            }),
            Some(kind @ NumberType::Float4) => self.add_numbers(input, kind, |word| {
                number_of(NumberType::Float4, word, input)
            }),
            Some(kind) => self.add_numbers(input, kind, |word| Some(Number::Integer(word))),
        }
    }

    fn result(&self, group: usize, call: &Call) -> Option<Datum> {
        D::result(self, group, call)
    }
}

#[inline(always)]
pub(super) fn number_of<'a>(kind: NumberType, word: i64, input: &Input<'a>) -> Option<Number<'a>> {
    match (kind, decimal::unpack(word)) {
        (NumberType::Numeric, Ok((coefficient, scale))) => Some(Number::Scaled(coefficient, scale)),
        (NumberType::Numeric, Err(interned)) => {
            kind.of_image(Image::Bytes(input.interner.value(interned)))
        }
        (NumberType::Interval, _) => kind.of_image(Image::Bytes(input.interner.value(word as _))),
        _ => kind.of_image(Image::Word(word)),
    }
}
