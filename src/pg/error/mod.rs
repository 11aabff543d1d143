//! Raising our own errors, and passing on the server's.
//!
//! There are two ways to do the second, because neither serves for both uses. `intact`
//! copies an error as it leaves one known call, which is exact and suits the hooks.
//! `relay` copies each error as it is raised, which covers any number of calls through
//! pgrx, but falls back on pgrx's version of one that was thrown again after another.

pub(in crate::pg) mod bare;
pub(in crate::pg) mod intact;
pub mod relay;
pub mod report;
