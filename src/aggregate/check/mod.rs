//! Checks the estimates of a running plan against an error target.
//!
//! The final functions of `approx.estimate_*` record every estimate here. Where a query computes with its
//! estimates or selects groups by them, `approx.check_group` then checks each group as a whole (see `groups`).
//! The record is local to this process, so a checked plan must not finalize its aggregates in a parallel worker.

pub mod groups;
pub mod keys;
mod precision;

use std::cell::RefCell;

use rustc_hash::FxHashSet;

use self::groups::{GroupCheck, Rule};
use self::keys::{GroupKey, SeenGroups};
pub(super) use self::precision::Finding;
use self::precision::Goal;
pub use self::precision::{Miss, Precision};
use stats::bounds::Bounds;

/// A check in progress, and afterwards its result.
#[derive(Default)]
pub struct Check {
    goal: Goal,
    /// Whether a result that misses the target is discarded, so that its groups need not be computed.
    discards_misses: bool,
    /// One for each query level that calls `approx.check_group`.
    levels: Vec<GroupCheck>,
    /// The estimates since the last call of `approx.check_group`.
    pending: Precision,
    /// The estimates that count against the target.
    pub shown: Precision,
    /// Once the check has ended, the groups of each of those levels.
    pub seen: Vec<SeenGroups>,
    /// The position of a key, and the hashes of its values whose groups are computed exactly.
    pub exact_groups: Option<(usize, FxHashSet<u64>)>,
    /// How many such groups there were.
    pub exact_group_count: usize,
    /// The lowest level of the ladder of samples that a scan may read.
    pub lowest_level: u8,
    /// The stored rows that the scans which can use the ladder have read, and those of their whole synopses.
    pub rows_read: (u64, u64),
}

impl Check {
    pub fn new(max_error: f64, discards_misses: bool, rules: &[Rule]) -> Self {
        let levels = rules.iter().cloned().map(GroupCheck::new).collect();
        Self {
            goal: Goal {
                max_error,
                ladder_level: 0,
            },
            discards_misses,
            levels,
            ..Self::default()
        }
    }

    /// The lowest level of the ladder that was read.
    pub fn ladder_level(&self) -> u8 {
        self.goal.ladder_level
    }
}

thread_local! {
    static ACTIVE_CHECK: RefCell<Option<Check>> = const { RefCell::new(None) };
}

/// Restores the enclosing check when dropped, also when an error unwinds.
struct EnclosingCheck(Option<Check>);

impl Drop for EnclosingCheck {
    fn drop(&mut self) {
        ACTIVE_CHECK.set(self.0.take());
    }
}

/// Runs `run`, and returns `check` with the estimates that it has made.
/// Calls may nest, and an estimate counts only for the innermost one.
pub fn watch<T>(check: Check, run: impl FnOnce() -> T) -> (T, Check) {
    let _enclosing = EnclosingCheck(ACTIVE_CHECK.replace(Some(check)));
    let result = run();
    let mut check = ACTIVE_CHECK.take().unwrap_or_default();
    check.shown.add(check.pending);
    for level in std::mem::take(&mut check.levels) {
        check.seen.push(level.finish(check.goal, &mut check.shown));
    }
    (result, check)
}

/// Chooses the level of the ladder that a scan of the checked plan reads. Its synopsis has levels down to `lowest`.
pub fn choose_ladder_level(lowest: u8) -> u8 {
    let choose = |check: &mut Check| {
        let level = check.lowest_level.min(lowest);
        check.goal.ladder_level = check.goal.ladder_level.max(level);
        level
    };
    ACTIVE_CHECK.with_borrow_mut(|check| check.as_mut().map_or(0, choose))
}

/// Records that a scan of the checked plan has read `rows` rows of a synopsis that was built with `built_rows`.
pub fn add_rows_read(rows: u64, built_rows: u64) {
    ACTIVE_CHECK.with_borrow_mut(|check| {
        if let Some(Check { rows_read, .. }) = check {
            *rows_read = (rows_read.0 + rows, rows_read.1 + built_rows);
        }
    });
}

pub(super) fn is_watched() -> bool {
    ACTIVE_CHECK.with_borrow(Option::is_some)
}

pub(super) fn record(finding: &Finding) {
    ACTIVE_CHECK.with_borrow_mut(|check| {
        if let Some(check) = check {
            check.pending.add(Precision::of(finding, check.goal));
        }
    });
}

/// Records that the estimates leave out rows in a way that their intervals do not show.
pub fn record_unbounded() {
    ACTIVE_CHECK.with_borrow_mut(|check| {
        if let Some(check) = check {
            check.shown.add(Precision::of_error(
                f64::INFINITY,
                u64::MAX,
                check.goal,
                None,
            ));
        }
    });
}

/// Records a minimum or a maximum.
pub(super) fn record_proof(is_proven: bool) {
    ACTIVE_CHECK.with_borrow_mut(|check| {
        if let Some(check) = check {
            check.pending.add(if is_proven {
                Precision::default()
            } else {
                Precision::unproven(check.goal)
            });
            check.pending.most_rows = check.pending.most_rows.max(precision::MIN_ROWS);
        }
    });
}

/// The body of `approx.check_group`. False keeps the group from being computed any further, so that
/// an estimate which misses the target cannot cause an error such as a division by zero.
///
/// Where some groups are computed exactly, the query that does so passes the complement of `level`.
pub fn check_group(level: i32, inputs: &[Bounds], keys: &[GroupKey]) -> bool {
    let (is_exact, level) = (level < 0, level.max(!level) as usize);
    ACTIVE_CHECK.with_borrow_mut(|check| {
        let Some(check) = check.as_mut().filter(|check| level < check.levels.len()) else {
            return true;
        };
        let own = if is_exact {
            Precision::EXACT
        } else {
            std::mem::take(&mut check.pending)
        };
        let is_wanted_exact = |(at, hashes): &(usize, FxHashSet<u64>)| {
            keys.get(*at).is_some_and(|key| hashes.contains(&key.hash))
        };
        // Any later level aggregates the groups of the first.
        let exact_groups = check.exact_groups.as_ref().filter(|_| level == 0);
        if exact_groups.is_some_and(is_wanted_exact) != is_exact {
            return false;
        }
        check.exact_group_count += usize::from(is_exact);
        let is_needed = check.levels[level].add(inputs, keys, own, check.goal, &mut check.shown);
        is_needed && check.shown.worst.is_none() || !check.discards_misses
    })
}
