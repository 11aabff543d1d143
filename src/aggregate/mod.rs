//! The `approx_*` aggregates, which `sql/aggregates.sql` puts together from the
//! support functions exported here.
//!
//! They come in four families, by what is known of how the rows were drawn:
//!
//! | Family | SQL | Rows |
//! | --- | --- | --- |
//! | exact | `approx_sum(x)`, `approx_sum_ci(x)` | all of them: no synopsis was read |
//! | plain | `approx_sum(x, probability)` | drawn in any way |
//! | independent | `approx_sum_ci(x, probability)` | drawn independently |
//! | paired | `approx.estimate_sum(x, probability, draw, ...)` | those of a synopsis |
//!
//! Those are the sums, counts and averages. `statistic` has the other aggregates.

pub mod batch;
pub mod check;
mod finals;
pub mod kind;
mod state;
pub mod statistic;
mod totals;
mod variance;

use crate::pg::entry::aggregate::{OrderedSetFinal, export_support_functions};
use state::State;
use statistic::rows;
use stats::dispersion::Dispersion;
use stats::estimator::Statistic::{Average, Count, Sum};
use variance::{Independent, Paired, Plain};

export_support_functions! {
    approx_exact_add_row: State<Plain> => |call| call.transition(State::add_exact_row);
    approx_exact_add_count: State<Plain> => |call| call.transition(State::add_exact_count);
    approx_exact_add_value: State<Plain> => |call| call.transition(State::add_exact_value);
    approx_exact_sum: State<Plain> => |call| finals::exact(call, Sum);
    approx_exact_count: State<Plain> => |call| finals::exact(call, Count);
    approx_exact_avg: State<Plain> => |call| finals::exact(call, Average);
    approx_exact_sum_ci: State<Plain> => |call| finals::exact_interval(call, Sum);
    approx_exact_count_ci: State<Plain> => |call| finals::exact_interval(call, Count);
    approx_exact_avg_ci: State<Plain> => |call| finals::exact_interval(call, Average);

    approx_plain_add_count: State<Plain> => |call| call.transition(State::add_count);
    approx_plain_add_value: State<Plain> => |call| call.transition(State::add_value);
    approx_plain_combine: State<Plain> => SupportCall::combine;
    approx_plain_serialize: State<Plain> => SupportCall::serialize;
    approx_plain_deserialize: State<Plain> => SupportCall::deserialize;
    approx_plain_sum: State<Plain> => |call| finals::value(call.state(), Sum);
    approx_plain_count: State<Plain> => |call| finals::value(call.state(), Count);
    approx_plain_avg: State<Plain> => |call| finals::value(call.state(), Average);

    approx_independent_add_count: State<Independent> => |call| call.transition(State::add_count);
    approx_independent_add_value: State<Independent> => |call| call.transition(State::add_value);
    approx_independent_combine: State<Independent> => SupportCall::combine;
    approx_independent_serialize: State<Independent> => SupportCall::serialize;
    approx_independent_deserialize: State<Independent> => SupportCall::deserialize;
    approx_independent_sum_ci: State<Independent> => |call| finals::interval(call, Sum);
    approx_independent_count_ci: State<Independent> => |call| finals::interval(call, Count);
    approx_independent_avg_ci: State<Independent> => |call| finals::interval(call, Average);

    approx_paired_add_count: State<Paired> => |call| call.transition(State::add_count);
    approx_paired_add_value: State<Paired> => |call| call.transition(State::add_value);
    approx_paired_combine: State<Paired> => SupportCall::combine;
    approx_paired_serialize: State<Paired> => SupportCall::serialize;
    approx_paired_deserialize: State<Paired> => SupportCall::deserialize;
    approx_paired_sum: State<Paired> => |call| finals::checked(call, Sum);
    approx_paired_count: State<Paired> => |call| finals::checked(call, Count);
    approx_paired_avg: State<Paired> => |call| finals::checked(call, Average);
    approx_paired_sum_ci: State<Paired> => |call| finals::checked_interval(call, Sum);
    approx_paired_count_ci: State<Paired> => |call| finals::checked_interval(call, Count);
    approx_paired_avg_ci: State<Paired> => |call| finals::checked_interval(call, Average);

    approx_statistic_add: rows::State => |call| call.transition(rows::State::add);
    approx_statistic: rows::State => rows::result;
    approx_exact_add_deviation: Dispersion => |call| call.transition(rows::add_exact);
    approx_exact_stddev_samp_ci: Dispersion => |call| rows::exact_dispersion(call, true, false);
    approx_exact_stddev_pop_ci: Dispersion => |call| rows::exact_dispersion(call, true, true);
    approx_exact_var_samp_ci: Dispersion => |call| rows::exact_dispersion(call, false, false);
    approx_exact_var_pop_ci: Dispersion => |call| rows::exact_dispersion(call, false, true);
    approx_exact_percentile_cont_ci: () => |call| rows::exact_percentile(call, OrderedSetFinal::Continuous);
    approx_exact_percentile_cont_interval_ci: () => |call| rows::exact_percentile(call, OrderedSetFinal::ContinuousInterval);
    approx_exact_percentile_disc_ci: () => |call| rows::exact_percentile(call, OrderedSetFinal::Discrete);
}
