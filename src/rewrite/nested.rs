//! Aggregates over the estimates of a subquery, such as the mean of daily totals.
//!
//! The outer aggregate is the server's own, and runs on the estimated groups. That is sound if two things are
//! checked as the plan runs: no inner group is missing, and the outer number, whose margin of error follows from
//! those of the groups (`margins`), meets the target.

use pgrx::pg_sys;

use super::decision::Decision;
use super::estimate::estimated_queries;
use super::levels::Level;
use super::margins::Margins;
use super::outputs::OutputClassifier;
use super::reason::{Purpose, Reason};
use super::scope::Scope;
use crate::pg::catalog::extension::Extension;
use crate::pg::tree::{Aggref, Node, Query};

/// Makes the plain aggregates beneath other aggregates exact, unless the error of those can be bounded.
pub fn decide(
    statement: Query,
    levels: &[Level],
    decisions: &mut [Decision],
    extension: &Extension,
) {
    if !decisions.iter().any(is_nested) {
        return;
    }
    let classifier = OutputClassifier {
        estimated: &estimated_queries(decisions, levels),
        extension,
    };
    let outer = classifier.outer_levels(statement, levels);
    let gains = |scope: &&Scope| !classifier.aggregates_of_estimates(scope).is_empty();
    let is_allowed = outer.is_some_and(|outer| outer.iter().all(gains));
    for decision in decisions {
        decision.is_outer = classifier.is_outer(&levels[decision.level].scope);
        if is_nested(decision) && decision.has_plain && !is_allowed {
            decision.refuse(&Reason::Needed(Purpose::Aggregate));
        }
    }
}

/// Drops the decisions that only say of an outer aggregate that it does not read the synopsis itself.
pub fn omit_outer(decisions: &mut Vec<Decision>) {
    if decisions.iter().any(is_nested) {
        decisions.retain(|decision| !decision.is_outer || decision.route.is_some());
    }
}

fn is_nested(decision: &Decision) -> bool {
    decision.route.is_some() && decision.rows.are_aggregated
}

impl OutputClassifier<'_> {
    /// The levels that aggregate estimated groups. `None` if the error of one of them cannot be bounded.
    pub fn outer_levels<'a>(
        &self,
        statement: Query,
        levels: &'a [Level],
    ) -> Option<Vec<&'a Scope>> {
        let scopes = levels.iter().map(|level| &level.scope);
        let outer: Vec<&Scope> = scopes.filter(|scope| self.is_outer(scope)).collect();
        // A whole-row reference would expose the columns that hold the margins.
        let reads_whole_row = || {
            statement.any(|node, _| {
                node.cast::<pg_sys::Var>()
                    .is_some_and(|var| var.varattno == 0)
            })
        };
        (outer.is_empty() || !reads_whole_row() && outer.iter().all(|scope| self.is_bounded(scope)))
            .then_some(outer)
    }

    /// Whether `scope` aggregates rows that come from an estimated level.
    pub fn is_outer(&self, scope: &Scope) -> bool {
        scope.query.hasAggs && self.reads_estimated_level(scope)
    }

    fn reads_estimated_level(&self, scope: &Scope) -> bool {
        (scope.bodies().iter())
            .any(|body| self.estimated.contains(&body.query) || self.reads_estimated_level(body))
    }

    pub fn aggregates_of_estimates(&self, scope: &Scope) -> Vec<Aggref> {
        let mut aggregates = scope.query.aggregates();
        aggregates.retain(|call| self.reads_estimate(scope, call.node()));
        aggregates
    }

    /// Whether the outer level `scope` has the exact query's groups, and a margin for each aggregate.
    pub fn is_bounded(&self, scope: &Scope) -> bool {
        let query = scope.query;
        let margins = Margins {
            classifier: self,
            adds_columns: false,
        };
        let mut choices = query.group_keys().into_iter().chain(query.conditions());
        !self.estimated.contains(&query)
            && query.aggregates().iter().all(|call| call.agglevelsup == 0)
            && !choices.any(|expr| self.reads_estimate(scope, expr))
            && (self.aggregates_of_estimates(scope).iter())
                .all(|call| margins.of(scope, call.node()).is_some())
            && self.has_known_input(scope)
    }

    /// Whether the FROM clause of `scope` gives the rows of the exact query, provided that the checks pass.
    fn has_known_input(&self, scope: &Scope) -> bool {
        // A lateral item may use an estimate in any way.
        let is_lateral = scope.query.rtes().any(|rte| rte.lateral);
        !is_lateral && scope.bodies().iter().all(|body| self.has_known_rows(body))
    }

    /// Whether the rows of `scope` are those of the exact query, provided that its checks pass.
    fn has_known_rows(&self, scope: &Scope) -> bool {
        let query = scope.query;
        if self.estimated.contains(&query) || self.is_outer(scope) {
            let is_chosen = |condition: &Node| self.reads_estimate(scope, *condition);
            return !query.hasTargetSRFs
                && !query.conditions().iter().any(is_chosen)
                && self.level_check(scope).is_some();
        }
        let sort_keys = query.sort_keys().into_iter().filter(|_| query.has_limit());
        let sets = query.targets().filter(|_| query.hasTargetSRFs);
        let mut choices = (sort_keys.map(|(key, _)| key).chain(sets))
            .map(|target| target.expr())
            .chain(query.conditions());
        let merges_rows = query.has_distinct() || query.compares_arms() || query.is_grouped();
        !self.reads_estimated_level(scope)
            || !merges_rows
                && !choices.any(|expr| self.reads_estimate(scope, expr))
                && self.has_known_input(scope)
    }
}
