//! The server's planner and executor hooks, offered as lists of Rust functions.
//!
//! Each hook is installed while the library loads and calls the one that it
//! replaced, so other extensions keep working in either load order.

pub mod client;
pub mod dump;
pub mod executor;
pub mod function_calls;
pub mod grouping;
pub mod grouping_path;
pub mod objects;
pub mod planner;
pub mod statements;
