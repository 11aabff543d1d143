//! `approx.is_drawn`, the WHEN clause of the insert trigger.
//!
//! It makes the trigger's own draw ahead of time, so that most rows are never
//! queued. True is always a safe answer, and is given whenever anything is amiss.
//! It serves where [`super::screen`] does not: in COPY, for rows that are routed
//! to a partition, on a subscriber, and until the library is loaded.

use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};

use super::follower::{Follower, Mode, Rules};
use super::triggers::{self, Duty, FIXED_ARGUMENTS};
use crate::pg::frame::Arguments;
use crate::pg::role;
use crate::stats::coin::Coin;

/// The state of one statement's calls.
pub struct Filter {
    table: Oid,
    verdict: Verdict,
}

enum Verdict {
    Always(bool),
    Draw(Rc<Rules>, Coin),
}

/// Takes the row's `ctid` and `tableoid`, and the columns of its measures and groups.
///
/// The server parses the clause again for each statement, which is most of what
/// a one-row insert costs. So it does not even name the synopsis.
#[inline]
pub fn is_drawn(arguments: &Arguments, state: &mut Option<Filter>) -> bool {
    let (Some(address), Some(table)) = (arguments.address(0), arguments.get(1)) else {
        return true;
    };
    state.take_if(|filter| filter.table != table);
    let filter = state.get_or_insert_with(|| Filter {
        table,
        verdict: Verdict::of(table, arguments),
    });
    match &filter.verdict {
        Verdict::Always(answer) => *answer,
        Verdict::Draw(rules, coin) => {
            let input = |position| arguments.value(FIXED_ARGUMENTS + position);
            coin.toss(address, rules.assess(input).0).is_some()
        }
    }
}

impl Verdict {
    #[inline(never)]
    fn of(table: Oid, arguments: &Arguments) -> Self {
        let installed = triggers::installed(table);
        let mut callers = installed.iter().filter(|ours| ours.duty == Duty::Insert);
        let (Some(only), None) = (callers.next(), callers.next()) else {
            return Self::Always(true);
        };
        let Some(follower) = Follower::find(only.synopsis, table) else {
            return Self::Always(false);
        };
        // The answers tell of thresholds and groups, so only a writer gets them.
        let tables = [follower.synopsis.entry.relation, table];
        let may_write = || {
            tables
                .iter()
                .any(|&table| role::has_privilege(table, pg_sys::ACL_INSERT))
        };
        let types = (FIXED_ARGUMENTS..arguments.count()).map(|at| arguments.value(at).type_oid());
        match follower.mode() {
            Mode::Ignore => Self::Always(false),
            Mode::Follow(mapping)
                if mapping.rules.is_repeatable && mapping.rules.takes(types) && may_write() =>
            {
                Self::Draw(mapping.rules.clone(), follower.coin(&mapping.rules))
            }
            _ => Self::Always(true),
        }
    }
}
