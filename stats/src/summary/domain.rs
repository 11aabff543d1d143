//! The values that a column may hold. It only grows, so a deleted value stays in it until the next build.

use serde::{Deserialize, Serialize};

use super::Ranges;
use crate::image::{Image, ImageMap};

/// The most bytes that the long values of one column may have together.
pub const MAX_LONG_BYTES: usize = 64 << 10;

/// Whether `image` may join the listed `values`. A few long values may, but a column of them is not listed.
pub(super) fn has_room<T>(values: &ImageMap<T>, image: Image) -> bool {
    const LONG_BYTES: usize = 256;
    let long_bytes = |image: Image| match image {
        Image::Bytes(bytes) if bytes.len() > LONG_BYTES => bytes.len(),
        _ => 0,
    };
    let listed = || {
        values
            .iter()
            .map(|(image, _)| long_bytes(image))
            .sum::<usize>()
    };
    long_bytes(image) == 0 || long_bytes(image) + listed() <= MAX_LONG_BYTES
}

/// How the words of a column of dates or timestamps are grouped.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum TimeScale {
    Days,
    Microseconds,
}

impl TimeScale {
    /// The words in a day or a minute. Ranges consist of whole such granules, so that appends seldom extend one.
    pub(super) fn granule(self) -> i64 {
        match self {
            Self::Days => 1,
            Self::Microseconds => 60_000_000,
        }
    }

    /// The word of `image`, unless that is NULL or an infinity.
    #[inline]
    pub(super) fn finite(self, image: Image) -> Option<i64> {
        let infinity = match self {
            Self::Days => i32::MAX.into(),
            Self::Microseconds => i64::MAX,
        };
        match image {
            Image::Word(word) if word < infinity && word > !infinity => Some(word),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Domain {
    /// Each listed value, with whether the synopsis stores all its rows.
    pub values: ImageMap<bool>,
    /// Set if finite values are in `ranges` and not in `values`.
    pub scale: Option<TimeScale>,
    pub ranges: Ranges,
    /// The most values that may be listed. 0 once the column holds others than those listed.
    pub(super) limit: usize,
}

impl Domain {
    /// Whether the column holds no other values than these.
    pub fn is_complete(&self) -> bool {
        self.limit > 0
    }

    /// Records that the column holds other values than those listed.
    pub fn stop_listing(&mut self) {
        self.limit = 0;
    }

    pub fn has_whole_values(&self) -> bool {
        self.values.iter().any(|(_, &is_whole)| is_whole)
    }

    /// An empty domain, in which to collect additions to this one.
    pub fn like(&self) -> Self {
        Self {
            scale: self.scale,
            limit: self.limit,
            ..Self::default()
        }
    }

    /// Whether all rows with this value are stored. `None` if the value has to be added.
    #[inline]
    pub fn find(&self, image: Image) -> Option<bool> {
        let found = match self.scale.and_then(|scale| scale.finite(image)) {
            Some(word) => self.ranges.contains(word).then_some(false),
            None => self.values.get(image).copied(),
        };
        found.or((!self.is_complete()).then_some(false))
    }

    pub fn add(&mut self, image: Image) {
        if let Some((word, granule)) = self
            .scale
            .and_then(|s| Some((s.finite(image)?, s.granule())))
        {
            let start = word.saturating_sub(word.rem_euclid(granule));
            self.ranges
                .insert((start, start.saturating_add(granule - 1)));
        } else if self.values.get(image).is_none() {
            match !has_room(&self.values, image) || self.values.len() >= self.limit {
                true => self.stop_listing(),
                false => self.values.insert(image, false),
            }
        }
    }

    pub fn merge(&mut self, other: &Self) {
        other.values.iter().for_each(|(image, _)| self.add(image));
        for &range in other.ranges.as_slice() {
            self.ranges.insert(range);
        }
        self.limit = self.limit.min(other.limit);
    }
}
