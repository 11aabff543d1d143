//! Recognising a UNION that has no duplicates to remove, such as labelled subtotals and their total.
//!
//! Elsewhere the values of aggregates decide which rows a UNION merges, so they must be exact.

use pgrx::pg_sys;

use super::scope::Scope;
use crate::pg::tree::{Node, Query};

/// Whether the set operation `scope` returns all rows of all its arms, whatever their aggregates come to.
pub fn keeps_all_rows(scope: &Scope) -> bool {
    let query = scope.query;
    if !query.compares_arms() {
        return true;
    }
    let arms = scope.bodies();
    let differs_from_earlier = |(at, arm): (usize, &Scope)| {
        (arms[..at].iter()).all(|other| have_different_labels(arm.query, other.query))
    };
    let has_unique_rows = |arm: &Scope| {
        let shown = arm.query.targets().filter(|target| !target.resjunk);
        shows_all_keys(arm, &Vec::from_iter(shown.map(|target| target.expr())))
    };
    query.only_unites()
        && arms.iter().enumerate().all(differs_from_earlier)
        && arms.iter().all(has_unique_rows)
}

/// Whether some column is a different constant in the two. Equal integers and texts are identical.
fn have_different_labels(this: Query, that: Query) -> bool {
    let is_label = |expr: Node| {
        expr.is::<pg_sys::Const>() && [pg_sys::INT4OID, pg_sys::TEXTOID].contains(&expr.type_oid())
    };
    let columns = this.targets().zip(that.targets());
    columns
        .filter(|(this, _)| !this.resjunk)
        .map(|(this, that)| (this.expr(), that.expr()))
        .any(|(this, that)| is_label(this) && is_label(that) && !this.equals(that))
}

/// Whether `scope` has one row for each group, and all the keys of that group are among `shown`.
fn shows_all_keys(scope: &Scope, shown: &[Node]) -> bool {
    let query = scope.query;
    if query.hasTargetSRFs || query.has_grouping_sets() {
        return false;
    }
    if query.is_grouped() {
        let is_shown = |&key: &Node| shown.iter().any(|expr| expr.equals(key));
        return query.group_keys().iter().all(is_shown);
    }
    let [item] = query.items()[..] else {
        return false;
    };
    let rte = query.rte(item.index);
    let Some(body) = scope.body(rte).filter(|_| !rte.self_reference) else {
        return false;
    };
    let columns = shown.iter().filter_map(|expr| expr.cast::<pg_sys::Var>());
    let outputs = columns
        .filter(|column| column.varlevelsup == 0)
        .filter_map(|column| body.query.output(column.varattno));
    shows_all_keys(&body, &Vec::from_iter(outputs))
}
