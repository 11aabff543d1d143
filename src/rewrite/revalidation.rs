//! Deciding again, at each execution and under its snapshot, whether a synopsis may be used.
//!
//! A plan can run long after it was made, under an older or a newer snapshot, and after writes that
//! send no invalidation. So it carries what the planner assumed of each synopsis, and the query.
//! If an assumption does not hold when the plan starts, the query is planned again for that one execution.

use pgrx::pg_sys::Oid;
use serde::{Deserialize, Serialize};

use super::decision::Decision;
use super::fact::{self, Fact};
use crate::pg::backend::role;
use crate::pg::catalog::access;
use crate::pg::catalog::extension::Extension;
use crate::pg::storage::snapshot::Snapshot;
use crate::pg::tree::{Plan, Query};
use crate::synopsis::catalog::Entry;

/// The tag of the note that holds the [`Assumptions`] and the query.
pub const NOTE: &str = "approx assumptions";

#[derive(Serialize, Deserialize)]
pub struct Assumptions {
    pub from_client: bool,
    /// The planner's cursor options.
    pub options: i32,
    /// The synopses that the plan reads.
    used: Vec<UsedSynopsis>,
    /// The tables whose synopses were passed over, for a reason that may not last.
    passed_over: Vec<u32>,
}

#[derive(Serialize, Deserialize)]
struct UsedSynopsis {
    table: u32,
    built_at: i64,
    /// The role whose privileges on the table count.
    reader: u32,
    /// The columns that an estimate reveals something of, though the query does not read them.
    unread_inputs: Vec<i16>,
    needs_all_writes: bool,
}

impl Assumptions {
    /// `None` if the decisions depend on no synopsis.
    pub fn of(decisions: &[Decision], from_client: bool, options: i32) -> Option<Self> {
        let routes = decisions.iter().flat_map(|decision| &decision.route);
        let used: Vec<UsedSynopsis> = routes
            .flat_map(|route| route.facts())
            .map(UsedSynopsis::of)
            .collect();
        let verdicts = decisions.iter().flat_map(|decision| &decision.verdicts);
        let passed_over: Vec<u32> = verdicts
            .filter(|verdict| {
                verdict
                    .refusal
                    .as_ref()
                    .is_some_and(|reason| reason.is_transient())
            })
            .filter_map(|verdict| verdict.table.map(Oid::to_u32))
            .collect();
        (!used.is_empty() || !passed_over.is_empty()).then_some(Self {
            from_client,
            options,
            used,
            passed_over,
        })
    }

    /// Stores the assumptions in `plan`, with `query`, the query as it was before planning.
    pub fn attach(&self, plan: Plan, query: Query) {
        let text = serde_json::to_string(self).expect("the assumptions are plain data");
        plan.add_note_with_query(NOTE, &[&text], query);
        if !self.passed_over.is_empty() {
            plan.make_transient();
        }
    }

    /// What [`Self::attach`] gave to `plan`.
    pub fn attached_to(plan: Plan) -> Option<(Self, Query)> {
        let query = plan.query_of_note(NOTE)?;
        let assumptions = serde_json::from_str(plan.note(NOTE)?.first()?);
        Some((
            assumptions.expect("the note was written by `attach`"),
            query,
        ))
    }

    pub fn uses_synopsis(&self) -> bool {
        !self.used.is_empty()
    }

    /// Whether the assumptions hold under the active snapshot.
    pub fn hold(&self, extension: &Extension) -> bool {
        let snapshot = Snapshot::active();
        let usable = |table: u32| {
            let entry = Entry::of_table(extension, table.into(), Some(&snapshot));
            entry.filter(|entry| fact::check_state(extension, entry).is_ok())
        };
        extension.is_current()
            && self.used.iter().all(|used| {
                usable(used.table).is_some_and(|entry| used.still_applies_to(&entry, extension))
            })
            && self
                .passed_over
                .iter()
                .all(|&table| usable(table).is_none())
    }
}

impl UsedSynopsis {
    fn of(fact: &Fact) -> Self {
        Self {
            table: fact.entry.relation.to_u32(),
            built_at: fact.entry.built_at,
            reader: fact.reader.to_u32(),
            unread_inputs: fact.unread_inputs.clone(),
            needs_all_writes: fact.needs_all_writes,
        }
    }

    fn still_applies_to(&self, entry: &Entry, extension: &Extension) -> bool {
        let may_read =
            |&column: &i16| access::may_select_column(role::current(), entry.relation, column);
        entry.built_at == self.built_at
            && (!self.needs_all_writes || fact::has_all_writes(extension, entry))
            && self.unread_inputs.iter().all(may_read)
            && fact::check_user_mappings(entry, self.reader.into()).is_ok()
    }
}
