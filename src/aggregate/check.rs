//! Checks the estimates of a running plan against `approx.max_error`.
//!
//! The final functions of `approx.estimate_*` record every estimate here, so those that only a
//! HAVING or an ORDER BY uses count too. The record is local to this process, so a checked plan
//! must not finalize its aggregates in a parallel worker.

use std::cell::Cell;
use std::fmt;

use stats::estimator::Estimate;

/// With fewer rows than this, a confidence interval is too unreliable to show that the target is met.
const MIN_ROWS: u64 = 10;

/// Why an estimate misses the error target, ordered from the least to the most serious.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Miss {
    /// Its interval allows this relative error, which is more than the target.
    Wide { relative_error: f64 },
    /// It is computed from only this many rows.
    Thin { rows: u64 },
    /// It is computed from no rows, though the table may have some.
    Empty,
}

impl fmt::Display for Miss {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::Wide { relative_error } if relative_error > 10.0 => {
                formatter.write_str("an estimate may be off by many times its own size")
            }
            Self::Wide { relative_error } => {
                let percent = relative_error * 100.0;
                let places = (1.0 - percent.log10().floor()).max(1.0) as usize;
                write!(formatter, "an estimate may be off by {percent:.places$}%")
            }
            Self::Thin { rows: 1 } => {
                formatter.write_str("an estimate rests on only 1 row of the synopsis")
            }
            Self::Thin { rows } => write!(
                formatter,
                "an estimate rests on only {rows} rows of the synopsis"
            ),
            Self::Empty => formatter.write_str("an estimate rests on no rows of the synopsis"),
        }
    }
}

/// What a final function knows about its result.
pub(super) struct Finding {
    /// Absent if the result is null.
    pub estimate: Option<Estimate>,
    /// The distinct rows of the synopsis that contributed.
    pub rows: u64,
    /// Whether the table itself would give the same result.
    pub exact: bool,
}

impl Finding {
    fn miss(&self, max_error: f64) -> Option<Miss> {
        match (self.rows, self.estimate) {
            _ if self.exact => None,
            (0, _) | (_, None) => Some(Miss::Empty),
            (rows @ ..MIN_ROWS, _) => Some(Miss::Thin { rows }),
            (_, Some(estimate)) => {
                let relative_error = estimate.relative_error();
                (relative_error > max_error).then_some(Miss::Wide { relative_error })
            }
        }
    }
}

#[derive(Clone, Copy)]
struct ActiveCheck {
    max_error: f64,
    worst: Option<Miss>,
}

thread_local! {
    static ACTIVE_CHECK: Cell<Option<ActiveCheck>> = const { Cell::new(None) };
}

/// Restores the enclosing check when dropped, also when an error unwinds.
struct EnclosingCheck(Option<ActiveCheck>);

impl Drop for EnclosingCheck {
    fn drop(&mut self) {
        ACTIVE_CHECK.set(self.0);
    }
}

/// Runs `run`, and returns the worst miss of `max_error` among the estimates that it makes.
/// Calls may nest, and an estimate counts only for the innermost one.
pub fn watch<T>(max_error: f64, run: impl FnOnce() -> T) -> (T, Option<Miss>) {
    let worst = None;
    let _enclosing = EnclosingCheck(ACTIVE_CHECK.replace(Some(ActiveCheck { max_error, worst })));
    let result = run();
    (result, ACTIVE_CHECK.get().and_then(|watch| watch.worst))
}

pub(super) fn is_watched() -> bool {
    ACTIVE_CHECK.get().is_some()
}

pub(super) fn record(finding: &Finding) {
    let Some(mut watch) = ACTIVE_CHECK.get() else {
        return;
    };
    let miss = finding.miss(watch.max_error);
    if miss > watch.worst {
        watch.worst = miss;
    }
    ACTIVE_CHECK.set(Some(watch));
}
