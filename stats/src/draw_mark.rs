//! The integer that each stored row carries beside its probability (`approx_draw`).
//!
//! The mark of a drawn row is its position in the ordered sample, so that neighbours
//! form pairs for the variance estimate. The mark of a certain row says whether the
//! row is an outlier and whether its group is stored whole.

const INDEPENDENT: i32 = 1 << 30;

/// The mark of a row with probability 1.
pub fn certain(outlier: bool, group_is_whole: bool) -> i32 {
    i32::from(group_is_whole) - if outlier { 2 } else { 0 }
}

/// The mark of an independently drawn row, from random bits. Exceeds every mark of a build.
pub fn independent(bits: u64) -> i32 {
    (bits >> 34) as i32 | INDEPENDENT
}

/// For a row with probability below 1: whether the row was drawn independently.
pub fn is_independent(mark: i32) -> bool {
    mark >= INDEPENDENT
}

/// For a row with probability 1: whether every row of its group is stored.
pub fn group_is_whole(mark: i32) -> bool {
    mark & 1 == 1
}

/// For a row with probability below 1: its pair, and whether the row is the second of the two.
pub fn pair(mark: i32) -> (i32, bool) {
    (mark >> 1, mark & 1 == 1)
}

pub fn is_outlier(mark: i32) -> bool {
    mark < 0
}
