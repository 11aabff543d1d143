//! Approximate SUM, COUNT and AVG for PostgreSQL, with error bars.
//!
//! The method is that of "Overcoming Limitations of Sampling for Aggregation
//! Queries" by Chaudhuri, Das, Datar, Motwani and Narasayya.
//! `docs/architecture.md` maps the paper to the modules.

mod aggregate;
mod api;
mod pg;
mod settings;
mod stats;
mod synopsis;

::pgrx::pg_module_magic!(name, version);

/// Runs once in each process that loads the library.
#[pgrx::pg_guard]
pub extern "C-unwind" fn _PG_init() {
    settings::define();
}

/// The configuration that `cargo pgrx test` asks for.
#[cfg(test)]
pub mod pg_test {
    pub fn setup(_options: Vec<&str>) {}

    pub fn postgresql_conf_options() -> Vec<&'static str> {
        vec![
            "shared_preload_libraries = 'pg_approx'",
            "listen_addresses = 'localhost'",
        ]
    }
}
