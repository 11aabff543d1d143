//! This server process: its role, settings and shared memory.

pub mod guc;
pub mod role;
pub mod session;
pub mod shared_memory;
