//! An expression that the workload tests, cut into cells at its constants.
//!
//! However many queries compare the expression with a constant, one binary
//! search for each row settles them all.

use pgrx::pg_sys::Oid;

use super::cells::{self, Cells};
use crate::pg::pattern::{Comparator, Constant, Operator, Strategy, Value};

/// The values whose cells an axis remembers, when comparing is slow.
const MEMO_SLOTS: usize = 1024;

/// What identifies an axis.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Subject {
    pub sql: String,
    pub type_oid: Oid,
    pub collation: Oid,
    /// The expression is a condition in itself, so its cells are "true" and "not true".
    pub is_condition: bool,
}

/// A condition on the value of a [`Subject`].
#[derive(Debug, Clone)]
pub enum Test {
    IsTrue,
    IsNull,
    IsNotNull,
    Compare(Operator, Constant),
    Any(Vec<Test>),
    All(Vec<Test>),
}

type Cut = (Operator, Constant);

impl Test {
    fn collect_cuts(&self, cuts: &mut Vec<Cut>) {
        match self {
            Self::Compare(operator, constant) => cuts.push((*operator, constant.clone())),
            Self::Any(tests) | Self::All(tests) => {
                tests.iter().for_each(|test| test.collect_cuts(cuts))
            }
            Self::IsTrue | Self::IsNull | Self::IsNotNull => {}
        }
    }
}

pub struct Axis {
    pub subject: Subject,
    /// Sorted and distinct.
    cuts: Vec<Cut>,
    comparator: Option<Comparator>,
    /// The cuts again, if they sort as integers do.
    integers: Option<Vec<i64>>,
    /// Fingerprints of recent values, with their cells.
    memo: Vec<Option<(u64, u32)>>,
}

impl Axis {
    pub fn new<'a>(subject: Subject, tests: impl IntoIterator<Item = &'a Test>) -> Self {
        let mut cuts = Vec::new();
        tests
            .into_iter()
            .for_each(|test| test.collect_cuts(&mut cuts));
        let mut comparator = cuts.first().map(|(operator, _)| Comparator::new(*operator));
        if let Some(comparator) = &mut comparator {
            let mut order = |a: &Cut, b: &Cut| comparator.constants((a.0, &a.1), (b.0, &b.1));
            cuts.sort_by(&mut order);
            cuts.dedup_by(|a, b| order(a, b).is_eq());
        }
        let integer = |(operator, constant): &Cut| constant.integer_among(operator.left_type);
        let integers: Option<Vec<i64>> = cuts.iter().map(integer).collect();
        let memo = vec![None; if integers.is_some() { 0 } else { MEMO_SLOTS }];
        Self {
            subject,
            cuts,
            comparator,
            integers,
            memo,
        }
    }

    pub fn cell_count(&self) -> u32 {
        cells::count(self.cuts.len())
    }

    /// The cell of NULL, and of a condition that is false.
    fn last_cell(&self) -> u32 {
        self.cell_count() - 1
    }

    /// The cells that pass `test`, which is one of those that the axis was made from.
    pub fn accepted(&mut self, test: &Test) -> Cells {
        let (null, count) = (self.last_cell(), self.cell_count());
        match test {
            Test::IsTrue | Test::IsNotNull => Cells::of(Some(0..null)),
            Test::IsNull => Cells::of(Some(null..count)),
            Test::Any(tests) => Cells::union(tests.iter().map(|test| self.accepted(test))),
            Test::All(tests) => {
                Cells::intersection(tests.iter().map(|test| self.accepted(test)), count)
            }
            Test::Compare(operator, constant) => {
                let comparator = self
                    .comparator
                    .as_mut()
                    .expect("the axis has this constant");
                let order =
                    |cut: &Cut| comparator.constants((cut.0, &cut.1), (*operator, constant));
                let cell = cells::of_search(self.cuts.binary_search_by(order));
                let (below, equal, above) = (0..cell, cell..cell + 1, cell + 1..null);
                Cells::of(match operator.strategy {
                    Strategy::Less => vec![below],
                    Strategy::LessOrEqual => vec![below, equal],
                    Strategy::Equal => vec![equal],
                    Strategy::GreaterOrEqual => vec![equal, above],
                    Strategy::Greater => vec![above],
                    Strategy::NotEqual => vec![below, above],
                })
            }
        }
    }

    #[inline]
    pub fn cell(&mut self, value: Option<Value>) -> u32 {
        let Some(value) = value.filter(|value| !self.subject.is_condition || value.is_true())
        else {
            return self.last_cell();
        };
        let Some(comparator) = &mut self.comparator else {
            return 0;
        };
        if let Some(integers) = &self.integers {
            let integer = value.integer().expect("the axis is of an integer type");
            return cells::of_search(integers.binary_search(&integer));
        }
        let fingerprint = value.fingerprint();
        let slot = &mut self.memo[fingerprint as usize % MEMO_SLOTS];
        if let Some((_, cell)) = slot.filter(|(known, _)| *known == fingerprint) {
            return cell;
        }
        let order = |cut: &Cut| comparator.value(value, cut.0, &cut.1).reverse();
        let cell = cells::of_search(self.cuts.binary_search_by(order));
        *slot = Some((fingerprint, cell));
        cell
    }
}
