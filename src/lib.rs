//! Approximate aggregates for PostgreSQL, with error bars.
//!
//! The method is that of "Overcoming Limitations of Sampling for Aggregation
//! Queries" by Chaudhuri, Das, Datar, Motwani and Narasayya.
//! `docs/architecture.md` maps the paper to the modules.

mod activity;
mod aggregate;
mod api;
mod build;
mod exec;
mod pg;
mod rewrite;
mod settings;
mod synopsis;
mod upkeep;
mod workload;

::pgrx::pg_module_magic!(name, version);

/// Runs once in each process that loads the library.
#[pgrx::pg_guard]
pub extern "C-unwind" fn _PG_init() {
    // Errors unwind through Rust. With RUST_BACKTRACE in the server's environment,
    // pgrx's hook would add a backtrace to the DETAIL of each.
    std::panic::set_hook(Box::new(|_| {}));
    pg::backend::session::note_loading();
    settings::define();
    activity::install();
    upkeep::worker::install();
    rewrite::install();
    exec::register();
    synopsis::maintain::prefilter::install();
    synopsis::chunks::install();
    synopsis::staleness::statements::install();
    pg::hooks::dump::filter_tables(synopsis::triggers::is_guarded);
    workload::capture::install();
}

#[cfg(test)]
#[path = "../pg_test/configuration.rs"]
pub mod pg_test;

#[cfg(any(test, feature = "pg_test"))]
#[path = "../pg_test/mod.rs"]
mod server_tests;

/// Property tests run the same cases every time.
#[cfg(test)]
fn seeded_cases(cases: u32) -> proptest::test_runner::Config {
    let mut config = proptest::test_runner::Config::with_cases(cases);
    config.rng_seed = proptest::test_runner::RngSeed::Fixed(2001);
    config.failure_persistence = None;
    config
}
