//! Adding the values of new rows to the summaries.
//!
//! A session knows the values that were listed when it loaded them, and those that it has added since.
//! Any other is noted, and logged when the transaction commits. Two sessions may log the same value, and a
//! subtransaction that is rolled back leaves its values behind. Both are harmless, as the list need only be complete.

use std::cell::RefCell;

use pgrx::pg_sys::{self, Oid};
use rustc_hash::FxHashMap;

use super::{NewValues, Subject, Summaries};
use crate::pg::catalog::cache::Validity;
use crate::pg::catalog::relation::{Column, Lock};
use crate::pg::data::image::Codec;
use crate::pg::data::value::Value;
use crate::pg::storage::lock;
use crate::pg::storage::transaction::{self, Moment};
use crate::synopsis::catalog::Entry;
use crate::synopsis::definition::Definition;
use crate::synopsis::store::blobs::{Blobs, Kind};
use stats::image::Image;
use stats::summary::Domain;

/// The log is merged into one record once it has this many.
const MAX_RECORDS: usize = 16;

thread_local! {
    static PENDING: RefCell<FxHashMap<Blobs, Pending>> = RefCell::default();
}

struct Pending {
    stored: Oid,
    values: FxHashMap<Subject, Domain>,
    /// Of each tracker that takes these values as listed.
    trackers: Vec<Validity>,
}

struct Tracked {
    subject: Subject,
    domain: RefCell<Domain>,
}

/// The summaries that a session checks new rows against.
pub struct Tracker {
    blobs: Blobs,
    stored: Oid,
    validity: Validity,
    /// The table's columns that are tracked.
    pub columns: Vec<Column>,
    /// For each of those, its layout and the bit that marks a row with a whole value.
    of_columns: Vec<(Tracked, Codec, i32)>,
    /// Each with the position of its `group_by` entry.
    of_entries: Vec<(Tracked, usize)>,
}

impl Tracker {
    /// `None` if rows with some values must all be stored, and it is not known which values those are.
    pub fn load(
        blobs: Blobs,
        entry: &Entry,
        definition: &Definition,
        table: &[Column],
        validity: &Validity,
    ) -> Option<Self> {
        let summaries = Summaries::open(blobs, None);
        expire_on_rollback(blobs, validity);
        let tracked = |subject, type_oid| {
            let domain = summaries.get(subject, type_oid)?.domain;
            Some(Tracked {
                subject,
                domain: domain.into(),
            })
        };
        let is_needed = |tracked: &Tracked| {
            let domain = tracked.domain.borrow();
            domain.is_complete() || domain.has_whole_values()
        };
        let (mut columns, mut of_columns) = (Vec::new(), Vec::new());
        for (at, (&number, &stored)) in definition
            .columns
            .iter()
            .zip(&definition.stored)
            .enumerate()
        {
            let (column, bit) = (
                Column::find(table, number)?,
                entry.metadata.layout.whole_bit(at),
            );
            match tracked(Subject::Column(stored), column.type_oid) {
                Some(tracked) if is_needed(&tracked) => {
                    of_columns.push((tracked, Codec::of(column.type_oid)?, bit));
                    columns.push(column.clone());
                }
                None if bit != 0 => return None,
                _ => {}
            }
        }
        let of_entry = |at| {
            Some((
                tracked(Subject::Entry(at), pg_sys::INT8OID).filter(is_needed)?,
                at,
            ))
        };
        Some(Self {
            blobs,
            stored: entry.parts.stored,
            validity: validity.clone(),
            columns,
            of_columns,
            of_entries: (0..definition.groups.len()).filter_map(of_entry).collect(),
        })
    }

    pub fn tracks_entry(&self, position: usize) -> bool {
        self.of_entries.iter().any(|(_, at)| *at == position)
    }

    /// Says that [`Self::see_groups`] gets the hashes of only the entries at these positions.
    pub fn keep_entries(&mut self, kept: &[usize]) {
        for (_, at) in &mut self.of_entries {
            *at = kept.binary_search(at).expect("a tracked entry is kept");
        }
    }

    /// Notes a row's value in each of [`Self::columns`]. Returns the bits of those that are stored whole.
    #[inline]
    pub fn see_values<'a>(&self, value: impl Fn(usize) -> Value<'a>) -> i32 {
        let mut whole = 0;
        for (at, (tracked, codec, bit)) in self.of_columns.iter().enumerate() {
            if self.see(tracked, codec.image(value(at))) {
                whole |= bit;
            }
        }
        whole
    }

    #[inline]
    pub fn see_groups(&self, hashes: &[u64]) {
        for (tracked, at) in &self.of_entries {
            self.see(tracked, Image::Word(hashes[*at] as i64));
        }
    }

    #[inline(always)]
    fn see(&self, tracked: &Tracked, image: Image) -> bool {
        let found = tracked.domain.borrow().find(image);
        found.unwrap_or_else(|| {
            self.note(tracked, image);
            false
        })
    }

    #[cold]
    fn note(&self, tracked: &Tracked, image: Image) {
        let mut domain = tracked.domain.borrow_mut();
        transaction::listen(at);
        PENDING.with_borrow_mut(|pending| {
            let pending = pending.entry(self.blobs).or_insert_with(|| Pending {
                stored: self.stored,
                values: FxHashMap::default(),
                trackers: Vec::new(),
            });
            if !pending.trackers.contains(&self.validity) {
                pending.trackers.push(self.validity.clone());
            }
            let added = pending
                .values
                .entry(tracked.subject)
                .or_insert_with(|| domain.like());
            added.add(image);
            domain.add(image);
            if !domain.is_complete() {
                added.stop_listing();
            }
        });
    }
}

/// Adds the values of `subject` that this transaction has yet to log.
pub(super) fn add_pending(blobs: Blobs, subject: Subject, domain: &mut Domain) {
    PENDING.with_borrow(|pending| {
        if let Some(added) = pending
            .get(&blobs)
            .and_then(|pending| pending.values.get(&subject))
        {
            domain.merge(added);
        }
    });
}

/// Notes that a tracker has been loaded with values that this transaction has yet to log.
fn expire_on_rollback(blobs: Blobs, validity: &Validity) {
    PENDING.with_borrow_mut(|pending| {
        pending
            .get_mut(&blobs)
            .map(|pending| pending.trackers.push(validity.clone()))
    });
}

fn at(moment: Moment) {
    let _ = PENDING.try_with(|pending| match moment {
        Moment::Closing { preparing } => {
            let take = |(&blobs, pending): (&Blobs, &mut Pending)| {
                (blobs, pending.stored, std::mem::take(&mut pending.values))
            };
            let taken: Vec<_> = pending.borrow_mut().iter_mut().map(take).collect();
            for (blobs, stored, values) in taken {
                log(&blobs, values, (!preparing).then_some(stored));
            }
        }
        Moment::Over { committed } => {
            let trackers = pending
                .take()
                .into_values()
                .flat_map(|pending| pending.trackers);
            trackers
                .filter(|_| !committed)
                .for_each(|tracker| tracker.expire());
        }
        _ => {}
    });
}

/// With `stored`, it also merges a long log, unless a refresh or another merge holds the lock on that table.
fn log(blobs: &Blobs, mut values: FxHashMap<Subject, Domain>, stored: Option<Oid>) {
    if !blobs.has_any(Kind::Summary) {
        return;
    }
    let records = || {
        blobs
            .all::<NewValues>(Kind::NewValues, None)
            .unwrap_or_default()
    };
    if let Some(stored) = stored
        && records().len() >= MAX_RECORDS
        && lock::try_take(stored, Lock::ShareUpdateExclusive)
    {
        for (number, record) in records() {
            for (subject, added) in record {
                values
                    .entry(subject)
                    .or_insert_with(|| added.like())
                    .merge(&added);
            }
            blobs.remove(Kind::NewValues, number);
        }
    }
    blobs.append(Kind::NewValues, &NewValues::from_iter(values));
}
