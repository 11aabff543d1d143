//! The final functions. None changes its state, so aggregates over the same
//! arguments share one, and all of them work as window functions.

use std::cell::Cell;

use pgrx::pg_sys::{BYTEAOID, Datum, Oid};

use super::check::{self, Finding};
use super::state::State;
use super::totals::in_range;
use super::variance::{HasInterval, Paired, Plain, TAILS, VarianceState};
use crate::pg::backend::session;
use crate::pg::data::value::Value;
use crate::pg::entry::aggregate::{SupportCall, estimate_datum, leader_statement_start};
use crate::pg::error::report::Report;
use crate::settings;
use stats::estimator::{ColumnTails, Estimate, Evidence, Statistic, Unseen};

/// What a final function works from.
pub struct Ending<'a, D> {
    /// `None` if no row reached the aggregate.
    pub state: Option<&'a State<D>>,
    /// The number of table rows that one sampled row stands for, if that is known without a state.
    pub unseen_rows: Option<f64>,
    pub tails: &'a [ColumnTails],
}

impl<D: HasInterval> Ending<'_, D> {
    pub fn examine(&self, statistic: Statistic) -> Finding {
        match self.state {
            Some(state) => examine_state(state, state.variance.unseen(), self.tails, statistic),
            None => {
                let unseen = Unseen {
                    rows: self.unseen_rows.unwrap_or(f64::INFINITY),
                    value: None,
                };
                examine_state(&State::<D>::default(), unseen, &[], statistic)
            }
        }
    }
}

/// The estimate alone, in the built-in aggregate's type.
pub fn value<D: VarianceState>(state: Option<&State<D>>, statistic: Statistic) -> Option<Datum> {
    match state {
        Some(state) => state.totals.to_datum(statistic),
        None => (statistic == Statistic::Count).then(|| 0i64.into()),
    }
}

/// The estimate with its interval.
pub fn interval<D: HasInterval>(
    call: SupportCall<State<D>>,
    statistic: Statistic,
) -> Option<Datum> {
    estimate_row(
        call.result_type(),
        call.state(),
        examine(&call, statistic).estimate,
    )
}

/// As [`value`], and checked against the error target if there is one.
pub fn checked(call: SupportCall<State<Paired>>, statistic: Statistic) -> Option<Datum> {
    if check::is_watched() {
        check::record(&examine(&call, statistic));
    }
    value(call.state(), statistic)
}

/// As [`interval`], and checked against the error target if there is one.
pub fn checked_interval(call: SupportCall<State<Paired>>, statistic: Statistic) -> Option<Datum> {
    let finding = examine(&call, statistic);
    check::record(&finding);
    estimate_row(call.result_type(), call.state(), finding.estimate)
}

/// The exact result, for an `approx_` call that the planner hook did not replace.
pub fn exact(call: SupportCall<State<Plain>>, statistic: Statistic) -> Option<Datum> {
    explain_exact_answer();
    value(call.state(), statistic)
}

/// As [`exact`], with an interval of no width.
pub fn exact_interval(call: SupportCall<State<Plain>>, statistic: Statistic) -> Option<Datum> {
    explain_exact_answer();
    let result = match call.state() {
        Some(state) if !state.totals.is_empty() => Some(state.totals.to_f64(statistic)),
        _ => (statistic == Statistic::Count).then_some(0.0),
    };
    estimate_row(
        call.result_type(),
        call.state(),
        result.map(Estimate::exact),
    )
}

pub fn estimate_row<D>(
    row_type: Oid,
    state: Option<&State<D>>,
    estimate: Option<Estimate>,
) -> Option<Datum> {
    let Estimate {
        value,
        std_error,
        low,
        high,
    } = estimate?;
    let unit = state.map_or(1.0, |state| state.totals.counters.unit());
    let sample_rows = state.map_or(0, |state| state.totals.counters.sample.rows());
    Some(estimate_datum(
        row_type,
        [value, std_error, low, high].map(|number| number * unit),
        sample_rows,
    ))
}

/// The tails in an aggregate's argument of that name.
pub fn tails_in(argument: Option<Value>) -> Vec<ColumnTails> {
    let bytes = argument
        .filter(|tails| tails.type_oid() == BYTEAOID)
        .and_then(Value::bytes);
    bytes
        .and_then(|bytes| postcard::from_bytes(bytes).ok())
        .unwrap_or_default()
}

fn examine<D: HasInterval>(call: &SupportCall<State<D>>, statistic: Statistic) -> Finding {
    let ending = Ending {
        state: call.state(),
        unseen_rows: D::unseen_rows(|position| call.constant(position)?.get()),
        tails: &tails_in(call.constant(TAILS)),
    };
    ending.examine(statistic)
}

fn examine_state<D: HasInterval>(
    state: &State<D>,
    unseen: Unseen,
    tails: &[ColumnTails],
    statistic: Statistic,
) -> Finding {
    let totals = &state.totals;
    let evidence = Evidence {
        certain: totals.certain(),
        sample: &totals.counters.sample,
        moments: state.variance.moments(),
        pairs: state.variance.pairs(),
        unseen,
        tails,
    };
    // A count may share the state of a sum, and must then ignore the summed values.
    let of_values = statistic != Statistic::Count;
    let special = totals.special().filter(|_| of_values);
    let estimate = if of_values && totals.is_empty() {
        None
    } else if let Some(special) = special {
        Some(Estimate::exact(special))
    } else if of_values && totals.counters.beyond_doubles {
        Some(Estimate::unbounded(totals.to_f64(statistic)))
    } else {
        let estimate = evidence.estimate(statistic, settings::CONFIDENCE.get());
        in_range(estimate.value);
        Some(estimate)
    };
    Finding {
        estimate,
        rows: (evidence.certain.rows + evidence.draws()).round() as u64,
        exact: evidence.is_whole() || special.is_some(),
    }
}

/// Says, once in a statement, why an `approx_` aggregate is reading every row.
///
/// The planner hook replaces every one-argument call that it sees. So one that is executed
/// was planned before the library was loaded, or came from a function that was inlined later.
fn explain_exact_answer() {
    thread_local! {
        static EXPLAINED: Cell<Option<i64>> = const { Cell::new(None) };
    }
    let statement = leader_statement_start();
    if statement.is_some() && EXPLAINED.replace(statement) != statement {
        let report = match session::has_just_loaded_us() {
            true => Report::remark("answering exactly: library pg_approx is not preloaded")
                .detail("A query can read a synopsis only if the library is loaded before the query is planned.")
                .hint("A superuser can add pg_approx to shared_preload_libraries or session_preload_libraries, or run LOAD 'pg_approx'."),
            false => Report::remark("the answer is exact, because the aggregate is in a SQL function that was inlined")
                .hint("Declare the function VOLATILE or STRICT, or use a view."),
        };
        report.notice();
    }
}
