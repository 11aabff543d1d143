//! Making a query level read the synopsis at the end of its route.

use pgrx::pg_sys;

use super::aggregates::Estimable;
use super::fact::Fact;
use super::route::{Route, Via};
use super::scope::Scope;
use super::sources::{Sources, same};
use super::{distinct, proofs, tails};
use crate::aggregate::kind::Estimator;
use crate::aggregate::statistic::Question;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::function;
use crate::pg::data::numeric::NumberType;
use crate::pg::tree::{Aggref, AggregateCall, Node, Query};
use stats::draw_mark;
use stats::estimator::Unseen;

/// The probability and draw columns of a sampled row.
type Marks = [Node; 2];

/// Rewrites the level `scope`. With `checked`, every aggregate also estimates its error.
pub fn apply(scope: &Scope, route: &Route, checked: bool, extension: &Extension) {
    let query = scope.query;
    let (mut calls, facts) = (calls_of(query, extension), route.facts());
    let marks = read_synopsis(scope, route, extension);
    if facts.iter().all(|fact| fact.is_whole()) {
        // The exact aggregates give the exact results.
        calls.retain(|(_, form)| form.is_total());
    }
    // If one aggregate needs the error, all get it, so that those of one argument share their state.
    if !checked
        && calls
            .iter()
            .all(|(_, form)| form.is_total() && !form.signature.interval)
    {
        for (call, form) in calls {
            form.estimate(AggregateCall::Aggregate(call), marks[0], extension);
        }
        return;
    }

    let rows = facts
        .iter()
        .map(|fact| fact.unseen_rows())
        .fold(0.0, f64::max);
    let mut sources = Sources::new(query, route);
    let whole_groups = whole_groups(query, &mut sources, facts[0]);
    for (call, form) in calls {
        let argument = call.argument().filter(|_| form.adds_values());
        let on_table = argument.and_then(|argument| sources.on_table(argument));
        let measure = on_table.and_then(|argument| proofs::measure_of(facts[0], argument));
        let value = measure
            .and_then(|position| facts[0].entry.metadata.unseen_values.get(position).copied());
        let kind = form.signature.kind;
        let has_tails = matches!(kind.estimator, Estimator::Total | Estimator::Dispersion(_));
        let tails = argument
            .filter(|_| has_tails)
            .map_or_else(Vec::new, |argument| {
                tails::of(argument, &mut sources, facts[0], extension)
            });
        let rule = on_table
            .filter(|_| kind.is_extreme())
            .and_then(|argument| proofs::rule_of(facts[0], argument, extension));
        let key = on_table.filter(|_| kind.estimator == Estimator::Distinct);
        let keys = key.and_then(|key| {
            Some((
                distinct::sample_of(facts[0], Some(key), extension).ok()?,
                key.collation().to_u32(),
            ))
        });
        let question = Question {
            keys,
            estimator: kind.estimator,
            unseen: Unseen { rows, value },
            whole_groups,
            tails,
            rule,
        };
        match form.is_total() {
            true => form.estimate_with_error(
                AggregateCall::Aggregate(call),
                marks,
                &question,
                extension,
            ),
            false => Estimable::estimate_statistic(call, marks, &question, extension),
        }
    }
}

/// The aggregates of a level, with each count set to share the state of a sum of its argument.
fn calls_of(query: Query, extension: &Extension) -> Vec<(Aggref, Estimable)> {
    let form = |call: Aggref| Estimable::of_call(call, extension).expect("the level was examined");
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
        if let Some((_, sum)) = sums.iter().find(|(sum, form)| {
            form.signature.kind.has_sum_state()
                && form
                    .signature
                    .argument_type
                    .and_then(NumberType::of)
                    .is_some()
                && is_same(*sum)
        }) {
            form.share_with(sum);
        }
    }
    sums.append(&mut counts);
    sums
}

/// Makes the FROM item `route.index` read the synopsis, and returns its probability and draw columns.
fn read_synopsis(scope: &Scope, route: &Route, extension: &Extension) -> Marks {
    let (query, index) = (scope.query, route.index);
    match &route.via {
        Via::Table(fact) => query.replace_relation(index, fact.scan()),
        Via::Select(inner) => {
            let body = own_body(scope, index);
            let mut marks = read_synopsis(&body, inner, extension);
            if body.query.is_grouped() && inner.facts()[0].is_whole() {
                marks = [Node::float8(1.0), Node::int4(draw_mark::certain(false, 0))];
            } else if body.query.is_grouped() {
                let (at, sample) = distinct::grouping_key(body.query, inner, extension)
                    .expect("the route was examined");
                marks = distinct::keep_sampled_keys(
                    body.query,
                    body.query.group_keys()[at],
                    &sample,
                    marks[0],
                    inner.facts()[0].entry.metadata.table_rows,
                    extension,
                );
            }
            body.query.add_outputs(&marks);
        }
        Via::Union(routes) => {
            let body = own_body(scope, index);
            let marks: Vec<Marks> = (body.query.arms().into_iter())
                .map(|arm| match routes.iter().find(|route| route.index == arm) {
                    Some(route) => read_synopsis(&body, route, extension),
                    None => {
                        body.query.wrap_subquery(
                            arm,
                            &[Node::float8(1.0), Node::int4(draw_mark::certain(false, 0))],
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

/// The bits of a row's mark which show that all rows of its result group are stored (see `stats::draw_mark`).
fn whole_groups(query: Query, sources: &mut Sources, fact: &Fact) -> i32 {
    let (metadata, definition) = (&fact.entry.metadata, &fact.definition);
    if fact.key_probability.is_some()
        || metadata.whole_groups_of.is_none() && metadata.layout.whole_columns.is_empty()
    {
        return 0;
    }
    let entry = metadata
        .whole_groups_of
        .and_then(|position| definition.groups.get(position));
    let entry = entry.filter(|&&entry| !Node::from(entry).calls_replaceable_function());
    let bits = |key: Node| {
        let column = key
            .without_relabelling()
            .cast::<pg_sys::Var>()
            .filter(|column| column.varcollid == key.collation());
        let position = column.and_then(|column| {
            definition
                .columns
                .iter()
                .position(|&number| number == column.varattno)
        });
        let of_entry = if entry.is_some_and(|&entry| same(key, entry)) {
            draw_mark::WHOLE_GROUP
        } else {
            0
        };
        of_entry | position.map_or(0, |at| metadata.layout.whole_bit(at))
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
    let keys = keys
        .into_iter()
        .chain(fixed)
        .filter_map(|key| sources.on_table(key));
    keys.map(bits).fold(0, |all, bits| all | bits)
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
