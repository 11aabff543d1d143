//! A sample of the values of a column, called keys, of which every row is stored.
//!
//! A key is sampled if its hash is under a threshold, so writes need no memory of the keys. Each level of the ladder
//! halves the threshold. The keys with the most rows would fill the budget, so they are listed instead, and are
//! known only by the rows that the sample of rows has of them. See Gibbons, "Distinct Sampling for Highly-Accurate
//! Answers to Distinct Values Queries and Event Reports".

use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};

use crate::estimator::{Estimate, normal_quantile};
use crate::poisson::split_mix;

const MAX_LARGE_KEYS: usize = 1000;
/// A key is large if it would take more than one part in this many of the room.
const LARGE_PARTS: usize = 250;
/// The counters with which large keys are found (Misra and Gries, "Finding Repeated Elements").
const COUNTERS: usize = 28_000;
/// The most keys that one count holds, which fill a hash table of 16,384 slots.
const MAX_COUNTED_KEYS: usize = 14_336;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct KeySample {
    salt: u64,
    /// The inclusion probability of a key that is not large.
    pub probability: f64,
    /// The hashes of the large keys.
    large: FxHashSet<u64>,
}

impl KeySample {
    /// The sample that has every key.
    pub fn whole(salt: u64) -> Self {
        Self {
            salt,
            probability: 1.0,
            large: FxHashSet::default(),
        }
    }

    /// A number above 0 and up to 1. The key is sampled if it is at most the probability.
    #[inline]
    fn position(&self, hash: u64) -> f64 {
        ((split_mix(hash ^ self.salt) >> 11) + 1) as f64 / (1u64 << 53) as f64
    }

    #[inline]
    pub fn is_large(&self, hash: u64) -> bool {
        self.large.contains(&hash)
    }

    pub fn large_keys(&self) -> usize {
        self.large.len()
    }

    /// For a sampled key, the size that keeps its rows certain at each level that has the key (see `draw_mark::large`).
    #[inline]
    pub fn size(&self, hash: u64) -> Option<f64> {
        let position = self.position(hash);
        (position <= self.probability && !self.is_large(hash)).then(|| self.probability / position)
    }
}

/// Chooses a sample of keys in one pass.
pub struct KeyCollector {
    sample: KeySample,
    room: usize,
    counts: FxHashMap<u64, u32>,
    /// The hash and the location of each row whose key is sampled so far.
    rows: Vec<(u64, u64)>,
}

impl KeyCollector {
    /// `room` is at least the rows that [`Self::finish`] will be given.
    pub fn new(salt: u64, room: usize) -> Self {
        Self {
            sample: KeySample::whole(salt),
            room: room.max(1),
            counts: FxHashMap::default(),
            rows: Vec::new(),
        }
    }

    #[inline]
    pub fn add(&mut self, hash: u64, location: u64) {
        if self.sample.is_large(hash) {
            return;
        }
        let count = self.counts.entry(hash).or_default();
        *count += 1;
        if *count as usize > (self.room / LARGE_PARTS).max(LARGE_PARTS)
            && self.sample.large.len() < MAX_LARGE_KEYS
        {
            self.sample.large.insert(hash);
        } else if self.counts.len() == COUNTERS {
            self.counts.values_mut().for_each(|count| *count -= 1);
            self.counts.retain(|_, count| *count > 0);
        }
        if self.sample.size(hash).is_some() {
            self.rows.push((hash, location));
            if self.rows.len() == 3 * self.room {
                // Some keys may yet turn out to be large, and leave room for others.
                self.shrink(2 * self.room);
            }
        }
    }

    fn shrink(&mut self, room: usize) {
        let Self { sample, rows, .. } = self;
        rows.retain(|&(hash, _)| !sample.is_large(hash));
        if rows.len() > room {
            let by_position = |a: &(u64, u64), b: &(u64, u64)| {
                sample.position(a.0).total_cmp(&sample.position(b.0))
            };
            let first_left_out = rows.select_nth_unstable_by(room, by_position).1.0;
            sample.probability = sample.position(first_left_out).next_down();
            rows.retain(|&(hash, _)| sample.size(hash).is_some());
        }
    }

    /// The sample, and the location and the size of each of its rows, which are at most `room`.
    pub fn finish(mut self, room: usize) -> (KeySample, Vec<(u64, f64)>) {
        self.shrink(room);
        let sized = |&(hash, location): &(u64, u64)| Some((location, self.sample.size(hash)?));
        let rows = self.rows.iter().filter_map(sized).collect();
        (self.sample, rows)
    }
}

/// Watches the stored rows of the keys that are neither sampled nor large, for one that has grown since the build.
#[derive(Default)]
pub struct GrowthWatch(FxHashMap<u64, (u32, f64)>);

impl GrowthWatch {
    /// Takes in a row. Returns whether its key surely has more than `max_rows` rows.
    pub fn add(&mut self, hash: u64, probability: f64, max_rows: f64) -> bool {
        const COUNTERS: usize = 1700;
        const SURE_DRAWS: u32 = 30;
        if self.0.len() == COUNTERS {
            self.0.values_mut().for_each(|(draws, _)| *draws -= 1);
            self.0.retain(|_, (draws, _)| *draws > 0);
        }
        let (draws, rows) = self.0.entry(hash).or_default();
        (*draws, *rows) = (*draws + 1, *rows + probability.recip());
        *draws >= SURE_DRAWS && *rows > max_rows
    }
}

/// Counts the keys among the stored rows of one group.
#[derive(Default)]
pub struct KeyCount {
    /// How many more times the threshold was halved than the level of the ladder says, to bound the memory.
    halvings: i32,
    sampled: FxHashSet<u64>,
    large: FxHashSet<u64>,
    /// The keys that are neither, while the group may be stored whole.
    others: FxHashSet<u64>,
    lacks_others: bool,
}

impl KeyCount {
    fn probability(&self, sample: &KeySample, ladder_level: u8) -> f64 {
        sample.probability / (1u64 << (i32::from(ladder_level) + self.halvings)) as f64
    }

    #[inline]
    pub fn add(&mut self, sample: &KeySample, ladder_level: u8, hash: u64, may_be_whole: bool) {
        if sample.is_large(hash) {
            self.large.insert(hash);
        } else if sample.position(hash) <= self.probability(sample, ladder_level) {
            self.sampled.insert(hash);
            if self.sampled.len() == MAX_COUNTED_KEYS {
                (self.halvings, self.lacks_others) = (self.halvings + 1, true);
                let probability = self.probability(sample, ladder_level);
                self.sampled = self
                    .sampled
                    .drain()
                    .filter(|&hash| sample.position(hash) <= probability)
                    .collect();
            }
        } else if may_be_whole && self.others.len() < MAX_COUNTED_KEYS {
            self.others.insert(hash);
        } else {
            self.lacks_others = true;
        }
    }

    pub fn bytes(&self) -> usize {
        (self.sampled.capacity() + self.large.capacity() + self.others.capacity())
            * (size_of::<u64>() + 2)
    }

    /// The keys that the estimate rests on.
    pub fn keys(&self) -> u64 {
        (self.sampled.len() + self.large.len()) as u64
    }

    /// The count, with Wilson's interval for the sampled keys. Any large key that was not seen may belong too.
    pub fn estimate(
        &self,
        sample: &KeySample,
        ladder_level: u8,
        is_whole: bool,
        confidence: f64,
    ) -> Estimate {
        let (sampled, large) = (self.sampled.len() as f64, self.large.len() as f64);
        if is_whole && !self.lacks_others {
            return Estimate::exact(sampled + large + self.others.len() as f64);
        }
        let probability = self.probability(sample, ladder_level);
        let squared = normal_quantile(confidence).powi(2) * (1.0 - probability);
        let (centre, margin) = (
            sampled + squared / 2.0,
            (squared * (sampled + squared / 4.0)).sqrt(),
        );
        Estimate {
            value: sampled / probability + large,
            std_error: (sampled * (1.0 - probability)).sqrt() / probability,
            low: ((centre - margin) / probability).max(sampled) + large,
            high: (centre + margin) / probability + sample.large.len() as f64,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn very_uneven_keys_fit_the_room_and_their_intervals_hold() {
        let key_of = |row: u64| {
            if row.is_multiple_of(2) {
                row % 6
            } else {
                6 + split_mix(row) % 5000
            }
        };
        let truth = FxHashSet::from_iter((0..20_000).map(key_of)).len() as f64;
        let holds = |&salt: &u64| {
            let mut collector = KeyCollector::new(split_mix(salt), 1000);
            (0..20_000).for_each(|row| collector.add(key_of(row), row));
            let (sample, rows) = collector.finish(1000);
            assert!(sample.large_keys() == 3 && (980..=1000).contains(&rows.len()));
            let mut count = KeyCount::default();
            rows.iter()
                .map(|row| row.0)
                .chain(0..6)
                .for_each(|row| count.add(&sample, 1, key_of(row), false));
            let Estimate { low, high, .. } = count.estimate(&sample, 1, false, 0.95);
            (low..=high).contains(&truth)
        };
        assert!((0..200).filter(holds).count() >= 186);
    }
}
