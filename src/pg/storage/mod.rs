//! Rows, indexes and files, and the locks and snapshots that guard them.

pub mod churn;
pub mod compat_heap;
pub mod guarded_write;
pub mod heap;
pub mod index;
pub mod lock;
pub mod partition;
pub mod scan;
pub mod snapshot;
pub mod tape;
pub mod transaction;
