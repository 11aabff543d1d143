//! Reading the selections, groups and aggregates of a query, for the workload.

mod cost;
mod execution;
mod flatten;
mod formula;
mod ordering;
mod vetting;

pub use cost::repeated_subquery_cost;
pub use flatten::{Aggregate, Block, Conjunct, Input};
pub use formula::{Comparison, Formula, Shape};
pub use ordering::{Comparator, Constant, Operator, Strategy, TypedColumn, Value};
pub use vetting::without_running_code;
