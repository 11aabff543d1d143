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

use pgrx::pg_sys::Oid;

use super::follower::{Follower, Mapping, Mode};
use super::truncate;
use crate::pg::evaluate::Features;
use crate::pg::heap::{self, Version};
use crate::pg::relation::{Lock, Open};
use crate::pg::row::Row;
use crate::pg::trigger::{Firing, Write};
use crate::pg::value::Value;
use crate::stats::admission::Chance;
use crate::stats::{coin, draw_mark};
use crate::synopsis::definition::{DRAW_COLUMN, PROBABILITY_COLUMN};
use crate::synopsis::maintain::triggers::Duty;
use crate::synopsis::staleness::{Flaw, Tally, pending};

/// The body of `approx.follow_write`.
pub fn follow(firing: &Firing) {
    let (Some((id, duty)), Some(write)) = (Duty::of_trigger(firing.name()), firing.write()) else {
        return;
    };
    let Some(follower) = Follower::find(id, firing.table()) else {
        return;
    };
    let outcome = match (duty, write, follower.mode()) {
        (_, _, Mode::Ignore) => Ok(()),
        (Duty::Truncate, Write::Truncate, mode) => truncate::follow(&follower, &mode),
        (_, _, Mode::Fail(flaw)) => Err(flaw),
        (Duty::Insert, Write::Insert(new), Mode::Follow(mapping)) => {
            Writer::new(&follower, mapping).arrive(&new)
        }
        (Duty::Change, write, Mode::Follow(mapping)) if mapping.key.is_some() => {
            Writer::new(&follower, mapping).change(write)
        }
        _ => return follower.note(Tally::rows(1)),
    };
    if let Err(flaw) = outcome {
        follower.note(Tally::flaw(flaw));
    }
}

/// How a row is stored.
#[derive(Clone, Copy)]
struct Standing {
    probability: f64,
    mark: i32,
}

struct Stored {
    part: Open,
    version: Version,
    standing: Option<Standing>,
}

struct Writer<'a> {
    follower: &'a Follower,
    mapping: &'a Mapping,
}

impl<'a> Writer<'a> {
    fn new(follower: &'a Follower, mapping: &'a Mapping) -> Self {
        Self { follower, mapping }
    }

    fn change(&self, write: Write) -> Result<(), Flaw> {
        match write {
            Write::Delete(old) => self.depart(&old),
            Write::Update { old, new } => self.update(&old, &new),
            Write::Insert(_) | Write::Truncate => Ok(()),
        }
    }

    /// A new version that no stored row stands for yet, unless an earlier event has seen it.
    fn arrive(&self, new: &Row) -> Result<(), Flaw> {
        let Some(standing) = self.draw(new, self.chance(new).0) else {
            return Ok(());
        };
        if self.mapping.key.is_none() || self.is_live(new)? {
            self.unstore(self.find(&self.key(new), true)?)?;
            self.store(new, standing)?;
        }
        Ok(())
    }

    /// A version that has given up its key, which another row may have taken since.
    fn depart(&self, old: &Row) -> Result<(), Flaw> {
        let key = self.key(old);
        let stored = self.find(&key, self.may_be_outlier(old, || self.chance(old).0))?;
        let mut outcome = Ok(());
        if let (Some(_), Some((_, index))) = (self.unstore(stored)?, &self.mapping.key) {
            index.visit(&open(self.follower.table)?, &key, |heir| {
                if let Some(standing) = self.draw(heir, self.chance(heir).0) {
                    outcome = self.store(heir, standing);
                }
            });
        }
        outcome
    }

    fn update(&self, old: &Row, new: &Row) -> Result<(), Flaw> {
        let key = self.key(new);
        if !self
            .key(old)
            .into_iter()
            .zip(&key)
            .all(|(old, &new)| old.is_identical(new))
        {
            self.depart(old)?;
            return self.arrive(new);
        }
        let ((old_chance, old_groups), (chance, groups)) = (self.chance(old), self.chance(new));
        let keeps = !Version::of(old).is_ours
            && old_groups == groups
            && coin::draw_still_serves(old_chance, chance);
        let drawn = if keeps { None } else { self.draw(new, chance) };
        let stored = self.find(
            &key,
            drawn.is_some() || self.may_be_outlier(old, || old_chance),
        )?;
        if (stored.is_some() || drawn.is_some()) && self.is_live(new)? {
            let kept = self.unstore(stored)?.filter(|_| keeps);
            if let Some(standing) = kept.or(drawn) {
                self.store(new, standing)?;
            }
        }
        Ok(())
    }

    fn is_live(&self, row: &Row) -> Result<bool, Flaw> {
        Ok(Version::of(row).is_live(&open(self.follower.table)?))
    }

    /// Whether an outlier may stand for `old`. One from an earlier transaction was
    /// stored by its own values, while an event for one of ours may be still to come.
    fn may_be_outlier(&self, old: &Row, chance: impl FnOnce() -> Chance) -> bool {
        !self.mapping.rules.has_lasting_outliers || Version::of(old).is_ours || chance().outlier
    }

    fn chance(&self, row: &Row) -> (Chance, Vec<u64>) {
        let (input, mut features) = (
            |at| Value::in_row(row, self.mapping.inputs[at]),
            Features::default(),
        );
        (
            self.mapping.rules.chance(input, &mut features),
            features.groups,
        )
    }

    fn draw(&self, row: &Row, chance: Chance) -> Option<Standing> {
        let coin = self.follower.coin(&self.mapping.rules);
        let mark = coin.toss(Version::of(row).address(), chance)?;
        Some(Standing {
            probability: chance.probability,
            mark,
        })
    }

    fn key<'r>(&self, row: &'r Row) -> Vec<Value<'r>> {
        let numbers = self.mapping.key.iter().flat_map(|(numbers, _)| numbers);
        numbers.map(|&number| Value::in_row(row, number)).collect()
    }

    fn store(&self, row: &Row, standing: Standing) -> Result<(), Flaw> {
        let mut values = vec![Value::of(standing.probability), Value::of(standing.mark)];
        values.extend(
            self.mapping
                .columns
                .iter()
                .map(|&number| Value::in_row(row, number)),
        );
        let entry = &self.follower.synopsis.entry;
        // The sample is always locked first, as DDL on their parent locks it.
        let mut part = open(entry.parts.sample)?;
        if draw_mark::is_outlier(standing.mark) {
            part = open(entry.parts.live_outliers)?;
        }
        pending::mark_written(entry.id);
        (heap::try_insert(&part, &values).then_some(())).ok_or(Flaw::MissedWrite)
    }

    /// The stored row of a key, from the sample or, if asked for, from the outliers.
    fn find(&self, key: &[Value], among_outliers: bool) -> Result<Option<Stored>, Flaw> {
        let indexes = self.mapping.rules.indexes.iter();
        for index in indexes.take(1 + usize::from(among_outliers)) {
            let (part, mut found) = (open(index.table())?, None);
            // Taking its lock may have brought news of the part, such as a rebuilt index.
            let index = match self.follower.synopsis.is_current() {
                true => index,
                false => &index.find_again(&part).ok_or(Flaw::Parts)?,
            };
            index.visit(&part, key, |row| {
                found = Some((Version::of(row), Standing::read(row)));
            });
            if let Some((version, standing)) = found {
                return Ok(Some(Stored {
                    part,
                    version,
                    standing,
                }));
            }
        }
        Ok(None)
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
        pending::mark_written(self.follower.synopsis.entry.id);
        version
            .delete(&part)
            .then_some(standing)
            .ok_or(Flaw::MissedWrite)
    }
}

fn open(table: Oid) -> Result<Open, Flaw> {
    Open::new(table, Lock::RowExclusive).ok_or(Flaw::Parts)
}

impl Standing {
    fn read(row: &Row) -> Option<Self> {
        Some(Self {
            probability: row.get(PROBABILITY_COLUMN as usize - 1)?,
            mark: row.get(DRAW_COLUMN as usize - 1)?,
        })
    }
}
