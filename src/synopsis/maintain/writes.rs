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
use crate::pg::heap::{self, Version};
use crate::pg::row::Row;
use crate::pg::trigger::{Firing, Write};
use crate::pg::value::Value;
use crate::stats::draw_mark;
use crate::synopsis::staleness::{Flaw, Tally, pending};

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
        let Some(standing) = self.judge.draw(new) else {
            return Ok(());
        };
        if self.judge.mapping.key.is_none() || self.firing.left_a_live_row() {
            self.unstore(self.judge.find(new, true)?)?;
            self.store(new, standing)?;
        }
        Ok(())
    }

    /// A version that has given up its key, which another row may have taken since.
    fn depart(&self, old: &Row) -> Result<(), Flaw> {
        let among_outliers = self.judge.may_be_outlier(old, Version::of(old).is_ours);
        let stored = self.judge.find(old, among_outliers)?;
        let mut outcome = Ok(());
        if let (Some(_), Some((_, index))) = (self.unstore(stored)?, &self.judge.mapping.key) {
            index.visit(&open(index.table())?, &self.judge.key(old), |heir| {
                if let Some(standing) = self.judge.draw(heir) {
                    outcome = self.store(heir, standing);
                }
            });
        }
        outcome
    }

    fn update(&self, old: &Row, new: &Row) -> Result<(), Flaw> {
        let Some(revision) = self.judge.revise(old, Version::of(old).is_ours, new) else {
            self.depart(old)?;
            return self.arrive(new);
        };
        let stored = self.judge.find(new, revision.among_outliers)?;
        if (stored.is_some() || revision.drawn.is_some()) && self.firing.left_a_live_row() {
            let kept = self.unstore(stored)?.filter(|_| revision.keeps);
            if let Some(standing) = kept.or(revision.drawn) {
                self.store(new, standing)?;
            }
        }
        Ok(())
    }

    fn store(&self, row: &Row, standing: Standing) -> Result<(), Flaw> {
        let mut values = vec![Value::of(standing.probability), Value::of(standing.mark)];
        values.extend(
            self.judge
                .mapping
                .columns
                .iter()
                .map(|&number| Value::in_row(row, number)),
        );
        let entry = &self.judge.follower.synopsis.entry;
        // The sample is always locked first, as DDL on their parent locks it.
        let mut part = open(entry.parts.sample)?;
        if draw_mark::is_outlier(standing.mark) {
            part = open(entry.parts.live_outliers)?;
        }
        pending::mark_written(entry.id);
        (heap::try_insert(&part, &values).then_some(())).ok_or(Flaw::MissedWrite)
    }

    /// Deletes a stored row, if there is one, and says how it was stored.
    fn unstore(&self, stored: Option<Stored>) -> Result<Option<Standing>, Flaw> {
        let Some(Stored {
            part,
            version,
            standing,
        }) = stored
        else {
            return Ok(None);
        };
        pending::mark_written(self.judge.follower.synopsis.entry.id);
        version
            .delete(&part)
            .then_some(standing)
            .ok_or(Flaw::MissedWrite)
    }
}
