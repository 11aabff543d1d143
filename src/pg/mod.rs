//! Safe wrappers over the server: the home of `unsafe` and of version differences.

pub mod numeric;
