//! The statistics, in plain Rust that knows nothing of PostgreSQL.

#![forbid(unsafe_code)]

pub mod decimal;
