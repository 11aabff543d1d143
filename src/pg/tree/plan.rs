//! Reading and marking a finished plan.
//!
//! A cached plan runs without the planner, so whatever a planner hook has to
//! tell an executor hook must be stored in the plan. A *note* is such a message: a range table
//! entry that nothing scans, with a tag as its alias and strings as its column names.

use pgrx::pg_sys::{self, NodeTag, RTEKind};

use super::edit::alias;
use super::{Plan, Ptr, Query, Rte, append, c_bytes, list_of, members, string_node, strings};
use crate::pg::tree::compat_tree;

/// The plan cache can invalidate the plans that call a function, by the hash of its catalog key.
/// This made-up hash stands for our settings.
const SETTINGS_HASH: u32 = u32::from_be_bytes(*b"appx");
const FUNCTION_CACHE: i32 = pg_sys::SysCacheIdentifier::PROCOID as i32;

fn with_note(rtable: *mut pg_sys::List, tag: &str, values: &[&str]) -> *mut pg_sys::List {
    let names = alias(tag, list_of(values.iter().map(|value| string_node(value))));
    append(
        rtable,
        Rte::make().edit(|rte| (rte.rtekind, rte.eref) = (RTEKind::RTE_RESULT, names)),
    )
}

/// The planner also makes `RTE_RESULT` entries for FROM items, under the user's alias; those have `inFromCl`.
fn is_note(rte: &Rte) -> bool {
    rte.rtekind == RTEKind::RTE_RESULT && !rte.inFromCl
}

fn has_tag(note: &Rte, tag: &str) -> bool {
    c_bytes(Ptr::of(note.eref).aliasname) == tag.as_bytes()
}

fn note_among(mut rtes: impl Iterator<Item = Rte>, tag: &str) -> Option<Vec<String>> {
    rtes.find(|rte| is_note(rte) && has_tag(rte, tag))
        .map(|rte| strings(Ptr::of(rte.eref).colnames))
}

/// Makes this session plan again the cached plans that [`Plan::depend_on_settings`] was called on.
/// It only marks them, so it is safe even outside a transaction.
pub fn invalidate_dependent_plans() {
    // SAFETY: the callbacks of this cache only compare the hash value with those that they hold.
    unsafe { pg_sys::CallSyscacheCallbacks(FUNCTION_CACHE, SETTINGS_HASH) };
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

    /// Adds a note that also holds `query`. The query is left out when the plan is sent to a parallel worker.
    pub fn add_note_with_query(self, tag: &str, values: &[&str], query: Query) {
        self.add_note(tag, values);
        let note = self.notes().next().expect("the note has just been added");
        note.edit(|note| note.subquery = query.raw());
    }

    /// The notes, from the last to the first.
    fn notes(self) -> impl Iterator<Item = Rte> {
        members(self.rtable).rev().take_while(is_note)
    }

    /// A cheap test, of the last range table entry only, that is false for most plans without notes.
    #[inline]
    pub fn may_have_notes(self) -> bool {
        self.notes().next().is_some()
    }

    pub fn note(self, tag: &str) -> Option<Vec<String>> {
        note_among(self.notes(), tag)
    }

    pub fn query_of_note(self, tag: &str) -> Option<Query> {
        Ptr::new(self.notes().find(|note| has_tag(note, tag))?.subquery)
    }

    /// Adds the notes of `other`, except those with the tags `left_out`.
    pub fn copy_notes(self, other: Plan, left_out: &[&str]) {
        for note in other
            .notes()
            .filter(|note| !left_out.iter().any(|tag| has_tag(note, tag)))
        {
            self.edit(|plan| plan.rtable = append(plan.rtable, note.copy()));
        }
    }

    /// A cached copy is planned again after [`invalidate_dependent_plans`].
    pub fn depend_on_settings(self) {
        let item = Ptr::<pg_sys::PlanInvalItem>::make()
            .edit(|item| (item.cacheId, item.hashValue) = (FUNCTION_CACHE, SETTINGS_HASH));
        self.edit(|plan| plan.invalItems = append(plan.invalItems, item));
    }

    pub fn top(self) -> Ptr<pg_sys::Plan> {
        Ptr::of(self.planTree)
    }

    pub fn cost(self) -> f64 {
        self.top().total_cost
    }

    /// Whether the top node is a Gather or Gather Merge, so that all other nodes run in parallel workers.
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

impl super::PlanNode {
    /// The plans below it, if it is an Append.
    pub fn appended(self) -> Option<Vec<Self>> {
        Some(members(self.node().cast::<pg_sys::Append>()?.appendplans).collect())
    }

    pub fn outputs(self) -> impl Iterator<Item = super::Node> {
        members(self.targetlist)
    }
}
