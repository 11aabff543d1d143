//! Following writes after they have committed, for a synopsis that their triggers did not know of.
//!
//! The writes are found by comparing two snapshots of the table, so each is applied exactly once: a version that
//! has vanished loses its stored row, and a version that has appeared is drawn. All stored rows of such a
//! synopsis are this transaction's own. Any others belong to the build before it.

use pgrx::pg_sys::Oid;

use super::classifier::WriteClassifier;
use super::state::{Action, MaintenanceState};
use crate::pg::backend::session;
use crate::pg::catalog::relation::{Lock, Open};
use crate::pg::data::row::Row;
use crate::pg::storage::churn::{Change, Churn};
use crate::pg::storage::snapshot::Snapshot;
use crate::synopsis::catalog::Entry;
use crate::synopsis::staleness::{Changes, Invalidation};

/// Applies writes to one member, until one of them fails.
pub struct Replay {
    classifier: WriteClassifier,
    pub outcome: Result<(), Invalidation>,
}

impl Replay {
    pub fn new(entry: &Entry, member: Oid) -> Result<Self, Invalidation> {
        let state = MaintenanceState::find(entry.id, member).ok_or(Invalidation::Partitions)?;
        match state.action() {
            Action::Follow(mapping) => Ok(Self {
                classifier: WriteClassifier::new(&state, mapping),
                outcome: Ok(()),
            }),
            Action::Fail(cause) => Err(cause),
            Action::Count | Action::Ignore => Err(Invalidation::MissedWrite),
        }
    }

    pub fn insert(&mut self, row: &Row) {
        self.apply(|classifier| match classifier.draw(row) {
            Some(inclusion) => classifier.state.synopsis.stored_rows().put(
                inclusion,
                &classifier.columns(row, None),
                None,
            ),
            None => Ok(()),
        });
    }

    fn delete(&mut self, row: &Row) {
        self.apply(|classifier| {
            match classifier.find_where(row, true, |stored| stored.is_own_write)? {
                Some(stored) => classifier.state.synopsis.stored_rows().delete(stored),
                None => Ok(()),
            }
        });
    }

    fn apply(&mut self, write: impl FnOnce(&WriteClassifier) -> Result<(), Invalidation>) {
        self.outcome = self
            .outcome
            .and_then(|()| session::in_scratch_memory(|| write(&self.classifier)));
    }
}

/// Applies the writes that `later` sees and `earlier` does not. Returns their number, and what could not be followed.
pub fn writes_between(entry: &Entry, earlier: &Snapshot, later: &Snapshot) -> (u64, Changes) {
    let (mut rows, mut missed) = (0, Changes::default());
    for table in entry
        .members
        .iter()
        .filter_map(|&member| Open::new(member, Lock::AccessShare))
    {
        let outcome = Churn::find(&table, earlier, later)
            .ok_or(Invalidation::MissedWrite)
            .and_then(|churn| {
                rows += churn.rows();
                match churn.rows() {
                    0 => Ok(Changes::default()),
                    _ => follow(Replay::new(entry, table.class().oid)?, &churn),
                }
            });
        missed = missed.plus(outcome.unwrap_or_else(Changes::invalidation));
    }
    (rows, missed)
}

/// Without a key, updates and deletes are only counted, as the triggers would do.
fn follow(mut replay: Replay, churn: &Churn) -> Result<Changes, Invalidation> {
    let has_key = replay.classifier.mapping.key.is_some();
    if has_key {
        churn.visit(Change::Vanished, |row| replay.delete(row));
        churn.visit(Change::Updated, |row| replay.insert(row));
    } else {
        churn.visit(Change::Updated, |row| {
            session::in_scratch_memory(|| replay.classifier.see(row))
        });
    }
    churn.visit(Change::Inserted, |row| replay.insert(row));
    replay
        .outcome
        .map(|()| Changes::rows(if has_key { 0 } else { churn.altered_rows() }))
}
