//! Synopses: their catalog, how they are built and how they follow writes.

pub mod backup;
pub mod blocks;
pub mod build;
pub mod catalog;
pub mod ddl;
pub mod definition;
pub mod design;
pub mod health;
mod leftovers;
mod limits;
pub mod maintain;
mod names;
mod progress;
pub mod recipe;
pub mod source;
pub mod staleness;
pub mod store;
pub mod upgrade;
