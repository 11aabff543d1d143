//! Raising our own errors, and passing on the server's.
//!
//! There are two ways to do the second, because neither serves for both uses. `copy_on_return`
//! copies an error as it leaves one known call, which is exact and suits the hooks.
//! `copy_on_raise` copies each error as it is raised, which covers any number of calls through
//! pgrx, but falls back on pgrx's version of one that was thrown again after another.

pub mod copy_on_raise;
pub(in crate::pg) mod copy_on_return;
pub mod report;
pub(in crate::pg) mod unguarded;
