//! Turning datums into the bits that `stats` and `kernel` work on, and back.

use pgrx::pg_sys::{self, Datum, Oid};

use super::numeric::varlena_bytes;
use super::value::Value;
use kernel::values::Form;
use stats::image::Image;
use stats::summary::TimeScale;

/// Built-in types whose values are equal only if their images are.
const BITWISE_TYPES: [Oid; 12] = [
    pg_sys::BOOLOID,
    pg_sys::CHAROID,
    pg_sys::INT2OID,
    pg_sys::INT4OID,
    pg_sys::INT8OID,
    pg_sys::OIDOID,
    pg_sys::MONEYOID,
    pg_sys::DATEOID,
    pg_sys::TIMEOID,
    pg_sys::TIMESTAMPOID,
    pg_sys::TIMESTAMPTZOID,
    pg_sys::UUIDOID,
];

/// How the values of one type are laid out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Codec {
    pub type_oid: Oid,
    /// The type itself, or the one that it is a domain over.
    pub base_type: Oid,
    /// In bytes, or -1 for a variable length.
    length: i16,
    by_value: bool,
}

impl Codec {
    /// `None` for a type that is a C string.
    pub fn of(type_oid: Oid) -> Option<Self> {
        let (mut length, mut by_value) = (0, false);
        // SAFETY: catalog lookups.
        let base_type = unsafe {
            pg_sys::get_typlenbyval(type_oid, &mut length, &mut by_value);
            pg_sys::getBaseType(type_oid)
        };
        (length >= -1).then_some(Self {
            type_oid,
            base_type,
            length,
            by_value,
        })
    }

    /// How the kernel holds values of this type.
    pub fn form(self) -> Form {
        match self.base_type {
            _ if self.by_value => Form::Word,
            pg_sys::NUMERICOID => Form::Decimal,
            _ => Form::Interned,
        }
    }

    pub fn is_enum(self) -> bool {
        // SAFETY: a catalog lookup.
        unsafe { pg_sys::type_is_enum(self.base_type) }
    }

    pub fn is_built_in(self) -> bool {
        self.base_type.to_u32() < pg_sys::FirstNormalObjectId
    }

    /// Whether it is an enum, or a base type that holds no values of other types.
    pub fn is_scalar(self) -> bool {
        // SAFETY: catalog lookups.
        let is_base = unsafe {
            pg_sys::get_typtype(self.base_type) as u8 == pg_sys::TYPTYPE_BASE
                && pg_sys::get_element_type(self.base_type) == Oid::INVALID
        };
        is_base || self.is_enum()
    }

    /// Whether two values are equal under `collation` only if their images are.
    pub fn has_bitwise_equality(self, collation: Oid) -> bool {
        match self.base_type {
            // SAFETY: a catalog lookup.
            pg_sys::TEXTOID | pg_sys::VARCHAROID => {
                collation != Oid::INVALID
                    && unsafe { pg_sys::get_collation_isdeterministic(collation) }
            }
            other => BITWISE_TYPES.contains(&other) || self.is_enum(),
        }
    }

    pub fn time_scale(self) -> Option<TimeScale> {
        match self.base_type {
            pg_sys::DATEOID => Some(TimeScale::Days),
            pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID => Some(TimeScale::Microseconds),
            _ => None,
        }
    }

    /// The image of `value`. A value that is TOASTed is fetched into the current memory context.
    #[inline]
    pub fn image<'a>(self, value: Value<'a>) -> Image<'a> {
        let Some(datum) = value.datum_of(self.type_oid) else {
            return Image::Null;
        };
        if self.by_value {
            let spare = 64 - 8 * self.length as u32;
            return Image::Word((datum.value() as i64) << spare >> spare);
        }
        // SAFETY: the datum is of this type, and lasts for `'a`.
        Image::Bytes(unsafe {
            match usize::try_from(self.length) {
                Ok(length) => std::slice::from_raw_parts(datum.cast_mut_ptr(), length),
                Err(_) => varlena_bytes(datum),
            }
        })
    }

    /// As [`Self::image`], but `None` for a value that is compressed or kept out of line.
    #[inline]
    pub fn inline_image<'a>(self, value: Value<'a>) -> Option<Image<'a>> {
        let is_toasted = |datum: Datum| {
            let value = datum.cast_mut_ptr();
            // SAFETY: a value of variable length has a header.
            unsafe { pgrx::varlena::varatt_is_1b_e(value) || pgrx::varlena::varatt_is_4b_c(value) }
        };
        (self.length != -1 || !value.datum_of(self.type_oid).is_some_and(is_toasted))
            .then(|| self.image(value))
    }

    /// About the bytes that the value with this image takes in a row.
    pub fn stored_bytes(self, image: Image) -> usize {
        match image {
            Image::Null => 0,
            Image::Word(_) => self.length as usize,
            Image::Bytes(bytes) => bytes.len() + 1,
        }
    }

    /// The value with this image, in the current memory context. The image must have been taken from a
    /// value of this type: stored ones are read with their type and a checksum.
    #[inline]
    pub fn value<'a>(self, image: Image) -> Value<'a> {
        let datum = match image {
            Image::Null => None,
            Image::Word(word) if self.by_value => Some(word.into()),
            Image::Bytes(bytes) if self.length == -1 => {
                Some(copy_with_header(bytes, pg_sys::VARHDRSZ))
            }
            Image::Bytes(bytes) if !self.by_value && bytes.len() == self.length as usize => {
                Some(copy_with_header(bytes, 0))
            }
            _ => panic!("a value does not have the layout of its type"),
        };
        // SAFETY: see above.
        unsafe { Value::new(self.type_oid, datum) }
    }
}

/// `header` is 0, or the size of the header of a value of variable length.
fn copy_with_header(bytes: &[u8], header: usize) -> Datum {
    // SAFETY: the allocation has room for the header and the bytes.
    unsafe {
        let copy = pg_sys::palloc(header + bytes.len());
        if header > 0 {
            pgrx::set_varsize_4b(copy.cast(), (header + bytes.len()) as i32);
        }
        std::ptr::copy_nonoverlapping(bytes.as_ptr(), copy.byte_add(header).cast(), bytes.len());
        copy.into()
    }
}

impl Value<'_> {
    /// A `bytea`, in the current memory context.
    pub fn of_bytes(bytes: &[u8]) -> Self {
        // SAFETY: any bytes are a value of that type.
        unsafe {
            Self::new(
                pg_sys::BYTEAOID,
                Some(copy_with_header(bytes, pg_sys::VARHDRSZ)),
            )
        }
    }
}

impl<'a> Value<'a> {
    /// The bytes of a `bytea`.
    pub fn bytes(self) -> Option<&'a [u8]> {
        // SAFETY: the type is checked.
        self.datum_of(pg_sys::BYTEAOID)
            .map(|datum| unsafe { varlena_bytes(datum) })
    }
}
