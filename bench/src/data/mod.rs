//! Real data sets.

pub mod flights;
pub mod geonames;
mod pypi;
pub mod retail;
