//! The integer that each stored row carries beside its probability (`approx_draw`).
//!
//! The mark of a drawn row is its position in the ordered sample, so that neighbours form pairs for
//! the variance estimate. The mark of a certain row is negative if the row is an outlier. Its other
//! bits either say which of the row's groups are stored whole, or place it in the ladder of samples.

pub(crate) const INDEPENDENT: i32 = 1 << 30;

/// Set in the payload of a certain row that lower levels of the ladder may leave out.
const THINNED: i32 = 1 << 30;

/// The bit of a row whose group of the leading `group_by` entry is stored whole.
pub const WHOLE_GROUP: i32 = 1;

/// The most columns that can have values which are stored whole.
pub const MAX_WHOLE_COLUMNS: usize = 28;

/// The bit of a row whose value in the column `number`, from 0, among those columns is stored whole.
pub fn whole_value(number: usize) -> i32 {
    2 << number
}

/// The mark of a row with probability 1 at every level. `whole` has the bits of its whole groups.
pub fn certain(outlier: bool, whole: i32) -> i32 {
    if outlier { !whole ^ 1 } else { whole }
}

/// The mark of a row with probability 1 in the whole synopsis, and at each level down to that at which
/// `size`, its probability before capping, falls below 1. `bits` are random.
pub fn large(outlier: bool, size: f64, bits: u64) -> i32 {
    let height = size.log2().floor().clamp(0.0, 31.0) as i32;
    match size.is_finite() {
        true => certain(outlier, THINNED | ((bits >> 39) as i32) << 5 | height),
        false => certain(outlier, 0),
    }
}

#[inline]
fn payload(mark: i32) -> i32 {
    if mark < 0 { !mark ^ 1 } else { mark }
}

/// For a mark from [`large`]: the halvings of the sample through which the row stays certain, and 25 random bits.
#[inline]
pub(crate) fn height_and_bits(mark: i32) -> Option<(u32, u32)> {
    let payload = payload(mark);
    (payload & THINNED != 0).then_some((payload as u32 & 31, (payload ^ THINNED) as u32 >> 5))
}

/// The mark of an independently drawn row, from random bits. Exceeds every mark of a build.
pub fn independent(bits: u64) -> i32 {
    (bits >> 34) as i32 | INDEPENDENT
}

/// For a row with probability below 1: whether the row was drawn independently.
#[inline]
pub fn is_independent(mark: i32) -> bool {
    mark >= INDEPENDENT
}

/// For a row with probability 1: the bits of those of its groups that are stored whole.
#[inline]
pub fn whole_groups(mark: i32) -> i32 {
    Some(payload(mark))
        .filter(|payload| payload & THINNED == 0)
        .unwrap_or(0)
}

/// For a row with probability below 1: its pair, and whether the row is the second of the two.
#[inline]
pub fn pair(mark: i32) -> (i32, bool) {
    (mark >> 1, mark & 1 == 1)
}

pub fn is_outlier(mark: i32) -> bool {
    mark < 0
}
