//! Datums and rows, read with their types checked.

pub mod columns;
pub mod hash;
pub mod image;
pub mod numeric;
pub mod ordering;
pub mod row;
pub mod text;
pub mod value;
