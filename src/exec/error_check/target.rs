//! The error target of a statement, and what happens when its result misses it.

use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;
use serde::{Deserialize, Serialize};

use super::Outcome;
use super::keys::LevelKeys;
use super::missing::Gap;
use crate::aggregate::check::groups::Rule;
use crate::aggregate::check::{Check, Miss};
use crate::pg::catalog::access;
use crate::pg::data::text::{quote_literal, quote_name};
use crate::pg::error::report::Report;
use crate::settings::{
    AUTO_MAX_ERROR, MAX_ERROR, MIN_SPEEDUP, MODE, Mode, ON_MISS, OnMiss, REPORT,
};

/// Why the estimates of a statement are checked.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Setting {
    MaxError,
    AutoMaxError,
    /// There is no target. The error is only to be reported, or extremes are to be proven.
    Report,
    /// There is no target, but the result of plain aggregates would be wrong if a group were missing.
    AllGroups,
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

    pub fn is_target(self) -> bool {
        matches!(self, Self::MaxError | Self::AutoMaxError)
    }

    fn name(self) -> &'static str {
        match self {
            Self::MaxError => "approx.max_error",
            Self::AutoMaxError | Self::AllGroups => "approx.auto_max_error",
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
    /// The rule and the keys of each level that calls `approx.check_group`.
    pub rules: Vec<Rule>,
    pub keys: Vec<LevelKeys>,
    /// The rows in the synopses that it reads.
    pub stored_rows: u64,
    /// The synopses hold every row, so even an empty result is right.
    pub whole: bool,
    /// Whether it has a minimum or a maximum, which must be exact and lack no group.
    pub has_extremes: bool,
    /// For a hint: the table, and the columns that are grouped by or added up and that its synopsis was not built for.
    pub table: u32,
    pub other_groups: Vec<i16>,
    pub other_measures: Vec<i16>,
}

/// The target as it stood when the statement was planned.
#[derive(Serialize, Deserialize)]
pub struct Target {
    setting: Setting,
    max_error: f64,
    remedy: Remedy,
    reports: bool,
    is_explicit: bool,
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
            Setting::AllGroups => (
                f64::MAX,
                Remedy::Exact {
                    notice: explicit || reports,
                },
            ),
        };
        Self {
            setting,
            max_error,
            remedy,
            reports,
            is_explicit: explicit,
            expected,
        }
    }

    pub(super) fn keys(&self) -> &[LevelKeys] {
        &self.expected.keys
    }

    pub(super) fn is_set(&self) -> bool {
        self.setting.is_target()
    }

    pub(super) fn falls_back(&self) -> bool {
        matches!(self.remedy, Remedy::Exact { .. })
    }

    pub(super) fn reads_whole_tables(&self) -> bool {
        self.expected.whole
    }

    /// Whether only the first of the checked levels reads a synopsis.
    pub(super) fn has_one_estimated_level(&self) -> bool {
        let rules = &self.expected.rules;
        rules.iter().filter(|rule| !rule.is_outer).count() == 1
    }

    /// Whether HAVING or LIMIT may make small groups of no concern.
    pub(super) fn selects_groups(&self) -> bool {
        self.expected
            .rules
            .iter()
            .any(|rule| rule.selects_by_size && (rule.page.is_some() || rule.having.is_some()))
    }

    /// A check under which scans read the ladder of samples down to `lowest_level`.
    pub(super) fn start_check(&self, lowest_level: u8) -> Check {
        let discards_misses = matches!(self.remedy, Remedy::Exact { .. } | Remedy::Fail);
        let mut check = Check::new(self.max_error, discards_misses, &self.expected.rules);
        check.lowest_level = lowest_level;
        check
    }

    /// Decides on a result. Returns what EXPLAIN ANALYZE says of the answer, as an error if the exact query must run.
    pub(super) fn check_result(
        &self,
        Outcome {
            check,
            gap,
            is_empty,
        }: &Outcome,
    ) -> Result<String, String> {
        let miss = (check.shown.worst.map(|miss| miss.to_string()))
            .or(gap.as_ref().map(Gap::to_string))
            .or(is_empty.then(|| "the estimated result is empty".to_owned()));
        let Some(miss) = miss else {
            return Ok(self.describe_estimate(check, ""));
        };
        let is_unproven = check.shown.worst == Some(Miss::Unproven);
        if is_unproven
            || self.expected.has_extremes && !self.falls_back() && (gap.is_some() || *is_empty)
        {
            if self.is_explicit || self.reports {
                notify_exact(
                    &Miss::Unproven.to_string(),
                    "Give the synopsis a larger budget, so that each group has an outlier.",
                );
            }
            return Err(format!("exact, because {}", Miss::Unproven));
        }
        let missed = match self.is_set() {
            true => format!(
                "{} of {} was missed: {miss}",
                self.setting.name(),
                self.max_error
            ),
            false => miss.clone(),
        };
        let hint = self.hint(check.shown.worst, gap.as_ref());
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
        let (read, of) = check.rows_read;
        let (rows, percent) = (
            self.expected.stored_rows.saturating_sub(of) + read,
            100.0 * check.shown.largest_error,
        );
        let error = match percent {
            ..1000.0 => format!("to within {percent:.2}%"),
            _ => "with no useful error bound".to_owned(),
        };
        let exact = match check.exact_group_count {
            1 => ", with 1 group computed exactly".to_owned(),
            count => format!(", with {count} groups computed exactly"),
        };
        let answer = format!("estimated from {rows} stored rows {error}{exact}{caveat}");
        if self.reports {
            Report::remark(format!("the answer is {answer}")).notice();
        }
        answer
    }

    fn hint(&self, miss: Option<Miss>, gap: Option<&Gap>) -> String {
        let table = Oid::from(self.expected.table);
        let literal = quote_literal(&access::visible_name(table));
        let argument = |name: &str, columns: &[i16]| {
            let names: Vec<String> = columns
                .iter()
                .map(|&column| quote_name(&access::column_name(table, column)))
                .collect();
            (!names.is_empty()).then(|| format!("with {} in {name}", names.join(", ")))
        };
        let mut changes = Vec::from_iter(argument("group_by", &self.expected.other_groups));
        match (miss, gap) {
            (None, Some(Gap::Unknown(_))) => {
                return format!("Run SELECT approx.refresh_synopsis({literal}).");
            }
            _ if !self.is_set() || miss.is_none() && matches!(gap, Some(Gap::Possible)) => {
                return "Group the subquery by one expression, and list that in the synopsis's group_by.".to_owned();
            }
            (Some(Miss::Unsettled), _) => {
                return "Give the synopsis a larger budget, or leave out the HAVING or LIMIT."
                    .to_owned();
            }
            (Some(Miss::Wide { relative_error }), _) => {
                changes.extend(argument("measures", &self.expected.other_measures));
                // The error falls as the square root of the rows.
                let factor = (relative_error / self.max_error).powi(2).ceil();
                changes.extend(
                    (relative_error < 10.0)
                        .then(|| format!("with about {factor} times the budget")),
                );
            }
            _ => {}
        }
        let rebuild = match changes.join(" or ").as_str() {
            "" => String::new(),
            changes => format!("create the synopsis {changes}, "),
        };
        format!(
            "Raise {}, {rebuild}or add this query with approx.add_workload and refresh.",
            self.setting.name()
        )
    }
}

/// Tells the client why an answer was computed from every row.
pub fn notify_exact(reason: &str, hint: &str) {
    Report::remark(format!("the answer is exact, because {reason}"))
        .hint(hint)
        .notice();
}
