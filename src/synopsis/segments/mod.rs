//! The column segments: a copy of the stored rows by column, from which the vectorised scan reads.
//!
//! The row tables are the truth. A *manifest* lists the segments, each of which has rows of one tier of the ladder
//! from one of those tables, in the order of their addresses. Writes do not touch them, and only log the addresses
//! of the rows that they change (`store::changes`). A *fold* later writes the affected segments anew.

pub mod read;
pub mod write;

use pgrx::pg_sys::Oid;
use serde::{Deserialize, Serialize};

use super::store::changes::{Place, Slice};
use crate::pg::catalog::relation::Open;
use crate::pg::storage::heap;
use stats::ladder::Ladder;

/// In place of an attribute number: the column that holds the rows' addresses.
const ADDRESS_COLUMN: i16 = 0;

#[derive(Serialize, Deserialize)]
struct Manifest {
    /// The files of the two tables, in which the addresses are valid.
    storage: [(u64, u32); 2],
    ladder: Ladder,
    /// The attributes of `t_stored` that every segment has, with their types. A wide column is left out.
    columns: Vec<(i16, u32)>,
    segments: Vec<SegmentInfo>,
    next_number: u32,
}

#[derive(Serialize, Deserialize)]
struct SegmentInfo {
    number: u32,
    slice: Slice,
    rows: u32,
    /// The first and the last address.
    addresses: (u64, u64),
    /// For the columns of integers and times: the attribute, and its least and greatest value.
    ranges: Vec<(i16, i64, i64)>,
}

impl SegmentInfo {
    fn blob(&self, column: i16) -> u64 {
        u64::from(self.number) << 16 | column as u64
    }

    fn places(&self) -> (Place, Place) {
        (
            Place::new(self.slice, self.addresses.0),
            Place::new(self.slice, self.addresses.1),
        )
    }
}

impl Manifest {
    fn describes(&self, tables: &[Open; 2]) -> bool {
        self.storage == tables.each_ref().map(heap::storage_of)
    }

    fn has_column(&self, number: i16, type_oid: Oid) -> bool {
        self.columns.contains(&(number, type_oid.to_u32()))
    }
}
