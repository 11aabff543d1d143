//! Generated data that the tests and the benchmark share.

pub mod heavy_tailed;
pub mod service_log;
pub mod tpch;
