//! The error target of a statement, and what happens when its result misses it.

use pgrx::PgSqlErrorCode;
use serde::{Deserialize, Serialize};

use crate::aggregate::check::groups::Rule;
use crate::aggregate::check::{Check, Miss};
use crate::pg::error::report::Report;
use crate::settings::{
    AUTO_MAX_ERROR, MAX_ERROR, MIN_SPEEDUP, MODE, Mode, ON_MISS, OnMiss, REPORT,
};

/// Why the estimates of a statement are checked.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Setting {
    MaxError,
    AutoMaxError,
    /// There is no target, and the error is only to be reported.
    Report,
}

impl Setting {
    /// The one in force for a statement that estimates plain aggregates or not, and that only reads or not.
    pub fn in_force(has_plain: bool, only_reads: bool) -> Option<Self> {
        let is_automatic = has_plain && MODE.get() == Mode::Auto && MIN_SPEEDUP.get() > 0.0;
        if MAX_ERROR.get() > 0.0 {
            Some(Self::MaxError)
        } else if is_automatic && AUTO_MAX_ERROR.get() > 0.0 {
            Some(Self::AutoMaxError)
        } else {
            (REPORT.get() && only_reads).then_some(Self::Report)
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::MaxError => "approx.max_error",
            Self::AutoMaxError => "approx.auto_max_error",
            Self::Report => "approx.report",
        }
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Remedy {
    /// Give the exact answer, with a notice or without.
    Exact {
        notice: bool,
    },
    Warn,
    Fail,
    /// There is no target to miss.
    None,
}

/// What the planner knows of the estimates of a statement.
#[derive(Default, Serialize, Deserialize)]
pub struct Expectations {
    pub rules: Vec<Rule>,
    /// The rows in the synopses that it reads.
    pub stored_rows: u64,
    /// The synopses hold every row, so even an empty result is right.
    pub whole: bool,
    /// Why groups may be missing, whatever the estimates of the others.
    pub gap: Option<String>,
}

/// The target as it stood when the statement was planned.
#[derive(Serialize, Deserialize)]
pub struct Target {
    setting: Setting,
    max_error: f64,
    remedy: Remedy,
    reports: bool,
    expected: Expectations,
}

impl Target {
    /// `explicit` says that an `approx_` aggregate asked for the estimate.
    pub fn new(setting: Setting, explicit: bool, expected: Expectations) -> Self {
        let reports = REPORT.get();
        let remedy = match ON_MISS.get() {
            OnMiss::Exact => Remedy::Exact {
                notice: explicit || reports,
            },
            OnMiss::Warn => Remedy::Warn,
            OnMiss::Error => Remedy::Fail,
        };
        let (max_error, remedy) = match setting {
            Setting::MaxError => (MAX_ERROR.get(), remedy),
            Setting::AutoMaxError => (AUTO_MAX_ERROR.get(), remedy),
            Setting::Report => (f64::MAX, Remedy::None),
        };
        Self {
            setting,
            max_error,
            remedy,
            reports,
            expected,
        }
    }

    pub(super) fn start_check(&self) -> Check {
        let discards_misses = matches!(self.remedy, Remedy::Exact { .. } | Remedy::Fail);
        Check::new(self.max_error, discards_misses, &self.expected.rules)
    }

    /// Decides on a result, given whether it or one of its groupings is empty. Returns what EXPLAIN ANALYZE
    /// says of the answer, as an error if the exact query must run.
    pub(super) fn check_result(&self, check: &Check, is_empty: bool) -> Result<String, String> {
        let gap = self
            .expected
            .gap
            .clone()
            .filter(|_| !check.excludes_unseen_groups);
        let empty =
            (is_empty && !self.expected.whole).then(|| "the estimated result is empty".to_owned());
        let Some(miss) = check
            .shown
            .worst
            .map(|miss| miss.to_string())
            .or(gap)
            .or(empty)
        else {
            return Ok(self.describe_estimate(check, ""));
        };
        let missed = format!(
            "{} of {} was missed: {miss}",
            self.setting.name(),
            self.max_error
        );
        let hint = self.hint(check.shown.worst);
        let report = |code| Report::new(code, missed.clone()).hint(&hint);
        match self.remedy {
            Remedy::Fail => report(PgSqlErrorCode::ERRCODE_DATA_EXCEPTION).raise(),
            Remedy::Warn => report(PgSqlErrorCode::ERRCODE_WARNING).warning(),
            Remedy::None => {}
            Remedy::Exact { notice } => {
                if notice {
                    notify_exact(&missed, &hint);
                }
                return Err(format!("exact, because {miss}"));
            }
        }
        Ok(self.describe_estimate(check, &format!(", though {miss}")))
    }

    fn describe_estimate(&self, check: &Check, caveat: &str) -> String {
        let (rows, percent) = (self.expected.stored_rows, 100.0 * check.shown.largest_error);
        let error = match percent {
            ..1000.0 => format!("to within {percent:.2}%"),
            _ => "with no useful error bound".to_owned(),
        };
        let answer = format!("estimated from {rows} stored rows {error}{caveat}");
        if self.reports {
            Report::remark(format!("the answer is {answer}")).notice();
        }
        answer
    }

    fn hint(&self, miss: Option<Miss>) -> String {
        let raise = format!("Raise {}", self.setting.name());
        match miss {
            // The error falls as the square root of the rows.
            Some(Miss::Wide { relative_error }) if relative_error < 10.0 => {
                let factor = (relative_error / self.max_error).powi(2).ceil();
                format!("{raise}, give the synopsis about {factor} times the budget, or list the grouping column in its group_by and the aggregated one in its measures.")
            }
            Some(Miss::Unsettled) => "Give the synopsis a larger budget, or leave out the HAVING or LIMIT.".to_owned(),
            _ => "List the grouping column in the synopsis's group_by, or add the query with approx.add_workload and refresh.".to_owned(),
        }
    }
}

/// Tells the client why an answer was computed from every row.
pub fn notify_exact(reason: &str, hint: &str) {
    Report::remark(format!("the answer is exact, because {reason}"))
        .hint(hint)
        .notice();
}
