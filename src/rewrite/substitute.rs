//! Making a query level read the synopsis at the end of its route.

use pgrx::pg_sys;

use super::aggregates::{Estimable, Unseen};
use super::fact::Fact;
use super::route::{Route, Via};
use super::scope::Scope;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::function;
use crate::pg::tree::{Aggref, AggregateCall, Node, Query, Source};
use stats::draw_mark;

/// The probability and draw columns of a sampled row.
type Marks = [Node; 2];

/// Rewrites the level `scope`. With `checked`, every aggregate also estimates its error.
pub fn apply(scope: &Scope, route: &Route, checked: bool, extension: &Extension) {
    let query = scope.query;
    let calls = calls_of(query, extension);
    let marks = read_synopsis(scope, route);
    // If one aggregate needs the error, all get it, so that those of one argument share their state.
    if !checked && !calls.iter().any(|(_, form)| form.signature.interval) {
        for (call, form) in calls {
            form.estimate(AggregateCall::Aggregate(call), marks[0], extension);
        }
        return;
    }

    let facts = route.facts();
    let rows = facts
        .iter()
        .map(|fact| fact.entry.metadata.unseen_rows)
        .fold(0.0, f64::max);
    let grouped_whole = is_grouped_whole(query, route, facts[0]);
    for (call, form) in calls {
        let argument = call
            .argument()
            .filter(|_| form.adds_values())
            .and_then(|argument| on_table(query, route, argument));
        let value = argument
            .and_then(|argument| unseen_value(facts[0], argument))
            .unwrap_or(f64::NAN);
        form.estimate_with_error(
            AggregateCall::Aggregate(call),
            marks,
            &Unseen {
                rows,
                value,
                grouped_whole,
            },
            extension,
        );
    }
}

/// The aggregates of a level, with each count set to share the state of a sum of its argument.
fn calls_of(query: Query, extension: &Extension) -> Vec<(Aggref, Estimable)> {
    let form =
        |call: Aggref| Estimable::of(call.aggfnoid, extension).expect("the level was examined");
    let calls = query
        .aggregates()
        .into_iter()
        .map(|call| (call, form(call)));
    let (mut sums, mut counts): (Vec<_>, Vec<_>) =
        calls.partition(|(_, form)| form.signature.kind.uses_values);
    for (count, form) in &mut counts {
        let is_same = |sum: Aggref| {
            sum.argument()
                .zip(count.argument())
                .is_some_and(|(a, b)| a.equals(b))
        };
        if let Some((_, sum)) = sums
            .iter()
            .find(|(sum, form)| form.signature.kind.has_sum_state && is_same(*sum))
        {
            form.share_with(sum);
        }
    }
    sums.append(&mut counts);
    sums
}

/// Makes the FROM item `route.index` read the synopsis, and returns its probability and draw columns.
fn read_synopsis(scope: &Scope, route: &Route) -> Marks {
    let (query, index) = (scope.query, route.index);
    match &route.via {
        Via::Table(fact) => query.replace_relation(index, fact.scan()),
        Via::Select(inner) => {
            let body = own_body(scope, index);
            body.query.add_outputs(&read_synopsis(&body, inner));
        }
        Via::Union(routes) => {
            let body = own_body(scope, index);
            let marks: Vec<Marks> = (body.query.arms().into_iter())
                .map(|arm| match routes.iter().find(|route| route.index == arm) {
                    Some(route) => read_synopsis(&body, route),
                    None => {
                        body.query.wrap_subquery(
                            arm,
                            &[
                                Node::float8(1.0),
                                Node::int4(draw_mark::certain(false, false)),
                            ],
                        );
                        last_columns(body.query, arm)
                    }
                })
                .collect();
            body.query.add_union_outputs(&marks[0]);
        }
    }
    last_columns(query, index)
}

fn last_columns(query: Query, index: usize) -> Marks {
    let columns = query.last_columns_of(index, 2);
    [columns[0], columns[1]]
}

/// The subquery at `index`. A WITH query is copied in first, as its other readers may need all rows.
fn own_body(scope: &Scope, index: usize) -> Scope {
    let rte = scope.query.rte(index);
    if let Some((cte, _)) = scope.cte(rte) {
        scope.query.inline_cte(index, cte, &scope.enclosing);
    }
    scope.body(rte).expect("the route leads through a subquery")
}

/// `expr` in terms of the sampled table alone, as the synopsis's definition would have it.
/// None if it reads another table, or if the route passes through a UNION ALL.
pub fn on_table(query: Query, route: &Route, expr: Node) -> Option<Node> {
    let mut complete = !matches!(route.via, Via::Union(_));
    let mapped = expr.map_vars(|var| {
        let source = || {
            let rte = query.rte(var.index());
            if let Some(alias) = rte.alias_for(var.varattno) {
                return on_table(query, route, alias);
            }
            match (&route.via, rte.source()) {
                _ if var.index() != route.index => None,
                (Via::Table(_), _) => Some(var.node().column_like(1, var.varattno)),
                (Via::Select(inner), Source::Subquery(body)) => {
                    on_table(body, inner, body.output(var.varattno)?)
                }
                _ => None,
            }
        };
        let source = if var.varlevelsup == 0 { source() } else { None };
        complete &= source.is_some();
        source.unwrap_or(var.node())
    });
    complete.then_some(mapped)
}

pub fn same(written: Node, defined: impl Into<Node>) -> bool {
    written
        .without_implicit_casts()
        .equals(defined.into().without_implicit_casts())
}

fn unseen_value(fact: &Fact, argument: Node) -> Option<f64> {
    let position =
        fact.definition.measures.iter().position(|&measure| {
            same(argument, measure) && !argument.calls_replaceable_function()
        })?;
    fact.entry.metadata.unseen_values.get(position).copied()
}

/// Whether each result group lies within one group of the `group_by` entry for which the synopsis
/// marks the groups that it stores in full.
fn is_grouped_whole(query: Query, route: &Route, fact: &Fact) -> bool {
    let Some(&entry) = fact
        .entry
        .metadata
        .whole_groups_of
        .and_then(|position| fact.definition.groups.get(position))
        .filter(|&&entry| !Node::from(entry).calls_replaceable_function())
    else {
        return false;
    };
    let keys = if query.has_grouping_sets() {
        Vec::new()
    } else {
        query.group_keys()
    };
    let fixed = query
        .filter()
        .into_iter()
        .flat_map(Node::conjuncts)
        .filter_map(fixed_by);
    keys.into_iter()
        .chain(fixed)
        .filter_map(|key| on_table(query, route, key))
        .any(|key| same(key, entry))
}

/// The `x` of a condition `x = constant`.
fn fixed_by(condition: Node) -> Option<Node> {
    let operator = condition.cast::<pg_sys::OpExpr>()?.opno;
    let is_constant = |node: &Node| {
        let node = node.without_implicit_casts();
        node.is::<pg_sys::Const>() || node.is::<pg_sys::Param>()
    };
    match condition.children()[..] {
        [x, constant] | [constant, x]
            if is_constant(&constant) && function::is_equality(operator, x.type_oid()) =>
        {
            Some(x)
        }
        _ => None,
    }
}
