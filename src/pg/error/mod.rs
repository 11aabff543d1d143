//! Raising our own errors, and passing on the server's.
//!
//! Two modules pass on a server error unchanged. `copy_on_return` copies the error as it leaves one known
//! call, which is exact and suits the hooks. `copy_on_raise` copies each error as it is raised, which
//! covers any number of calls through pgrx, but falls back on pgrx's lossy version of an error that is
//! rethrown after a later one. `unguarded` declares server functions without pgrx's guard.

pub mod copy_on_raise;
pub(in crate::pg) mod copy_on_return;
pub mod report;
pub(in crate::pg) mod unguarded;
