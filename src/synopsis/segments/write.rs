//! Making segments from the stored rows: all of them, or those that writes have touched.

use pgrx::pg_sys;
use rustc_hash::FxHashMap;

use super::read::{addresses_in, open_tables};
use super::{ADDRESS_COLUMN, Manifest, SegmentInfo};
use crate::pg::backend::session;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{Lock, Open};
use crate::pg::data::image::Codec;
use crate::pg::data::row::Row;
use crate::pg::data::value::Value;
use crate::pg::storage::snapshot::Snapshot;
use crate::pg::storage::{heap, lock, scan, transaction};
use crate::synopsis::catalog::Entry;
use crate::synopsis::store::DRAW_COLUMN;
use crate::synopsis::store::blobs::{Blobs, Kind};
use crate::synopsis::store::changes::{Changes, Place, Slice};
use crate::synopsis::store::rows::Inclusion;
use kernel::column::{ColumnBuilder, MAX_ROWS};
use kernel::values::Form;
use stats::image::Image;
use stats::ladder::Ladder;

/// For a table of this many rows or more, the segments take at most `MAX_SHARE` of the bytes of the stored rows.
const LARGE_TABLE: u64 = 1_000_000;
const MAX_SHARE: f64 = 0.55;
/// The bytes of a stored row beside its values.
const ROW_OVERHEAD: usize = 28;
/// A fold joins a segment with fewer rows than this to the new rows of its slice.
const SMALL_SEGMENT: u32 = MAX_ROWS as u32 / 2;

/// Replaces the segments of a synopsis by ones that hold the latest stored rows.
pub fn rebuild(extension: &Extension, entry: &Entry) {
    rebuild_from(extension, entry, |_| true);
}

/// As [`rebuild`], from the rows that `is_wanted` accepts. This transaction must go on to delete the others.
pub fn rebuild_from(extension: &Extension, entry: &Entry, is_wanted: impl Fn(&Row) -> bool) {
    let (blobs, Some(ladder), Some(tables)) = (
        entry.blobs(extension),
        entry.metadata.ladder,
        open_tables(entry.parts.partitions()),
    ) else {
        return;
    };
    transaction::next_command();
    let (snapshot, changes) = (Snapshot::latest(), [Kind::FewChanges, Kind::ManyChanges]);
    match Changes::read(&blobs, Some(&snapshot)) {
        Ok(changes) => changes.remove(&blobs),
        Err(_) => changes.into_iter().for_each(|kind| blobs.remove_kind(kind)),
    }
    blobs.remove_kind(Kind::SegmentColumn);
    let columns = tables[0]
        .columns()
        .into_iter()
        .take(DRAW_COLUMN as usize + entry.metadata.layout.columns);
    let manifest = Manifest {
        storage: tables.each_ref().map(heap::storage_of),
        ladder,
        columns: columns
            .map(|column| (column.number, column.type_oid.to_u32()))
            .collect(),
        segments: Vec::new(),
        next_number: 0,
    };
    let mut writer = Writer::new(blobs, manifest, entry);
    for (partition, table) in entry.parts.partitions().into_iter().enumerate() {
        scan::all(table, Some(&snapshot), |row| {
            if is_wanted(row) {
                writer.add(partition as u8, row);
            }
        });
        writer.flush_all();
    }
    writer.finish();
}

/// Keeps the segments of a stored column that has been given a type with the same representation.
pub fn retype(blobs: &Blobs, number: i16, type_oid: pg_sys::Oid) {
    if let Ok(Some(mut manifest)) = blobs.get_value::<Manifest>(Kind::Manifest, 0, None) {
        let column = manifest
            .columns
            .iter_mut()
            .filter(|column| column.0 == number);
        column.for_each(|column| column.1 = type_oid.to_u32());
        blobs.remove(Kind::Manifest, 0);
        blobs.put_value(Kind::Manifest, 0, &manifest);
        transaction::next_command();
    }
}

/// The number of changed rows that queries must fetch one by one. `None` if queries cannot use the segments at all.
pub fn unfolded_rows(extension: &Extension, entry: &Entry) -> Option<usize> {
    let blobs = entry.blobs(extension);
    current(&blobs, &open_tables(entry.parts.partitions())?, None)
        .map(|(_, changes)| changes.places.len())
}

/// Brings the segments up to date with the stored rows. False if a refresh or another fold is running.
///
/// The transaction must be at READ COMMITTED, or it would go on to see segments that are newer than its snapshot.
pub fn fold(extension: &Extension, entry: &Entry) -> bool {
    let is_latest = || Entry::with_id(extension, entry.id).is_some_and(|latest| latest == *entry);
    if !lock::try_take(entry.parts.stored, Lock::ShareUpdateExclusive) || !is_latest() {
        return false;
    }
    let (blobs, snapshot) = (entry.blobs(extension), Snapshot::latest());
    let found = open_tables(entry.parts.partitions())
        .and_then(|tables| Some((current(&blobs, &tables, Some(&snapshot))?, tables)));
    if found
        .and_then(|((manifest, changes), tables)| {
            fold_changes(entry, blobs, manifest, &changes, &tables, &snapshot)
        })
        .is_none()
    {
        rebuild(extension, entry);
    }
    true
}

fn current(
    blobs: &Blobs,
    tables: &[Open; 2],
    snapshot: Option<&Snapshot>,
) -> Option<(Manifest, Changes)> {
    let mut manifest: Manifest = blobs.get_value(Kind::Manifest, 0, snapshot).ok()??;
    let (changes, columns) = (Changes::read(blobs, snapshot).ok()?, tables[0].columns());
    manifest.columns.retain(|&(number, type_oid)| {
        columns
            .iter()
            .any(|column| (column.number, column.type_oid.to_u32()) == (number, type_oid))
    });
    (manifest.describes(tables) && !changes.are_incomplete()).then_some((manifest, changes))
}

/// `None` if a segment is damaged.
fn fold_changes(
    entry: &Entry,
    blobs: Blobs,
    mut manifest: Manifest,
    changes: &Changes,
    tables: &[Open; 2],
    snapshot: &Snapshot,
) -> Option<()> {
    let (mut places, mut kept) = (changes.places.clone(), Vec::new());
    for segment in std::mem::take(&mut manifest.segments) {
        let (first, last) = segment.places();
        let gains_rows = || {
            !changes
                .between(
                    Place::new(segment.slice, 0),
                    Place::new(segment.slice, u64::MAX >> 16),
                )
                .is_empty()
        };
        if changes.between(first, last).is_empty()
            && !(segment.rows < SMALL_SEGMENT && gains_rows())
        {
            kept.push(segment);
            continue;
        }
        places.extend(
            addresses_in(&blobs, &segment, snapshot)
                .ok()?
                .into_iter()
                .map(|address| Place::new(segment.slice, address)),
        );
        blobs.remove_range(
            Kind::SegmentColumn,
            segment.blob(0)..=segment.blob(i16::MAX),
        );
    }
    manifest.segments = kept;
    places.sort();
    places.dedup();
    let mut writer = Writer::new(blobs, manifest, entry);
    for of_slice in places.chunk_by(|a, b| a.slice() == b.slice()) {
        let (slice, ladder) = (of_slice[0].slice(), writer.manifest.ladder);
        let table = tables.get(usize::from(slice.partition))?;
        heap::fetch_each(
            table,
            of_slice.iter().map(|place| place.address()),
            snapshot,
            usize::MAX,
            |row| {
                if tier_of(ladder, row) == slice.tier {
                    writer.add(slice.partition, row);
                }
            },
        );
        writer.flush_all();
    }
    changes.remove(&blobs);
    writer.finish();
    Some(())
}

pub(super) fn tier_of(ladder: Ladder, row: &Row) -> u8 {
    Inclusion::read(row).map_or(0, |inclusion| {
        ladder.tier(inclusion.probability, inclusion.mark)
    })
}

/// The rows of a segment that has yet to be written.
struct Unwritten {
    addresses: ColumnBuilder,
    /// One for each of the writer's columns.
    columns: Vec<ColumnBuilder>,
    rows: usize,
    /// About the bytes that the rows take in their table.
    row_bytes: usize,
}

struct Writer {
    blobs: Blobs,
    manifest: Manifest,
    /// The manifest's columns at the start, each with whether it is still kept.
    columns: Vec<(i16, Codec, bool)>,
    unwritten: FxHashMap<Slice, Unwritten>,
    /// The bytes of values at which a segment is written, however few its rows.
    max_bytes: usize,
    limits_size: bool,
}

impl Writer {
    fn new(blobs: Blobs, manifest: Manifest, entry: &Entry) -> Self {
        let column =
            |&(number, type_oid): &(i16, u32)| Some((number, Codec::of(type_oid.into())?, true));
        Self {
            blobs,
            columns: manifest.columns.iter().filter_map(column).collect(),
            unwritten: FxHashMap::default(),
            // Rows are spread over the tiers, and their builders take several times the bytes of small values.
            max_bytes: (session::maintenance_memory()
                / 3
                / (usize::from(manifest.ladder.lowest_level) + 1))
                .clamp(1 << 16, 1 << 23),
            limits_size: entry.metadata.table_rows >= LARGE_TABLE,
            manifest,
        }
    }

    fn add(&mut self, partition: u8, row: &Row) {
        let slice = Slice {
            tier: tier_of(self.manifest.ladder, row),
            partition,
        };
        let segment = self.unwritten.entry(slice).or_insert_with(|| Unwritten {
            addresses: ColumnBuilder::new(Form::Word),
            columns: self
                .columns
                .iter()
                .map(|(_, codec, _)| ColumnBuilder::new(codec.form()))
                .collect(),
            rows: 0,
            row_bytes: 0,
        });
        segment
            .addresses
            .push(Image::Word(heap::address_of(row) as i64));
        for ((number, codec, is_kept), builder) in self.columns.iter_mut().zip(&mut segment.columns)
        {
            let image = codec.inline_image(Value::in_row(row, *number));
            segment.row_bytes += image.map_or(0, |image| codec.stored_bytes(image));
            *is_kept &= image.is_some();
            builder.push(image.filter(|_| *is_kept).unwrap_or(Image::Null));
        }
        (segment.rows, segment.row_bytes) = (segment.rows + 1, segment.row_bytes + ROW_OVERHEAD);
        if segment.rows == MAX_ROWS || segment.row_bytes > self.max_bytes {
            self.flush(slice);
        }
    }

    fn flush_all(&mut self) {
        let mut slices: Vec<Slice> = self.unwritten.keys().copied().collect();
        slices.sort_unstable_by_key(|slice| slice.tier);
        slices.into_iter().for_each(|slice| self.flush(slice));
    }

    fn flush(&mut self, slice: Slice) {
        let Some(Unwritten {
            addresses,
            columns,
            rows,
            row_bytes,
        }) = self.unwritten.remove(&slice)
        else {
            return;
        };
        let (first, last) = addresses.range().unwrap_or_default();
        let range = |(&(number, codec, _), builder): (&(i16, Codec, bool), &ColumnBuilder)| {
            let is_ordered = codec.time_scale().is_some()
                || [pg_sys::INT4OID, pg_sys::INT8OID].contains(&codec.base_type);
            builder
                .range()
                .filter(|_| is_ordered && number > DRAW_COLUMN)
                .map(|(least, greatest)| (number, least, greatest))
        };
        let segment = SegmentInfo {
            number: self.manifest.next_number,
            slice,
            rows: rows as u32,
            addresses: (first as u64, last as u64),
            ranges: self
                .columns
                .iter()
                .zip(&columns)
                .filter_map(range)
                .collect(),
        };
        let encoded: Vec<Vec<u8>> = columns.into_iter().map(ColumnBuilder::finish).collect();
        if self.limits_size && rows >= MAX_ROWS / 4 {
            self.drop_widest(&encoded, (MAX_SHARE * row_bytes as f64) as usize);
        }
        self.blobs.put(
            Kind::SegmentColumn,
            segment.blob(ADDRESS_COLUMN),
            &addresses.finish(),
        );
        for (&(number, ..), bytes) in self
            .columns
            .iter()
            .zip(&encoded)
            .filter(|(column, _)| column.2)
        {
            self.blobs
                .put(Kind::SegmentColumn, segment.blob(number), bytes);
        }
        self.manifest.segments.push(segment);
        self.manifest.next_number += 1;
    }

    /// Stops keeping the widest columns of text and the like, until those that are kept have at most `allowed` bytes.
    fn drop_widest(&mut self, encoded: &[Vec<u8>], allowed: usize) {
        let mut kept: Vec<_> = self
            .columns
            .iter_mut()
            .zip(encoded)
            .filter(|(column, _)| column.2)
            .collect();
        let mut total: usize = kept.iter().map(|(_, bytes)| bytes.len()).sum();
        kept.retain(|(column, bytes)| {
            column.1.form() == Form::Interned && bytes.len() > allowed / 8
        });
        kept.sort_unstable_by_key(|(_, bytes)| bytes.len());
        while let Some((column, bytes)) = kept.pop().filter(|_| total > allowed) {
            (column.2, total) = (false, total - bytes.len());
        }
    }

    fn finish(mut self) {
        self.manifest.columns.retain(|(number, _)| {
            self.columns
                .iter()
                .any(|column| column.0 == *number && column.2)
        });
        self.blobs.remove(Kind::Manifest, 0);
        self.blobs.put_value(Kind::Manifest, 0, &self.manifest);
        transaction::next_command();
    }
}
