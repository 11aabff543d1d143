//! Running a query exactly and approximately, and measuring the error as the paper does (section 6.2).

use std::collections::{HashMap, VecDeque};
use std::ffi::CStr;
use std::hash::BuildHasher;
use std::time::Instant;

use rustc_hash::FxBuildHasher;

use super::decision::Request;
use super::outputs::{self, Output};
use super::{aggregates, levels, planning};
use crate::pg::backend::session;
use crate::pg::catalog::extension::Extension;
use crate::pg::data::hash::GroupHasher;
use crate::pg::data::row::Row;
use crate::pg::error::report::Report;
use crate::pg::execution::expression::Expression;
use crate::pg::execution::result::HeldRows;
use crate::pg::hooks::planner::Arguments;
use crate::pg::storage::snapshot::Snapshot;
use crate::pg::tree::{Plan, Query};
use crate::settings::Mode;

/// The relative errors of the estimates in one output column.
pub struct Score {
    pub column: String,
    position: usize,
    /// The groups that have a relative error: those whose exact value is neither 0 nor NULL.
    scored: u64,
    total_error: f64,
    max_error: f64,
}

impl Score {
    /// The mean and the greatest relative error. A missing group counts as 1.
    pub fn errors(&self) -> Option<(f64, f64)> {
        (self.scored > 0).then(|| (self.total_error / self.scored as f64, self.max_error))
    }

    fn add(&mut self, exact: Option<&str>, estimate: Option<&str>) {
        let Some(exact) = exact.filter(|&exact| number(exact) != Some(0.0)) else {
            return;
        };
        let error = match (number(exact), estimate.and_then(number)) {
            _ if estimate == Some(exact) => 0.0,
            (Some(exact), Some(estimate)) => Some(((estimate - exact) / exact).abs())
                .filter(|error| error.is_finite())
                .unwrap_or(1.0),
            _ => 1.0,
        };
        self.scored += 1;
        // As in the paper's metric, a sum near zero must not swamp the mean.
        self.total_error += error.min(1.0);
        self.max_error = self.max_error.max(error);
    }
}

/// A printed number, or the first field of a printed `approx_estimate`.
fn number(text: &str) -> Option<f64> {
    text.strip_prefix('(')
        .map_or(Some(text), |fields| fields.split(',').next())?
        .parse()
        .ok()
}

pub struct Evaluation {
    pub scores: Vec<Score>,
    /// The rows of the exact answer, and those of them that the estimate lacks.
    pub groups: u64,
    pub missed_groups: u64,
    pub exact_ms: f64,
    pub approx_ms: f64,
}

/// Evaluates `query`, a SELECT that only reads, as if the client had sent it in auto mode.
pub fn evaluate(query: Query, text: &CStr, extension: &Extension) -> Evaluation {
    let names: Vec<String> = query
        .targets()
        .filter(|target| !target.resjunk)
        .map(|target| target.name())
        .collect();
    // Groups are matched by their keys, selected or not.
    query.reveal_junk();
    let snapshot = Snapshot::active();
    let run = |plan: &mut dyn FnMut() -> Plan| {
        let start = Instant::now();
        let rows = session::read_only(|| HeldRows::of(plan(), text, &snapshot));
        (rows, start.elapsed().as_secs_f64() * 1e3)
    };

    let mut decisions = Vec::new();
    let (estimates, approx_ms) = run(&mut || {
        let request = Request {
            mode: Mode::Auto,
            from_client: true,
            explain: true,
        };
        let planned = planning::plan_own(query.copy(), text, request, extension);
        decisions = planned.decisions;
        planned.plan
    });
    if decisions.iter().any(|decision| decision.route.is_some()) {
        decisions.retain(|decision| decision.route.is_some());
    }
    let levels = levels::of(query);
    let estimated: Vec<Query> = decisions
        .iter()
        .filter_map(|decision| Some(levels.get(decision.level)?.scope.query))
        .collect();
    let kinds = outputs::of(query, &estimated, extension);
    let hasher = |output: Expression| GroupHasher::new(output.type_oid(), output.collation());
    let hashers: Vec<_> = query
        .targets()
        .map(|target| hasher(target.expr().into()))
        .collect();
    let mut scores: Vec<Score> = (names.into_iter().enumerate())
        .filter(|&(position, _)| kinds[position] == Output::Estimate)
        .map(|(position, column)| Score {
            column,
            position,
            scored: 0,
            total_error: 0.0,
            max_error: 0.0,
        })
        .collect();
    if scores.is_empty() {
        Report::invalid("the query has no output column that can be estimated")
            .hint("Select a sum, count or avg, or one of the approx_ aggregates.")
            .raise();
    }
    if let Some(reason) = decisions.first().and_then(|decision| decision.refusal()) {
        super::notify_exact(&reason.to_string(), &reason.hint());
    }

    let (exact, exact_ms) =
        run(&mut || Arguments::of(text).plan(aggregates::make_exact(query, extension)));
    let (groups, missed_groups) = compare(exact, estimates, &kinds, &hashers, &mut scores);
    Evaluation {
        scores,
        groups,
        missed_groups,
        exact_ms,
        approx_ms,
    }
}

/// Scores the rows of `exact`, and counts them and the missed ones. Rows with equal keys are paired in order.
fn compare(
    exact: HeldRows,
    estimates: HeldRows,
    kinds: &[Output],
    hashers: &[Option<GroupHasher>],
    scores: &mut [Score],
) -> (u64, u64) {
    let key = |row: &Row| -> Vec<_> {
        (0..kinds.len())
            .filter(|&column| kinds[column] == Output::Key)
            .map(|column| key_hash(row, column, hashers[column]))
            .collect()
    };
    let mut by_key: HashMap<_, VecDeque<Vec<Option<String>>>> = HashMap::new();
    estimates.for_each(|row| {
        by_key.entry(key(row)).or_default().push_back(
            scores
                .iter()
                .map(|score| row.text(score.position))
                .collect(),
        );
    });
    let (mut groups, mut missed) = (0, 0);
    exact.for_each(|row| {
        let found = by_key.get_mut(&key(row)).and_then(VecDeque::pop_front);
        groups += 1;
        missed += u64::from(found.is_none());
        for (index, score) in scores.iter_mut().enumerate() {
            let estimate = found.as_ref().and_then(|values| values[index].as_deref());
            score.add(row.text(score.position).as_deref(), estimate);
        }
    });
    (groups, missed)
}

/// A number that is the same for values that GROUP BY takes as equal, though they may print differently.
fn key_hash(row: &Row, column: usize, hasher: Option<GroupHasher>) -> u64 {
    match hasher {
        Some(hasher) => hasher.hash_column(row, column),
        None => FxBuildHasher.hash_one(row.text(column)),
    }
}
