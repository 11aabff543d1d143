//! Holds the estimates of a running plan against `approx.max_error`.
//!
//! The final functions of `approx.estimate_*` record every estimate here, so those
//! that only a HAVING or an ORDER BY uses count too. The record is this process's
//! own: a plan that is watched must not finalize its aggregates in a parallel worker.

use std::cell::Cell;
use std::fmt;

use stats::estimator::Estimate;

/// With fewer rows than this, an interval is too rough to vouch for an estimate.
const MIN_ROWS: u64 = 10;

/// Why an estimate cannot be vouched for, from the mildest reason to the gravest.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Miss {
    /// Its interval allows this relative error, which is more than the target.
    Wide { relative_error: f64 },
    /// It rests on only this many rows.
    Thin { rows: u64 },
    /// It rests on no rows, though the table may have some.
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
struct Watch {
    max_error: f64,
    worst: Option<Miss>,
}

thread_local! {
    static WATCH: Cell<Option<Watch>> = const { Cell::new(None) };
}

/// Puts the enclosing watch back, also when an error unwinds.
struct Enclosing(Option<Watch>);

impl Drop for Enclosing {
    fn drop(&mut self) {
        WATCH.set(self.0);
    }
}

/// Runs `run`, and returns the worst miss of `max_error` among the estimates that it makes.
/// Watches nest, and an estimate counts for the innermost only.
pub fn watch<T>(max_error: f64, run: impl FnOnce() -> T) -> (T, Option<Miss>) {
    let worst = None;
    let _enclosing = Enclosing(WATCH.replace(Some(Watch { max_error, worst })));
    let result = run();
    (result, WATCH.get().and_then(|watch| watch.worst))
}

pub(super) fn is_watched() -> bool {
    WATCH.get().is_some()
}

pub(super) fn record(finding: &Finding) {
    let Some(mut watch) = WATCH.get() else {
        return;
    };
    let miss = finding.miss(watch.max_error);
    if miss > watch.worst {
        watch.worst = miss;
    }
    WATCH.set(Some(watch));
}
