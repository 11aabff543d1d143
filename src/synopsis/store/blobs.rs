//! The table `approx.blobs`, which holds what is derived from a table or its stored rows.
//!
//! It is an ordinary table, so its contents are transactional and reach standbys. A blob is cut into pieces
//! that each fill a page, which are quicker to read than a TOASTed value. Blobs hold images of values and
//! locations of rows, so a dump leaves them out and a restore derives them again.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use pgrx::pg_sys::{self, Oid};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::pg::backend::session;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{Lock, Open};
use crate::pg::data::row::Row;
use crate::pg::data::value::Value;
use crate::pg::storage::heap::{self, Version};
use crate::pg::storage::scan::{self, Key};
use crate::pg::storage::snapshot::Snapshot;
use crate::pg::storage::transaction;

/// The bytes of a piece, which leave room on its page for the headers and the other columns.
const PIECE: usize = pg_sys::BLCKSZ as usize - 96;
/// A piece with a higher number is taken for damage.
const MAX_PIECES: usize = (1 << 28) / PIECE;
/// The bits of an item that number it within its kind.
const NUMBER_BITS: u32 = 48;

/// What a blob holds. The numbers are stored, so they never change.
#[derive(Clone, Copy)]
pub enum Kind {
    /// The summary of one column or `group_by` entry.
    Summary = 1,
    /// Values that a transaction added to the summaries.
    NewValues = 2,
    /// The list of the column segments.
    Manifest = 3,
    /// One column of one segment.
    SegmentColumn = 4,
    /// The addresses of a few stored rows that were written after their segments.
    FewChanges = 5,
    /// The same for many rows.
    ManyChanges = 6,
    /// What has happened in the upkeep of this build.
    Upkeep = 7,
    /// The counts of writes that the workers of Citus had at the build.
    Counters = 8,
}

impl Kind {
    fn item(self, number: u64) -> i64 {
        (self as i64) << NUMBER_BITS | (number & ((1 << NUMBER_BITS) - 1)) as i64
    }

    fn items(self) -> RangeInclusive<i64> {
        self.item(0)..=self.item(u64::MAX)
    }
}

/// A blob is missing a piece, or fails its checksum.
#[derive(Debug)]
pub struct Damaged;

/// The blobs of one build of one synopsis.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Blobs {
    table: Oid,
    index: Oid,
    id: i32,
    built_at: i64,
}

impl Blobs {
    /// Until the extension is updated from 0.1.0, there are none and none can be added.
    pub fn of(extension: &Extension, id: i32, built_at: i64) -> Self {
        let [table, index] =
            ["blobs", "blobs_item_idx"].map(|name| extension.relation(name).unwrap_or_default());
        Self {
            table,
            index,
            id,
            built_at,
        }
    }

    pub fn put(&self, kind: Kind, number: u64, bytes: &[u8]) {
        let Some(table) = Open::new(self.table, Lock::RowExclusive) else {
            return;
        };
        let checked = [bytes, &crc32fast::hash(bytes).to_le_bytes()].concat();
        for (piece, at) in checked.chunks(PIECE).zip(0i32..) {
            session::in_scratch_memory(|| {
                let item = Value::of(kind.item(number));
                heap::insert(
                    &table,
                    &[
                        Value::of(self.built_at),
                        item,
                        Value::of(self.id),
                        Value::of(at),
                        Value::of_bytes(piece),
                    ],
                );
            });
        }
    }

    pub fn put_value(&self, kind: Kind, number: u64, value: &impl Serialize) {
        self.put(
            kind,
            number,
            &postcard::to_stdvec(value).expect("it is plain data"),
        );
    }

    /// Adds a blob to a log, under a number that no other transaction uses.
    pub fn append(&self, kind: Kind, value: &impl Serialize) {
        let number = (session::now() as u64) << 32 | u64::from(transaction::id());
        self.put_value(kind, number, value);
    }

    /// Fills `bytes` with a blob as `snapshot` sees it, or with `None` the latest. False if there is none.
    pub fn get(
        &self,
        kind: Kind,
        number: u64,
        snapshot: Option<&Snapshot>,
        bytes: &mut Vec<u8>,
    ) -> Result<bool, Damaged> {
        bytes.clear();
        self.visit(kind.item(number)..=kind.item(number), snapshot, |row| {
            add_piece(row, bytes)
        });
        match bytes.is_empty() {
            true => Ok(false),
            false => verify(bytes).map(|()| true),
        }
    }

    pub fn get_value<T: DeserializeOwned>(
        &self,
        kind: Kind,
        number: u64,
        snapshot: Option<&Snapshot>,
    ) -> Result<Option<T>, Damaged> {
        let mut bytes = Vec::new();
        self.get(kind, number, snapshot, &mut bytes)?
            .then(|| decode(&bytes))
            .transpose()
    }

    /// Whether the build still has a blob of this kind.
    pub fn has_any(&self, kind: Kind) -> bool {
        let mut found = false;
        self.visit(kind.items(), None, |_| found = true);
        found
    }

    /// All blobs of a kind, with their numbers.
    pub fn all<T: DeserializeOwned>(
        &self,
        kind: Kind,
        snapshot: Option<&Snapshot>,
    ) -> Result<Vec<(u64, T)>, Damaged> {
        let mut blobs = BTreeMap::<i64, Vec<u8>>::new();
        self.visit(kind.items(), snapshot, |row| {
            add_piece(row, blobs.entry(row.get(1).unwrap_or(0)).or_default())
        });
        let read = |(item, mut bytes): (i64, Vec<u8>)| {
            verify(&mut bytes)?;
            Ok(((item - kind.item(0)) as u64, decode(&bytes)?))
        };
        blobs.into_iter().map(read).collect()
    }

    /// Deletes the latest version of a blob. The caller's lock must keep others from doing so.
    pub fn remove(&self, kind: Kind, number: u64) {
        self.remove_range(kind, number..=number);
    }

    pub fn remove_range(&self, kind: Kind, numbers: RangeInclusive<u64>) {
        self.remove_where(self.key(kind.item(*numbers.start())..=kind.item(*numbers.end())));
    }

    pub fn remove_kind(&self, kind: Kind) {
        self.remove_where(self.key(kind.items()));
    }

    /// Deletes the blobs of this build.
    pub fn remove_all(&self) {
        self.remove_where(self.key(0..=i64::MAX));
    }

    /// Deletes the blobs of every build of the synopsis.
    pub fn remove_all_builds(&self) {
        self.remove_where(Key::int4(self.index, 3, self.id));
    }

    /// The bytes that they take.
    pub fn size(&self, snapshot: &Snapshot) -> i64 {
        let mut size = 0;
        self.visit(0..=i64::MAX, Some(snapshot), |row| {
            size += Value::in_row(row, 5).bytes().map_or(0, <[u8]>::len) + pg_sys::BLCKSZ as usize
                - PIECE;
        });
        size as i64
    }

    fn remove_where(&self, key: Key) {
        let Some(table) = Open::new(self.table, Lock::RowExclusive) else {
            return;
        };
        transaction::next_command();
        let mut pieces = Vec::new();
        scan::by_key(self.table, &key, None, |row| pieces.push(Version::of(row)));
        for piece in pieces {
            piece.delete(&table);
        }
        transaction::next_command();
    }

    fn key(&self, items: RangeInclusive<i64>) -> Key {
        Key::int4(self.index, 3, self.id)
            .and_within(1, self.built_at..=self.built_at)
            .and_within(2, items)
    }

    fn visit(
        &self,
        items: RangeInclusive<i64>,
        snapshot: Option<&Snapshot>,
        visit: impl FnMut(&Row),
    ) {
        scan::by_key(self.table, &self.key(items), snapshot, visit);
    }
}

/// Pieces come in any order.
fn add_piece(row: &Row, bytes: &mut Vec<u8>) {
    let piece = Value::in_row(row, 5).bytes().unwrap_or_default();
    let number = Value::in_row(row, 4)
        .get::<i32>()
        .and_then(|number| usize::try_from(number).ok());
    let start = number.filter(|&number| number < MAX_PIECES).unwrap_or(0) * PIECE;
    if start == bytes.len() {
        bytes.extend_from_slice(piece);
    } else {
        bytes.resize(bytes.len().max(start + piece.len()), 0);
        bytes[start..][..piece.len()].copy_from_slice(piece);
    }
}

/// Checks the checksum at the end, and removes it.
fn verify(bytes: &mut Vec<u8>) -> Result<(), Damaged> {
    let (content, checksum) = bytes.split_last_chunk().ok_or(Damaged)?;
    let length =
        Some(content.len()).filter(|_| crc32fast::hash(content).to_le_bytes() == *checksum);
    bytes.truncate(length.ok_or(Damaged)?);
    Ok(())
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Damaged> {
    postcard::from_bytes(bytes).map_err(|_| Damaged)
}
