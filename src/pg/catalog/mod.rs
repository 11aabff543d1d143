//! What the catalogs say, and caches of it.

pub mod access;
pub mod attributes;
pub mod cache;
pub mod extension;
pub mod function;
pub mod relation;
pub mod replication;
pub mod statistics;
pub mod user_mapping;
pub mod view;
