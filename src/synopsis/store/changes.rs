//! The log of the stored rows that were written after the column segments.
//!
//! It holds only their addresses. A reader leaves those addresses out of the segments, and fetches whatever its
//! snapshot sees there. So an address too many does no harm: a transaction keeps those of subtransactions that it
//! rolled back, and logs them all as it commits.

use std::cell::RefCell;

use pgrx::pg_sys::Oid;
use rustc_hash::FxHashMap;

use super::blobs::{Blobs, Damaged, Kind};
use crate::pg::catalog::relation::Lock;
use crate::pg::storage::lock;
use crate::pg::storage::snapshot::Snapshot;
use crate::pg::storage::transaction::{self, Moment};
use stats::ladder::Ladder;
use stats::poisson;

/// One commit in this many merges the short records of the log.
const MERGE_EVERY: u64 = 64;
/// A record with more places than this is not merged again.
const MANY: usize = 2000;
const ADDRESS_BITS: u32 = 48;

/// The rows of one tier of the ladder in one of the two tables of stored rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub struct Slice {
    pub tier: u8,
    /// The table's position in `Parts::partitions`.
    pub partition: u8,
}

/// A slice and the address of a row in it. Places sort by slice, and then as the table does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place(u64);

impl Place {
    /// Says that any row may have changed.
    const ANY: Self = Self(u64::MAX);

    pub fn new(Slice { tier, partition }: Slice, address: u64) -> Self {
        Self((u64::from(tier) << 8 | u64::from(partition)) << ADDRESS_BITS | address)
    }

    pub fn slice(self) -> Slice {
        Slice {
            tier: (self.0 >> (ADDRESS_BITS + 8)) as u8,
            partition: (self.0 >> ADDRESS_BITS) as u8,
        }
    }

    pub fn address(self) -> u64 {
        self.0 & ((1 << ADDRESS_BITS) - 1)
    }
}

/// Records the writes to the stored rows of one build.
#[derive(Clone, Copy)]
pub struct ChangeLog {
    pub blobs: Blobs,
    /// `None` if the synopsis has no segments.
    pub ladder: Option<Ladder>,
    /// `t_stored`, whose lock lets one transaction at a time remove records.
    pub stored: Oid,
}

thread_local! {
    static PENDING: RefCell<FxHashMap<Blobs, (Oid, Vec<Place>)>> = RefCell::default();
}

impl ChangeLog {
    /// Notes that a row with this probability and mark was added or deleted.
    pub fn note(&self, partition: usize, address: u64, probability: f64, mark: i32) {
        if let Some(ladder) = self.ladder {
            self.push(Place::new(
                Slice {
                    tier: ladder.tier(probability, mark),
                    partition: partition as u8,
                },
                address,
            ));
        }
    }

    /// Notes a write to unknown rows, after which the segments must be made again.
    pub fn note_any(&self) {
        self.ladder.inspect(|_| self.push(Place::ANY));
    }

    fn push(&self, place: Place) {
        transaction::listen(at);
        PENDING.with_borrow_mut(|pending| {
            pending
                .entry(self.blobs)
                .or_insert((self.stored, Vec::new()))
                .1
                .push(place)
        });
    }
}

/// The log as one snapshot sees it.
#[derive(Default)]
pub struct Changes {
    /// In order, with those of this transaction.
    pub places: Vec<Place>,
    records: Vec<(Kind, u64)>,
}

impl Changes {
    pub fn read(blobs: &Blobs, snapshot: Option<&Snapshot>) -> Result<Self, Damaged> {
        let mut changes = Self::default();
        changes.add_records(blobs, Kind::ManyChanges, snapshot)?;
        changes.add_records(blobs, Kind::FewChanges, snapshot)?;
        PENDING.with_borrow(|pending| {
            changes
                .places
                .extend(pending.get(blobs).iter().flat_map(|(_, places)| places))
        });
        changes.sort();
        Ok(changes)
    }

    /// Whether rows were written that have no place here.
    pub fn are_incomplete(&self) -> bool {
        self.places.last() == Some(&Place::ANY)
    }

    /// The places from `first` to `last`.
    pub fn between(&self, first: Place, last: Place) -> &[Place] {
        let from = &self.places[self.places.partition_point(|&place| place < first)..];
        &from[..from.partition_point(|&place| place <= last)]
    }

    /// Deletes the records that were read. The caller holds the lock of [`ChangeLog::stored`].
    pub fn remove(&self, blobs: &Blobs) {
        self.records
            .iter()
            .for_each(|&(kind, number)| blobs.remove(kind, number));
    }

    /// A record has the distance of each place from the one before.
    fn add_records(
        &mut self,
        blobs: &Blobs,
        kind: Kind,
        snapshot: Option<&Snapshot>,
    ) -> Result<(), Damaged> {
        for (number, distances) in blobs.all::<Vec<u64>>(kind, snapshot)? {
            self.records.push((kind, number));
            self.places
                .extend(distances.into_iter().scan(0u64, |place, distance| {
                    *place = place.wrapping_add(distance);
                    Some(Place(*place))
                }));
        }
        Ok(())
    }

    fn sort(&mut self) {
        // This sort merges the runs that are in order already.
        self.places.sort();
        self.places.dedup();
    }
}

fn at(moment: Moment) {
    let _ = PENDING.try_with(|pending| match moment {
        Moment::Closing { preparing } => {
            for (blobs, (stored, places)) in pending.take() {
                // A prepared transaction would hold the lock for as long as it waits.
                let merges = !preparing
                    && poisson::split_mix(transaction::id().into()).is_multiple_of(MERGE_EVERY);
                write(
                    &blobs,
                    places,
                    merges && lock::try_take(stored, Lock::ShareUpdateExclusive),
                );
            }
        }
        Moment::Over { .. } => drop(pending.take()),
        _ => {}
    });
}

fn write(blobs: &Blobs, places: Vec<Place>, merges: bool) {
    // The transaction may have gone on to refresh or drop the synopsis.
    if !blobs.has_any(Kind::Manifest) {
        return;
    }
    let mut changes = Changes {
        places,
        records: Vec::new(),
    };
    if merges && changes.add_records(blobs, Kind::FewChanges, None).is_ok() {
        changes.remove(blobs);
    }
    changes.sort();
    let distances = changes.places.iter().scan(0, |last, place| {
        Some(place.0 - std::mem::replace(last, place.0))
    });
    let kind = if changes.places.len() > MANY {
        Kind::ManyChanges
    } else {
        Kind::FewChanges
    };
    blobs.append(kind, &distances.collect::<Vec<u64>>());
}
