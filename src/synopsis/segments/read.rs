//! Reading the stored rows that one snapshot sees, as segments.

use pgrx::pg_sys::Oid;

use super::write::tier_of;
use super::{ADDRESS_COLUMN, Manifest, SegmentInfo};
use crate::pg::backend::session;
use crate::pg::catalog::relation::{Lock, Open};
use crate::pg::data::image::Codec;
use crate::pg::data::row::Row;
use crate::pg::data::value::Value;
use crate::pg::storage::heap;
use crate::pg::storage::snapshot::Snapshot;
use crate::synopsis::store::blobs::{Blobs, Damaged, Kind};
use crate::synopsis::store::changes::Changes;
use crate::synopsis::store::{DRAW_COLUMN, PROBABILITY_COLUMN};
use kernel::Malformed;
use kernel::column::{Column, ColumnBuilder, MAX_ROWS};
use kernel::scan::Segment;
use kernel::values::Form;

/// Why the segments cannot be read.
#[derive(Debug)]
pub enum Unavailable {
    /// There are none, or the stored rows were moved or changed by hand since they were made.
    Outdated,
    /// They lack this attribute of `t_stored`.
    Column(i16),
    Damaged,
}

impl From<Damaged> for Unavailable {
    fn from(_: Damaged) -> Self {
        Self::Damaged
    }
}

impl From<Malformed> for Unavailable {
    fn from(_: Malformed) -> Self {
        Self::Damaged
    }
}

pub struct Reader {
    blobs: Blobs,
    tables: [Oid; 2],
    manifest: Manifest,
    changes: Changes,
    /// The attributes of `t_stored` that are wanted.
    columns: Vec<(i16, Codec)>,
}

/// Which rows to read.
pub struct Selection<'a> {
    pub ladder_level: u8,
    pub with_marks: bool,
    /// Whether a segment can be skipped, given an attribute and its least and greatest value there.
    pub excludes: &'a mut dyn FnMut(i16, i64, i64) -> bool,
}

pub(super) fn open_tables([sample, outliers]: [Oid; 2]) -> Option<[Open; 2]> {
    Some([
        Open::new(sample, Lock::AccessShare)?,
        Open::new(outliers, Lock::AccessShare)?,
    ])
}

pub(super) fn addresses_in(
    blobs: &Blobs,
    segment: &SegmentInfo,
    snapshot: &Snapshot,
) -> Result<Vec<u64>, Unavailable> {
    let mut bytes = Vec::new();
    blobs.get(
        Kind::SegmentColumn,
        segment.blob(ADDRESS_COLUMN),
        Some(snapshot),
        &mut bytes,
    )?;
    let column = Column::read(&bytes, Form::Word, segment.rows as usize)?;
    Ok(column
        .words(&Vec::from_iter(0..segment.rows))
        .into_iter()
        .map(|address| address as u64)
        .collect())
}

impl Reader {
    /// `tables` are those of the stored rows.
    pub fn open(
        blobs: Blobs,
        tables: [Oid; 2],
        columns: Vec<(i16, Codec)>,
        snapshot: &Snapshot,
    ) -> Result<Self, Unavailable> {
        let manifest: Manifest = blobs
            .get_value(Kind::Manifest, 0, Some(snapshot))?
            .ok_or(Unavailable::Outdated)?;
        let changes = Changes::read(&blobs, Some(snapshot))?;
        if changes.are_incomplete()
            || !open_tables(tables).is_some_and(|tables| manifest.describes(&tables))
        {
            return Err(Unavailable::Outdated);
        }
        match columns
            .iter()
            .find(|(number, codec)| !manifest.has_column(*number, codec.type_oid))
        {
            Some((number, _)) => Err(Unavailable::Column(*number)),
            None => Ok(Self {
                blobs,
                tables,
                manifest,
                changes,
                columns,
            }),
        }
    }

    pub fn lowest_level(&self) -> u8 {
        self.manifest.ladder.lowest_level
    }

    /// About the memory that it holds.
    pub fn bytes(&self) -> usize {
        8 * self.changes.places.len()
    }

    /// Visits the selected rows. `snapshot` is the one that the reader was opened with.
    pub fn for_each<E: From<Unavailable>>(
        &self,
        snapshot: &Snapshot,
        selection: Selection,
        mut visit: impl FnMut(&Segment) -> Result<(), E>,
    ) -> Result<(), E> {
        let Selection {
            ladder_level,
            with_marks,
            excludes,
        } = selection;
        let own = [PROBABILITY_COLUMN, DRAW_COLUMN]
            .into_iter()
            .take(1 + usize::from(with_marks));
        let wanted: Vec<i16> = self
            .columns
            .iter()
            .map(|column| column.0)
            .chain(own)
            .collect();
        let mut buffers = vec![Vec::new(); wanted.len()];
        for info in self
            .manifest
            .segments
            .iter()
            .filter(|info| info.slice.tier >= ladder_level)
        {
            if info
                .ranges
                .iter()
                .any(|&(number, least, greatest)| excludes(number, least, greatest))
            {
                continue;
            }
            for (&number, bytes) in wanted.iter().zip(&mut buffers) {
                self.blobs
                    .get(
                        Kind::SegmentColumn,
                        info.blob(number),
                        Some(snapshot),
                        bytes,
                    )
                    .map_err(Unavailable::from)?;
            }
            visit(&self.segment(&buffers, info.rows, self.deleted_from(info, snapshot)?)?)?;
        }
        self.for_each_changed(snapshot, ladder_level, &wanted, |buffers, rows| {
            visit(&self.segment(buffers, rows, Vec::new())?)
        })
    }

    /// `buffers` has the wanted columns, then the probabilities, and perhaps the marks.
    fn segment<'a>(
        &self,
        buffers: &'a [Vec<u8>],
        rows: u32,
        deleted: Vec<u32>,
    ) -> Result<Segment<'a>, Unavailable> {
        let read = |at: usize, form| Column::read(&buffers[at], form, rows as usize);
        let own = self.columns.len();
        Ok(Segment {
            rows,
            columns: (0..own)
                .map(|at| read(at, self.columns[at].1.form()))
                .collect::<Result<_, _>>()?,
            probabilities: read(own, Form::Word)?,
            marks: (buffers.len() > own + 1)
                .then(|| read(own + 1, Form::Word))
                .transpose()?,
            deleted,
        })
    }

    /// The positions of the rows of a segment that have been changed since.
    fn deleted_from(
        &self,
        info: &SegmentInfo,
        snapshot: &Snapshot,
    ) -> Result<Vec<u32>, Unavailable> {
        let (first, last) = info.places();
        let mut changed = self
            .changes
            .between(first, last)
            .iter()
            .map(|place| place.address())
            .peekable();
        if changed.peek().is_none() {
            return Ok(Vec::new());
        }
        let is_changed = |&(address, _): &(u64, u32)| {
            while changed.next_if(|&next| next < address).is_some() {}
            changed.peek() == Some(&address)
        };
        let addresses = addresses_in(&self.blobs, info, snapshot)?;
        Ok(addresses
            .into_iter()
            .zip(0..)
            .filter(is_changed)
            .map(|(_, position)| position)
            .collect())
    }

    /// Fetches the changed rows of the ladder's sample at `level`, and visits their `wanted` columns as those of segments.
    fn for_each_changed<E: From<Unavailable>>(
        &self,
        snapshot: &Snapshot,
        level: u8,
        wanted: &[i16],
        mut visit: impl FnMut(&[Vec<u8>], u32) -> Result<(), E>,
    ) -> Result<(), E> {
        /// So many rows of wide values still take little memory.
        const ROWS: usize = MAX_ROWS / 4;
        let places = &self.changes.places[self
            .changes
            .places
            .partition_point(|place| place.slice().tier < level)..];
        if places.is_empty() {
            return Ok(());
        }
        let tables = open_tables(self.tables).ok_or(Unavailable::Outdated)?;
        let own = [pgrx::pg_sys::FLOAT8OID, pgrx::pg_sys::INT4OID]
            .into_iter()
            .filter_map(Codec::of);
        let codecs: Vec<Codec> = self
            .columns
            .iter()
            .map(|column| column.1)
            .chain(own)
            .take(wanted.len())
            .collect();
        let width = wanted
            .iter()
            .fold(DRAW_COLUMN, |last, &number| last.max(number)) as usize;
        for some in places.chunks(ROWS) {
            let (mut builders, mut rows) = (
                Vec::from_iter(codecs.iter().map(|codec| ColumnBuilder::new(codec.form()))),
                0,
            );
            for of_slice in some.chunk_by(|a, b| a.slice() == b.slice()) {
                let (slice, addresses) = (
                    of_slice[0].slice(),
                    of_slice.iter().map(|place| place.address()),
                );
                let table = tables
                    .get(usize::from(slice.partition))
                    .ok_or(Unavailable::Damaged)?;
                let add = |row: &Row| {
                    if tier_of(self.manifest.ladder, row) == slice.tier {
                        rows += 1;
                        for ((builder, codec), &number) in
                            builders.iter_mut().zip(&codecs).zip(wanted)
                        {
                            builder.push(codec.image(Value::in_row(row, number)));
                        }
                    }
                };
                session::in_scratch_memory(|| {
                    heap::fetch_each(table, addresses, snapshot, width, add)
                });
            }
            visit(
                &Vec::from_iter(builders.into_iter().map(ColumnBuilder::finish)),
                rows,
            )?;
        }
        Ok(())
    }
}
