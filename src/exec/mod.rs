//! Our plan nodes, each in a folder of its own.

pub mod aggregate;
pub mod error_check;

use crate::pg::execution::custom_scan;

/// Makes the server know each node, during `_PG_init`.
pub fn register() {
    custom_scan::register::<aggregate::SynopsisAggregate>();
    custom_scan::register::<error_check::ErrorCheck>();
}
