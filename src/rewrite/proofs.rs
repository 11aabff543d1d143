//! What the outlier index proves: the extremes of a measure, and all rows that a filter beyond its window selects.

use pgrx::pg_sys;

use super::aggregates::Estimable;
use super::distinct;
use super::fact::{self, Fact};
use super::reason::Reason;
use super::route::Route;
use super::sources::{Sources, same};
use crate::aggregate::kind::Estimator;
use crate::pg::catalog::extension::Extension;
use crate::pg::tree::{Node, Query};
use stats::admission::MeasureRule;

/// Records in `route` what the level `query` relies on. Fails if one of its aggregates can be neither estimated nor proven.
pub fn examine(query: Query, route: &mut Route, extension: &Extension) -> Result<(), Reason> {
    let selects_outliers = selects_only_outliers(query, route, extension);
    if selects_outliers && !fact::has_all_writes(extension, &route.facts()[0].entry) {
        return Err(Reason::UnfollowedOutliers);
    }
    let calls = query.aggregates().into_iter();
    let calls =
        Vec::from_iter(calls.filter_map(|call| Some((call, Estimable::of_call(call, extension)?))));
    let has_extreme = calls
        .iter()
        .any(|(_, form)| form.signature.kind.is_extreme());
    route.for_each_fact(&mut |fact| {
        (fact.has_selected_rows, fact.needs_all_writes) =
            (selects_outliers, selects_outliers || has_extreme);
    });
    let (facts, mut sources) = (route.facts(), Sources::new(query, route));
    let is_whole = facts.iter().all(|fact| fact.is_whole());
    for (call, form) in calls {
        if form.signature.kind.is_extreme() {
            let mut has_window = || {
                call.argument()
                    .and_then(|argument| rule_of(facts[0], sources.on_table(argument)?, extension))
                    .is_some()
            };
            if !(is_whole
                || form.accepts(call) && facts[0].key_probability.is_none() && has_window())
            {
                return Err(Reason::NoOutliers(call.aggfnoid));
            } else if !facts
                .iter()
                .all(|fact| fact::has_all_writes(extension, &fact.entry))
            {
                return Err(Reason::UnfollowedWrites(call.aggfnoid));
            }
        } else if form.signature.kind.estimator == Estimator::Distinct && !selects_outliers {
            let key = call
                .argument()
                .filter(|_| facts[0].key_probability.is_none());
            distinct::sample_of(
                facts[0],
                key.and_then(|key| sources.on_table(key)),
                extension,
            )?;
        } else if !is_whole && !form.accepts(call) {
            return Err(Reason::Unsupported(call.aggfnoid));
        }
    }
    Ok(())
}

/// Whether the level `query` has only extremes, by keys of the sampled table. Its result then claims to be exact.
pub fn needs_all_groups(query: Query, route: &Route, extension: &Extension) -> bool {
    let is_extreme = |call| {
        Estimable::of_call(call, extension).is_some_and(|form| form.signature.kind.is_extreme())
    };
    let mut sources = Sources::new(query, route);
    route.facts()[0].must_prove()
        && query.aggregates().into_iter().all(is_extreme)
        && query
            .group_keys()
            .into_iter()
            .all(|key| sources.on_table(key).is_some())
}

/// The position of the measure that `expr`, an expression of the table, is.
pub fn measure_of(fact: &Fact, expr: Node) -> Option<usize> {
    fact.definition
        .measures
        .iter()
        .position(|&measure| same(expr, measure) && !expr.calls_replaceable_function())
}

/// The rule of the measure that `expr` is, if that has an outlier index.
pub fn rule_of(fact: &Fact, expr: Node, extension: &Extension) -> Option<MeasureRule> {
    let position = measure_of(fact, expr)?;
    let rule = fact
        .admission(extension)?
        .measures
        .into_iter()
        .nth(position)?;
    rule.window.is_some().then_some(rule)
}

fn selects_only_outliers(query: Query, route: &Route, extension: &Extension) -> bool {
    /// The comparison may be in another type than the double precision of the window.
    const ROUNDING: f64 = 1e-6;
    let [fact] = route.facts()[..] else {
        return false;
    };
    let is_beyond_window = |&(condition, is_filter): &(Node, bool)| {
        let constant = |node: Node| {
            node.without_implicit_casts()
                .cast::<pg_sys::Const>()?
                .magnitude()
        };
        let [left, right] = condition
            .cast::<pg_sys::OpExpr>()
            .filter(|_| is_filter)?
            .node()
            .children()
            .try_into()
            .ok()?;
        let (measure, bound) = if right.vars().is_empty() {
            (left, right)
        } else {
            (right, left)
        };
        let is_on_table = measure
            .vars()
            .iter()
            .all(|column| column.index() == super::sources::SAMPLED);
        let name = Some(measure_of(fact, measure)?)
            .filter(|_| is_on_table)
            .map(|_| condition.built_in_name())?;
        let is_greater = ["lt", "le", "gt", "ge"]
            .iter()
            .position(|end| name.ends_with(end))?
            >= 2;
        let (bound, window) = (constant(bound)?, rule_of(fact, measure, extension)?.window?);
        Some(match is_greater == (measure == left) {
            true => bound - ROUNDING * bound.abs() > window.high,
            false => bound + ROUNDING * bound.abs() < window.low,
        })
    };
    let conditions = if fact.is_whole() {
        Vec::new()
    } else {
        Sources::new(query, route).conditions()
    };
    conditions
        .iter()
        .any(|condition| is_beyond_window(condition) == Some(true))
}
