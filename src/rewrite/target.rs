//! Keeping `approx.max_error`: no row leaves the server before every estimate has met it.

use pgrx::PgSqlErrorCode;
use serde::{Deserialize, Serialize};

use crate::aggregate::target;
use crate::pg::checkpoint::{self, Checkpoint};
use crate::pg::report::Report;
use crate::pg::tree::{Plan, Query};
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
pub struct Terms {
    max_error: f64,
    remedy: Remedy,
    /// The synopses hold every row, so even an empty result is right.
    whole: bool,
    /// Why groups may be missing, whatever the estimates of the others.
    gap: Option<String>,
}

impl Terms {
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

    /// Has `plan` keep these terms. `exact` is the same statement on the tables themselves,
    /// to be planned with the cursor `options`.
    pub fn impose(&self, plan: Plan, exact: Query, options: i32) {
        let terms = serde_json::to_string(self).expect("the terms are plain data");
        checkpoint::add(plan, exact, options, &[&terms]);
    }
}

pub fn judge(checkpoint: &mut Checkpoint) -> String {
    let terms: Terms =
        serde_json::from_str(&checkpoint.terms()[0]).expect("the terms were written by `impose`");
    let (rows, worst) = target::watch(terms.max_error, || checkpoint.run_plan());
    let empty = !terms.whole && (rows == 0 || checkpoint.found_no_group());
    let miss = match worst.map(|miss| miss.to_string()).or(terms.gap) {
        Some(miss) => miss,
        None if empty => "the estimated result is empty".to_owned(),
        None => return "estimated".to_owned(),
    };

    let missed = format!("approx.max_error of {} was missed", terms.max_error);
    let report = |code| Report::new(code, format!("{missed}: {miss}")).hint(HINT);
    match terms.remedy {
        Remedy::Fail => report(PgSqlErrorCode::ERRCODE_DATA_EXCEPTION).raise(),
        Remedy::Warn => {
            report(PgSqlErrorCode::ERRCODE_WARNING).warning();
            format!("estimated, though {miss}")
        }
        Remedy::Exact { notice } => {
            if notice {
                super::notify(&format!("{missed}: {miss}"), HINT);
            }
            checkpoint.run_fallback();
            format!("exact, because {miss}")
        }
    }
}
