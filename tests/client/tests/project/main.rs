//! Tests of the project as a product: its SQL surface, its upgrades, its manual, and the harness.

mod files;
mod harness;
mod manual;
mod regress;
mod surface;
mod upgrade;
