//! Expressions over the rows of a batch. A part is evaluated only on the rows on which the server would evaluate it.

use stats::image::Image;

use crate::column::Column;
use crate::dimension::Dimension;
use crate::memo::Memo;
use crate::native::Operation;
use crate::steps::Steps;
use crate::values::{Form, Interner, Vector, is_true};
use crate::{Host, Malformed};

/// A function that the host evaluates, with the forms of its arguments and of its result.
#[derive(Clone, Debug)]
pub struct Function {
    pub number: usize,
    pub arguments: Vec<Form>,
    pub result: Form,
}

/// A function of one time that is constant on intervals. It gives NULL for NULL.
pub struct StepFunction {
    pub function: Function,
    /// Equal results at two times at most this far apart imply the same result between them,
    pub span: u64,
    /// provided that this function, the local time, is equally far from both.
    pub local_time: Option<Function>,
    /// Whether it is the result's distance from the time that is constant.
    pub is_shift: bool,
}

pub struct Expr(Kind);

enum Kind {
    Column(usize),
    Joined {
        dimension: usize,
        column: usize,
    },
    /// The value, once a row has needed it.
    Constant(Function, Option<Option<i64>>),
    Call(Function, Vec<Expr>, Memo),
    /// The function does the same for the rows that the operation declines.
    Native(Operation, Function, Vec<Expr>),
    Step(StepFunction, Box<Expr>, Steps),
    /// AND if the value that decides it is false, and OR if that is true.
    Logic(bool, Vec<Expr>),
    Not(Box<Expr>),
    IsNull(Box<Expr>),
    /// The conditions with their results, and the result for the remaining rows.
    Case(Vec<[Expr; 2]>, Box<Expr>),
    Coalesce(Vec<Expr>),
}

/// Some rows of a segment, each with the row that it matches in every dimension joined so far.
#[derive(Clone, Default)]
pub(crate) struct Rows {
    pub positions: Vec<u32>,
    pub matches: Vec<Vec<u32>>,
}

impl Rows {
    pub fn len(&self) -> usize {
        self.positions.len()
    }

    pub fn pick(&self, chosen: &[u32]) -> Self {
        Self {
            positions: pick(&self.positions, chosen),
            matches: self.matches.iter().map(|rows| pick(rows, chosen)).collect(),
        }
    }
}

pub(crate) fn pick<T: Copy>(all: &[T], chosen: &[u32]) -> Vec<T> {
    chosen.iter().map(|&at| all[at as usize]).collect()
}

/// What an expression reads.
pub(crate) struct Context<'a> {
    pub host: &'a dyn Host,
    pub columns: &'a [Column<'a>],
    pub dimensions: &'a [Dimension],
    pub interner: &'a mut Interner,
}

impl Function {
    pub(crate) fn call(
        &self,
        arguments: impl Iterator<Item = Option<i64>>,
        host: &dyn Host,
        interner: &mut Interner,
    ) -> Option<i64> {
        let held: Vec<_> = arguments
            .zip(&self.arguments)
            .map(|(word, &form)| interner.image(form, word))
            .collect();
        let (images, mut result) = (Vec::from_iter(held.iter().map(|held| held.image())), None);
        host.call(self.number, &images, &mut |image: Image| {
            result = Some(image.into_owned())
        });
        drop(held);
        interner.word(self.result, result?.image())
    }

    fn call_on_row(&self, arguments: &[Vector], row: usize, context: &mut Context) -> Option<i64> {
        self.call(
            arguments.iter().map(|argument| argument.get(row)),
            context.host,
            context.interner,
        )
    }
}

impl Expr {
    pub fn column(column: usize) -> Self {
        Self(Kind::Column(column))
    }

    pub fn joined(dimension: usize, column: usize) -> Self {
        Self(Kind::Joined { dimension, column })
    }

    /// The function must give the same result whenever it has the same arguments.
    pub fn call(function: Function, arguments: Vec<Self>) -> Self {
        Self(match arguments.is_empty() {
            true => Kind::Constant(function, None),
            false => Kind::Call(function, arguments, Memo::default()),
        })
    }

    /// `function` is the same operation, on one operand or two.
    pub fn native(operation: Operation, function: Function, operands: Vec<Self>) -> Self {
        Self(Kind::Native(operation, function, operands))
    }

    pub fn step(function: StepFunction, time: Self) -> Self {
        Self(Kind::Step(function, time.into(), Steps::default()))
    }

    pub fn all(parts: Vec<Self>) -> Self {
        Self(Kind::Logic(false, parts))
    }

    pub fn any(parts: Vec<Self>) -> Self {
        Self(Kind::Logic(true, parts))
    }

    pub fn negated(self) -> Self {
        Self(Kind::Not(self.into()))
    }

    pub fn is_null(self) -> Self {
        Self(Kind::IsNull(self.into()))
    }

    pub fn case(branches: Vec<[Self; 2]>, otherwise: Self) -> Self {
        Self(Kind::Case(branches, otherwise.into()))
    }

    pub fn coalesce(parts: Vec<Self>) -> Self {
        Self(Kind::Coalesce(parts))
    }

    pub(crate) fn evaluate(
        &mut self,
        rows: &Rows,
        context: &mut Context,
    ) -> Result<Vector, Malformed> {
        let count = rows.len();
        if count == 0 {
            return Ok(Vector::default());
        }
        let mut each = |parts: &mut [Self]| {
            parts
                .iter_mut()
                .map(|part| part.evaluate(rows, context))
                .collect::<Result<Vec<_>, _>>()
        };
        Ok(match &mut self.0 {
            Kind::Column(column) => {
                context.columns[*column].gather(&rows.positions, context.interner)?
            }
            Kind::Joined { dimension, column } => {
                context.dimensions[*dimension].gather(*column, &rows.matches[*dimension])
            }
            Kind::Constant(function, value) => Vector::repeat(
                *value.get_or_insert_with(|| function.call_on_row(&[], 0, context)),
                count,
            ),
            Kind::Call(function, arguments, memo) => {
                let arguments = each(arguments)?;
                memo.apply(&arguments, count, |row| {
                    function.call_on_row(&arguments, row, context)
                })
            }
            Kind::Native(operation, function, operands) => {
                native(*operation, function, &each(operands)?, context)
            }
            Kind::Step(function, time, steps) => {
                function.apply(time.evaluate(rows, context)?, steps, context)
            }
            Kind::Not(operand) => {
                let mut values = operand.evaluate(rows, context)?;
                values
                    .words
                    .iter_mut()
                    .for_each(|word| *word = i64::from(*word == 0));
                values
            }
            Kind::IsNull(operand) => {
                let values = operand.evaluate(rows, context)?;
                Vector {
                    words: (0..count).map(|row| values.is_null(row).into()).collect(),
                    nulls: Vec::new(),
                }
            }
            Kind::Logic(deciding, parts) => {
                let (deciding, mut undecided) =
                    (*deciding, Undecided::new(rows, Some(i64::from(!*deciding))));
                for part in parts {
                    let values = part.evaluate(&undecided.rows, context)?;
                    let decides =
                        |value: Option<i64>| value.is_some_and(|word| (word != 0) == deciding);
                    undecided.assign(
                        &values.positions(|value| value.is_none() || decides(value)),
                        |_, at| values.get(at),
                    );
                    undecided.keep(&values.positions(|value| !decides(value)));
                }
                undecided.results
            }
            Kind::Case(branches, otherwise) => {
                let mut undecided = Undecided::new(rows, Some(0));
                for [condition, result] in branches {
                    let outcomes = condition.evaluate(&undecided.rows, context)?;
                    let taken = outcomes.positions(is_true);
                    let values = result.evaluate(&undecided.rows.pick(&taken), context)?;
                    undecided.assign(&taken, |nth, _| values.get(nth));
                    undecided.keep(&outcomes.positions(|outcome| !is_true(outcome)));
                }
                let values = otherwise.evaluate(&undecided.rows, context)?;
                undecided.assign(&values.positions(|_| true), |_, at| values.get(at));
                undecided.results
            }
            Kind::Coalesce(parts) => {
                let mut undecided = Undecided::new(rows, None);
                for part in parts {
                    let values = part.evaluate(&undecided.rows, context)?;
                    undecided.assign(&values.positions(|value| value.is_some()), |_, at| {
                        values.get(at)
                    });
                    undecided.keep(&values.positions(|value| value.is_none()));
                }
                undecided.results
            }
        })
    }
}

/// The rows on which the next part of a conditional expression is evaluated, and the results of all rows so far.
struct Undecided {
    rows: Rows,
    /// The position of each of `rows` among the results.
    places: Vec<u32>,
    results: Vector,
}

impl Undecided {
    fn new(rows: &Rows, initial: Option<i64>) -> Self {
        Self {
            rows: rows.clone(),
            places: (0..rows.len() as u32).collect(),
            results: Vector::repeat(initial, rows.len()),
        }
    }

    /// `value` gets a row's position among `chosen`, and among the undecided rows.
    fn assign(&mut self, chosen: &[u32], value: impl Fn(usize, usize) -> Option<i64>) {
        for (nth, &at) in chosen.iter().enumerate() {
            self.results
                .set(self.places[at as usize] as usize, value(nth, at as usize));
        }
    }

    fn keep(&mut self, chosen: &[u32]) {
        (self.rows, self.places) = (self.rows.pick(chosen), pick(&self.places, chosen));
    }
}

fn native(
    operation: Operation,
    function: &Function,
    operands: &[Vector],
    context: &mut Context,
) -> Vector {
    let (left, right) = (&operands[0], &operands[operands.len() - 1]);
    let (words, declined) = operation.apply(&left.words, &right.words);
    let rows = if left.nulls.is_empty() && right.nulls.is_empty() {
        0
    } else {
        words.len()
    };
    let mut results = Vector {
        words,
        nulls: (0..rows)
            .map(|row| left.is_null(row) || right.is_null(row))
            .collect(),
    };
    for row in declined.into_iter().map(|row| row as usize) {
        if !results.is_null(row) {
            results.set(row, function.call_on_row(operands, row, context));
        }
    }
    results
}

impl StepFunction {
    fn apply(&self, mut times: Vector, steps: &mut Steps, context: &mut Context) -> Vector {
        let Some(any_time) = (0..times.words.len()).find_map(|row| times.get(row)) else {
            return times;
        };
        times
            .words
            .iter_mut()
            .zip(&times.nulls)
            .filter(|(_, is_null)| **is_null)
            .for_each(|(time, _)| *time = any_time);
        let origin = |time: i64| if self.is_shift { time } else { 0 };
        let evaluate = |time: i64| {
            let mut call = |function: &Function| {
                function.call([Some(time)].into_iter(), context.host, context.interner)
            };
            let result = call(&self.function).map(|result| result.wrapping_sub(origin(time)));
            (
                result,
                self.local_time
                    .as_ref()
                    .and_then(call)
                    .map_or(0, |local| local.wrapping_sub(time)),
            )
        };
        let mut results = times.clone();
        steps.apply(
            &times.words,
            self.span,
            evaluate,
            |row, result| match result {
                Some(result) => results.words[row] = result.wrapping_add(origin(times.words[row])),
                None => results.set(row, None),
            },
        );
        results
    }
}
