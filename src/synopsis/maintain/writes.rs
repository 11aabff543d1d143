//! Carrying one row's write over to the stored rows.
//!
//! Triggers can fire out of order, when a user's trigger writes the same row
//! again. So the stored row of a key follows from the table's state, not from
//! the sequence of events:
//!
//! - A row that this transaction updated once, without changing its key, its group or
//!   whether it is an outlier, and without raising its inclusion probability much, keeps
//!   its place in or out of the sample and its stored probability.
//! - Any other version that this transaction wrote is drawn by its own address,
//!   which gives the same result however often it is done.
//! - An event whose version is no longer live leaves the key to the later event.
//!
//! None of these choices depends on whether the row was stored, so estimates stay
//! unbiased. The writer holds the key in the table's unique index until it commits,
//! so no other writer can want the same stored row.

use super::classifier::WriteClassifier;
use super::state::{Action, MaintenanceState};
use super::truncate;
use crate::pg::data::row::Row;
use crate::pg::entry::trigger::{Firing, Write};
use crate::pg::storage::heap::Version;
use crate::synopsis::staleness::{Changes, Invalidation};
use crate::synopsis::store::rows::{Inclusion, StoredRow, StoredRows, open};
use crate::synopsis::triggers::TriggerKind;

/// The body of `approx.follow_write`.
pub fn follow(firing: &Firing) {
    let (Some((id, kind)), Some(write)) = (TriggerKind::of_trigger(firing.name()), firing.write())
    else {
        return;
    };
    let Some(state) = MaintenanceState::find(id, firing.table()) else {
        return;
    };
    let writer = |mapping| Writer {
        classifier: WriteClassifier::new(&state, mapping),
        firing,
    };
    let outcome = match (kind, write, state.action()) {
        (_, _, Action::Ignore) => Ok(()),
        (TriggerKind::Truncate, Write::Truncate, action) => truncate::follow(&state, &action),
        (_, _, Action::Fail(cause)) => Err(cause),
        (TriggerKind::Insert, Write::Insert(new), Action::Follow(mapping)) => {
            writer(mapping).insert(&new)
        }
        (TriggerKind::Change, write, Action::Follow(mapping)) if mapping.key.is_some() => {
            writer(mapping).change(write)
        }
        (_, Write::Delete(_), _) => return state.note(Changes::rows(1)),
        _ => return state.note(Changes::unseen_rows(1)),
    };
    if let Err(cause) = outcome {
        state.note(Changes::invalidation(cause));
    }
}

struct Writer<'a> {
    classifier: WriteClassifier,
    firing: &'a Firing<'a>,
}

impl Writer<'_> {
    fn change(&self, write: Write) -> Result<(), Invalidation> {
        match write {
            Write::Delete(old) => self.delete(&old),
            Write::Update { old, new } => self.update(&old, &new),
            Write::Insert(_) | Write::Truncate => Ok(()),
        }
    }

    /// Draws a new row version, and stores it if it is drawn. An earlier event may have stored a row with its
    /// key, which is then replaced.
    fn insert(&self, new: &Row) -> Result<(), Invalidation> {
        match self.classifier.draw(new) {
            Some(inclusion)
                if self.classifier.mapping.key.is_none() || self.firing.left_a_live_row() =>
            {
                self.store(new, inclusion, self.classifier.find(new, true)?, None)
            }
            _ => Ok(()),
        }
    }

    /// Removes the stored row of a deleted version. If another row has taken its key since, that row is drawn
    /// instead.
    fn delete(&self, old: &Row) -> Result<(), Invalidation> {
        let Some(stored) = self.find_stored(old)? else {
            return Ok(());
        };
        self.unstore(stored)?;
        let mut outcome = Ok(());
        self.visit_holder(old, |holder| {
            if let Some(inclusion) = self.classifier.draw(holder) {
                outcome = (self.classifier.find(holder, true))
                    .and_then(|stored| self.store(holder, inclusion, stored, None));
            }
        })?;
        outcome
    }

    fn update(&self, old: &Row, new: &Row) -> Result<(), Invalidation> {
        let is_own_write = Version::of(old).is_own_write;
        // If this transaction wrote `old`, its trigger may not have fired yet, and the stored row may hold
        // older values.
        let stored_as = (!is_own_write).then_some(old);
        let Some(update) = self.classifier.classify_update(old, is_own_write, new) else {
            return self.change_key(old, new, stored_as);
        };
        let stored = self.classifier.find(new, update.among_outliers)?;
        if stored.is_none() && update.drawn.is_none() || !self.firing.left_a_live_row() {
            return Ok(());
        }
        let kept = stored
            .as_ref()
            .and_then(|stored| stored.inclusion)
            .filter(|_| update.keeps);
        match (kept.or(update.drawn), stored) {
            (Some(inclusion), stored) => self.store(new, inclusion, stored, stored_as),
            (None, stored) => stored.map_or(Ok(()), |stored| self.unstore(stored)),
        }
    }

    /// A change of key is a delete and an insert. If no other row uses either key, the stored row is updated in
    /// place instead.
    fn change_key(
        &self,
        old: &Row,
        new: &Row,
        stored_as: Option<&Row>,
    ) -> Result<(), Invalidation> {
        if let Some(inclusion) = self
            .classifier
            .draw(new)
            .filter(|_| self.firing.left_a_live_row())
            && let Some(stored) = self.find_stored(old)?
        {
            let mut is_contested = self.classifier.find(new, true)?.is_some();
            self.visit_holder(old, |_| is_contested = true)?;
            if !is_contested {
                return self.store(new, inclusion, Some(stored), stored_as);
            }
        }
        self.delete(old)?;
        self.insert(new)
    }

    fn find_stored(&self, old: &Row) -> Result<Option<StoredRow>, Invalidation> {
        self.classifier.find(
            old,
            self.classifier
                .may_be_outlier(old, Version::of(old).is_own_write),
        )
    }

    /// Visits the row of the table that now has the key of `row`.
    fn visit_holder(&self, row: &Row, visit: impl FnMut(&Row)) -> Result<(), Invalidation> {
        if let Some((_, index)) = &self.classifier.mapping.key {
            index.visit(&open(index.table())?, &self.classifier.key(row), visit);
        }
        Ok(())
    }

    /// Stores `row` in place of `replaced`. `stored_as` is the version of the table's row that `replaced` holds, if that is known.
    fn store(
        &self,
        row: &Row,
        inclusion: Inclusion,
        replaced: Option<StoredRow>,
        stored_as: Option<&Row>,
    ) -> Result<(), Invalidation> {
        let columns = self.classifier.columns(row, stored_as);
        self.stored_rows().put(inclusion, &columns, replaced)
    }

    fn unstore(&self, stored: StoredRow) -> Result<(), Invalidation> {
        self.stored_rows().delete(stored)
    }

    fn stored_rows(&self) -> StoredRows<'_> {
        self.classifier.state.synopsis.stored_rows()
    }
}
