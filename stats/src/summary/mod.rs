//! What a build learns of each column from all rows, and that a sample cannot tell: which values
//! occur at all (`domain`), and how large its rare values are (`tails`).

mod collector;
mod domain;
mod ranges;
mod tails;

pub use collector::{Collector, MAX_RARE_ROWS, MAX_VALUES, Role, rare_values};
pub use domain::{Domain, MAX_LONG_BYTES, TimeScale};
pub use ranges::Ranges;
pub use tails::{Histogram, Tails};

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ColumnSummary {
    pub domain: Domain,
    /// For a column of numbers that is not a measure.
    pub tails: Option<Tails>,
}
