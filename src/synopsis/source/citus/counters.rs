//! Counting the writes that reached the shards of a table, from the statistics of its workers.
//!
//! This is the only sign of a write that was sent to a worker. A build records the counters before it reads the table.

use std::collections::BTreeMap;

use pgrx::pg_sys::Oid;
use serde::{Deserialize, Serialize};

use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::Kind;
use crate::pg::execution::spi::{self, Arg};
use crate::pg::storage::snapshot::Snapshot;
use crate::synopsis::catalog::Entry;
use crate::synopsis::staleness::log::Log;
use crate::synopsis::staleness::{Changes, Invalidation, pending};
use crate::synopsis::store::blobs::{self, Blobs};

/// For each placement of a shard, its file and its written rows. The count is -1 where the worker keeps none.
const READ: &str = "
    SELECT concat_ws(' ', nodename, nodeport, shardid), success, result
    FROM run_command_on_placements($1, $$
        SELECT pg_catalog.concat_ws(' ', pg_catalog.pg_relation_filenode(%1$L), CASE WHEN pg_catalog.current_setting('track_counts')::bool THEN
            pg_catalog.pg_stat_get_tuples_inserted(%1$L::pg_catalog.regclass) + pg_catalog.pg_stat_get_tuples_updated(%1$L::pg_catalog.regclass)
            + pg_catalog.pg_stat_get_tuples_deleted(%1$L::pg_catalog.regclass) ELSE -1 END) $$)";

#[derive(Default, Serialize, Deserialize)]
pub struct Counters {
    /// The file and the count of each placement that answered.
    placements: BTreeMap<String, (u32, i64)>,
    /// A later reading could not be compared with these.
    are_lost: bool,
}

impl Counters {
    /// Asks the workers about the leaves among `members`.
    pub fn read(extension: &Extension, members: &[Oid]) -> Self {
        let mut counters = Self::default();
        let mut read = |leaf: Oid| {
            spi::for_each(READ, &[Arg::of(leaf)], |row| {
                let result = row
                    .text(2)
                    .filter(|_| row.get(1) == Some(true))
                    .unwrap_or_default();
                let numbers = result
                    .split_once(' ')
                    .and_then(|(file, count)| file.parse().ok().zip(count.parse().ok()));
                match numbers.filter(|&(_, count)| count >= 0) {
                    Some(numbers) => {
                        _ = counters
                            .placements
                            .insert(row.text(0).unwrap_or_default(), numbers)
                    }
                    None => counters.are_lost = true,
                }
            })
        };
        let leaves = members
            .iter()
            .copied()
            .filter(|&member| Kind::of(member) == Kind::Table);
        extension.run_as_owner(|| Snapshot::latest().apply(|| leaves.for_each(&mut read)));
        counters
    }

    pub fn save(&self, blobs: &Blobs) {
        blobs.remove(blobs::Kind::Counters, 0);
        blobs.put_value(blobs::Kind::Counters, 0, self);
    }

    /// Those of a build. A restore leaves none.
    fn saved(blobs: &Blobs) -> Self {
        let saved = blobs
            .get_value(blobs::Kind::Counters, 0, None)
            .ok()
            .flatten();
        saved.unwrap_or(Self {
            are_lost: true,
            ..Self::default()
        })
    }
}

/// Whether some writes since the build cannot be counted: a shard has moved, or a worker has lost its statistics.
pub fn are_lost(extension: &Extension, entry: &Entry) -> bool {
    entry.metadata.is_distributed && Counters::saved(&entry.blobs(extension)).are_lost
}

/// Adds to the staleness the writes that the workers have counted and this server has not.
pub fn note_writes(extension: &Extension, entry: &Entry) {
    let (blobs, now) = (
        entry.blobs(extension),
        Counters::read(extension, &entry.members),
    );
    let mut saved = Counters::saved(&blobs);
    // Each placement of a reference table gets every write.
    let mut written = BTreeMap::<&str, i64>::new();
    let mut is_lost = now.are_lost;
    for (placement, &(file, count)) in &now.placements {
        match saved.placements.get(placement) {
            Some(&(earlier_file, _)) if earlier_file != file => {
                entry.note(Changes::invalidation(Invalidation::Truncated))
            }
            Some(&(_, earlier)) if earlier <= count => {
                let shard = written
                    .entry(placement.rsplit(' ').next().unwrap_or_default())
                    .or_default();
                *shard = (count - earlier).max(*shard);
            }
            // A new partition starts empty. A shard that has moved brings its rows.
            None if count == 0 => {}
            _ => is_lost = true,
        }
    }
    let counted = Log::of(extension, entry.id)
        .read(None)
        .plus(pending::read(entry.id))
        .rows;
    if let Ok(rows @ 1..) = u64::try_from(written.values().sum::<i64>() - counted) {
        entry.note(Changes::unseen_rows(rows));
    }
    if is_lost && !saved.are_lost {
        saved.are_lost = true;
        saved.save(&blobs);
    }
}
