//! Synopses: their catalog, their stored rows, and how they follow their tables.

pub mod backup;
pub mod blocks;
pub mod catalog;
pub mod chunks;
pub mod ddl;
pub mod definition;
pub mod health;
pub mod history;
pub mod leftovers;
pub mod limits;
pub mod maintain;
pub mod metadata;
mod names;
pub mod own_ddl;
pub mod progress;
pub mod segments;
pub mod source;
pub mod specification;
pub mod staleness;
pub mod store;
pub mod summary;
pub mod triggers;
pub mod upgrade;
