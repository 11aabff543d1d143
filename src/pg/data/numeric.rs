//! Reads the six number types, money and intervals from their datums.
//!
//! A `numeric` is read from its stored digits, since the server's own cast to
//! `double precision` goes through text. The layout is private to the server's
//! `numeric.c`, but it is on disk, so `pg_upgrade` keeps it fixed.

use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::varlena;

use stats::decimal::Decimal;
use stats::image::Image;

const FORM_MASK: u16 = 0xC000;
const FORM_NEGATIVE: u16 = 0x4000;
const FORM_SHORT: u16 = 0x8000;
const FORM_SPECIAL: u16 = 0xC000;
const SPECIAL_MASK: u16 = 0xF000;
const PLUS_INFINITY: u16 = 0xD000;
const MINUS_INFINITY: u16 = 0xF000;
const LONG_SCALE_MASK: u16 = 0x3FFF;
const SHORT_NEGATIVE: u16 = 0x2000;
const SHORT_SCALE_MASK: u16 = 0x1F80;
const SHORT_SCALE_SHIFT: u16 = 7;

/// A type that can be summed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NumberType {
    Int2,
    Int4,
    Int8,
    Float4,
    Float8,
    Numeric,
    /// Its number is a count of the currency's smallest unit.
    Money,
    /// Its number is in seconds, with days of 24 hours and months of 30 days.
    Interval,
}

pub const SECONDS_PER_DAY: f64 = 86_400.0;

/// A finite interval.
#[derive(Clone, Copy, Debug)]
pub struct Interval {
    pub months: i32,
    pub days: i32,
    pub microseconds: i64,
}

impl Interval {
    /// The length by which the server compares intervals.
    pub fn total_microseconds(self) -> i128 {
        (30 * i128::from(self.months) + i128::from(self.days)) * 86_400_000_000
            + i128::from(self.microseconds)
    }

    /// From the bytes of an interval: the time, the days and the months. All are at one extreme in an infinite one.
    fn number<'a>(bytes: &[u8]) -> Number<'a> {
        let field =
            |at: usize| i32::from_ne_bytes(bytes[at..at + 4].try_into().expect("four bytes"));
        match (
            i64::from_ne_bytes(bytes[..8].try_into().expect("eight bytes")),
            field(8),
            field(12),
        ) {
            (i64::MAX, i32::MAX, i32::MAX) => Number::Float(f64::INFINITY),
            (i64::MIN, i32::MIN, i32::MIN) => Number::Float(f64::NEG_INFINITY),
            (microseconds, days, months) => Number::Interval(Self {
                months,
                days,
                microseconds,
            }),
        }
    }
}

/// A value of any [`NumberType`], without loss.
#[derive(Clone, Copy, Debug)]
pub enum Number<'a> {
    Integer(i64),
    /// A floating-point value, or a `numeric` that is NaN or infinite.
    Float(f64),
    Decimal(Decimal<'a>),
    /// A `numeric` as its digits and its number of decimal places.
    Scaled(i64, u32),
    Interval(Interval),
}

impl NumberType {
    /// The number type that `type_oid` is, or is a domain over.
    pub fn of(type_oid: Oid) -> Option<Self> {
        Self::of_measure(type_oid).filter(|found| !matches!(found, Self::Money | Self::Interval))
    }

    /// What a number of 1 is in the type's own text: 0.01 for money in most locales.
    pub fn unit(self) -> f64 {
        // SAFETY: the function takes money, which is an integer, and returns a numeric.
        let smallest_coin = || unsafe {
            pgrx::direct_function_call_as_datum(pg_sys::cash_numeric, &[Some(1i64.into())])
                .map(|datum| Self::Numeric.read_f64(datum))
        };
        (self == Self::Money)
            .then(smallest_coin)
            .flatten()
            .unwrap_or(1.0)
    }

    /// As [`Self::of`], with money and interval too.
    pub fn of_measure(type_oid: Oid) -> Option<Self> {
        // SAFETY: a catalog lookup, which raises an error for an unknown type.
        match unsafe { pg_sys::getBaseType(type_oid) } {
            pg_sys::INT2OID => Some(Self::Int2),
            pg_sys::INT4OID => Some(Self::Int4),
            pg_sys::INT8OID => Some(Self::Int8),
            pg_sys::FLOAT4OID => Some(Self::Float4),
            pg_sys::FLOAT8OID => Some(Self::Float8),
            pg_sys::NUMERICOID => Some(Self::Numeric),
            pg_sys::MONEYOID => Some(Self::Money),
            pg_sys::INTERVALOID => Some(Self::Interval),
            _ => None,
        }
    }

    /// The value of `datum`. Only a compressed or out-of-line `numeric` is
    /// copied, into the current memory context.
    ///
    /// # Safety
    /// `datum` is a non-null value of this type. It and the current memory
    /// context outlive `'a`.
    #[inline(always)]
    pub unsafe fn read<'a>(self, datum: Datum) -> Number<'a> {
        let bits = datum.value();
        match self {
            Self::Int2 => Number::Integer((bits as i16).into()),
            Self::Int4 => Number::Integer((bits as i32).into()),
            Self::Int8 | Self::Money => Number::Integer(bits as i64),
            // SAFETY: an interval is passed by reference.
            Self::Interval => Interval::number(unsafe {
                std::slice::from_raw_parts(datum.cast_mut_ptr(), size_of::<pg_sys::Interval>())
            }),
            Self::Float4 => Number::Float(f32::from_bits(bits as u32).into()),
            Self::Float8 => Number::Float(f64::from_bits(bits as u64)),
            // SAFETY: a numeric is a varlena, and the caller guarantees its lifetime.
            Self::Numeric => decode(unsafe { varlena_bytes(datum) }),
        }
    }

    /// The double nearest to `datum`. A `numeric` out of range gives an infinity.
    ///
    /// # Safety
    /// `datum` is a non-null value of this type.
    #[inline]
    pub unsafe fn read_f64(self, datum: Datum) -> f64 {
        // SAFETY: the caller guarantees that the datum is valid, and the borrow ends here.
        unsafe { self.read(datum) }.to_f64()
    }
}

impl NumberType {
    /// The number with this image, which is of this type. `None` for NULL.
    #[inline(always)]
    pub fn of_image(self, image: Image<'_>) -> Option<Number<'_>> {
        Some(match (self, image) {
            (_, Image::Null) => return None,
            (Self::Interval, Image::Bytes(bytes)) => Interval::number(bytes),
            (_, Image::Bytes(bytes)) => decode(bytes),
            (Self::Float4, Image::Word(bits)) => Number::Float(f32::from_bits(bits as u32).into()),
            (Self::Float8, Image::Word(bits)) => Number::Float(f64::from_bits(bits as u64)),
            (_, Image::Word(value)) => Number::Integer(value),
        })
    }
}

impl Number<'_> {
    /// As [`Self::to_f64`], to within a few units in the last place, which is quicker for long decimals.
    #[inline(always)]
    pub fn to_f64_roughly(self) -> f64 {
        match self {
            Self::Decimal(value) => value.to_f64_roughly().unwrap_or_else(|| value.to_f64()),
            other => other.to_f64(),
        }
    }

    /// The nearest double.
    #[inline(always)]
    pub fn to_f64(self) -> f64 {
        match self {
            Self::Integer(value) => value as f64,
            Self::Float(value) => value,
            Self::Decimal(value) => value.to_f64(),
            Self::Interval(value) => value.total_microseconds() as f64 / 1e6,
            Self::Scaled(coefficient, scale) => kernel::decimal::to_f64(coefficient, scale),
        }
    }
}

/// The payload of a variable-length datum, detoasted if need be.
///
/// # Safety
/// `datum` is a non-null varlena. It and the current memory context outlive `'a`.
#[inline(always)]
pub unsafe fn varlena_bytes<'a>(datum: Datum) -> &'a [u8] {
    let mut value = datum.cast_mut_ptr::<pg_sys::varlena>();
    // SAFETY: the header tells the form and the length. A value with a four-byte
    // header is aligned, and detoasting leaves a plain value of either form.
    unsafe {
        if varlena::varatt_is_1b_e(value) || varlena::varatt_is_4b_c(value) {
            value = detoast(value);
        }
        varlena::varlena_to_byte_slice(value)
    }
}

/// Out of line, so that the common path sets up no error handler.
#[cold]
#[inline(never)]
unsafe fn detoast(value: *mut pg_sys::varlena) -> *mut pg_sys::varlena {
    // SAFETY: the caller passes a valid varlena.
    unsafe { pg_sys::pg_detoast_datum_packed(value) }
}

#[inline(always)]
fn decode(bytes: &[u8]) -> Number<'_> {
    let (words, _) = bytes.as_chunks::<2>();
    let header = u16::from_ne_bytes(words[0]);
    let (negative, scale, weight, digits) = match header & FORM_MASK {
        FORM_SHORT => (
            header & SHORT_NEGATIVE != 0,
            (header & SHORT_SCALE_MASK) >> SHORT_SCALE_SHIFT,
            // The low seven bits, sign-extended.
            (header << 9) as i16 >> 9,
            &words[1..],
        ),
        FORM_SPECIAL => {
            return Number::Float(match header & SPECIAL_MASK {
                PLUS_INFINITY => f64::INFINITY,
                MINUS_INFINITY => f64::NEG_INFINITY,
                _ => f64::NAN,
            });
        }
        form => (
            form == FORM_NEGATIVE,
            header & LONG_SCALE_MASK,
            i16::from_ne_bytes(words[1]),
            &words[2..],
        ),
    };
    Number::Decimal(Decimal {
        negative,
        digits,
        exponent: i32::from(weight) + 1 - digits.len() as i32,
        scale,
    })
}
