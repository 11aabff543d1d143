//! `approx.is_drawn` and `approx.count_write`, the WHEN clauses of the row triggers.
//!
//! They draw or count a row before its trigger is queued, so that most triggers never are. True means that the
//! trigger fires, which is always safe. They serve where the executor hook of the parent module does not run:
//! in COPY, for rows that are routed to a partition, on a subscriber, and until the library is loaded.

use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};

use crate::pg::backend::role;
use crate::pg::catalog::relation;
use crate::pg::entry::frame::Arguments;
use crate::pg::storage::transaction;
use crate::synopsis::maintain::state::{Action, MaintenanceState, Rules, Synopsis};
use crate::synopsis::staleness::Changes;
use crate::synopsis::triggers::{self, FIXED_ARGUMENTS, TriggerKind};
use stats::poisson::PoissonSampler;

/// The state of one statement's calls.
pub struct Filter {
    table: Oid,
    selection: Selection,
}

enum Selection {
    Always(bool),
    /// The positions say which argument holds each input of the rules.
    Draw(Rc<Rules>, PoissonSampler, Vec<usize>),
}

/// Takes the row's `ctid` and `tableoid`, and the columns of its measures and groups.
///
/// The server parses the clause again for each statement, which is most of the cost of a one-row insert. To
/// keep the clause short, it does not name the synopsis.
#[inline]
pub fn is_drawn(arguments: &Arguments, state: &mut Option<Filter>) -> bool {
    let (Some(address), Some(table)) = (arguments.address(0), arguments.get(1)) else {
        return true;
    };
    state.take_if(|filter| filter.table != table);
    let filter = state.get_or_insert_with(|| Filter {
        table,
        selection: Selection::of(table, arguments),
    });
    match &filter.selection {
        Selection::Always(answer) => *answer,
        Selection::Draw(rules, sampler, positions) => {
            let input = |input: usize| arguments.value(FIXED_ARGUMENTS + positions[input]);
            sampler.draw(address, rules.assess(input).0).is_some()
        }
    }
}

impl Selection {
    #[inline(never)]
    fn of(table: Oid, arguments: &Arguments) -> Self {
        let installed = triggers::installed(table);
        let mut callers = installed
            .iter()
            .filter(|ours| ours.kind == TriggerKind::Insert);
        let (Some(only), None) = (callers.next(), callers.next()) else {
            return Self::Always(true);
        };
        let Some(state) = MaintenanceState::find(only.synopsis, table) else {
            return Self::Always(false);
        };
        // The results reveal outlier thresholds and small groups, so only a role that may insert gets them.
        let tables = [state.synopsis.entry.relation, table];
        let may_write = || {
            tables
                .iter()
                .any(|&table| role::has_privilege(table, pg_sys::ACL_INSERT))
        };
        let types: Vec<Oid> = (FIXED_ARGUMENTS..arguments.count())
            .map(|at| arguments.value(at).type_oid())
            .collect();
        match state.action() {
            Action::Ignore => Self::Always(false),
            Action::Follow(mapping) if mapping.rules.is_repeatable && may_write() => {
                let (rules, sampler) = (mapping.rules.clone(), state.sampler(&mapping.rules));
                let positions = rules.positions_among(&types);
                positions.map_or(Self::Always(true), |positions| {
                    Self::Draw(rules, sampler, positions)
                })
            }
            _ => Self::Always(true),
        }
    }
}

/// The state of one statement's calls of [`count_write`]: the synopsis, unless the caller may not write to its table.
pub struct Counter {
    id: i32,
    synopsis: Option<Rc<Synopsis>>,
}

/// Takes the id of a synopsis, counts one write that it does not follow, and returns false.
/// The queue of triggers is held in memory, so it must not grow with the rows of a statement.
pub fn count_write(arguments: &Arguments, state: &mut Option<Counter>) -> bool {
    let Some(id) = arguments.get(0) else {
        return true;
    };
    state.take_if(|counter| counter.id != id);
    let counter = state.get_or_insert_with(|| {
        let writes = pg_sys::ACL_INSERT | pg_sys::ACL_UPDATE | pg_sys::ACL_DELETE;
        let may_write = |synopsis: &Rc<Synopsis>| {
            transaction::may_write()
                && (synopsis.entry.members.iter())
                    .any(|&member| relation::exists(member) && role::has_privilege(member, writes))
        };
        Counter {
            id,
            synopsis: Synopsis::find(id).filter(may_write),
        }
    });
    let Some(synopsis) = &counter.synopsis else {
        return true;
    };
    if !synopsis.ignores_writes() {
        synopsis.entry.note(Changes::rows(1));
    }
    false
}
