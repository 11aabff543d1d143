//! The columns that a build scans, and how to read a row of them.
//!
//! A synopsis's own measures and groups come first. The workload adds those
//! that it does not share with them, and one column for each bucketed expression.

use std::collections::HashMap;
use std::hash::Hash;

use super::bucketed::{BucketedExpression, Subject, Test};
use super::buckets::Buckets;
use super::pattern::{Condition, GroupKey};
use super::star::FACT_ALIAS;
use super::{Workload, thinning};
use crate::pg::catalog::relation::Table;
use crate::pg::data::columns::{GroupColumn, NumberColumn};
use crate::pg::data::ordering::TypedColumn;
use crate::pg::data::row::Row;
use crate::pg::execution::expression::Expression;
use stats::usage::{self, Panel, Selection, Term, Total, Usage};

/// Numbers distinct items in the order of their arrival.
struct Numbering<T> {
    items: Vec<T>,
    numbers: HashMap<T, usize>,
}

impl<T: Clone + Eq + Hash> Numbering<T> {
    /// Starts with `items`, which keep their places even if some are equal.
    fn of(items: impl IntoIterator<Item = T>) -> Self {
        let items: Vec<T> = items.into_iter().collect();
        let numbers = items
            .iter()
            .cloned()
            .enumerate()
            .map(|(number, item)| (item, number))
            .rev()
            .collect();
        Self { items, numbers }
    }

    fn number(&mut self, item: &T) -> usize {
        self.numbers.get(item).copied().unwrap_or_else(|| {
            self.numbers.insert(item.clone(), self.items.len());
            self.items.push(item.clone());
            self.items.len() - 1
        })
    }
}

/// What one row of the scan holds.
pub struct Traced {
    pub measures: Vec<Option<f64>>,
    /// The hash of its group in each grouping.
    pub groups: Vec<u64>,
    pub buckets: Vec<u32>,
}

pub struct Trace {
    pub usage: Usage,
    /// The last row read. Its vectors have their final lengths even before the first read.
    pub row: Traced,
    /// The select list, with the table under the alias `t`.
    pub columns: Vec<String>,
    /// What follows the table in the FROM clause. It leaves one row for each of the table's.
    pub joins: String,
    measures: Vec<NumberColumn>,
    /// The reader of each GROUP BY expression, and its last hash.
    keys: Vec<(GroupColumn, u64)>,
    /// Each grouping, as positions in `keys`.
    groupings: Vec<Vec<usize>>,
    expressions: Vec<(TypedColumn, BucketedExpression)>,
}

impl Trace {
    /// The trace of `workload` for a synopsis with these measures and groups. Its columns follow `leading`.
    pub fn new(
        workload: &Workload,
        table: &Table,
        measures: &[Expression],
        groups: &[Expression],
        leading: &str,
    ) -> Self {
        let sql = |expression: &Expression| expression.qualified_sql(table, FACT_ALIAS);
        let mut measures = Numbering::of(measures.iter().map(sql));
        let mut keys = Numbering::of(groups.iter().map(|key| GroupKey {
            sql: sql(key),
            collation: key.collation(),
        }));
        let mut groupings = Numbering::of((0..groups.len()).map(|key| vec![key]));
        let (mut subjects, mut expressions) = expressions_of(workload);
        let (mut selections, mut totals) = (Numbering::of([]), Numbering::of([]));
        let mut weights = Vec::new();
        let (mut distinct_panels, mut panels) = (Numbering::of([]), Vec::new());

        for (pattern, weight) in workload.patterns() {
            pgrx::check_for_interrupts!();
            let key_numbers: Vec<usize> =
                pattern.groups.iter().map(|key| keys.number(key)).collect();
            let grouping = (!key_numbers.is_empty()).then(|| groupings.number(&key_numbers));
            let mut own_totals = Vec::new();
            for total in &pattern.totals {
                let conditions = pattern.conditions.iter().chain(&total.filter);
                let selection =
                    selections.number(&selection_of(conditions, &mut subjects, &mut expressions));
                let measure = total
                    .measure
                    .as_ref()
                    .map(|measure| measures.number(&measure.sql));
                let number = totals.number(&(selection, grouping, measure));
                weights.resize(totals.items.len(), 0.0);
                weights[number] += weight / pattern.totals.len() as f64;
                own_totals.push(Total { selection, measure });
            }
            if !own_totals.is_empty() {
                let number = distinct_panels.number(&(grouping, own_totals.clone(), pattern.top));
                if number == panels.len() {
                    panels.push(Panel {
                        grouping,
                        column: pattern.column,
                        totals: own_totals,
                        top: pattern.top,
                        weight: 0.0,
                    });
                }
                panels[number].weight += weight;
            }
        }

        let term = |((selection, grouping, measure), weight)| Term {
            selection,
            grouping,
            measure,
            weight,
        };
        let joins = workload
            .patterns()
            .flat_map(|(pattern, _)| pattern.joins.iter().copied());
        let mut columns = vec![leading.to_owned()];
        let mut add = |sql: &String| {
            columns.push(sql.clone());
            columns.len() - 1
        };
        Self {
            usage: thinning::thin(Usage {
                expressions: expressions
                    .iter()
                    .map(BucketedExpression::bucket_count)
                    .collect(),
                selections: selections.items,
                terms: totals.items.into_iter().zip(weights).map(term).collect(),
                panels,
            }),
            row: Traced {
                measures: vec![None; measures.items.len()],
                groups: vec![0; groupings.items.len()],
                buckets: vec![0; expressions.len()],
            },
            measures: measures
                .items
                .iter()
                .map(|sql| NumberColumn::new(add(sql)))
                .collect(),
            keys: keys
                .items
                .iter()
                .map(|key| (GroupColumn::new(add(&key.sql), key.collation), 0))
                .collect(),
            groupings: groupings.items,
            expressions: (expressions.into_iter())
                .map(|expression| {
                    (
                        TypedColumn::new(add(&expression.subject.sql), expression.subject.type_oid),
                        expression,
                    )
                })
                .collect(),
            joins: workload.joins.sql(joins),
            columns,
        }
    }

    /// Reads a row that starts with [`Self::columns`].
    #[inline]
    pub fn read(&mut self, row: &Row) -> &Traced {
        for (value, column) in self.row.measures.iter_mut().zip(&mut self.measures) {
            *value = column.read_f64(row);
        }
        for (column, hash) in &mut self.keys {
            *hash = column.read(row);
        }
        for (group, keys) in self.row.groups.iter_mut().zip(&self.groupings) {
            *group = keys
                .iter()
                .fold(0, |hash, &key| combine(hash, self.keys[key].1));
        }
        for (bucket, (column, expression)) in self.row.buckets.iter_mut().zip(&mut self.expressions)
        {
            *bucket = expression.bucket(column.read(row));
        }
        &self.row
    }
}

/// Combines a key's hash with that of the keys before it. A single key's hash is unchanged.
#[inline]
fn combine(earlier: u64, key: u64) -> u64 {
    earlier.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29) ^ key
}

/// One bucketed expression for each distinct subject, cut at the constants of all the tests on it.
fn expressions_of(workload: &Workload) -> (Numbering<Subject>, Vec<BucketedExpression>) {
    let (mut subjects, mut tests) = (Numbering::of([]), Vec::<Vec<&Test>>::new());
    for condition in workload
        .patterns()
        .flat_map(|(pattern, _)| pattern.all_conditions())
    {
        let number = subjects.number(&condition.subject);
        tests.resize(subjects.items.len(), Vec::new());
        tests[number].push(&condition.test);
    }
    let expressions = subjects
        .items
        .iter()
        .zip(tests)
        .map(|(subject, tests)| BucketedExpression::new(subject.clone(), tests));
    let expressions = expressions.collect();
    (subjects, expressions)
}

fn selection_of<'a>(
    conditions: impl Iterator<Item = &'a Condition>,
    subjects: &mut Numbering<Subject>,
    expressions: &mut [BucketedExpression],
) -> Selection {
    let mut tests: Vec<(usize, &Test)> = conditions
        .map(|c| (subjects.number(&c.subject), &c.test))
        .collect();
    tests.sort_by_key(|(expression, _)| *expression);
    let on_one_expression = |tests: &[(usize, &Test)]| {
        let expression = tests[0].0;
        let count = expressions[expression].bucket_count();
        let buckets = Buckets::intersection(
            tests
                .iter()
                .map(|(_, test)| expressions[expression].accepted(test)),
            count,
        );
        usage::Condition {
            expression,
            buckets: buckets.ranges(),
        }
    };
    Selection(
        tests
            .chunk_by(|a, b| a.0 == b.0)
            .map(on_one_expression)
            .collect(),
    )
}
