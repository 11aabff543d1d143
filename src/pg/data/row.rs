//! A row of datums, read by position with the type checked.

use pgrx::{FromDatum, PgTupleDesc, pg_sys};

use crate::pg::catalog::relation::Column;
use crate::pg::data::text;
use crate::pg::error::unguarded;

/// A view of a tuple slot, valid during the callback that it is passed to.
pub struct Row<'a> {
    values: &'a [pg_sys::Datum],
    nulls: &'a [bool],
    slot: *mut pg_sys::TupleTableSlot,
}

impl Row<'_> {
    /// # Safety
    /// `slot` holds a row and stays unchanged while the result lives.
    #[inline]
    pub unsafe fn of(slot: *mut pg_sys::TupleTableSlot) -> Self {
        // SAFETY: the caller's promise.
        unsafe { Self::leading(slot, usize::MAX) }
    }

    /// The first `width` columns. The later ones are not deformed.
    ///
    /// # Safety
    /// As for [`Self::of`].
    #[inline]
    pub unsafe fn leading(slot: *mut pg_sys::TupleTableSlot, width: usize) -> Self {
        // SAFETY: once deformed, both arrays hold one entry for each of those attributes.
        unsafe {
            let width = width.min((*(*slot).tts_tupleDescriptor).natts as usize) as i32;
            if i32::from((*slot).tts_nvalid) < width {
                unguarded::slot_getsomeattrs_int(slot, width);
            }
            Self {
                values: std::slice::from_raw_parts((*slot).tts_values, width as usize),
                nulls: std::slice::from_raw_parts((*slot).tts_isnull, width as usize),
                slot,
            }
        }
    }

    pub fn slot(&self) -> *mut pg_sys::TupleTableSlot {
        self.slot
    }

    /// The value in `column` (from 0), or `None` for NULL.
    #[inline]
    pub fn datum(&self, column: usize) -> Option<pg_sys::Datum> {
        (!self.nulls[column]).then(|| self.values[column])
    }

    #[inline]
    pub fn type_of(&self, column: usize) -> pg_sys::Oid {
        // SAFETY: the descriptor is the slot's, and is not released here.
        let descriptor =
            unsafe { PgTupleDesc::from_pg_unchecked((*self.slot).tts_tupleDescriptor) };
        let descriptor = std::mem::ManuallyDrop::new(descriptor);
        let attribute = descriptor.get(column).expect("the row has the column");
        attribute.atttypid
    }

    /// The value in `column` as a Rust type. For text, use [`Self::text`].
    pub fn get<T: FromDatum + pgrx::IntoDatum>(&self, column: usize) -> Option<T> {
        // SAFETY: the datum is of the type named, and the conversion checks that against `T`.
        unsafe { T::try_from_datum(self.datum(column)?, false, self.type_of(column)) }
            .unwrap_or_else(|error| panic!("column {column}: {error}"))
    }

    /// The value in `column`, of any type, as its output function prints it.
    pub fn text(&self, column: usize) -> Option<String> {
        // SAFETY: the datum is of the type named.
        Some(unsafe { print(self.datum(column)?, self.type_of(column)) })
    }

    /// The elements of an array of OIDs or of regclass in `column`.
    pub fn oids(&self, column: usize) -> Vec<pg_sys::Oid> {
        let type_oid = self.type_of(column);
        assert!([pg_sys::OIDARRAYOID, pg_sys::REGCLASSARRAYOID].contains(&type_oid));
        // SAFETY: both types are arrays of four-byte OIDs.
        let oids = self
            .datum(column)
            .and_then(|datum| unsafe { Vec::<Option<pg_sys::Oid>>::from_datum(datum, false) });
        oids.into_iter().flatten().flatten().collect()
    }
}

/// A slot of NULLs in the current memory context, with each of `columns`, which are in order, at its number.
/// It holds no reference that must be released.
pub(in crate::pg) fn empty_slot(columns: &[Column]) -> *mut pg_sys::TupleTableSlot {
    let width = columns
        .iter()
        .map(|column| column.number)
        .max()
        .unwrap_or(0);
    // SAFETY: every attribute of the descriptor is filled in, and none needs a name.
    unsafe {
        let descriptor = pg_sys::CreateTemplateTupleDesc(width.into());
        for number in 1..=width {
            let column = Column::find(columns, number);
            let (type_oid, typmod) =
                column.map_or((pg_sys::INT4OID, -1), |c| (c.type_oid, c.typmod));
            pg_sys::TupleDescInitEntry(descriptor, number, std::ptr::null(), type_oid, typmod, 0);
        }
        let slot = pg_sys::MakeSingleTupleTableSlot(descriptor, &raw const pg_sys::TTSOpsVirtual);
        pg_sys::ExecStoreAllNullTuple(slot)
    }
}

/// A value as its type's output function prints it.
///
/// # Safety
/// `datum` is a value of type `type_oid`.
pub unsafe fn print(datum: pg_sys::Datum, type_oid: pg_sys::Oid) -> String {
    let (mut function, mut is_varlena) = (pg_sys::InvalidOid, false);
    // SAFETY: the caller's promise; an output function returns a new C string.
    unsafe {
        pg_sys::getTypeOutputInfo(type_oid, &mut function, &mut is_varlena);
        let printed = pg_sys::OidOutputFunctionCall(function, datum);
        let result = text::from_cstr(printed);
        pg_sys::pfree(printed.cast());
        result
    }
}
