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

    /// The values at `positions`, which ascend.
    pub fn gather(&self, positions: &[u32]) -> Vec<i64> {
        if let Some(value) = self.constant() {
            return vec![value; positions.len()];
        }
        let mut values = vec![0; positions.len()];
        let is_run = |(&first, &last): (&u32, &u32)| {
            first.is_multiple_of(8) && last.wrapping_sub(first) as usize + 1 == positions.len()
        };
        let done = match positions.first().zip(positions.last()).is_some_and(is_run) {
            true => self.unpack(positions[0] as usize, &mut values),
            false => 0,
        };
        for (value, &position) in values.iter_mut().zip(positions).skip(done) {
            *value = self.get(position);
        }
        values
    }

    /// Fills the start of `values` with those from position `first` on, and returns how many it filled.
    ///
    /// Each eight values start on a byte and lie at the same offsets from it, so one check of bounds serves them all.
    fn unpack(&self, first: usize, values: &mut [i64]) -> usize {
        let places: [(usize, usize); 8] =
            std::array::from_fn(|at| (at * self.width / 8 % 64, at * self.width % 8));
        let mut done = 0;
        for eight in values.as_chunks_mut::<8>().0 {
            let start = (first + done) / 8 * self.width;
            let Some(bytes) = self.bytes.get(start..).and_then(<[u8]>::first_chunk::<72>) else {
                break;
            };
            for (value, (byte, bit)) in eight.iter_mut().zip(places) {
                let word = bytes[byte..]
                    .first_chunk()
                    .map_or(0, |word| u64::from_le_bytes(*word));
                *value = self
                    .least
                    .wrapping_add(((word >> bit & self.mask) << self.shift) as i64);
            }
            done += 8;
        }
        done
    }
}
