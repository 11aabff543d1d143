//! What the subqueries in a select list cost.

use pgrx::pg_sys;

use crate::pg::data::text;
use crate::pg::hooks::planner::Arguments;
use crate::pg::tree::{self, PlanNode, Step};

/// The planner's cost for running, once for each row of `select`, those
/// subqueries in its select list that cannot be answered from a hash table.
pub fn repeated_subquery_cost(select: &str) -> f64 {
    let source = text::to_server(select);
    let plan = |query| {
        Arguments::of(&source).plan_with(query, |query, planner| planner.serial().plan(query))
    };
    tree::analyze(&source).map_or(f64::INFINITY, |query| cost_in(plan(query).top()))
}

fn cost_in(plan: PlanNode) -> f64 {
    if let Some(appended) = plan.appended() {
        return appended.into_iter().map(cost_in).sum();
    }
    let mut per_row = 0.0;
    for target in plan.outputs() {
        target.walk(|node, _| {
            let repeated = node
                .cast::<pg_sys::SubPlan>()
                .filter(|subquery| !subquery.useHashTable);
            per_row += repeated.map_or(0.0, |subquery| subquery.per_call_cost);
            Step::Descend
        });
    }
    per_row * plan.plan_rows
}
