//! Integers as offsets from the least, in as few bits as the greatest needs.

use crate::Malformed;

/// The bytes of the least value, the width and the shift.
const HEADER: usize = 10;
/// A value is read with one load of eight bytes, so a wider one that did not start on a byte would not fit.
const MAX_UNALIGNED_WIDTH: u32 = 56;

pub fn write(values: &[i64], bytes: &mut Vec<u8>) {
    let least = values.iter().copied().min().unwrap_or(0);
    let all_bits = values
        .iter()
        .fold(0, |bits, value| bits | value.abs_diff(least));
    let shift = all_bits.trailing_zeros() % 64;
    let width = match 64 - (all_bits >> shift).leading_zeros() {
        width @ ..=MAX_UNALIGNED_WIDTH => width,
        _ => 64,
    };
    bytes.extend(least.to_le_bytes());
    bytes.extend([width as u8, shift as u8]);
    let (mut pending, mut count) = (0u128, 0);
    for value in values {
        pending |= u128::from(value.abs_diff(least) >> shift) << count;
        count += width;
        if count >= 64 {
            bytes.extend((pending as u64).to_le_bytes());
            (pending, count) = (pending >> 64, count - 64);
        }
    }
    bytes.extend(pending.to_le_bytes());
}

/// A view of what [`write`] wrote.
#[derive(Clone, Copy)]
pub struct Packed<'a> {
    least: i64,
    width: usize,
    shift: u32,
    mask: u64,
    bytes: &'a [u8],
}

impl<'a> Packed<'a> {
    /// Reads `count` values from the start of `bytes`, and moves that past them.
    pub fn read(bytes: &mut &'a [u8], count: usize) -> Result<Self, Malformed> {
        let (&[least @ .., width, shift], rest) =
            bytes.split_first_chunk::<HEADER>().ok_or(Malformed)?;
        let width = usize::from(width);
        let (values, rest) = rest
            .split_at_checked(count * width / 64 * 8 + 16)
            .filter(|_| width <= 64 && shift < 64)
            .ok_or(Malformed)?;
        *bytes = rest;
        Ok(Self {
            least: i64::from_le_bytes(least),
            width,
            shift: shift.into(),
            mask: u64::MAX.checked_shr(64 - width as u32).unwrap_or(0),
            bytes: values,
        })
    }

    #[inline(always)]
    pub fn get(&self, position: u32) -> i64 {
        let bit = position as usize * self.width;
        let word = self.bytes.get(bit / 8..bit / 8 + 8).map_or(0, |word| {
            u64::from_le_bytes(word.try_into().unwrap_or_default())
        });
        self.least
            .wrapping_add(((word >> (bit % 8) & self.mask) << self.shift) as i64)
    }

    /// The value of every row, if they all have the same.
    pub fn constant(&self) -> Option<i64> {
        (self.width == 0).then_some(self.least)
    }

    pub fn gather(&self, positions: &[u32]) -> Vec<i64> {
        match self.constant() {
            Some(value) => vec![value; positions.len()],
            None => positions
                .iter()
                .map(|&position| self.get(position))
                .collect(),
        }
    }
}
