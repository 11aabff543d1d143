//! Counts of how the queries on each table were answered, behind `approx.activity`.
//!
//! They are in shared memory, so there are none unless the library is preloaded. Counting takes no lock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use pgrx::pg_sys::Oid;

use crate::pg::backend::session;
use crate::pg::backend::shared_memory::Area;
use crate::pg::tree::Plan;
use stats::poisson::split_mix;

/// The tables that are counted at once, in the whole server.
const SLOTS: usize = 4096;
/// A table has one of this many neighbouring slots.
const WINDOW: usize = 64;
/// A slot has its database and table, the misses since the table's synopsis was tuned, and a count for each answer.
const SLOT_WORDS: usize = 2 + Answer::ALL.len();

const MEMORY: Area = Area {
    name: c"pg_approx activity",
    words: SLOTS * SLOT_WORDS,
    zeroed: SLOTS * SLOT_WORDS,
};

/// The tag of the note that lists a plan's tables, each with its answer.
pub const NOTE: &str = "approx activity";

macro_rules! answers {
    ($($name:ident: $reason:expr,)*) => {
        /// An estimate, or the kind of reason for an exact answer.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Answer { $($name),* }

        impl Answer {
            const ALL: &[Self] = &[$(Self::$name),*];

            pub fn reason(self) -> Option<&'static str> {
                match self { $(Self::$name => $reason),* }
            }
        }
    };
}

answers! {
    Estimated: None,
    Imprecise: Some("the estimate missed its error target"),
    MissingGroups: Some("a group might have been missing from the estimate"),
    Unsettled: Some("the estimate left open which rows HAVING or LIMIT keeps"),
    Unproven: Some("the stored rows do not prove a minimum or maximum"),
    ThinGroups: Some("the groups are too thin for the sample"),
    NotDistinctOn: Some("a counted column is not in distinct_on"),
    Column: Some("the synopsis does not store a column"),
    Stale: Some("the synopsis is stale or cannot be used"),
    Busy: Some("the synopsis is locked, or newer than the transaction"),
    AlreadyFast: Some("the exact plan is cheap enough"),
    Aggregate: Some("an aggregate cannot be estimated"),
    Shape: Some("the query's shape cannot be estimated or checked"),
    Plain: Some("plain aggregates are exact in this mode or statement"),
    Privileges: Some("privileges or row-level security forbid the synopsis"),
}

impl Answer {
    /// Whether a synopsis that is built for the query might serve it.
    fn is_miss(self) -> bool {
        (Self::Imprecise..=Self::NotDistinctOn).contains(&self)
    }
}

/// Asks for the memory, during `_PG_init`.
pub fn install() {
    MEMORY.reserve();
}

pub fn is_counted() -> bool {
    MEMORY.get().is_some()
}

/// Notes in a plan how it answers for each table, since a cached plan runs without the planner.
pub fn note(plan: Plan, answers: impl Iterator<Item = (Oid, Answer)>) {
    let mut codes = Vec::from_iter(
        answers.map(|(table, answer)| u64::from(table.to_u32()) << 8 | answer as u64),
    );
    codes.sort_unstable();
    codes.dedup();
    if !codes.is_empty() && is_counted() {
        let codes = Vec::from_iter(codes.iter().map(u64::to_string));
        plan.add_note(NOTE, &Vec::from_iter(codes.iter().map(String::as_str)));
    }
}

/// Counts one execution of `plan`. `outcome` is what became of its estimates.
pub fn count(plan: Plan, outcome: Answer) {
    for code in plan
        .note(NOTE)
        .iter()
        .flatten()
        .filter_map(|code| code.parse::<u64>().ok())
    {
        let answer = Some(Answer::ALL[code as u8 as usize])
            .filter(|&answer| answer != Answer::Estimated)
            .unwrap_or(outcome);
        let key = key_of(Oid::from((code >> 8) as u32));
        let claim = |slot: &&[AtomicU64]| {
            slot[0]
                .compare_exchange(0, key, Relaxed, Relaxed)
                .unwrap_or_else(|held| held ^ key)
                == 0
        };
        if let Some(slot) = slots_of(key).next().or_else(|| window(key).find(claim)) {
            slot[2 + answer as usize].fetch_add(1, Relaxed);
            slot[1].fetch_add(answer.is_miss().into(), Relaxed);
        }
    }
}

/// The answers that queries on `table` have had, each with its count.
pub fn of_table(table: Oid) -> Vec<(Answer, u64)> {
    let calls = |&answer: &Answer| {
        (
            answer,
            slots_of(key_of(table))
                .map(|slot| slot[2 + answer as usize].load(Relaxed))
                .sum(),
        )
    };
    Answer::ALL
        .iter()
        .map(calls)
        .filter(|&(_, calls)| calls > 0)
        .collect()
}

/// The exact answers since [`forget_misses`] that a synopsis built for their queries might have spared.
pub fn misses(table: Oid) -> u64 {
    slots_of(key_of(table))
        .map(|slot| slot[1].load(Relaxed))
        .sum()
}

pub fn forget_misses(table: Oid) {
    slots_of(key_of(table)).for_each(|slot| slot[1].store(0, Relaxed));
}

/// Frees the slots whose database and table `is_gone` accepts.
pub fn forget_where(is_gone: impl Fn(Oid, Oid) -> bool) {
    for slot in MEMORY.get().unwrap_or_default().chunks(SLOT_WORDS) {
        let key = slot[0].load(Relaxed);
        if key != 0 && is_gone(Oid::from((key >> 32) as u32), Oid::from(key as u32)) {
            slot.iter().rev().for_each(|word| word.store(0, Relaxed));
        }
    }
}

fn key_of(table: Oid) -> u64 {
    u64::from(session::database().to_u32()) << 32 | u64::from(table.to_u32())
}

/// Sessions that race with the freeing of a slot can give one table two.
fn slots_of(key: u64) -> impl Iterator<Item = &'static [AtomicU64]> {
    window(key).filter(move |slot| slot[0].load(Relaxed) == key)
}

fn window(key: u64) -> impl Iterator<Item = &'static [AtomicU64]> {
    let slots = MEMORY.get().unwrap_or_default().chunks(SLOT_WORDS);
    slots
        .skip(split_mix(key) as usize % (SLOTS - WINDOW))
        .take(WINDOW)
}
