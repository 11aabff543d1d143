//! This server process: its role, settings and shared memory.

mod compat_signal;
pub mod guc;
pub mod role;
pub mod session;
pub mod shared_memory;
pub mod worker;
