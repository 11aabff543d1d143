//! Answering queries on a table from its synopsis: the paper's rewriting module (section 6.1).
//!
//! A planner hook examines the analysed query (`decision`, with `levels` and
//! `route`), rewrites a copy (`substitute`), and keeps that copy's plan if it is cheap enough
//! (`planning`). Whatever is not known to be safe is answered exactly, for a stated `reason`. Each
//! execution checks again that the synopsis may be used (`revalidation`).

mod aggregates;
mod arithmetic;
mod checking;
mod citus;
mod counting;
mod decision;
mod distinct;
mod estimate;
pub mod evaluation;
mod exact_groups;
mod fact;
mod groups;
mod keys;
mod levels;
mod margins;
mod nested;
mod outputs;
mod planning;
mod proofs;
mod reason;
mod revalidation;
mod route;
mod scope;
mod sources;
mod substitute;
mod tails;
mod unions;

use std::ffi::CStr;

use decision::{Request, Verdict};
use reason::Reason;
use revalidation::Assumptions;

use crate::activity::{self, Answer};
use crate::exec::error_check::{self, target::notify_exact};
use crate::pg::catalog::extension::Extension;
use crate::pg::hooks::executor::{self, Execution};
use crate::pg::hooks::planner::{self, Arguments, Planner};
use crate::pg::hooks::{client, grouping};
use crate::pg::tree::{self, Plan, Query};
use crate::settings::{MODE, Mode};

/// The tag of the note that holds a plan's reason for being exact, and the hint.
const NOTICE: &str = "approx notice";

/// Installs the hooks, during `_PG_init`.
pub fn install() {
    planner::add(plan);
    executor::install(revalidate);
    executor::add(start);
    client::install(|| MODE.get() == Mode::Auto);
    grouping::install();
    citus::install();
    error_check::plan_exact_groups_with(planning::plan_with_exact_groups);
}

fn plan(query: Query, planner: Planner) -> Plan {
    plan_for(planner.is_for_client(query), query, planner)
}

fn plan_for(from_client: bool, query: Query, planner: Planner) -> Plan {
    let request = Request {
        mode: MODE.get(),
        from_client,
        explain: false,
    };
    let automatic = request.mode == Mode::Auto
        && from_client
        && query.node().any(|node, _| node.as_call().is_some());
    let Some(extension) = (automatic || aggregates::may_be_explicit(query))
        .then(Extension::find)
        .flatten()
    else {
        let plan = planner.plan(query);
        if from_client || client::is_executing_prepared() {
            plan.depend_on_settings();
        }
        return plan;
    };
    let planned = planning::plan(query, planner, request, &extension);
    planned.plan.depend_on_settings();
    counting::note(planned.plan, &planned.decisions);
    // A cached plan is run without the planner, so the notice waits for the executor.
    let mut explicit = planned
        .decisions
        .iter()
        .filter(|decision| decision.explicit);
    if let Some(reason) = explicit.find_map(|decision| decision.refusal()) {
        planned
            .plan
            .add_note(NOTICE, &[&reason.to_string(), &reason.hint()]);
    }
    planned.plan
}

/// A new plan for `execution`, if the assumptions of its current plan do not hold under its snapshot.
fn revalidate(execution: Execution, arguments: Arguments) -> Option<Plan> {
    let (assumptions, query) = Assumptions::attached_to(execution.plan())?;
    if assumptions.hold(&Extension::find()?) {
        return None;
    }
    if assumptions.uses_synopsis() {
        // Otherwise a cached copy would be planned again at every execution until the next refresh.
        tree::invalidate_dependent_plans();
    }
    let arguments = arguments.with_options(assumptions.options);
    let plan = arguments.plan_with(query.copy(), |query, planner| {
        plan_for(assumptions.from_client, query, planner)
    });
    plan.copy_notes(
        execution.plan(),
        &[
            NOTICE,
            revalidation::NOTE,
            activity::NOTE,
            error_check::NOTE,
        ],
    );
    Some(plan)
}

fn start(execution: Execution) {
    if let Some([reason, hint]) = execution.plan().note(NOTICE).as_deref() {
        notify_exact(reason, hint);
    }
    if execution.plan().may_have_notes() && !error_check::is_on_top_of(execution.plan()) {
        activity::count(execution.plan(), Answer::Estimated);
    }
}

/// The verdict on each table under each aggregate if the client sent `query`, whose text is `text`.
pub fn explain(query: Query, text: &CStr, extension: &Extension) -> Vec<Verdict> {
    let Some((inner, from_client)) = query.inner_query() else {
        return vec![Verdict {
            table: None,
            refusal: Some(Reason::NotAQuery),
        }];
    };
    let request = Request {
        mode: MODE.get(),
        from_client,
        explain: true,
    };
    let planned = planning::plan_own(inner, text, request, extension);
    planned.plan.check_privileges();
    planned
        .decisions
        .into_iter()
        .flat_map(|decision| decision.verdicts)
        .collect()
}
