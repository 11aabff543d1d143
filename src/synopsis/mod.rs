//! Synopses: their catalog, how they are built and how they follow writes.

pub mod blocks;
pub mod build;
pub mod catalog;
pub mod ddl;
pub mod definition;
pub mod design;
mod limits;
mod names;
mod progress;
pub mod recipe;
mod source;
pub mod health;
pub mod maintain;
pub mod staleness;
