//! Numbering the groups of a query, in the order in which they appear.

use rustc_hash::FxHashMap;

use crate::Host;
use crate::expr::Function;
use crate::numbering::{ABSENT, Numbering};
use crate::values::{Interner, Vector, is_true};

/// The host's hash and equality, for a type whose equal values may have different images.
pub struct Equality {
    pub hash: Function,
    pub equal: Function,
}

/// The distinct values of one key.
struct KeyValues {
    equality: Option<Equality>,
    numbers: Numbering,
    null: u32,
    /// The first of each class of equal values, and for a key with an [`Equality`] their numbers by hash.
    values: Vec<Option<i64>>,
    by_hash: FxHashMap<Option<i64>, Vec<u32>>,
}

impl KeyValues {
    fn number_all(&mut self, keys: &Vector, host: &dyn Host, interner: &mut Interner) -> Vec<u32> {
        let mut last = (None, ABSENT);
        let mut number = |key: Option<i64>| {
            let known = match key {
                Some(word) if word as u64 > u64::from(u32::MAX) && key == last.0 => return last.1,
                Some(word) => self.numbers.get(word),
                None => self.null,
            };
            last = (
                key,
                if known == ABSENT {
                    self.add(key, host, interner)
                } else {
                    known
                },
            );
            last.1
        };
        match keys.nulls.is_empty() {
            true => keys.words.iter().map(|&word| number(Some(word))).collect(),
            false => (0..keys.words.len())
                .map(|row| number(keys.get(row)))
                .collect(),
        }
    }

    #[cold]
    fn add(&mut self, key: Option<i64>, host: &dyn Host, interner: &mut Interner) -> u32 {
        let mut number = self.values.len() as u32;
        if let Some(Equality { hash, equal }) = self.equality.as_ref().filter(|_| key.is_some()) {
            let alike = self
                .by_hash
                .entry(hash.call([key].into_iter(), host, interner))
                .or_default();
            let is_equal = |&&other: &&u32| {
                is_true(equal.call(
                    [key, self.values[other as usize]].into_iter(),
                    host,
                    interner,
                ))
            };
            match alike.iter().find(is_equal) {
                Some(&other) => number = other,
                None => alike.push(number),
            }
        }
        self.values
            .extend((number as usize == self.values.len()).then_some(key));
        match key {
            Some(word) => self.numbers.set(word, number),
            None => self.null = number,
        }
        number
    }
}

/// The distinct pairs of a group of the earlier keys and a value of the next.
#[derive(Default)]
struct Pairs {
    numbers: Numbering,
    pairs: Vec<(u32, u32)>,
}

impl Pairs {
    #[inline]
    fn number(&mut self, group: u32, value: u32) -> u32 {
        let word = match value {
            ..256 => i64::from(group) << 8 | i64::from(value),
            _ => i64::from(value) << 32 | i64::from(group),
        };
        if self.numbers.get(word) == ABSENT {
            self.numbers.set(word, self.pairs.len() as u32);
            self.pairs.push((group, value));
        }
        self.numbers.get(word)
    }
}

pub struct Groups {
    keys: Vec<KeyValues>,
    /// One for each key after the first.
    pairs: Vec<Pairs>,
}

impl Groups {
    /// Takes for each key its equality, unless that is the equality of images.
    pub fn new(keys: Vec<Option<Equality>>) -> Self {
        let key = |equality| KeyValues {
            equality,
            numbers: Numbering::default(),
            null: ABSENT,
            values: Vec::new(),
            by_hash: FxHashMap::default(),
        };
        Self {
            pairs: (1..keys.len()).map(|_| Pairs::default()).collect(),
            keys: keys.into_iter().map(key).collect(),
        }
    }

    /// Without keys there is one group, even of no rows.
    pub fn count(&self) -> usize {
        self.pairs.last().map_or(
            self.keys.first().map_or(1, |key| key.values.len()),
            |last| last.pairs.len(),
        )
    }

    /// The value of each key in a group.
    pub fn keys_of(&self, mut group: u32) -> Vec<Option<i64>> {
        let mut values = vec![None; self.keys.len()];
        for (at, key) in self.keys.iter().enumerate().rev() {
            let (earlier, value) = at
                .checked_sub(1)
                .map_or((0, group), |pairs| self.pairs[pairs].pairs[group as usize]);
            (values[at], group) = (key.values[value as usize], earlier);
        }
        values
    }

    /// About the memory that it takes.
    pub fn bytes(&self) -> usize {
        let keys = self
            .keys
            .iter()
            .map(|key| key.numbers.bytes() + 16 * key.values.len() + 80 * key.by_hash.len());
        keys.chain(
            self.pairs
                .iter()
                .map(|pairs| pairs.numbers.bytes() + 8 * pairs.pairs.len()),
        )
        .sum()
    }

    /// The group of each of `rows` rows, given their keys.
    pub(crate) fn number(
        &mut self,
        keys: &[Vector],
        rows: usize,
        host: &dyn Host,
        interner: &mut Interner,
    ) -> Vec<u32> {
        let mut numbered = self
            .keys
            .iter_mut()
            .zip(keys)
            .map(|(values, keys)| values.number_all(keys, host, interner));
        let mut groups = numbered.next().unwrap_or_else(|| vec![0; rows]);
        for (values, pairs) in numbered.zip(&mut self.pairs) {
            groups
                .iter_mut()
                .zip(values)
                .for_each(|(group, value)| *group = pairs.number(*group, value));
        }
        groups
    }
}
