//! Using a synopsis in the very function that has built it.
//!
//! SQL in a function is planned under the snapshot of the calling statement,
//! which does not show what the function has done since. It then runs under a
//! new one that does, unless the function is STABLE. The planner cannot tell
//! which, so it assumes the first and has the executor make sure.

use pgrx::PgSqlErrorCode;

use super::planning::{self, Planned};
use crate::pg::access;
use crate::pg::extension::Extension;
use crate::pg::report::Report;
use crate::pg::snapshot::Snapshot;
use crate::pg::tree::Plan;
use crate::synopsis::catalog::Entry;

/// The tag of the note that lists tables, and the builds that must be visible.
const BUILDS: &str = "approx builds";

/// Runs `plan` with this transaction's earlier commands in view.
pub fn plan(extension: &Extension, plan: impl Fn() -> Planned) -> Planned {
    let Some(planned) = access::with_own_commands(&plan) else {
        return plan();
    };
    let builds = planning::facts(&planned.decisions)
        .map(|fact| (fact.entry.relation.to_u32(), fact.entry.built_at));
    let unseen: Vec<_> = builds
        .filter(|&build| !is_visible(extension, build))
        .collect();
    if !unseen.is_empty() {
        let builds = serde_json::to_string(&unseen).expect("numbers are plain data");
        planned.plan.add_note(BUILDS, &[&builds]);
    }
    planned
}

fn is_visible(extension: &Extension, (table, built_at): (u32, i64)) -> bool {
    Entry::of_table(extension, table.into(), Some(&Snapshot::active()))
        .is_some_and(|entry| entry.built_at >= built_at)
}

/// Fails if `plan` is about to run under a snapshot that lacks the rows of its synopsis.
pub fn verify(plan: Plan) {
    let Some(note) = plan.note(BUILDS) else {
        return;
    };
    let builds: Vec<(u32, i64)> =
        serde_json::from_str(&note[0]).expect("the note was written by `plan`");
    let extension = Extension::require();
    if let Some((table, _)) = builds
        .into_iter()
        .find(|&build| !is_visible(&extension, build))
    {
        let table = access::visible_name(table.into());
        Report::new(
            PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            format!("the synopsis of {table} was built by the statement that called this function"),
        )
        .detail("A STABLE or IMMUTABLE function does not see the changes of its calling statement.")
        .hint("Build the synopsis in a statement of its own.")
        .raise();
    }
}
