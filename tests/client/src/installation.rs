//! A PostgreSQL installation, as its `pg_config` describes it.

use std::env;
use std::ffi::OsStr;
use std::path::PathBuf;
use std::process::Command;

use crate::output_of;

/// The programs and directories of one PostgreSQL.
#[derive(Clone, Debug)]
pub struct Installation {
    pg_config: PathBuf,
    bindir: PathBuf,
}

impl Installation {
    /// The installation that `PG_CONFIG` names, else that of the `pg_config` on the path.
    pub fn from_env() -> Self {
        Self::at(env::var_os("PG_CONFIG").unwrap_or_else(|| "pg_config".into()))
    }

    /// The installation of the given `pg_config`.
    pub fn at(pg_config: impl AsRef<OsStr>) -> Self {
        let bindir = output_of(Command::new(&pg_config).arg("--bindir"));
        Self {
            pg_config: PathBuf::from(&pg_config),
            bindir: bindir.trim().into(),
        }
    }

    /// What `pg_config` prints for an option such as `--sharedir`.
    pub fn config(&self, option: &str) -> String {
        let printed = output_of(Command::new(&self.pg_config).arg(option));
        printed.trim().to_owned()
    }

    /// The major version, such as 15.
    pub fn major_version(&self) -> u32 {
        self.config("--version")
            .split(|c: char| !c.is_ascii_digit())
            .find_map(|digits| digits.parse().ok())
            .expect("pg_config prints a version")
    }

    /// Whether an extension, such as `postgres_fdw`, can be created.
    pub fn has_extension(&self, name: &str) -> bool {
        PathBuf::from(self.config("--sharedir"))
            .join(format!("extension/{name}.control"))
            .exists()
    }

    /// The path of a program such as `psql` or `pg_regress`.
    pub fn program(&self, name: &str) -> PathBuf {
        let test_directory = match name {
            "pg_regress" => "regress",
            "pg_isolation_regress" => "isolation",
            _ => return self.bindir.join(name),
        };
        PathBuf::from(self.config("--pkglibdir"))
            .join(format!("pgxs/src/test/{test_directory}/{name}"))
    }
}
