//! Safe wrappers over the server: the home of `unsafe` and of version differences.

pub mod backend;
pub mod catalog;
pub mod data;
pub mod entry;
pub mod error;
pub mod execution;
pub mod hooks;
pub mod storage;
pub mod tree;
