//! The ways in which the server calls our SQL functions.

pub mod aggregate;
pub mod call;
pub mod event;
pub mod frame;
pub mod trigger;
