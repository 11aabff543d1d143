//! A `numeric` of up to 17 digits as one word: its digits as an integer, above five bits for its scale.

const SCALE_BITS: u32 = 5;
/// In place of a scale, this says that the other bits number an interned value.
const INTERNED: i64 = 31;
const LIMIT: i64 = 1 << (63 - SCALE_BITS);

// The short form of the server's `numeric`: a header, and then digits in base 10,000.
const FORM_MASK: u16 = 0xC000;
const SHORT: u16 = 0x8000;
const NEGATIVE: u16 = 0x2000;
const SCALE_SHIFT: u16 = 7;

const POWERS: [f64; 23] = {
    let mut powers = [1.0; 23];
    let mut at = 1;
    while at < powers.len() {
        powers[at] = powers[at - 1] * 10.0;
        at += 1;
    }
    powers
};

/// `None` if the number does not fit a word.
#[inline]
pub fn pack(coefficient: i64, scale: u32) -> Option<i64> {
    (-LIMIT < coefficient && coefficient < LIMIT && (scale as usize) < POWERS.len())
        .then_some(coefficient << SCALE_BITS | i64::from(scale))
}

/// The coefficient and the scale, or else the number of the interned value.
#[inline(always)]
pub fn unpack(word: i64) -> Result<(i64, u32), usize> {
    match word & INTERNED {
        INTERNED => Err((word >> SCALE_BITS) as usize),
        scale => Ok((word >> SCALE_BITS, scale as u32)),
    }
}

pub(crate) fn interned(number: usize) -> i64 {
    (number as i64) << SCALE_BITS | INTERNED
}

/// The nearest double if the coefficient has at most 53 bits, and else nearly so.
#[inline(always)]
pub fn to_f64(coefficient: i64, scale: u32) -> f64 {
    coefficient as f64 / POWERS.get(scale as usize).unwrap_or(&f64::NAN)
}

/// Both coefficients at the greater of the two scales, and that scale.
#[inline(always)]
pub(crate) fn align(left: i64, right: i64) -> Option<(i64, i64, u32)> {
    let ((left, left_scale), (right, right_scale)) = (unpack(left).ok()?, unpack(right).ok()?);
    if left_scale == right_scale {
        return Some((left, right, left_scale));
    }
    let scale = left_scale.max(right_scale);
    let raise =
        |coefficient: i64, from: u32| coefficient.checked_mul(10i64.checked_pow(scale - from)?);
    Some((raise(left, left_scale)?, raise(right, right_scale)?, scale))
}

/// The word of the `numeric` with this image, if it has one.
#[inline]
pub(crate) fn from_image(bytes: &[u8]) -> Option<i64> {
    let (header, digits) = bytes.as_chunks::<2>().0.split_first()?;
    let header = Some(u16::from_ne_bytes(*header))
        .filter(|header| header & FORM_MASK == SHORT && digits.len() <= 6)?;
    let (scale, weight) = (
        i32::from(header >> SCALE_SHIFT & 63),
        i32::from((header << 9) as i16 >> 9),
    );
    let magnitude = digits.iter().fold(0i128, |sum, &digit| {
        sum * 10_000 + i128::from(u16::from_ne_bytes(digit))
    });
    let places = 4 * (weight + 1 - digits.len() as i32) + scale;
    let unit = 10i64.checked_pow(places.unsigned_abs())?;
    let magnitude = match i64::try_from(magnitude) {
        Ok(small) if places < 0 => small / unit,
        Ok(small) => small.checked_mul(unit)?,
        Err(_) => i64::try_from(magnitude / i128::from(unit))
            .ok()
            .filter(|_| places < 0)?,
    };
    pack(
        if header & NEGATIVE == 0 {
            magnitude
        } else {
            -magnitude
        },
        scale as u32,
    )
}

/// The image of a `numeric`, as the server would make it.
pub(crate) fn to_image(coefficient: i64, scale: u32) -> Vec<u8> {
    let fraction_digits = scale.div_ceil(4);
    let mut rest = u128::from(coefficient.unsigned_abs()) * 10u128.pow(4 * fraction_digits - scale);
    let (mut digits, mut weight) = (Vec::new(), -(fraction_digits as i16) - 1);
    while rest > 0 {
        let digit = (rest % 10_000) as u16;
        digits.extend((digit != 0 || !digits.is_empty()).then_some(digit));
        (rest, weight) = (rest / 10_000, weight + 1);
    }
    let weight = if digits.is_empty() {
        0
    } else {
        weight as u16 & 0x7F
    };
    digits.push(
        SHORT | if coefficient < 0 { NEGATIVE } else { 0 } | (scale as u16) << SCALE_SHIFT | weight,
    );
    digits
        .into_iter()
        .rev()
        .flat_map(u16::to_ne_bytes)
        .collect()
}
