//! The workload: collecting queries, and tracing which rows they use (the paper's section 5.1).
//!
//! The queries are never run. Each is reduced to a pattern of conditions, groups
//! and measures, and the patterns share their expressions and joins, so that the
//! one scan of a build serves them all.

pub mod attribution;
mod block;
mod bucketed;
mod buckets;
mod buffer;
pub mod capture;
pub mod catalog;
mod cost;
mod load;
mod pattern;
mod star;
mod statement;
mod thinning;
mod trace;
pub mod trust;

pub use load::Workload;
pub use trace::Trace;
