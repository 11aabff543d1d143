//! The ways in which the server calls our SQL functions and conditions.

pub mod aggregate;
pub mod call;
pub mod condition;
pub mod event;
pub mod frame;
pub mod trigger;
