//! The sample designs and estimators of pg_approx, with no dependency on PostgreSQL.

#![forbid(unsafe_code)]

pub mod admission;
pub mod allocation;
pub mod bounds;
pub mod decimal;
pub mod design;
pub mod dispersion;
pub mod draw_mark;
pub mod estimator;
pub mod exact_sum;
pub mod image;
pub mod importance;
pub mod keys;
pub mod ladder;
pub mod percentile;
pub mod poisson;
pub mod precise;
pub mod probability;
pub mod ranks;
pub mod records;
pub mod sampler;
mod selector;
pub mod spool;
pub mod summary;
pub mod thresholds;
mod top;
pub mod usage;

/// Property tests run the same cases every time.
#[cfg(test)]
pub fn seeded_cases(cases: u32) -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        cases,
        rng_seed: proptest::test_runner::RngSeed::Fixed(2001),
        failure_persistence: None,
        ..Default::default()
    }
}
