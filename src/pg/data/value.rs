//! A datum that knows its type, so that it can be handed on safely.

use std::marker::PhantomData;

use pgrx::IntoDatum;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Datum, Oid};

use crate::pg::data::row::Row;

unsafe extern "C-unwind" {
    fn datum_image_eq(this: Datum, that: Datum, by_value: bool, length: std::ffi::c_int) -> bool;
}

#[derive(Clone, Copy)]
pub struct Value<'a> {
    pub(in crate::pg) type_oid: Oid,
    pub(in crate::pg) datum: Option<Datum>,
    source: PhantomData<&'a ()>,
}

impl<'a> Value<'a> {
    /// # Safety
    /// `datum` is of type `type_oid` and lasts for `'a`.
    #[inline]
    pub unsafe fn new(type_oid: Oid, datum: Option<Datum>) -> Self {
        let source = PhantomData;
        Self {
            type_oid,
            datum,
            source,
        }
    }

    /// A number, or another value that fits in a datum.
    pub fn of<T: IntoDatum + Copy>(value: T) -> Self {
        // SAFETY: the conversion makes a datum of the type it names.
        unsafe { Self::new(T::type_oid(), value.into_datum()) }
    }

    /// A `timestamptz`, from the server's count of microseconds.
    pub fn timestamp(microseconds: i64) -> Self {
        // SAFETY: that is how the type is stored.
        unsafe { Self::new(pg_sys::TIMESTAMPTZOID, Some(microseconds.into())) }
    }

    /// A value of a built-in type, read from its text into the current memory context.
    pub fn parse(type_oid: Oid, text: &str) -> Self {
        let (mut function, mut parameter) = (Oid::INVALID, Oid::INVALID);
        // SAFETY: a type's input function returns a value of that type, or raises an error.
        unsafe {
            pg_sys::getTypeInputInfo(type_oid, &mut function, &mut parameter);
            let datum = pg_sys::OidInputFunctionCall(
                function,
                crate::pg::data::text::palloc(text),
                parameter,
                -1,
            );
            Self::new(type_oid, Some(datum))
        }
    }

    /// The attribute `number` (from 1) of `row`.
    #[inline]
    pub fn in_row(row: &'a Row, number: i16) -> Self {
        let column = number as usize - 1;
        // SAFETY: both come from the same column of the row.
        unsafe { Self::new(row.type_of(column), row.datum(column)) }
    }

    #[inline]
    pub fn type_oid(self) -> Oid {
        self.type_oid
    }

    /// The datum, or `None` for NULL. The caller must have checked the type.
    #[inline]
    pub fn datum_of(self, type_oid: Oid) -> Option<Datum> {
        assert!(
            self.type_oid == type_oid,
            "a value is of an unexpected type"
        );
        self.datum
    }

    /// The value, unless it is NULL or of another type than `T`.
    pub fn get<T: pgrx::FromDatum + IntoDatum + Copy>(self) -> Option<T> {
        // SAFETY: the type is checked.
        unsafe {
            T::from_datum(
                self.datum.filter(|_| self.type_oid == T::type_oid())?,
                false,
            )
        }
    }

    /// The value as its type prints it; none for NULL.
    pub fn text(self) -> Option<String> {
        // SAFETY: the datum is of its type.
        self.datum
            .map(|datum| unsafe { crate::pg::data::row::print(datum, self.type_oid) })
    }

    /// Where the value is in a TOAST table, if it is there: the value's OID, and the table's.
    pub fn toast_pointer(self) -> Option<[u8; 8]> {
        // SAFETY: only a type of variable length has the header that is read. A pointer to disk ends with the two OIDs.
        unsafe {
            let value = self
                .datum
                .filter(|_| pg_sys::get_typlen(self.type_oid) == -1)?
                .cast_mut_ptr::<pg_sys::varlena>();
            let is_on_disk = pgrx::varlena::varatt_is_1b_e(value)
                && u32::from(pgrx::varlena::vartag_1b_e(value))
                    == pg_sys::vartag_external::VARTAG_ONDISK;
            let offset = std::mem::offset_of!(pg_sys::varattrib_1b_e, va_data)
                + std::mem::offset_of!(pg_sys::varatt_external, va_valueid);
            is_on_disk.then(|| value.byte_add(offset).cast::<[u8; 8]>().read_unaligned())
        }
    }

    /// Whether both have the same bytes, however they are TOASTed. Equal values need not.
    pub fn is_identical(self, other: Self) -> bool {
        let (Some(this), Some(that)) = (self.datum, other.datum_of(self.type_oid)) else {
            return self.datum.is_none() && other.datum.is_none();
        };
        let (mut length, mut by_value) = (0, false);
        // SAFETY: both datums are of the type that is looked up.
        this == that
            || unsafe {
                pg_sys::get_typlenbyval(self.type_oid, &mut length, &mut by_value);
                pg_guard_ffi_boundary(|| datum_image_eq(this, that, by_value, length.into()))
            }
    }
}
