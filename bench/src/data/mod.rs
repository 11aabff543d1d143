//! Real data sets.

pub mod flights;
pub mod geonames;
mod npm;
mod pypi;
pub mod retail;
pub mod us_flights;

use std::error::Error;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, io};

use pg_approx_client_tests::Session;

use crate::report::repository;

/// The folder in cargo's target directory for the packages that the benchmark uses.
pub fn downloads() -> PathBuf {
    let target = env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into());
    repository().join(target).join("bench")
}

/// Runs a program, and returns its complaint if it fails.
fn run(command: &mut Command) -> Result<(), String> {
    match command.output() {
        Ok(output) if output.status.success() => Ok(()),
        Ok(output) => Err(String::from_utf8_lossy(&output.stderr).trim().to_owned()),
        Err(error) => Err(format!(
            "could not run {}: {error}",
            command.get_program().display()
        )),
    }
}

/// Loads a CSV file that has a header, and `NA` for a null.
fn copy_csv(session: &mut Session, table: &str, path: &Path) -> Result<(), String> {
    let mut copy = || -> Result<(), Box<dyn Error>> {
        let mut file = File::open(path)?;
        let mut sink = session.copy_in(&format!(
            "COPY {table} FROM STDIN (FORMAT csv, HEADER, NULL 'NA')"
        ))?;
        io::copy(&mut file, &mut sink)?;
        sink.finish()?;
        Ok(())
    };
    copy().map_err(|error| format!("{}: {error}", path.display()))
}
