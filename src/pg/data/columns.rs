//! Fast readers for one column of a scan. Each checks the column's type once.

use pgrx::pg_sys;

use crate::pg::data::hash::GroupHasher;
use crate::pg::data::numeric::{Number, NumberType};
use crate::pg::data::row::Row;

/// Reads a column of any number type.
#[derive(Clone, Copy)]
pub struct NumberColumn {
    column: usize,
    kind: Option<NumberType>,
}

impl NumberColumn {
    /// A reader for the rows of one query.
    pub fn new(column: usize) -> Self {
        Self { column, kind: None }
    }

    #[inline(always)]
    pub fn read<'a>(&mut self, row: &'a Row) -> Option<Number<'a>> {
        let kind = self.kind.get_or_insert_with(|| {
            NumberType::of_measure(row.type_of(self.column)).expect("a number")
        });
        // SAFETY: the column is of that type, and the row outlives the number.
        row.datum(self.column)
            .map(|datum| unsafe { kind.read(datum) })
    }

    #[inline(always)]
    pub fn read_f64(&mut self, row: &Row) -> Option<f64> {
        self.read(row).map(Number::to_f64)
    }
}

/// Reads a column as the hash of its group.
#[derive(Clone, Copy)]
pub struct GroupColumn {
    column: usize,
    collation: pg_sys::Oid,
    hasher: Option<GroupHasher>,
}

impl GroupColumn {
    /// A reader for the rows of one query.
    pub fn new(column: usize, collation: pg_sys::Oid) -> Self {
        Self {
            column,
            collation,
            hasher: None,
        }
    }

    #[inline]
    pub fn read(&mut self, row: &Row) -> u64 {
        let hasher = self.hasher.get_or_insert_with(|| {
            GroupHasher::new(row.type_of(self.column), self.collation)
                .expect("a type with equality")
        });
        // SAFETY: the hasher is for the column's type.
        unsafe { hasher.hash(row.datum(self.column)) }
    }
}

/// Reads the `ctid` in column 0 as a number of 48 bits that sorts as it does. A `bigint` there is that number.
#[derive(Default)]
pub struct TidColumn {
    is_tid: Option<bool>,
}

impl TidColumn {
    #[inline]
    pub fn read(&mut self, row: &Row) -> u64 {
        if !*self
            .is_tid
            .get_or_insert_with(|| row.type_of(0) == pg_sys::TIDOID)
        {
            return row.get::<i64>(0).unwrap_or(0) as u64;
        }
        // SAFETY: a `tid` is passed by reference.
        let tid = row
            .datum(0)
            .map(|datum| unsafe { *datum.cast_mut_ptr::<pg_sys::ItemPointerData>() });
        tid.map_or(0, |tid| {
            u64::from(tid.ip_blkid.bi_hi) << 32
                | u64::from(tid.ip_blkid.bi_lo) << 16
                | u64::from(tid.ip_posid)
        })
    }
}

/// The `tid` in the low 48 bits of `location`.
pub fn tid(location: u64) -> pg_sys::ItemPointerData {
    pg_sys::ItemPointerData {
        ip_blkid: pg_sys::BlockIdData {
            bi_hi: (location >> 32) as u16,
            bi_lo: (location >> 16) as u16,
        },
        ip_posid: location as u16,
    }
}
