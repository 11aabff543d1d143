//! Synopses: their catalog, how they are built and how they follow writes.

pub mod catalog;
pub mod definition;
pub mod design;
