//! Checks the estimates of a running plan against an error target.
//!
//! The final functions of `approx.estimate_*` record every estimate here. Where a query computes with its
//! estimates or selects groups by them, `approx.check_group` then checks each group as a whole (see `groups`).
//! The record is local to this process, so a checked plan must not finalize its aggregates in a parallel worker.

pub mod groups;
mod precision;

use std::cell::RefCell;

use self::groups::{GroupCheck, Rule};
pub(super) use self::precision::Finding;
pub use self::precision::{Miss, Precision};
use stats::bounds::Bounds;

/// A check in progress, and afterwards its result.
#[derive(Default)]
pub struct Check {
    max_error: f64,
    /// Whether a result that misses the target is discarded, so that its groups need not be computed.
    discards_misses: bool,
    /// One for each query level that calls `approx.check_group`.
    levels: Vec<GroupCheck>,
    /// The estimates since the last call of `approx.check_group`.
    pending: Precision,
    /// The estimates that count against the target.
    pub shown: Precision,
    /// Whether groups too small to have been sampled would not be in the result anyway.
    pub excludes_unseen_groups: bool,
}

impl Check {
    pub fn new(max_error: f64, discards_misses: bool, rules: &[Rule]) -> Self {
        let levels = rules.iter().cloned().map(GroupCheck::new).collect();
        Self {
            max_error,
            discards_misses,
            levels,
            ..Self::default()
        }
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
        check.excludes_unseen_groups |= level.finish(&mut check.shown);
    }
    (result, check)
}

pub(super) fn is_watched() -> bool {
    ACTIVE_CHECK.with_borrow(Option::is_some)
}

pub(super) fn record(finding: &Finding) {
    ACTIVE_CHECK.with_borrow_mut(|check| {
        if let Some(check) = check {
            check.pending.add(Precision::of(finding, check.max_error));
        }
    });
}

/// The body of `approx.check_group`. False keeps the group from being computed any further, so that
/// an estimate which misses the target cannot cause an error such as a division by zero.
pub fn check_group(level: usize, inputs: &[Bounds]) -> bool {
    ACTIVE_CHECK.with_borrow_mut(|check| {
        let Some(check) = check.as_mut().filter(|check| level < check.levels.len()) else {
            return true;
        };
        let own = std::mem::take(&mut check.pending);
        let is_needed = check.levels[level].add(inputs, own, check.max_error, &mut check.shown);
        is_needed && check.shown.worst.is_none() || !check.discards_misses
    })
}
