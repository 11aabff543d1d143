//! The pattern of a query: what it selects, groups by and adds up, as SQL over the build's scan.

use std::collections::HashMap;

use pgrx::pg_sys::{self, Oid};

use super::block::Block;
use super::bucketed::{Subject, Test};
use super::cost;
use super::star::{Joins, Star};
use crate::aggregate::kind::Signature;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::Table;
use crate::pg::data::numeric::NumberType;
use crate::pg::tree::formula::{Comparison, Formula, Input, Predicate};
use stats::usage::Top;

/// The most, in the planner's units, that a subquery may cost if it must be run for each row.
const MAX_SUBQUERY_COST: f64 = 5e6;

pub struct Condition {
    pub subject: Subject,
    pub test: Test,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct GroupKey {
    pub sql: String,
    pub collation: Oid,
}

#[derive(Clone)]
pub struct Measure {
    pub sql: String,
    /// As an argument of `create_synopsis`, if it reads the table alone.
    pub on_table: Option<String>,
}

/// One sum, or with no measure one count.
pub struct Total {
    pub measure: Option<Measure>,
    pub filter: Vec<Condition>,
}

/// One level of one query.
pub struct Pattern {
    pub joins: Vec<usize>,
    pub conditions: Vec<Condition>,
    /// Sorted and distinct.
    pub groups: Vec<GroupKey>,
    /// The number of the table's column, if the query groups by just that.
    pub column: Option<i16>,
    pub totals: Vec<Total>,
    pub top: Option<Top>,
    /// The expressions of the table whose distinct values it counts, as arguments of `create_synopsis`.
    pub counted: Vec<String>,
}

impl Pattern {
    pub fn all_conditions(&self) -> impl Iterator<Item = &Condition> {
        self.conditions
            .iter()
            .chain(self.totals.iter().flat_map(|total| &total.filter))
    }

    pub fn measures(&self) -> impl Iterator<Item = &Measure> {
        self.totals
            .iter()
            .filter_map(|total| total.measure.as_ref())
    }

    /// Everything that the scan must compute for it.
    pub fn expressions(&self) -> impl Iterator<Item = &str> {
        (self
            .all_conditions()
            .map(|condition| condition.subject.sql.as_str()))
        .chain(self.groups.iter().map(|key| key.sql.as_str()))
        .chain(self.measures().map(|measure| measure.sql.as_str()))
    }
}

/// Reads the patterns of one table's queries.
pub struct Reader<'a> {
    extension: &'a Extension,
    table: &'a Table,
    pub joins: Joins,
    affordable: HashMap<String, bool>,
}

impl<'a> Reader<'a> {
    pub fn new(extension: &'a Extension, table: &'a Table) -> Self {
        Self {
            extension,
            table,
            joins: Joins::default(),
            affordable: HashMap::new(),
        }
    }

    /// The pattern of a block whose input number `fact` is the table. Its constant expressions are run.
    pub fn read(&mut self, block: &Block, fact: usize) -> Pattern {
        let star = Star::new(block, fact, &mut self.joins);
        let mut conditions = self.conditions(&star, star.filters());
        conditions.extend(star.matches.iter().cloned().map(is_true));
        let semi_joins = star.semi_joins().into_iter();
        conditions.extend(
            semi_joins
                .filter(|sql| self.can_afford(&star, sql))
                .map(is_true),
        );

        let mut groups: Vec<GroupKey> = (block.groups.iter())
            .filter(|&&key| self.can_compute(&star, key) && key.type_oid() != pg_sys::RECORDOID)
            .map(|&key| GroupKey {
                sql: star.sql(key),
                collation: key.collation(),
            })
            .collect();
        groups.sort_unstable_by(|a, b| a.sql.cmp(&b.sql));
        groups.dedup();

        let column = match (&block.groups[..], block.inputs[fact]) {
            ([key], Input::Table { relation, .. }) if relation == self.table.oid => key.as_column(),
            _ => None,
        };

        let (mut totals, mut top) = (Vec::new(), None);
        let distinct = block.aggregates.iter().filter(|call| call.is_distinct);
        let counted = distinct
            .filter_map(|call| star.sql_on_fact(call.argument?, &self.table.name))
            .collect();
        for (position, call) in block.aggregates.iter().enumerate() {
            let kind = Signature::of(call.function, self.extension).map(|found| found.kind);
            let summed = call
                .argument
                .filter(|_| kind.is_none_or(|kind| kind.uses_values));
            let measure = summed.and_then(|argument| self.measure(&star, argument));
            // An average is a sum divided by a count, and needs both to be accurate.
            let count =
                (kind.is_some_and(|kind| kind.uses_count) && measure.is_some()).then_some(None);
            let is_total = !call.is_distinct
                && kind.is_some_and(|kind| kind.uses_values != kind.uses_count)
                && summed.is_some() == measure.is_some();
            if let Some((_, limit)) = block.top.filter(|&(at, _)| at == position && is_total) {
                let total = totals.len();
                top = Some(Top { total, limit });
            }
            for measure in [measure].into_iter().chain(count) {
                totals.push(Total {
                    measure,
                    filter: self.conditions(&star, call.filter.iter().copied()),
                });
            }
        }
        Pattern {
            joins: star.joins,
            conditions,
            groups,
            column: column.and_then(|(input, column)| (input == fact).then_some(column)),
            totals,
            top,
            counted,
        }
    }

    fn measure(&mut self, star: &Star, argument: Formula) -> Option<Measure> {
        let varies =
            !argument.is_constant() && NumberType::of_measure(argument.type_oid()).is_some();
        (varies && self.can_compute(star, argument)).then(|| Measure {
            sql: star.sql(argument),
            on_table: star.sql_on_fact(argument, &self.table.name),
        })
    }

    fn conditions(
        &mut self,
        star: &Star,
        formulas: impl Iterator<Item = Formula>,
    ) -> Vec<Condition> {
        let computable = formulas.filter(|&formula| self.can_compute(star, formula));
        computable
            .map(|formula| {
                on_expression(star, formula).unwrap_or_else(|| is_true(star.sql(formula)))
            })
            .collect()
    }

    fn can_compute(&mut self, star: &Star, formula: Formula) -> bool {
        star.has(formula) && (!formula.has_subquery() || self.can_afford(star, &star.sql(formula)))
    }

    fn can_afford(&mut self, star: &Star, sql: &str) -> bool {
        *self.affordable.entry(sql.to_owned()).or_insert_with(|| {
            let select = self
                .joins
                .select(&[sql], self.table, star.joins.iter().copied());
            cost::repeated_subquery_cost(&select) <= MAX_SUBQUERY_COST
        })
    }
}

fn is_true(sql: String) -> Condition {
    let subject = Subject {
        sql,
        type_oid: pg_sys::BOOLOID,
        collation: Oid::INVALID,
        is_condition: true,
    };
    Condition {
        subject,
        test: Test::IsTrue,
    }
}

/// `condition` as a test of one expression against constants, if that is all it is.
fn on_expression(star: &Star, condition: Formula) -> Option<Condition> {
    let on = |tested: Formula, collation, test| {
        let sql = star.exact_sql(tested);
        Condition {
            subject: Subject {
                sql,
                type_oid: tested.type_oid(),
                collation,
                is_condition: false,
            },
            test,
        }
    };
    let combine = |parts: Vec<Formula>, combined: fn(Vec<Test>) -> Test| {
        let parts: Vec<Condition> = parts
            .into_iter()
            .map(|part| on_expression(star, part))
            .collect::<Option<_>>()?;
        let subject = parts.first()?.subject.clone();
        let shared = parts.iter().all(|part| part.subject == subject);
        shared.then(|| Condition {
            subject,
            test: combined(parts.into_iter().map(|part| part.test).collect()),
        })
    };
    let compare = |operator, constant: Option<_>| {
        constant.map_or(Test::Any(Vec::new()), |constant| {
            Test::Compare(operator, constant)
        })
    };
    let with_array = |Comparison {
                          left,
                          operator,
                          right,
                      },
                      combined: fn(Vec<Test>) -> Test| {
        let elements = right.is_constant().then(|| right.evaluate())??.elements();
        let tests = elements
            .into_iter()
            .map(|element| compare(operator, element));
        Some(on(left, operator.collation, combined(tests.collect())))
    };
    match condition.as_predicate() {
        Predicate::And(parts) => combine(parts, Test::All),
        Predicate::Or(parts) => combine(parts, Test::Any),
        Predicate::IsNull(tested) => Some(on(tested, tested.collation(), Test::IsNull)),
        Predicate::IsNotNull(tested) => Some(on(tested, tested.collation(), Test::IsNotNull)),
        Predicate::Compare(comparison) => {
            let Comparison {
                left,
                operator,
                right,
            } = comparison
                .both_ways()
                .into_iter()
                .find(|way| way.right.is_constant())?;
            Some(on(
                left,
                operator.collation,
                compare(operator, right.evaluate()),
            ))
        }
        Predicate::CompareAny(comparison) => with_array(comparison, Test::Any),
        Predicate::CompareAll(comparison) => with_array(comparison, Test::All),
        Predicate::Other => None,
    }
}
