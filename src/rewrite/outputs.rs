//! Which output columns of a query would hold estimates.

use pgrx::pg_sys;

use super::aggregates::Estimable;
use super::scope::Scope;
use crate::pg::catalog::extension::Extension;
use crate::pg::tree::{Node, Query, Step};

/// Ordered so that a column computed from several kinds has the greatest of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Output {
    /// The same in the exact and the approximate result, and so usable for matching their rows.
    Key,
    /// An error bar, which has no exact counterpart.
    ErrorBar,
    Estimate,
}

/// The kind of each entry in the target list of `query`. `estimated` are the levels whose
/// aggregates are estimates.
pub fn of(query: Query, estimated: &[Query], extension: &Extension) -> Vec<Output> {
    let classifier = OutputClassifier {
        estimated,
        extension,
    };
    query
        .targets()
        .map(|target| classifier.column(&Scope::top(query), target.resno))
        .collect()
}

pub struct OutputClassifier<'a> {
    pub estimated: &'a [Query],
    pub extension: &'a Extension,
}

impl OutputClassifier<'_> {
    /// Column 0 is the whole row.
    pub fn column(&self, scope: &Scope, number: i16) -> Output {
        let arms = scope.query.arms();
        let kinds: Vec<Output> = if arms.is_empty() {
            let targets = scope
                .query
                .targets()
                .filter(|target| number == 0 || target.resno == number);
            targets
                .map(|target| self.expression(scope, target.expr()))
                .collect()
        } else {
            arms.into_iter()
                .map(|arm| self.source(scope, arm, number))
                .collect()
        };
        kinds.into_iter().max().unwrap_or(Output::Key)
    }

    fn source(&self, scope: &Scope, index: usize, number: i16) -> Output {
        let rte = scope.query.rte(index);
        scope
            .body(rte)
            .filter(|_| !rte.self_reference)
            .map_or(Output::Key, |body| self.column(&body, number))
    }

    pub fn expression(&self, scope: &Scope, expr: Node) -> Output {
        let mut kind = Output::Key;
        expr.walk(|node, _| match self.node(scope, node) {
            Some(found) => {
                kind = kind.max(found);
                Step::Skip
            }
            None => Step::Descend,
        });
        kind
    }

    /// The kind of `node`, or `None` if that depends on the nodes below it.
    fn node(&self, scope: &Scope, node: Node) -> Option<Output> {
        if let Some(call) = node.cast::<pg_sys::Aggref>() {
            let estimated = self.estimated.contains(&scope.query)
                && Estimable::of(call.aggfnoid, self.extension).is_some();
            estimated.then_some(Output::Estimate)
        } else if let Some(field) = node.cast::<pg_sys::FieldSelect>() {
            // All but the first field of an `approx_estimate`.
            let record = node.children()[0];
            let is_bar = field.fieldnum > 1
                && record
                    .cast::<pg_sys::Var>()
                    .is_none_or(|var| var.varattno != 0);
            (is_bar && self.expression(scope, record) == Output::Estimate)
                .then_some(Output::ErrorBar)
        } else if let Some(var) = node.cast::<pg_sys::Var>() {
            let owner = scope.up(var.varlevelsup as usize);
            let columns = owner.unalias(var).into_iter();
            columns
                .map(|var| self.source(&owner, var.index(), var.varattno))
                .max()
        } else if let Some(subquery) = node.cast::<pg_sys::Query>() {
            Some(self.column(&scope.enter(subquery), 0))
        } else if let Some(window) = node.cast::<pg_sys::WindowFunc>() {
            let mut inputs = node
                .children()
                .into_iter()
                .chain(scope.query.window_keys(window));
            Some(
                inputs
                    .find_map(|input| {
                        Some(self.expression(scope, input)).filter(|&kind| kind != Output::Key)
                    })
                    .unwrap_or_else(|| {
                        // The window frame may lack the groups that the sample missed.
                        if self.estimated.contains(&scope.query) {
                            Output::Estimate
                        } else {
                            Output::Key
                        }
                    }),
            )
        } else {
            None
        }
    }
}
