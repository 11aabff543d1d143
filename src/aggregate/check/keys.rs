//! Which groups a query level has returned, and which of them missed the target.

use rustc_hash::FxHashSet;

use stats::image::{Image, OwnedImage};

/// Past this many values of one key, further ones are not recorded.
const MAX_SEEN: usize = 100_000;
/// More groups than this are not worth computing exactly by themselves.
const MAX_DOUBTFUL: usize = 2000;

/// One GROUP BY value of a group.
pub struct GroupKey<'a> {
    pub hash: u64,
    pub image: Image<'a>,
}

/// A group that the result shows, and whose estimates miss the target.
pub struct DoubtfulGroup {
    pub keys: Vec<(u64, OwnedImage)>,
    /// Whether it has so few sampled rows that other groups may have none.
    pub is_thin: bool,
}

#[derive(Default)]
pub struct SeenGroups {
    pub count: usize,
    /// For each key, the hashes of its values.
    pub hashes: Vec<FxHashSet<u64>>,
    pub doubtful: Vec<DoubtfulGroup>,
    /// Whether the level misses the target for more than the `doubtful` groups.
    pub has_other_doubts: bool,
    /// Whether groups too small to have been sampled would not be in the result anyway.
    pub excludes_unseen: bool,
    /// Whether such groups would come first under ORDER BY and LIMIT, and displace those that are returned.
    pub may_return_unseen: bool,
}

impl SeenGroups {
    pub(super) fn add(&mut self, keys: &[GroupKey]) {
        self.count += 1;
        self.hashes
            .resize_with(self.hashes.len().max(keys.len()), FxHashSet::default);
        for (hashes, key) in self
            .hashes
            .iter_mut()
            .zip(keys)
            .filter(|(hashes, _)| hashes.len() < MAX_SEEN)
        {
            hashes.insert(key.hash);
        }
    }

    pub(super) fn add_doubtful(&mut self, group: Option<DoubtfulGroup>) {
        match group.filter(|_| self.doubtful.len() < MAX_DOUBTFUL) {
            Some(group) => self.doubtful.push(group),
            None => self.has_other_doubts = true,
        }
    }
}

impl DoubtfulGroup {
    pub(super) fn new(keys: &[GroupKey], is_thin: bool) -> Self {
        let keys = keys
            .iter()
            .map(|key| (key.hash, key.image.into_owned()))
            .collect();
        Self { keys, is_thin }
    }
}
