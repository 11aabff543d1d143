//! What the current transaction has done to each synopsis, until it ends.

use std::cell::RefCell;

use pgrx::pg_sys::{Oid, SubTransactionId};
use rustc_hash::{FxHashMap, FxHashSet};

use super::Changes;
use super::log::Log;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation;
use crate::pg::storage::transaction::{self, Moment};
use stats::poisson;

/// One commit in this many merges the log's rows.
const MERGE_EVERY: u64 = 64;

thread_local! {
    static STATE: RefCell<State> = RefCell::default();
}

#[derive(Default)]
struct State {
    /// The notes of each open subtransaction that has any, outermost first.
    levels: Vec<(SubTransactionId, FxHashMap<i32, Note>)>,
    /// The synopses whose stored rows the transaction has changed.
    written: FxHashSet<i32>,
    /// The synopses for which the transaction's snapshot shows stored rows that another transaction has
    /// deleted.
    sees_deleted_rows: FxHashSet<i32>,
}

#[derive(Clone, Copy)]
struct Note {
    stored: Oid,
    changes: Changes,
    /// Whether these changes replace the transaction's earlier ones, instead of adding to them.
    replaces: bool,
}

impl Note {
    fn then(self, later: Self) -> Self {
        match later.replaces {
            true => later,
            false => Self {
                changes: self.changes.plus(later.changes),
                ..self
            },
        }
    }
}

/// Adds to the changes of the synopsis `id`, whose rows are in `stored`.
pub fn add(id: i32, stored: Oid, changes: Changes) {
    note(
        id,
        Note {
            stored,
            changes,
            replaces: false,
        },
    );
}

/// Replaces the changes that this transaction has recorded.
pub fn replace(id: i32, stored: Oid, changes: Changes) {
    note(
        id,
        Note {
            stored,
            changes,
            replaces: true,
        },
    );
}

/// The changes that this transaction has recorded.
pub fn read(id: i32) -> Changes {
    STATE.with_borrow(|state| {
        let notes = state
            .levels
            .iter()
            .filter_map(|(_, notes)| notes.get(&id).copied());
        notes
            .reduce(Note::then)
            .map(|note| note.changes)
            .unwrap_or_default()
    })
}

/// Records that this transaction has changed the stored rows of a synopsis.
pub fn mark_written(id: i32) {
    with_state(|state| state.written.insert(id));
}

pub fn has_written(id: i32) -> bool {
    STATE.with_borrow(|state| state.written.contains(&id))
}

/// Records that this transaction's snapshot shows stored rows that are gone for everyone else.
pub fn mark_sees_deleted_rows(id: i32) {
    with_state(|state| state.sees_deleted_rows.insert(id));
}

pub fn sees_deleted_rows(id: i32) -> bool {
    STATE.with_borrow(|state| state.sees_deleted_rows.contains(&id))
}

fn note(id: i32, note: Note) {
    let level = transaction::subtransaction();
    with_state(|state| state.merge(level, [(id, note)]));
}

fn with_state<T>(work: impl FnOnce(&mut State) -> T) -> T {
    transaction::listen(at);
    STATE.with_borrow_mut(work)
}

impl State {
    fn merge(&mut self, level: SubTransactionId, notes: impl IntoIterator<Item = (i32, Note)>) {
        if self.levels.last().is_none_or(|(last, _)| *last != level) {
            self.levels.push((level, FxHashMap::default()));
        }
        let Some((_, known)) = self.levels.last_mut() else {
            return;
        };
        for (id, note) in notes {
            known
                .entry(id)
                .and_modify(|known| *known = known.then(note))
                .or_insert(note);
        }
    }

    fn leave(&mut self, level: SubTransactionId) -> Option<FxHashMap<i32, Note>> {
        self.levels
            .pop_if(|(last, _)| *last == level)
            .map(|(_, notes)| notes)
    }
}

/// A session that exits within a transaction aborts it after `STATE` is gone.
fn at(moment: Moment) {
    let _ = STATE.try_with(|state| match moment {
        Moment::Closing { preparing } => {
            let levels = std::mem::take(&mut state.borrow_mut().levels);
            for (id, note) in levels.into_iter().flat_map(|(_, notes)| notes) {
                write(id, note, preparing);
            }
        }
        Moment::Finishing => {}
        Moment::Over { .. } => drop(state.take()),
        Moment::SubtransactionCommit { child, parent } => {
            let mut state = state.borrow_mut();
            if let Some(notes) = state.leave(child) {
                state.merge(parent, notes);
            }
        }
        Moment::SubtransactionAbort { child } => drop(state.borrow_mut().leave(child)),
    });
}

fn write(id: i32, note: Note, preparing: bool) {
    let Some(extension) = Extension::find() else {
        return;
    };
    let (log, merge) = (
        Log::of(&extension, id),
        poisson::scramble(transaction::id().into()),
    );
    // A prepared transaction would hold the merge's lock for as long as it waits.
    if !preparing && merge.is_multiple_of(MERGE_EVERY) && relation::exists(note.stored) {
        log.append_and_merge(note.changes, note.stored);
    } else {
        log.append(note.changes);
    }
}
