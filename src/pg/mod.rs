//! Safe wrappers over the server: the home of `unsafe` and of version differences.

pub mod access;
pub mod aggregate;
pub mod call;
pub mod checkpoint;
pub mod columns;
mod compat_tree;
pub mod expression;
pub mod extension;
pub mod function;
pub mod guc;
pub mod hash;
pub mod hooks;
pub mod numeric;
pub mod pattern;
pub mod relation;
pub mod report;
pub mod result;
pub mod role;
pub mod row;
pub mod session;
pub mod shared_memory;
pub mod snapshot;
pub mod spi;
pub mod tape;
pub mod text;
pub mod tree;
pub mod view;
