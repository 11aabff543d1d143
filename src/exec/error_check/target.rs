//! The error target of a statement, and what happens when its result misses it.

use pgrx::PgSqlErrorCode;
use serde::{Deserialize, Serialize};

use crate::aggregate::check::Miss;
use crate::pg::error::report::Report;
use crate::settings::{MAX_ERROR, ON_MISS, OnMiss};

const HINT: &str = "Raise approx.max_error, give the synopsis a larger budget, or list the grouping column in its group_by.";

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Remedy {
    /// Give the exact answer, with a notice if an `approx_` aggregate asked for the estimate.
    Exact {
        notice: bool,
    },
    Warn,
    Fail,
}

/// The target as it stood when the statement was planned.
#[derive(Serialize, Deserialize)]
pub struct Target {
    pub(super) max_error: f64,
    remedy: Remedy,
    /// The synopses hold every row, so even an empty result is right.
    whole: bool,
    /// Why groups may be missing, whatever the estimates of the others.
    gap: Option<String>,
}

/// What the result check decides. The text says how the target was missed.
pub(super) enum Outcome {
    Met,
    Tolerated(String),
    FallBack(String),
}

impl Target {
    pub fn current(explicit: bool, whole: bool, gap: Option<String>) -> Self {
        let remedy = match ON_MISS.get() {
            OnMiss::Exact => Remedy::Exact { notice: explicit },
            OnMiss::Warn => Remedy::Warn,
            OnMiss::Error => Remedy::Fail,
        };
        Self {
            max_error: MAX_ERROR.get(),
            remedy,
            whole,
            gap,
        }
    }

    /// Decides on a result, given its worst estimate and whether it or one of its groupings is empty.
    pub(super) fn check_result(&self, worst: Option<Miss>, is_empty: bool) -> Outcome {
        let miss = match worst.map(|miss| miss.to_string()).or(self.gap.clone()) {
            Some(miss) => miss,
            None if is_empty && !self.whole => "the estimated result is empty".to_owned(),
            None => return Outcome::Met,
        };
        let missed = format!("approx.max_error of {} was missed: {miss}", self.max_error);
        let report = |code| Report::new(code, missed.clone()).hint(HINT);
        match self.remedy {
            Remedy::Fail => report(PgSqlErrorCode::ERRCODE_DATA_EXCEPTION).raise(),
            Remedy::Warn => {
                report(PgSqlErrorCode::ERRCODE_WARNING).warning();
                Outcome::Tolerated(miss)
            }
            Remedy::Exact { notice } => {
                if notice {
                    notify_exact(&missed, HINT);
                }
                Outcome::FallBack(miss)
            }
        }
    }
}

/// Tells the client why an `approx_` aggregate was computed from every row.
pub fn notify_exact(reason: &str, hint: &str) {
    Report::remark(format!("the answer is exact, because {reason}"))
        .hint(hint)
        .notice();
}
