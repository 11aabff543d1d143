//! Safe wrappers over the server: the home of `unsafe` and of version differences.
//!
//! The private folders only sort the files: `storage/heap.rs` is `pg::heap`.

mod backend;
mod catalog;
mod data;
mod entry;
mod error;
mod execution;
pub mod hooks;
pub mod pattern;
mod storage;
pub mod tree;

pub use backend::*;
pub use catalog::*;
pub use data::*;
pub use entry::*;
pub use error::*;
pub use execution::*;
pub use storage::*;
use tree::compat_tree;
