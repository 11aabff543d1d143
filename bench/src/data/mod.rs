//! Real data sets.

pub mod flights;
pub mod geonames;
mod pypi;
pub mod retail;

use std::env;
use std::path::PathBuf;

use crate::report::repository;

/// The folder in cargo's target directory for the packages that the benchmark uses.
pub fn downloads() -> PathBuf {
    let target = env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into());
    repository().join(target).join("bench")
}
