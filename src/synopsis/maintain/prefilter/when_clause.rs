//! `approx.is_drawn` and `approx.count_write`, the WHEN clauses of the row triggers.
//!
//! They draw or count a row before its trigger is queued, so that most triggers never are. True means that the
//! trigger fires, which is always safe. They serve where the executor hook of the parent module does not run:
//! in COPY, for rows that are routed to a partition, on a subscriber, and until the library is loaded.

use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};

use crate::pg::backend::role;
use crate::pg::catalog::relation::{self, Column};
use crate::pg::data::value::Value;
use crate::pg::entry::frame::Arguments;
use crate::pg::storage::transaction;
use crate::pg::tree::Node;
use crate::synopsis::maintain::state::{Action, MaintenanceState, Mapping, Rules, Synopsis};
use crate::synopsis::staleness::Changes;
use crate::synopsis::triggers::{self, TriggerKind};
use stats::poisson::{self, PoissonSampler};

/// The state of one statement's calls.
pub struct Filter {
    table: Oid,
    selection: Selection,
}

enum Selection {
    Always(bool),
    /// The inputs of the rules are the arguments from this position on.
    Draw(Rc<Rules>, PoissonSampler, usize),
}

/// The arguments of `approx.is_drawn` before those about the row's columns.
const FIXED_ARGUMENTS: usize = 2;

/// Replaces the whole row in a call of `approx.is_drawn` by a fingerprint of the columns that are needed, and those columns.
///
/// A trigger that named columns would keep them from being altered, and a whole row would have its TOASTed values
/// fetched. So the trigger names the row, and this runs when a statement compiles the clause.
pub fn pass_columns(function: Oid, mut arguments: Vec<Node>) -> Option<Node> {
    let (row, table) = arguments
        .pop()?
        .whole_row()
        .filter(|_| arguments.len() == FIXED_ARGUMENTS)?;
    let state = transaction::may_write()
        .then(|| only_state(table))
        .flatten();
    if let Some(Action::Follow(mapping)) = state.as_ref().map(|state| state.action())
        && FIXED_ARGUMENTS + mapping.inputs.len() < pg_sys::FUNC_MAX_ARGS as usize
    {
        arguments.push(Node::of_value(
            fingerprint(&mapping.rules.inputs),
            Oid::INVALID,
        ));
        for (&number, column) in mapping.inputs.iter().zip(&mapping.rules.inputs) {
            arguments.push(row.narrowed(number, column));
        }
    }
    Some(Node::predicate_call(function, arguments))
}

/// It is of a type that no trigger of 0.1.0 has reason to pass.
fn fingerprint(columns: &[Column]) -> Value<'static> {
    let hash = columns.iter().fold(0, |hash, column| {
        poisson::split_mix(hash ^ column.number as u64)
    });
    Value::parse(pg_sys::CIDOID, &(hash >> 33).to_string())
}

/// The state of the one synopsis whose insert trigger `table` has.
fn only_state(table: Oid) -> Option<Rc<MaintenanceState>> {
    let installed = triggers::installed(table);
    let mut callers = installed
        .iter()
        .filter(|ours| ours.kind == TriggerKind::Insert);
    match (callers.next(), callers.next()) {
        (Some(only), None) => MaintenanceState::find(only.synopsis, table),
        _ => None,
    }
}

/// The position of the first input of `mapping` among `arguments`, if those are the rest of them.
/// A trigger that 0.1.0 made passes no fingerprint.
fn first_input(mapping: &Mapping, arguments: &Arguments) -> Option<usize> {
    let first = arguments.count().checked_sub(mapping.inputs.len())?;
    let is_announced = match first.checked_sub(FIXED_ARGUMENTS)? {
        0 => !mapping.rules.tracks_columns(),
        1 => {
            let passed = arguments.value(FIXED_ARGUMENTS);
            passed.type_oid() == pg_sys::CIDOID
                && passed.is_identical(fingerprint(&mapping.rules.inputs))
        }
        _ => false,
    };
    let has_type =
        |(column, at): (&Column, usize)| arguments.value(at).type_oid() == column.type_oid;
    (is_announced && mapping.rules.inputs.iter().zip(first..).all(has_type)).then_some(first)
}

/// Takes the row's `ctid` and `tableoid`, and what [`pass_columns`] adds.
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
        Selection::Draw(rules, sampler, first) => {
            let input = |input: usize| arguments.value(first + input);
            sampler.draw(address, rules.assess(input).0).is_some()
        }
    }
}

impl Selection {
    #[inline(never)]
    fn of(table: Oid, arguments: &Arguments) -> Self {
        let Some(state) = only_state(table) else {
            return Self::Always(true);
        };
        // The results reveal outlier thresholds and small groups, so only a role that may insert gets them.
        let tables = [state.synopsis.entry.relation, table];
        let may_write = || {
            tables
                .iter()
                .any(|&table| role::has_privilege(table, pg_sys::ACL_INSERT))
        };
        match state.action() {
            Action::Ignore => Self::Always(false),
            Action::Follow(mapping) if mapping.rules.is_repeatable && may_write() => {
                let (rules, sampler) = (mapping.rules.clone(), state.sampler(&mapping.rules));
                first_input(mapping, arguments).map_or(Self::Always(true), |first| {
                    Self::Draw(rules, sampler, first)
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
        synopsis.entry.note(Changes::unseen_rows(1));
    }
    false
}
