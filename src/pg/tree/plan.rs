//! Reading and marking a finished plan.
//!
//! A cached plan runs without the planner, so whatever a planner hook has to
//! tell an executor hook must travel in the plan. A *note* does: it is a range
//! table entry that nothing scans, with a tag for its name and strings for its columns.

use pgrx::pg_sys::{self, NodeTag, RTEKind};

use super::edit::alias;
use super::{Plan, Ptr, Query, Rte, append, c_bytes, list_of, members, string_node, strings};
use crate::pg::compat_tree;

fn with_note(rtable: *mut pg_sys::List, tag: &str, values: &[&str]) -> *mut pg_sys::List {
    let names = alias(tag, list_of(values.iter().map(|value| string_node(value))));
    append(
        rtable,
        Rte::make().edit(|rte| (rte.rtekind, rte.eref) = (RTEKind::RTE_RESULT, names)),
    )
}

fn note_among(mut rtes: impl Iterator<Item = Rte>, tag: &str) -> Option<Vec<String>> {
    // The planner makes such entries of a user's FROM items too, under the user's alias.
    let is_note = |rte: &Rte| {
        rte.rtekind == RTEKind::RTE_RESULT
            && !rte.inFromCl
            && c_bytes(Ptr::of(rte.eref).aliasname) == tag.as_bytes()
    };
    rtes.find(is_note)
        .map(|rte| strings(Ptr::of(rte.eref).colnames))
}

impl Query {
    /// Leaves a note that survives the planner's copies of this query level.
    pub fn add_note(self, tag: &str, values: &[&str]) {
        self.edit(|query| query.rtable = with_note(query.rtable, tag, values));
    }

    pub fn note(self, tag: &str) -> Option<Vec<String>> {
        note_among(self.rtes(), tag)
    }
}

impl Plan {
    pub fn add_note(self, tag: &str, values: &[&str]) {
        self.edit(|plan| plan.rtable = with_note(plan.rtable, tag, values));
    }

    /// The note with this tag. A plan without notes costs one comparison.
    pub fn note(self, tag: &str) -> Option<Vec<String>> {
        let trailing = members(self.rtable)
            .rev()
            .take_while(|rte: &Rte| rte.rtekind == RTEKind::RTE_RESULT);
        note_among(trailing, tag)
    }

    pub(in crate::pg) fn top(self) -> Ptr<pg_sys::Plan> {
        Ptr::of(self.planTree)
    }

    pub fn cost(self) -> f64 {
        self.top().total_cost
    }

    /// Whether even its last step is run by parallel workers.
    pub fn ends_in_workers(self) -> bool {
        matches!(self.top().type_, NodeTag::T_Gather | NodeTag::T_GatherMerge)
    }

    /// A cached copy is planned again once the oldest running transaction has changed.
    pub fn make_transient(self) {
        self.edit(|plan| plan.transientPlan = true);
    }

    /// A cached copy is planned again for another role.
    pub fn depend_on_role(self) {
        self.edit(|plan| plan.dependsOnRole = true);
    }

    /// Turns JIT compilation off unless the plan costs `factor` times `jit_above_cost`.
    pub fn raise_jit_threshold(self, factor: f64) {
        // SAFETY: reads a setting.
        if self.cost() < factor * unsafe { pg_sys::jit_above_cost } {
            self.edit(|plan| plan.jitFlags = 0);
        }
    }

    /// Where the plan cache has a choice, makes it prefer planning for each execution to this generic plan.
    pub fn discourage_reuse(self) {
        // SAFETY: reads two settings.
        let (mode, penalty) = unsafe { (pg_sys::plan_cache_mode, pg_sys::disable_cost) };
        if mode == pg_sys::PlanCacheMode::PLAN_CACHE_MODE_AUTO as i32 {
            self.top().edit(|top| top.total_cost += penalty);
        }
    }

    /// Raises the error that running the plan would, if a privilege is missing.
    pub fn check_privileges(self) {
        compat_tree::check_privileges(self);
    }
}
