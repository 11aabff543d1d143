//! The configuration that `cargo pgrx test` asks for.

use std::os::unix::fs::MetadataExt;
use std::sync::Once;
use std::{env, fs};

/// Runs before each test. PostgreSQL refuses to run as root, so for root this
/// supplies `--runas postgres --pgdata /tmp`.
pub fn setup(_options: Vec<&str>) {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        let is_root = fs::metadata("/proc/self").is_ok_and(|process| process.uid() == 0);
        for (name, value) in [
            ("CARGO_PGRX_TEST_RUNAS", "postgres"),
            ("CARGO_PGRX_TEST_PGDATA", "/tmp"),
        ] {
            if is_root && env::var_os(name).is_none() {
                // SAFETY: only the server tests call C code that reads the
                // environment, and each of them waits for `ONCE` first.
                unsafe { env::set_var(name, value) };
            }
        }
    });
}

/// Lines for the test server's `postgresql.conf`. pgrx itself binds it to `localhost`.
pub fn postgresql_conf_options() -> Vec<&'static str> {
    vec!["shared_preload_libraries = 'pg_approx'", "fsync = off"]
}
