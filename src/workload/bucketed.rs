//! An expression that the workload tests, cut into buckets at its constants.
//!
//! However many queries compare the expression with a constant, one binary
//! search for each row decides all the comparisons.

use pgrx::pg_sys::Oid;

use super::buckets::{self, Buckets};
use crate::pg::data::ordering::{ColumnValue, Comparator, Constant, Operator, Strategy};

/// The size of the cache from values to buckets, which is used unless the constants compare as integers.
const MEMO_SLOTS: usize = 1024;

/// What identifies a bucketed expression.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Subject {
    pub sql: String,
    pub type_oid: Oid,
    pub collation: Oid,
    /// The expression is a condition in itself, so its buckets are "true" and "not true".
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

pub struct BucketedExpression {
    pub subject: Subject,
    /// Sorted and distinct.
    cuts: Vec<Cut>,
    comparator: Option<Comparator>,
    /// The cuts as integers, if their type sorts as integers do.
    integers: Option<Vec<i64>>,
    /// Fingerprints of recent values, with their buckets.
    memo: Vec<Option<(u64, u32)>>,
}

impl BucketedExpression {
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

    pub fn bucket_count(&self) -> u32 {
        buckets::count(self.cuts.len())
    }

    /// The bucket of NULL, and of a condition that is false.
    fn last_bucket(&self) -> u32 {
        self.bucket_count() - 1
    }

    /// The buckets that pass `test`, which is one of those that the expression was made from.
    pub fn accepted(&mut self, test: &Test) -> Buckets {
        let (null, count) = (self.last_bucket(), self.bucket_count());
        match test {
            Test::IsTrue | Test::IsNotNull => Buckets::of(Some(0..null)),
            Test::IsNull => Buckets::of(Some(null..count)),
            Test::Any(tests) => Buckets::union(tests.iter().map(|test| self.accepted(test))),
            Test::All(tests) => {
                Buckets::intersection(tests.iter().map(|test| self.accepted(test)), count)
            }
            Test::Compare(operator, constant) => {
                let comparator = self
                    .comparator
                    .as_mut()
                    .expect("the expression has this constant");
                let order =
                    |cut: &Cut| comparator.constants((cut.0, &cut.1), (*operator, constant));
                let bucket = buckets::of_search(self.cuts.binary_search_by(order));
                let (below, equal, above) = (0..bucket, bucket..bucket + 1, bucket + 1..null);
                Buckets::of(match operator.strategy {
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
    pub fn bucket(&mut self, value: Option<ColumnValue>) -> u32 {
        let Some(value) = value.filter(|value| !self.subject.is_condition || value.is_true())
        else {
            return self.last_bucket();
        };
        let Some(comparator) = &mut self.comparator else {
            return 0;
        };
        if let Some(integers) = &self.integers {
            let integer = value
                .integer()
                .expect("the expression is of an integer type");
            return buckets::of_search(integers.binary_search(&integer));
        }
        let fingerprint = value.fingerprint();
        let slot = &mut self.memo[fingerprint as usize % MEMO_SLOTS];
        if let Some((_, bucket)) = slot.filter(|(known, _)| *known == fingerprint) {
            return bucket;
        }
        let order = |cut: &Cut| comparator.value(value, cut.0, &cut.1).reverse();
        let bucket = buckets::of_search(self.cuts.binary_search_by(order));
        *slot = Some((fingerprint, bucket));
        bucket
    }
}
