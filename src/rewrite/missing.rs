//! Noticing that groups may be missing from a result altogether.
//!
//! A group without sampled rows has no estimate that could miss its target.
//! But ANALYZE takes its own sample of the table, so its statistics for a grouping column may list
//! values that the synopsis does not have.

use pgrx::pg_sys;
use rustc_hash::{FxHashMap, FxHashSet};

use super::fact::Fact;
use super::route::{Route, Via};
use super::substitute::{on_table, same};
use crate::pg::backend::{role, session};
use crate::pg::catalog::access;
use crate::pg::catalog::relation::{Lock, Open};
use crate::pg::catalog::statistics::{Listed, Statistics};
use crate::pg::data::hash::GroupHasher;
use crate::pg::execution::evaluate::{Evaluator, Features};
use crate::pg::execution::expression::Expression;
use crate::pg::tree::{Node, Query, Source, Var};
use crate::synopsis::metadata::Method;

/// The share of the groups that the synopsis may lack.
const TOLERANCE: f64 = 0.05;

/// A message naming a grouping column of `query`, a rewritten level, with values that its synopsis lacks.
pub fn groups(query: Query, route: &Route) -> Option<String> {
    let fact = route.facts()[0];
    if fact.is_whole() {
        return None;
    }
    let Conditions { filters, links } = &Conditions::of(query, route);
    query.group_keys().into_iter().find_map(|key| {
        match on_table(query, route, key) {
            Some(key) if stores_every_group(fact, key) => None,
            Some(key) => key.vars().into_iter().find_map(|var| {
                let column = ColumnStatistics::new(fact, var)?;
                (column.lacks_values(key, filters)).or_else(|| column.lacks_groups(key, filters))
            }),
            // For a key from a dimension, check the fact table's join columns, which determine the groups.
            None => (columns_in(query, route, key).iter().chain(links)).find_map(|&var| {
                ColumnStatistics::new(fact, var)?.lacks_groups(var.node(), filters)
            }),
        }
    })
}

/// Whether the build has stored every group of `key`.
fn stores_every_group(fact: &Fact, key: Node) -> bool {
    fact.entry.metadata.options.method == Method::Auto
        && key.is_deterministic()
        && fact.definition.groups.iter().any(|&entry| same(key, entry))
}

/// The columns of the sampled table that `expr` reads.
fn columns_in(query: Query, route: &Route, expr: Node) -> Vec<Var> {
    let on_table = |var: Var| on_table(query, route, var.node());
    let parts = expr.vars().into_iter().filter_map(on_table);
    parts.flat_map(Node::vars).collect()
}

/// The WHERE and ON conditions along the route to the sampled table, in terms of that table's columns.
#[derive(Default)]
struct Conditions {
    /// The conditions that read no other table.
    filters: Vec<Node>,
    /// The sampled table's columns in the other conditions, such as join keys.
    links: Vec<Var>,
}

impl Conditions {
    fn of(query: Query, route: &Route) -> Self {
        let mut found = match (&route.via, query.rte(route.index).source()) {
            (Via::Select(inner), Source::Subquery(body)) => Self::of(body, inner),
            _ => Self::default(),
        };
        for condition in query.conditions().into_iter().flat_map(Node::conjuncts) {
            match on_table(query, route, condition) {
                Some(filter) => found.filters.push(filter),
                None => found.links.extend(columns_in(query, route, condition)),
            }
        }
        found
    }
}

/// A column with its statistics in the table and in the synopsis.
struct ColumnStatistics<'a> {
    fact: &'a Fact,
    var: Var,
    in_table: Statistics,
    in_synopsis: Vec<Statistics>,
}

impl<'a> ColumnStatistics<'a> {
    /// `None` if there is nothing to compare, or no need to.
    fn new(fact: &'a Fact, var: Var) -> Option<Self> {
        // ANALYZE reads only part of a large synopsis, and may overlook the small groups that group_by put there.
        if stores_every_group(fact, var.node()) {
            return None;
        }
        let (entry, stored) = (&fact.entry, fact.definition.stored_column(var.varattno)?);
        let in_synopsis: Vec<_> = entry
            .parts
            .with_statistics()
            .into_iter()
            .filter_map(|part| Statistics::of(part, stored))
            .collect();
        let in_table = Statistics::of(entry.relation, var.varattno)?;
        (!in_synopsis.is_empty()).then_some(Self {
            fact,
            var,
            in_table,
            in_synopsis,
        })
    }

    /// Compares the numbers of distinct values, if `key` is just this column.
    fn lacks_values(&self, key: Node, filters: &[Node]) -> Option<String> {
        // A filter on the column itself may well leave out the rare values.
        if !key.without_implicit_casts().is::<pg_sys::Var>()
            || filters.iter().any(|&f| self.is_in(f))
        {
            return None;
        }
        let in_table = self.in_table.distinct(self.fact.entry.metadata.table_rows);
        let distinct = |part: &Statistics| part.distinct(self.fact.stored_rows());
        let stored = self.in_synopsis.iter().map(distinct).fold(0.0, f64::max);
        (stored < (1.0 - TOLERANCE) * in_table).then(|| {
            let name = self.name();
            format!("the synopsis has only about {stored:.0} of the {in_table:.0} values of column \"{name}\"")
        })
    }

    /// Compares the groups formed by the most common values and histogram bounds of table and synopsis.
    fn lacks_groups(&self, key: Node, filters: &[Node]) -> Option<String> {
        // Ignoring a filter, or grouping by the column instead of the key, can only give more groups.
        let applies = |filter: &Node| self.is_in(*filter) && self.may_compute(*filter);
        let filters: Vec<Node> = filters.iter().copied().filter(applies).collect();
        let key = Some(key).filter(|&key| self.may_compute(key));
        self.lacks_listed(key.unwrap_or(self.var.node()), &filters)?
            .then(|| {
                format!(
                    "the synopsis lacks groups of rare values of column \"{}\"",
                    self.name()
                )
            })
    }

    fn name(&self) -> String {
        access::column_name(self.fact.entry.relation, self.var.varattno)
    }

    fn is_in(&self, expr: Node) -> bool {
        expr.vars().into_iter().any(|var| self.is(var))
    }

    fn is(&self, var: Var) -> bool {
        var.varattno == self.var.varattno
    }

    /// Whether `expr` may be run on the values in `pg_statistic`, which can be from rows that a view hides.
    fn may_compute(&self, expr: Node) -> bool {
        let (role, table) = (role::current(), self.fact.entry.relation);
        expr.is_pure()
            && !expr.any(|node, _| node.is::<pg_sys::Param>() || node.is::<pg_sys::SubLink>())
            && expr.vars().into_iter().all(|var| self.is(var))
            && GroupHasher::new(expr.type_oid(), Expression::from(expr).collation()).is_some()
            && access::may_select_column(role, table, self.var.varattno)
            && !access::has_row_security(role, table)
    }

    /// Whether the table's listed values that pass `filters` fall in groups that the synopsis's do not.
    fn lacks_listed(&self, key: Node, filters: &[Node]) -> Option<bool> {
        // Preparing an evaluator takes a subtransaction.
        let table = Open::new(self.fact.entry.relation, Lock::AccessShare)
            .filter(|_| !session::is_in_parallel_mode())?;
        let outputs = [&[key, Node::boolean(true)], filters].concat();
        let outputs: Vec<Expression> = outputs.into_iter().map(Expression::from).collect();
        let mut evaluator = Evaluator::of_pure(&table.columns(), &outputs)?;
        let mut features = Features::default();
        // For each group, how many listed values are in it, a common one counting twice.
        let mut count_by_group = |statistics: &Statistics, is_filtered: bool| {
            let mut counts = FxHashMap::<u64, u32>::default();
            statistics.for_each_value(self.var.vartype, |value, listed| {
                if evaluator.evaluate(|_| value, &mut features)
                    && let [group, passed, conditions @ ..] = &features.groups[..]
                    && (!is_filtered || conditions.iter().all(|condition| condition == passed))
                {
                    *counts.entry(*group).or_default() += 1 + u32::from(listed == Listed::Common);
                }
            });
            counts
        };
        let wanted = count_by_group(&self.in_table, true);
        let (mut stored, mut seen_once) = (FxHashSet::default(), 0);
        for counts in self
            .in_synopsis
            .iter()
            .map(|part| count_by_group(part, false))
        {
            seen_once = seen_once.max(counts.values().filter(|&&count| count == 1).count());
            stored.extend(counts.into_keys());
        }
        // By Good-Turing, a second sample has about as many new groups by chance as the first had
        // groups seen once.
        let new = wanted
            .keys()
            .filter(|group| !stored.contains(group))
            .count();
        Some(new as f64 > 2.0 * seen_once as f64 + TOLERANCE * wanted.len() as f64)
    }
}
