//! Running SQL, plans and expressions.

pub mod checkpoint;
pub mod evaluate;
pub mod expression;
pub mod result;
pub mod spi;
