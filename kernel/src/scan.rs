//! The loop over the rows of a segment: filter, join, group, and hand each aggregate its input.

use std::ops::Range;

use stats::ladder;

use crate::column::Column;
use crate::dimension::Dimension;
use crate::expr::{Context, Expr, Rows, pick};
use crate::groups::Groups;
use crate::numbering::ABSENT;
use crate::values::{Interner, Vector, is_true};
use crate::{Host, Malformed};

/// The vectors of this many rows stay in the processor's fastest caches.
const BATCH: u32 = 1024;

/// What happens to the rows before they are grouped.
pub enum Step {
    Filter(Expr),
    /// A join to the next dimension, by this key.
    Join(Expr),
}

/// The FILTER clause and the argument of an aggregate.
pub struct AggregateSource {
    pub filter: Option<Expr>,
    pub argument: Option<Expr>,
}

pub struct Segment<'a> {
    pub rows: u32,
    pub columns: Vec<Column<'a>>,
    pub probabilities: Column<'a>,
    /// Needed only for intervals, or below the top of the ladder.
    pub marks: Option<Column<'a>>,
    /// The positions of the rows to leave out, in order.
    pub deleted: Vec<u32>,
}

/// The rows of a batch that reach one aggregate.
pub struct Input<'a> {
    /// Counted from the first group of the pass.
    pub groups: &'a [u32],
    /// The groups of the pass that have appeared so far.
    pub group_count: usize,
    /// Empty if the aggregate has no argument.
    pub values: &'a Vector,
    pub probabilities: &'a [f64],
    pub marks: &'a [i32],
    pub interner: &'a Interner,
}

/// Which part of the work one pass over the segments does.
#[derive(Clone)]
pub struct Pass {
    pub ladder_level: u8,
    /// The groups that are aggregated. The others are only numbered.
    pub groups: Range<u32>,
}

pub struct Scan {
    pub steps: Vec<Step>,
    pub dimensions: Vec<Dimension>,
    pub keys: Vec<Expr>,
    pub groups: Groups,
    pub aggregates: Vec<AggregateSource>,
    pub interner: Interner,
}

impl Scan {
    /// About the memory that grows with the data.
    pub fn bytes(&self) -> usize {
        self.interner.bytes()
            + self.groups.bytes()
            + self.dimensions.iter().map(Dimension::bytes).sum::<usize>()
    }

    /// Passes to `add` the position of each aggregate with its input, a batch at a time.
    pub fn run(
        &mut self,
        segment: &Segment,
        pass: &Pass,
        host: &dyn Host,
        mut add: impl FnMut(usize, &Input),
    ) -> Result<(), Malformed> {
        let Self {
            steps,
            dimensions,
            keys,
            groups,
            aggregates,
            interner,
        } = self;
        let mut context = Context {
            host,
            columns: &segment.columns,
            dimensions,
            interner,
        };
        let mut deleted = segment.deleted.iter().copied().peekable();
        for start in (0..segment.rows).step_by(BATCH as usize) {
            host.check_for_interrupts();
            let all = start..segment.rows.min(start + BATCH);
            let positions = match deleted.peek().is_some_and(|next| all.contains(next)) {
                true => all
                    .filter(|position| deleted.next_if_eq(position).is_none())
                    .collect(),
                false => all.collect(),
            };
            let mut rows = select(
                steps,
                Rows {
                    positions,
                    matches: Vec::new(),
                },
                &mut context,
            )?;
            let values: Vec<Vector> = keys
                .iter_mut()
                .map(|key| key.evaluate(&rows, &mut context))
                .collect::<Result<_, _>>()?;
            let mut numbers = groups.number(&values, rows.len(), host, context.interner);
            if pass.groups.start > 0 || groups.count() > pass.groups.end as usize {
                let chosen = Vec::from_iter(
                    (0..rows.len() as u32)
                        .filter(|&at| pass.groups.contains(&numbers[at as usize])),
                );
                (rows, numbers) = (
                    rows.pick(&chosen),
                    chosen
                        .iter()
                        .map(|&at| numbers[at as usize] - pass.groups.start)
                        .collect(),
                );
            }
            let group_count = groups
                .count()
                .saturating_sub(pass.groups.start as usize)
                .min(pass.groups.len());
            let (probabilities, marks) = draws(segment, &rows.positions, pass.ladder_level)?;
            for (position, AggregateSource { filter, argument }) in
                aggregates.iter_mut().enumerate()
            {
                let passed = filter
                    .as_mut()
                    .map(|filter| filter.evaluate(&rows, &mut context))
                    .transpose()?;
                let own = passed.map(|passed| {
                    let chosen = passed.positions(is_true);
                    (
                        rows.pick(&chosen),
                        pick(&numbers, &chosen),
                        pick(&probabilities, &chosen),
                        pick(&marks, &chosen),
                    )
                });
                let (rows, groups, probabilities, marks) = match &own {
                    Some((rows, numbers, probabilities, marks)) => {
                        (rows, numbers, probabilities, marks)
                    }
                    None => (&rows, &numbers, &probabilities, &marks),
                };
                let values = &argument
                    .as_mut()
                    .map(|argument| argument.evaluate(rows, &mut context))
                    .transpose()?
                    .unwrap_or_default();
                add(
                    position,
                    &Input {
                        groups,
                        group_count,
                        values,
                        probabilities,
                        marks,
                        interner: context.interner,
                    },
                );
            }
        }
        Ok(())
    }
}

fn select(steps: &mut [Step], mut rows: Rows, context: &mut Context) -> Result<Rows, Malformed> {
    for step in steps {
        let kept = match step {
            Step::Filter(condition) => condition.evaluate(&rows, context)?.positions(is_true),
            Step::Join(key) => {
                let dimension = &context.dimensions[rows.matches.len()];
                let matches = dimension.find(&key.evaluate(&rows, context)?);
                let is_kept = |row: u32| {
                    if row == ABSENT {
                        dimension.kind.keeps_unmatched
                    } else {
                        dimension.kind.keeps_matched
                    }
                };
                let kept = Vector {
                    words: matches.iter().map(|&row| is_kept(row).into()).collect(),
                    nulls: Vec::new(),
                };
                rows.matches.push(matches);
                kept.positions(is_true)
            }
        };
        if kept.len() < rows.len() {
            rows = rows.pick(&kept);
        }
    }
    Ok(rows)
}

/// The probabilities and marks of some rows, in the sample at `level`.
fn draws(
    segment: &Segment,
    positions: &[u32],
    level: u8,
) -> Result<(Vec<f64>, Vec<i32>), Malformed> {
    let mut probabilities: Vec<f64> = segment
        .probabilities
        .words(positions)
        .into_iter()
        .map(|bits| f64::from_bits(bits as u64))
        .collect();
    let mut marks: Vec<i32> = match &segment.marks {
        Some(marks) => marks
            .words(positions)
            .iter()
            .map(|&mark| mark as i32)
            .collect(),
        None => vec![0; positions.len()],
    };
    if !probabilities.iter().fold(true, |valid, &probability| {
        valid & (probability > 0.0) & (probability <= 1.0)
    }) {
        return Err(Malformed);
    }
    for (probability, mark) in probabilities
        .iter_mut()
        .zip(&mut marks)
        .take_while(|_| level > 0)
    {
        (*probability, *mark) = ladder::at_level(level, *probability, *mark);
    }
    Ok((probabilities, marks))
}
