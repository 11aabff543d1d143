//! The statistics, in plain Rust that knows nothing of PostgreSQL.

#![forbid(unsafe_code)]

pub mod admission;
pub mod decimal;
pub mod draw_mark;
pub mod estimator;
pub mod exact_sum;
pub mod usage;
