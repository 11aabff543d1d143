//! Planning a statement exactly and on synopses, and keeping the estimate only if it is cheap enough.

use std::ffi::CStr;

use super::decision::{self, Decision, Request};
use super::estimate::{self, Estimate, LEVEL, facts};
use super::fact::Fact;
use super::outputs::OutputClassifier;
use super::reason::Reason;
use super::revalidation::Assumptions;
use super::scope::Scope;
use super::{aggregates, citus, groups, levels, nested};
use crate::exec::error_check::missing::ExactGroups;
use crate::exec::error_check::target::{Setting, Target};
use crate::exec::{aggregate, error_check};
use crate::pg::catalog::extension::Extension;
use crate::pg::execution::plan_state::ScanState;
use crate::pg::hooks::grouping::{self, Grouping};
use crate::pg::hooks::planner::{self, Arguments, Planner};
use crate::pg::tree::neighbours::Requirement;
use crate::pg::tree::{Plan, Query};
use crate::settings::{MIN_SPEEDUP, MODE};
use crate::synopsis::source::citus::has_citus;

/// A lower bound on the cost of a plan that reads enough sampled rows for one group.
const LEAST_COST: f64 = 10.0;

/// Multiplier on the JIT cost threshold: joins from a sample are index probes, which JIT barely helps.
const JIT_FACTOR: f64 = 5.0;

pub struct Planned {
    pub plan: Plan,
    pub decisions: Vec<Decision>,
}

/// Plans `query`, which may be modified.
pub fn plan(query: Query, planner: Planner, request: Request, extension: &Extension) -> Planned {
    let decisions = decision::decide(query, request, extension);
    let assumptions =
        |decisions: &[Decision]| Assumptions::of(decisions, request.from_client, planner.options());
    let original = assumptions(&decisions).map(|_| query.copy());
    let mut planning = Planning {
        query,
        planner,
        extension,
        decisions,
    };
    let plan = planning.choose();

    let mut decisions = planning.decisions;
    nested::omit_outer(&mut decisions);
    let refusals = || {
        decisions
            .iter()
            .flat_map(|decision| &decision.verdicts)
            .flat_map(|verdict| &verdict.refusal)
    };
    if let Some((assumptions, query)) = assumptions(&decisions).zip(original) {
        assumptions.attach(plan, query);
    }
    if facts(&decisions).next().is_some() || refusals().any(Reason::depends_on_role) {
        plan.depend_on_role();
    }
    Planned { plan, decisions }
}

/// As [`plan`], for a query that did not come through the planner hook. `text` must outlive the plan.
pub fn plan_own(query: Query, text: &CStr, request: Request, extension: &Extension) -> Planned {
    let mut decisions = Vec::new();
    let plan = Arguments::of(text).plan_with(query, |query, planner| {
        let planned = plan(query, planner, request, extension);
        decisions = planned.decisions;
        planned.plan
    });
    Planned { plan, decisions }
}

/// Plans the statement of a running error-check scan again, with `groups` computed from the table.
pub fn plan_with_exact_groups(node: ScanState, groups: &ExactGroups) -> Option<Plan> {
    let ((assumptions, query), extension) = (
        Assumptions::attached_to(node.statement())?,
        Extension::find()?,
    );
    let request = Request {
        mode: MODE.get(),
        from_client: assumptions.from_client,
        explain: false,
    };
    if citus::is_named_in(query) {
        return None;
    }
    let decisions = decision::decide(query, request, &extension);
    let query = estimate::with_exact_groups(query, &decisions, groups, &extension)?;
    let plan_serially = |query, planner: Planner| {
        let observer = |grouping| vectorise(grouping, &decisions, true);
        grouping::observe(observer, || planner.read_once().serial().plan(query))
    };
    let plan = node
        .planner_arguments(assumptions.options)
        .plan_with(query.anonymous_copy(), plan_serially);
    plan.raise_jit_threshold(JIT_FACTOR);
    Some(plan)
}

/// The position of the decision on the level of `grouping`, and the tables whose synopses that level reads.
fn facts_of(grouping: Grouping, decisions: &[Decision]) -> Option<(usize, Vec<&Fact>)> {
    let position: usize = grouping.query().note(LEVEL)?.first()?.parse().ok()?;
    Some((position, decisions.get(position)?.route.as_ref()?.facts()))
}

fn vectorise(grouping: Grouping, decisions: &[Decision], is_checked: bool) {
    if let Some((_, facts)) = facts_of(grouping, decisions) {
        aggregate::plan::replace(
            grouping,
            &Vec::from_iter(facts.iter().map(|fact| &fact.entry)),
            is_checked && !facts.iter().all(|fact| fact.is_whole()),
        );
    }
}

/// A plan on the synopses.
struct Trial {
    plan: Plan,
    /// The decisions whose groups get too few rows, and how few.
    thin: Vec<(usize, f64)>,
    estimate: Estimate,
}

struct Planning<'a> {
    query: Query,
    planner: Planner,
    extension: &'a Extension,
    decisions: Vec<Decision>,
}

impl Planning<'_> {
    fn estimated(&self) -> impl Iterator<Item = &Decision> {
        self.decisions
            .iter()
            .filter(|decision| decision.route.is_some())
    }

    fn plan_exact(&self, query: Query) -> Plan {
        self.planner
            .plan(aggregates::make_exact(query, self.extension))
    }

    /// The setting under which the estimates are checked, if they are.
    fn setting(&self) -> Option<Setting> {
        let plain = || self.estimated().filter(|decision| decision.has_plain);
        let setting = Setting::in_force(plain().next().is_some(), self.query.only_reads());
        let needs_all_groups = plain().any(|decision| decision.rows.needs_all_groups());
        match setting {
            None | Some(Setting::Report) if needs_all_groups => Some(Setting::AllGroups),
            _ => setting.or(facts(&self.decisions)
                .any(Fact::must_prove)
                .then_some(Setting::Report)),
        }
    }

    fn choose(&mut self) -> Plan {
        if self.setting() == Some(Setting::AutoMaxError) {
            let (estimated, extension) = (
                &estimate::estimated_queries(&self.decisions, &levels::of(self.query)),
                self.extension,
            );
            if !(OutputClassifier {
                estimated,
                extension,
            })
            .is_checkable(&Scope::top(self.query))
            {
                let plain = self
                    .decisions
                    .iter_mut()
                    .filter(|decision| decision.has_plain);
                plain.for_each(|decision| decision.refuse(&Reason::Uncheckable));
            }
        }
        if self.estimated().next().is_none() {
            return self.plan_exact(self.query);
        }
        let min_speedup = MIN_SPEEDUP.get();
        // Planning an exact query on shards may connect to them, and its cost is meaningless
        // without their statistics.
        let compare = min_speedup > 0.0
            && !facts(&self.decisions).any(|fact| fact.entry.has_shards())
            && !citus::is_named_in(self.query);
        let exact = compare.then(|| self.plan_exact(self.query.copy()));
        if exact.is_some_and(|exact| exact.cost() < LEAST_COST * min_speedup) {
            self.refuse_all(&Reason::AlreadyFast);
        }
        while self.estimated().next().is_some() {
            let Trial {
                plan,
                thin,
                estimate,
            } = match self.plan_estimate(min_speedup > 0.0) {
                Ok(trial) => trial,
                Err(reason) => {
                    self.refuse_all(&reason);
                    break;
                }
            };
            let speedup = exact.map_or(f64::INFINITY, |exact| exact.cost() / plan.cost());
            if !thin.is_empty() {
                for (position, rows) in thin {
                    self.decisions[position].refuse(&Reason::ThinGroups(rows));
                }
            } else if speedup < min_speedup {
                self.refuse_all(&Reason::SmallSpeedup(speedup));
            } else {
                return self.finish(plan, estimate, min_speedup > 0.0);
            }
        }
        exact.unwrap_or_else(|| self.plan_exact(self.query))
    }

    fn refuse_all(&mut self, reason: &Reason) {
        self.decisions
            .iter_mut()
            .for_each(|decision| decision.refuse(reason));
    }

    fn plan_estimate(&self, look_for_thin: bool) -> Result<Trial, Reason> {
        let checked = self.setting().is_some();
        let plan_with = |planner: Planner| {
            let (estimate, requirements) = self.rewrite(checked)?;
            let mut thin = Vec::new();
            let observer = |grouping| {
                thin.extend(look_for_thin.then(|| self.thin(grouping)).flatten());
                vectorise(grouping, &self.decisions, checked);
            };
            let plan = grouping::observe(observer, || {
                planner::with_sample_costs(|| planner.plan(estimate.query))
            });
            requirements
                .iter()
                .for_each(|requirement| plan.require(requirement));
            Ok(Trial {
                plan,
                thin,
                estimate,
            })
        };
        if !checked {
            return plan_with(self.planner);
        }
        // Only estimates that are finalized in this process are checked against the error target.
        // The outermost level's are, unless the whole plan is forced into a parallel worker.
        let outermost = self.query.hasAggs && self.estimated().all(|decision| decision.level == 0);
        let parallel = outermost
            .then(|| plan_with(self.planner.read_once()))
            .filter(|trial| {
                !trial
                    .as_ref()
                    .is_ok_and(|trial| trial.plan.ends_in_workers())
            });
        parallel.unwrap_or_else(|| plan_with(self.planner.read_once().serial()))
    }

    /// The statement on the synopses, and the tables of Citus that it no longer names.
    fn rewrite(&self, checked: bool) -> Result<(Estimate, Vec<Requirement>), Reason> {
        let rewrite = |query| estimate::of(query, &self.decisions, checked, self.extension);
        if !has_citus() {
            return Ok((rewrite(self.query), Vec::new()));
        }
        let (query, sampled) = (
            self.query.copy(),
            Vec::from_iter(facts(&self.decisions).map(|fact| &fact.entry)),
        );
        let mut requirements = citus::localise(query, &sampled, false, self.extension)?;
        let estimate = rewrite(query);
        requirements.extend(citus::localise(
            estimate.query,
            &sampled,
            true,
            self.extension,
        )?);
        Ok((estimate, requirements))
    }

    fn thin(&self, grouping: Grouping) -> Option<(usize, f64)> {
        let (position, facts) = facts_of(grouping, &self.decisions)?;
        if facts.iter().all(|fact| fact.is_whole()) {
            return None;
        }
        // Under a target, a guess can only save the work of an estimate that would miss it.
        if self.setting().is_some_and(Setting::is_target) && !groups::are_predictable(grouping) {
            return None;
        }
        // A join may repeat a sampled row, which does not increase the sample size.
        let sampled = facts.iter().map(|fact| {
            grouping
                .rows_of(fact.entry.parts.stored)
                .unwrap_or(f64::INFINITY)
        });
        Some((position, groups::too_thin(grouping, sampled.sum())?))
    }

    fn finish(&self, plan: Plan, estimate: Estimate, chosen_by_cost: bool) -> Plan {
        plan.raise_jit_threshold(JIT_FACTOR);
        if let Some(setting) = self.setting() {
            let target = Target::new(
                setting,
                self.estimated().any(|decision| decision.explicit),
                estimate.expected,
            );
            error_check::add(
                plan,
                target,
                aggregates::make_exact(self.query, self.extension),
                &estimate.carried,
                self.planner.read_once().options(),
            );
        }
        // Whether to estimate depends on the parameter values: a rare value has no sampled rows.
        if chosen_by_cost && !self.planner.has_parameter_values() && self.query.has_parameters() {
            plan.discourage_reuse();
        }
        plan
    }
}
