//! The column segments and the vectorised scan of pg_approx, with no dependency on PostgreSQL.

#![forbid(unsafe_code)]

pub mod column;
pub mod decimal;
pub mod dimension;
pub mod expr;
pub mod groups;
mod memo;
pub mod native;
mod numbering;
mod packed;
pub mod scan;
mod steps;
#[cfg(test)]
mod tests;
pub mod values;

use stats::image::Image;

/// The server, which evaluates whatever the kernel does not.
pub trait Host {
    /// Evaluates the function with this number, and passes its result to `receive`.
    fn call(&self, function: usize, arguments: &[Image], receive: &mut dyn FnMut(Image));

    /// Lets the server cancel the query.
    fn check_for_interrupts(&self);
}

/// The bytes of a column are not those of a column with the expected rows.
#[derive(Debug, PartialEq)]
pub struct Malformed;
