//! Running SQL, plans and expressions.

pub mod children;
pub mod custom_scan;
pub mod evaluate;
pub mod expression;
pub mod plan_state;
pub mod result;
pub mod scalar;
pub mod spi;
