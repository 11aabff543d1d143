//! The vectorised scan, the column segments and summaries behind it, and the ladder of samples.

mod expressions;
mod generator;
mod groups;
mod ladder;
mod shapes;
mod support;
mod writes;
