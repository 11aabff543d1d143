//! Carrying one row's write over to the stored rows.
//!
//! Triggers can fire out of order, when a user's trigger writes the same row
//! again. So the stored row of a key follows from the table's state, not from
//! the sequence of events:
//!
//! - A row that this transaction updated once, without changing its key, its
//!   standing or a group that bears on its chance, keeps its place in or out of the
//!   sample and its probability.
//! - Any other version that this transaction wrote is drawn by its own address,
//!   which gives the same result however often it is done.
//! - An event whose version is no longer live leaves the key to the later event.
//!
//! None of these choices depends on whether the row was stored, so estimates stay
//! unbiased. The writer holds the key in the table's unique index until it commits,
//! so no other writer can want the same stored row.

use super::follower::{Follower, Mode};
use super::judge::{Judge, Standing, Stored, open};
use super::triggers::Duty;
use super::truncate;
use crate::pg::guarded_write::try_write;
use crate::pg::heap::Version;
use crate::pg::relation::Open;
use crate::pg::row::Row;
use crate::pg::trigger::{Firing, Write};
use crate::pg::value::Value;
use crate::synopsis::catalog::Entry;
use crate::synopsis::staleness::{Flaw, Tally, pending};
use crate::synopsis::store::outlier_view::OutlierView;
use stats::draw_mark;

/// The probability and the draw come before the table's columns in a stored row.
const OWN_COLUMNS: usize = 2;

/// The body of `approx.follow_write`.
pub fn follow(firing: &Firing) {
    let (Some((id, duty)), Some(write)) = (Duty::of_trigger(firing.name()), firing.write()) else {
        return;
    };
    let Some(follower) = Follower::find(id, firing.table()) else {
        return;
    };
    let writer = |mapping| Writer {
        judge: Judge::new(&follower, mapping),
        firing,
    };
    let outcome = match (duty, write, follower.mode()) {
        (_, _, Mode::Ignore) => Ok(()),
        (Duty::Truncate, Write::Truncate, mode) => truncate::follow(&follower, &mode),
        (_, _, Mode::Fail(flaw)) => Err(flaw),
        (Duty::Insert, Write::Insert(new), Mode::Follow(mapping)) => writer(mapping).arrive(&new),
        (Duty::Change, write, Mode::Follow(mapping)) if mapping.key.is_some() => {
            writer(mapping).change(write)
        }
        _ => return follower.note(Tally::rows(1)),
    };
    if let Err(flaw) = outcome {
        follower.note(Tally::flaw(flaw));
    }
}

struct Writer<'a> {
    judge: Judge,
    firing: &'a Firing<'a>,
}

impl Writer<'_> {
    fn change(&self, write: Write) -> Result<(), Flaw> {
        match write {
            Write::Delete(old) => self.depart(&old),
            Write::Update { old, new } => self.update(&old, &new),
            Write::Insert(_) | Write::Truncate => Ok(()),
        }
    }

    /// A new version that no stored row stands for yet, unless an earlier event has seen it.
    fn arrive(&self, new: &Row) -> Result<(), Flaw> {
        match self.judge.draw(new) {
            Some(standing) if self.judge.mapping.key.is_none() || self.firing.left_a_live_row() => {
                self.store(new, standing, self.judge.find(new, true)?, None)
            }
            _ => Ok(()),
        }
    }

    /// A version that has given up its key, which another row may have taken since.
    fn depart(&self, old: &Row) -> Result<(), Flaw> {
        let Some(stored) = self.find_departed(old)? else {
            return Ok(());
        };
        self.unstore(stored)?;
        let mut outcome = Ok(());
        self.visit_holder(old, |heir| {
            if let Some(standing) = self.judge.draw(heir) {
                outcome = (self.judge.find(heir, true))
                    .and_then(|stored| self.store(heir, standing, stored, None));
            }
        })?;
        outcome
    }

    fn update(&self, old: &Row, new: &Row) -> Result<(), Flaw> {
        let is_ours = Version::of(old).is_ours;
        // A stored row holds the values of `old` for sure only if no event for that version can be waiting.
        let stored_as = (!is_ours).then_some(old);
        let Some(revision) = self.judge.revise(old, is_ours, new) else {
            return self.change_key(old, new, stored_as);
        };
        let stored = self.judge.find(new, revision.among_outliers)?;
        if stored.is_none() && revision.drawn.is_none() || !self.firing.left_a_live_row() {
            return Ok(());
        }
        let kept = stored
            .as_ref()
            .and_then(|stored| stored.standing)
            .filter(|_| revision.keeps);
        match (kept.or(revision.drawn), stored) {
            (Some(standing), stored) => self.store(new, standing, stored, stored_as),
            (None, stored) => stored.map_or(Ok(()), |stored| self.unstore(stored)),
        }
    }

    /// A departure and an arrival. Where no other row has a claim to either key, one stored row serves for both.
    fn change_key(&self, old: &Row, new: &Row, stored_as: Option<&Row>) -> Result<(), Flaw> {
        if let Some(standing) = self
            .judge
            .draw(new)
            .filter(|_| self.firing.left_a_live_row())
            && let Some(stored) = self.find_departed(old)?
        {
            let mut is_contested = self.judge.find(new, true)?.is_some();
            self.visit_holder(old, |_| is_contested = true)?;
            if !is_contested {
                return self.store(new, standing, Some(stored), stored_as);
            }
        }
        self.depart(old)?;
        self.arrive(new)
    }

    fn find_departed(&self, old: &Row) -> Result<Option<Stored>, Flaw> {
        self.judge.find(
            old,
            self.judge.may_be_outlier(old, Version::of(old).is_ours),
        )
    }

    /// Visits the row of the table that now has the key of `row`.
    fn visit_holder(&self, row: &Row, visit: impl FnMut(&Row)) -> Result<(), Flaw> {
        if let Some((_, index)) = &self.judge.mapping.key {
            index.visit(&open(index.table())?, &self.judge.key(row), visit);
        }
        Ok(())
    }

    /// Stores `row` in place of `replaced`. `stored_as` is the version of the table's row that `replaced` holds, if that is known.
    fn store(
        &self,
        row: &Row,
        standing: Standing,
        replaced: Option<Stored>,
        stored_as: Option<&Row>,
    ) -> Result<(), Flaw> {
        let (entry, mapping) = (self.entry(), &self.judge.mapping);
        let mut values = vec![Value::of(standing.probability), Value::of(standing.mark)];
        values.extend(
            mapping
                .columns
                .iter()
                .map(|&number| Value::in_row(row, number)),
        );
        // The sample is always locked first, as DDL on their parent locks it.
        let mut part = open(entry.parts.sample)?;
        if draw_mark::is_outlier(standing.mark) {
            part = open(entry.parts.live_outliers)?;
        }
        pending::mark_written(entry.id);
        let replaced = match replaced {
            Some(stored) if stored.part.class().oid == part.class().oid => stored,
            elsewhere => {
                elsewhere.map(|stored| self.unstore(stored)).transpose()?;
                try_write(&part, &values, None)
                    .then_some(())
                    .ok_or(Flaw::MissedWrite)?;
                self.outlier_view(&part)
                    .inspect(|view| view.add(&values[OWN_COLUMNS..]));
                return Ok(());
            }
        };
        let is_updated = replaced.version.read(&part, |stored| {
            let mut values = values.clone();
            for (at, (&in_table, &in_stored)) in mapping
                .columns
                .iter()
                .zip(&mapping.rules.stored)
                .enumerate()
            {
                let (value, held) = (
                    &mut values[OWN_COLUMNS + at],
                    Value::in_row(stored, in_stored),
                );
                if is_same_toasted_value(
                    held,
                    *value,
                    stored_as.map(|old| Value::in_row(old, in_table)),
                ) {
                    *value = held;
                }
            }
            let is_updated = try_write(&part, &values, Some(replaced.version));
            if let Some(view) = self.outlier_view(&part).filter(|_| is_updated) {
                view.replace(
                    stored,
                    &entry.design.layout.key,
                    Some(&values[OWN_COLUMNS..]),
                );
            }
            is_updated
        });
        if !is_updated {
            self.unstore(replaced)?;
        }
        is_updated.then_some(()).ok_or(Flaw::MissedWrite)
    }

    fn unstore(&self, Stored { part, version, .. }: Stored) -> Result<(), Flaw> {
        let entry = self.entry();
        pending::mark_written(entry.id);
        if let Some(view) = self.outlier_view(&part) {
            version.read(&part, |stored| {
                view.replace(stored, &entry.design.layout.key, None)
            });
        }
        version.delete(&part).then_some(()).ok_or(Flaw::MissedWrite)
    }

    /// The view that copies `part`, if there is one.
    fn outlier_view(&self, part: &Open) -> Option<OutlierView> {
        let parts = &self.entry().parts;
        (part.class().oid == parts.live_outliers).then(|| OutlierView::open(parts, part))?
    }

    fn entry(&self) -> &Entry {
        &self.judge.follower.synopsis.entry
    }
}

/// Whether the stored value `held` is TOASTed and equals `new`, so that it need not be written again.
/// `old` is the table's value that `held` was copied from, whose pointer spares reading the two.
fn is_same_toasted_value(held: Value, new: Value, old: Option<Value>) -> bool {
    let is_unchanged =
        |old: Value| new.toast_pointer().is_some() && old.toast_pointer() == new.toast_pointer();
    held.toast_pointer().is_some() && (old.is_some_and(is_unchanged) || held.is_identical(new))
}
