//! Which answer `approx.activity` counts for each decision.

use super::decision::Decision;
use super::reason::Reason;
use crate::activity::{self, Answer};
use crate::pg::tree::Plan;

pub fn note(plan: Plan, decisions: &[Decision]) {
    let verdicts = decisions.iter().flat_map(|decision| &decision.verdicts);
    let answers = verdicts.filter_map(|verdict| {
        let answer = verdict
            .refusal
            .as_ref()
            .map_or(Some(Answer::Estimated), answer_for);
        verdict.table.zip(answer)
    });
    activity::note(plan, answers);
}

/// `None` if the table has no synopsis, or another table's is read in its place.
fn answer_for(reason: &Reason) -> Option<Answer> {
    use Reason::*;
    Some(match reason {
        OtherVersion | NotAQuery | NoAggregate | NoTable | NoSynopsis(_) | NoSynopsisInJoin
        | OtherTable(_) => return None,
        Unusable { .. } | Damaged(_) => Answer::Stale,
        Busy(_) | TooNew(_) => Answer::Busy,
        ModeOff | PlainAggregate | MixedAggregates | NotFromClient => Answer::Plain,
        NoOutliers(_) | UnfollowedWrites(_) | UnfollowedOutliers => Answer::Unproven,
        Unsupported(_) | DistinctArgument | OrderedArgument | WindowCall => Answer::Aggregate,
        NotDistinctOn(..) => Answer::NotDistinctOn,
        Column(..) => Answer::Column,
        RowSecurity(_) | UserMapping(_) | Denied(_) | HiddenInput(..) => Answer::Privileges,
        AlreadyFast | SmallSpeedup(_) => Answer::AlreadyFast,
        ThinGroups(_) | LargeKeys => Answer::ThinGroups,
        Needed(_) | Correlated | Volatile | TooComplex | TooDeep | Citus(_)
        | ContinuousAggregate | Obstacle(..) | Uncheckable | TargetOnWrite | TargetOnVolatile => {
            Answer::Shape
        }
    })
}
