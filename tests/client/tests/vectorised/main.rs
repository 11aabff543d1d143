//! The vectorised scan, the column segments and summaries behind it, the ladder of samples, and the
//! aggregates that are not totals.

mod distinct;
mod expressions;
mod extremes;
mod generator;
mod groups;
mod ladder;
mod shapes;
mod statistics;
mod support;
mod writes;
