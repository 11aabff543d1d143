//! A map from words to numbers that is an array for small words.

use rustc_hash::FxHashMap;

/// The number of a word that has none.
pub const ABSENT: u32 = u32::MAX;
/// Words from 0 up to this one index an array.
const MAX_DENSE: u64 = 1 << 17;

#[derive(Default)]
pub struct Numbering {
    dense: Vec<u32>,
    sparse: FxHashMap<i64, u32>,
}

impl Numbering {
    #[inline(always)]
    pub fn get(&self, word: i64) -> u32 {
        match self.dense.get(word as usize) {
            Some(&number) => number,
            None => self.sparse.get(&word).copied().unwrap_or(ABSENT),
        }
    }

    pub fn set(&mut self, word: i64, number: u32) {
        if word as u64 >= MAX_DENSE {
            self.sparse.insert(word, number);
            return;
        }
        self.dense
            .resize(self.dense.len().max(word as usize + 1), ABSENT);
        self.dense[word as usize] = number;
    }

    pub fn bytes(&self) -> usize {
        4 * self.dense.capacity() + 17 * self.sparse.capacity()
    }
}
