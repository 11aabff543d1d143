//! The captured queries: a fixed table of slots that all sessions share.
//!
//! Access takes no lock and never waits. A slot's `state` is odd while one session rewrites it, and
//! a reader that sees the state change discards what it read. Counts only grow; the workload
//! catalog records how much of each count it has saved, so a save that rolls back loses nothing and
//! counts nothing twice.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// Distinct queries held at once, for the whole server.
pub const SLOTS: usize = 4096;
/// Room for a query and its search path.
pub const MAX_TEXT_BYTES: usize = 4096;
/// A query lives in one of this many neighbouring slots.
const WINDOW: usize = 32;

const WORD: usize = size_of::<u64>();
const TEXT_WORDS: usize = MAX_TEXT_BYTES / WORD;

/// The words of a slot's header.
#[derive(Clone, Copy)]
enum Field {
    State,
    /// 0 in an empty slot.
    Key,
    Calls,
    FirstCall,
    LastCall,
    Database,
    Role,
    Relation,
    PathBytes,
    QueryBytes,
}
const FIELDS: usize = Field::QueryBytes as usize + 1;

/// The leading words, which must start as zero.
pub const HEADER_WORDS: usize = SLOTS * FIELDS;
/// The size of the whole buffer.
pub const WORDS: usize = HEADER_WORDS + SLOTS * TEXT_WORDS;

/// What makes two executions the same query.
#[derive(Clone, Debug, Hash, PartialEq)]
pub struct CapturedCall {
    pub database: u32,
    pub role: u32,
    pub search_path: String,
    pub query: String,
}

impl CapturedCall {
    /// Whether a slot has room for it.
    fn fits(&self) -> bool {
        self.search_path.len() + self.query.len() <= MAX_TEXT_BYTES
    }

    fn key(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.hash(&mut hasher);
        hasher.finish().max(1)
    }
}

/// A copy of one slot.
#[derive(Clone, Debug)]
pub struct Captured {
    pub slot: usize,
    pub call: CapturedCall,
    pub relation: u32,
    pub calls: u64,
    /// When counting began, which tells this count from one before a restart or an eviction.
    pub first_call: u64,
}

/// A view of [`WORDS`] shared words.
#[derive(Clone, Copy)]
pub struct Buffer<'a>(pub &'a [AtomicU64]);

impl<'a> Buffer<'a> {
    /// Counts another call of a query that is held already. False if it is not.
    fn repeat(self, call: &CapturedCall, now: u64) -> bool {
        let key = call.key();
        let Some(slot) = window(key).find(|&slot| self.get(slot, Field::Key) == key) else {
            return false;
        };
        self.field(slot, Field::Calls).fetch_add(1, SeqCst);
        self.set(slot, Field::LastCall, now);
        true
    }

    /// Counts a call. A new query evicts the least recently used slot among those it may occupy.
    pub fn record(self, call: &CapturedCall, relation: u32, now: u64) {
        if !call.fits() {
            return;
        }
        let key = call.key();
        for _ in 0..WINDOW {
            // Sessions that record the same new query at once choose the same slot, so only one fills it.
            let oldest = window(key)
                .map(|slot| (slot, self.get(slot, Field::State)))
                .filter(|(_, state)| state.is_multiple_of(2))
                .min_by_key(|&(slot, _)| self.get(slot, Field::LastCall));
            if self.repeat(call, now) {
                return;
            }
            if let Some((slot, state)) = oldest
                && self.rewrite(slot, state, || self.fill(slot, call, key, relation, now))
            {
                return;
            }
        }
    }

    /// The queries of one database.
    pub fn read(self, database: u32) -> impl Iterator<Item = Captured> + 'a {
        (0..SLOTS).filter_map(move |slot| self.copy(slot, database))
    }

    /// Empties the slots of one table.
    pub fn forget(self, database: u32, relation: u32) {
        for slot in 0..SLOTS {
            let state = self.get(slot, Field::State);
            if self.get(slot, Field::Database) == u64::from(database)
                && self.get(slot, Field::Relation) == u64::from(relation)
            {
                self.rewrite(slot, state, || {
                    self.set(slot, Field::Key, 0);
                    self.set(slot, Field::LastCall, 0);
                });
            }
        }
    }

    /// Runs `write` as the slot's only writer, unless the slot's state is no longer `state`.
    fn rewrite(self, slot: usize, state: u64, write: impl FnOnce()) -> bool {
        let word = self.field(slot, Field::State);
        let claimed = state.is_multiple_of(2)
            && (word.compare_exchange(state, state + 1, SeqCst, SeqCst)).is_ok();
        if claimed {
            write();
            word.store(state + 2, SeqCst);
        }
        claimed
    }

    fn fill(self, slot: usize, call: &CapturedCall, key: u64, relation: u32, now: u64) {
        for (field, value) in [
            (Field::Key, 0),
            (Field::Calls, 1),
            (Field::Key, key),
            (Field::FirstCall, now),
            (Field::LastCall, now),
            (Field::Database, call.database.into()),
            (Field::Role, call.role.into()),
            (Field::Relation, relation.into()),
            (Field::PathBytes, call.search_path.len() as u64),
            (Field::QueryBytes, call.query.len() as u64),
        ] {
            self.set(slot, field, value);
        }
        let text = [call.search_path.as_bytes(), call.query.as_bytes()].concat();
        for (word, chunk) in self.text(slot).iter().zip(text.chunks(WORD)) {
            let mut bytes = [0; WORD];
            bytes[..chunk.len()].copy_from_slice(chunk);
            word.store(u64::from_ne_bytes(bytes), SeqCst);
        }
    }

    fn copy(self, slot: usize, database: u32) -> Option<Captured> {
        let get = |field| self.get(slot, field);
        let state = get(Field::State);
        if get(Field::Key) == 0 || get(Field::Database) != u64::from(database) {
            return None;
        }
        let path_bytes = get(Field::PathBytes) as usize;
        let text: Vec<u8> = (self.text(slot).iter())
            .flat_map(|word| word.load(SeqCst).to_ne_bytes())
            .take(path_bytes + get(Field::QueryBytes) as usize)
            .collect();
        let (search_path, query) = str::from_utf8(&text).ok()?.split_at_checked(path_bytes)?;
        let captured = Captured {
            slot,
            call: CapturedCall {
                database,
                role: get(Field::Role) as u32,
                search_path: search_path.to_owned(),
                query: query.to_owned(),
            },
            relation: get(Field::Relation) as u32,
            calls: get(Field::Calls),
            first_call: get(Field::FirstCall),
        };
        (state.is_multiple_of(2) && get(Field::State) == state).then_some(captured)
    }

    fn field(self, slot: usize, field: Field) -> &'a AtomicU64 {
        &self.0[slot * FIELDS + field as usize]
    }

    fn get(self, slot: usize, field: Field) -> u64 {
        self.field(slot, field).load(SeqCst)
    }

    fn set(self, slot: usize, field: Field, value: u64) {
        self.field(slot, field).store(value, SeqCst);
    }

    fn text(self, slot: usize) -> &'a [AtomicU64] {
        &self.0[HEADER_WORDS + slot * TEXT_WORDS..][..TEXT_WORDS]
    }
}

fn window(key: u64) -> impl Iterator<Item = usize> {
    let first = key as usize % SLOTS;
    (first..first + WINDOW).map(|slot| slot % SLOTS)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn words() -> Vec<AtomicU64> {
        (0..WORDS).map(|_| AtomicU64::new(0)).collect()
    }

    fn call(number: u64) -> CapturedCall {
        CapturedCall {
            database: 1,
            role: 2,
            search_path: "public".into(),
            query: format!("SELECT sum(x) FROM t WHERE é = {number}"),
        }
    }

    #[test]
    fn concurrent_calls_are_all_counted() {
        let words = words();
        let buffer = Buffer(&words);
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| (0..5000).for_each(|i| buffer.record(&call(i % 50), 3, i + 1)));
            }
        });
        assert_eq!(buffer.read(1).map(|held| held.calls).sum::<u64>(), 20_000);
        assert_eq!(buffer.read(2).count(), 0);
        buffer.forget(1, 3);
        assert_eq!(buffer.read(1).count(), 0);
    }

    #[test]
    fn a_query_in_use_outlasts_a_flood() {
        let words = words();
        let buffer = Buffer(&words);
        for i in 1..=20_000 {
            buffer.record(&call(0), 3, i);
            buffer.record(&call(i), 3, i);
        }
        assert_eq!(buffer.read(1).count(), SLOTS);
        let kept = buffer.read(1).find(|held| held.call == call(0));
        assert_eq!(kept.unwrap().calls, 20_000);
    }
}
