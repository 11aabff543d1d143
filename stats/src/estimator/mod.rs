//! Estimates of a sum, a count and an average from a sample, and their errors.
//!
//! A row with inclusion probability 1 is *certain*, and any other sampled row is a *draw*.
//! A draw with probability p stands for 1/p rows, its *sampling weight* (Horvitz and
//! Thompson). [`Sample`] adds up the draws. [`Moments`] and [`Pairs`] keep what an
//! interval needs besides. All three take constant space and can be merged.

mod constants;
mod evidence;
mod interval;
mod moments;
mod observed;
mod pairs;
mod sample;
mod spread;
#[cfg(test)]
mod tests;

pub use constants::Constants;
pub use evidence::{ColumnTails, Evidence, Unseen};
pub use interval::Estimate;
pub(crate) use interval::{normal_quantile, student_quantile};
pub use moments::Moments;
pub(crate) use pairs::COUNTERS;
pub use pairs::Pairs;
pub use sample::{Certain, Row, Sample, Statistic};
