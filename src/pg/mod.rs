//! Safe wrappers over the server: the home of `unsafe` and of version differences.

pub mod aggregate;
pub mod call;
pub mod columns;
pub mod expression;
pub mod extension;
pub mod guc;
pub mod hash;
pub mod numeric;
pub mod relation;
pub mod report;
pub mod role;
pub mod row;
pub mod session;
pub mod snapshot;
pub mod spi;
pub mod tape;
pub mod text;
pub mod view;
