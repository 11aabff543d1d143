//! The error-check scan, which keeps an error target.
//!
//! It runs the plan below it to the end and holds the rows back until every estimate has been checked. After a
//! miss it reads a larger sample of the ladder, then computes the doubtful groups exactly if that is cheap, and
//! last runs the exact query, which it carries.

mod candidates;
pub mod keys;
pub mod missing;
pub mod target;

use std::cell::Cell;
use std::ffi::CStr;
use std::mem::ManuallyDrop;

use pgrx::pg_sys::Oid;
use serde::{Deserialize, Serialize};

use self::missing::{ExactGroups, ExpectedGroups, Gap};
use self::target::Target;
use crate::activity::{self, Answer};
use crate::aggregate::check::{self, Check, Miss};
use crate::pg::backend::role;
use crate::pg::catalog::relation::Open;
use crate::pg::execution::custom_scan::{self, CustomScan, Slot};
use crate::pg::execution::plan_state::{self, ScanState};
use crate::pg::execution::result::HeldRows;
use crate::pg::tree::{Node, Plan, Query};

/// What the plan carries beside the exact query.
#[derive(Serialize, Deserialize)]
struct Private {
    target: Target,
    cursor_options: i32,
}

/// The tag of the note that a plan with the scan has.
pub const NOTE: &str = "approx error check";

/// The positions in the plan's private list of the exact query and of the first of the expressions that keys refer to.
const EXACT_QUERY: usize = 1;
const CARRIED: usize = 2;

/// Plans the running statement again, with some groups computed from the table and the others estimated.
pub type ExactGroupPlanner = fn(ScanState, &ExactGroups) -> Option<Plan>;

thread_local! {
    static PLAN_EXACT_GROUPS: Cell<ExactGroupPlanner> = const { Cell::new(|_, _| None) };
}

/// Called by the rewriter, during `_PG_init`.
pub fn plan_exact_groups_with(planner: ExactGroupPlanner) {
    PLAN_EXACT_GROUPS.set(planner);
}

/// Puts the scan on top of `plan`. `exact` is the same statement on the tables themselves.
pub fn add(plan: Plan, target: Target, exact: Query, carried: &[Node], cursor_options: i32) {
    let private = serde_json::to_string(&Private {
        target,
        cursor_options,
    })
    .expect("it is plain data");
    plan.add_note(NOTE, &[]);
    custom_scan::add_on_top::<ErrorCheck>(
        plan,
        &[&[Node::of_text(&private), exact.node()], carried].concat(),
    );
}

/// Whether [`add`] has been called for `plan`. The scan then counts the plan's answers, once it knows them.
pub fn is_on_top_of(plan: Plan) -> bool {
    plan.note(NOTE).is_some()
}

pub struct ErrorCheck {
    private: Private,
    /// The role that started the statement. Another may fetch from its cursor.
    role: Oid,
    /// The plan of the exact query, if it was made at the start.
    exact: Option<Plan>,
    /// The rows, and the tables of `exact`, which a cursor's snapshot needs unchanged.
    held: Option<ManuallyDrop<(HeldRows, Vec<Open>)>>,
    /// What EXPLAIN ANALYZE says of the answer, once it has been checked.
    answer: Option<String>,
}

impl ErrorCheck {
    fn rows(&mut self) -> &mut HeldRows {
        &mut self.held.as_mut().expect("the scan has not ended").0
    }

    /// Fills the rows, and describes the answer.
    fn run(&mut self, node: ScanState) -> String {
        let carried = |at: usize| {
            node.private(CARRIED + at)
                .expect("the node was made by `add`")
        };
        let Self {
            private,
            held,
            exact,
            role,
            ..
        } = self;
        let (target, rows) = (
            &private.target,
            &mut held.as_mut().expect("the scan has not ended").0,
        );
        let expected = target
            .keys()
            .iter()
            .map(|level| ExpectedGroups::new(node, level, &carried));
        let mut search = Search {
            node,
            private,
            expected: expected.collect(),
            exact: *exact,
            role: *role,
        };
        let outcome = search.run(rows);
        let answer = target.check_result(&outcome);
        activity::count(
            node.statement(),
            if answer.is_ok() {
                Answer::Estimated
            } else {
                outcome.miss()
            },
        );
        answer.unwrap_or_else(|answer| {
            node.run_instead(search.exact(), *role, rows);
            answer
        })
    }
}

/// The result of one run of the estimate.
pub struct Outcome {
    check: Check,
    gap: Option<Gap>,
    /// Whether the result, or one of its groupings, has no rows.
    is_empty: bool,
}

impl Outcome {
    /// Why it does not meet the target.
    fn miss(&self) -> Answer {
        match self.check.shown.worst {
            None => Answer::MissingGroups,
            Some(Miss::Unproven) => Answer::Unproven,
            Some(Miss::Unsettled) => Answer::Unsettled,
            Some(_) => Answer::Imprecise,
        }
    }

    fn meets_target(&self) -> bool {
        self.check.shown.worst.is_none() && self.gap.is_none() && !self.is_empty
    }
}

/// The search for the cheapest answer that meets the target.
struct Search<'a> {
    node: ScanState,
    private: &'a Private,
    expected: Vec<ExpectedGroups<'a>>,
    exact: Option<Plan>,
    role: Oid,
}

impl Search<'_> {
    /// Leaves in `rows` those of the outcome, which misses the target only if the whole synopsis does.
    fn run(&mut self, rows: &mut HeldRows) -> Outcome {
        let (node, target) = (self.node, &self.private.target);
        let may_notice_gaps =
            self.expected.iter().all(ExpectedGroups::are_listed) || target.selects_groups();
        let mut level = if target.is_set() && node.can_restart_below() && may_notice_gaps {
            u8::MAX
        } else {
            0
        };
        loop {
            let outcome = self.examine(target.start_check(level), || {
                node.run_below(rows) == 0 || node.found_no_group()
            });
            level = outcome.check.ladder_level();
            if outcome.check.shown.climb > 0 {
                level -= outcome.check.shown.climb;
            } else if level > 0 && !self.would_notice_gaps(&outcome) {
                level = 0;
            } else if outcome.meets_target() {
                return outcome;
            } else if let Some(mended) = self.with_exact_groups(&outcome, rows) {
                return mended;
            } else if std::mem::take(&mut level) == 0 {
                return outcome;
            }
            node.restart_below();
            node.count_groups();
        }
    }

    /// `run` returns whether the result is empty.
    fn examine(&self, check: Check, run: impl FnOnce() -> bool) -> Outcome {
        let (is_empty, check) = check::watch(check, run);
        let is_final = check.shown.climb == 0;
        let mut levels = self.expected.iter().zip(&check.seen).filter(|_| is_final);
        Outcome {
            gap: levels
                .find_map(|(expected, seen)| expected.gap(seen, check.exact_groups.as_ref())),
            is_empty: is_empty && !self.private.target.reads_whole_tables(),
            check,
        }
    }

    /// If not, a smaller sample would miss larger groups than the whole synopsis does.
    fn would_notice_gaps(&self, outcome: &Outcome) -> bool {
        let mut levels = self.expected.iter().zip(&outcome.check.seen);
        levels.all(|(expected, seen)| expected.would_notice_gaps(seen))
    }

    /// The outcome of computing the doubtful groups exactly, if that is cheap and meets the target.
    fn with_exact_groups(&mut self, outcome: &Outcome, rows: &mut HeldRows) -> Option<Outcome> {
        /// Those groups must cost less than this share of the exact query.
        const MAX_COST: f64 = 0.25;
        let (node, target) = (self.node, &self.private.target);
        let (expected, seen) = (self.expected.first()?, outcome.check.seen.first()?);
        if !target.falls_back()
            || !target.has_one_estimated_level()
            || node.is_for_cursor()
            || outcome.check.shown.worst.is_some() && seen.doubtful.is_empty()
        {
            return None;
        }
        let remedies = expected.remedies(seen).into_iter();
        let plans =
            remedies.filter_map(|groups| Some((PLAN_EXACT_GROUPS.get()(node, &groups)?, groups)));
        let (plan, groups) = plans.min_by(|a, b| a.0.cost().total_cmp(&b.0.cost()))?;
        if plan.cost() - node.cost_below() > MAX_COST * self.exact().cost() {
            return None;
        }
        let mut check = target.start_check(outcome.check.ladder_level());
        check.exact_groups = Some((groups.key, groups.hashes));
        let run = || {
            node.run_instead(plan, self.role, rows);
            rows.is_empty()
        };
        Some(self.examine(check, run)).filter(Outcome::meets_target)
    }

    fn exact(&mut self) -> Plan {
        *self
            .exact
            .get_or_insert_with(|| plan_exact(self.node, self.private))
    }
}

fn plan_exact(node: ScanState, private: &Private) -> Plan {
    let query: Query = node
        .private(EXACT_QUERY)
        .and_then(Node::cast)
        .expect("the node was made by `add`");
    node.planner_arguments(private.cursor_options)
        .plan(query.anonymous_copy())
}

impl CustomScan for ErrorCheck {
    const NAME: &'static CStr = c"Error Target";

    fn begin(node: ScanState) -> Self {
        let text = node.private(0).and_then(Node::as_text).unwrap_or_default();
        let private = serde_json::from_str(&text).expect("the node was made by `add`");
        node.count_groups();
        // The catalog and the search path may change before a cursor's first FETCH.
        let exact = node.is_for_cursor().then(|| plan_exact(node, &private));
        let tables = exact.map(plan_state::open_tables).unwrap_or_default();
        Self {
            private,
            role: role::current(),
            exact,
            held: Some(ManuallyDrop::new((node.new_rows(), tables))),
            answer: None,
        }
    }

    fn next_row(&mut self, node: ScanState) -> Slot {
        if self.answer.is_none() {
            self.answer = Some(self.run(node));
        }
        self.rows().step(node.reads_forwards())
    }

    fn rescan(&mut self, _: ScanState) {
        self.rows().rewind();
    }

    fn explain(&self) -> Vec<(&'static CStr, String)> {
        Vec::from_iter(self.answer.clone().map(|answer| (c"Answer", answer)))
    }

    fn end(&mut self) {
        drop(self.held.take().map(ManuallyDrop::into_inner));
    }
}
