//! Finding this extension in the current database, and reading its tables
//! without SQL and without the caller's privileges.

use std::ffi::CStr;

use pgrx::{PgSqlErrorCode, pg_sys};

use crate::pg::catalog::relation::{self, Lock};
use crate::pg::data::row::Row;
use crate::pg::error::report::Report;
use crate::pg::storage::scan::{self, Key};
use crate::pg::storage::snapshot::Snapshot;

pub const LIBRARY_VERSION: &str = env!("CARGO_PKG_VERSION");
const EARLIER_VERSIONS: [&str; 1] = ["0.1.0"];

/// The extension as this database has it.
#[derive(Debug, Clone)]
pub struct Extension {
    /// The schema of the aggregates.
    pub home: pg_sys::Oid,
    /// The schema `approx`.
    pub approx: pg_sys::Oid,
    pub version: String,
}

impl Extension {
    /// The extension, of any version. `None` where it is absent and during pg_upgrade.
    pub fn find() -> Option<Self> {
        // SAFETY: reads a flag and looks up a name.
        let (upgrading, approx) = unsafe {
            (
                pg_sys::IsBinaryUpgrade,
                pg_sys::get_namespace_oid(c"approx".as_ptr(), true),
            )
        };
        if upgrading || approx == pg_sys::InvalidOid {
            return None;
        }
        let column = pg_sys::Anum_pg_extension_extname;
        let key = Key::name(pg_sys::ExtensionNameIndexId, column, c"pg_approx");
        let mut found = None;
        scan::by_key(pg_sys::ExtensionRelationId, &key, None, |row| {
            let home = row.get(pg_sys::Anum_pg_extension_extnamespace as usize - 1);
            let version = row.text(pg_sys::Anum_pg_extension_extversion as usize - 1);
            found = home.zip(version);
        });
        found.map(|(home, version)| Self {
            home,
            approx,
            version,
        })
    }

    /// Whether its SQL objects are those of this library's version.
    pub fn is_current(&self) -> bool {
        self.version == LIBRARY_VERSION
    }

    /// The extension, if this library can read its catalog. That includes an earlier release's, so
    /// that synopses are maintained through writes and DDL until `ALTER EXTENSION UPDATE` is run.
    pub fn readable() -> Option<Self> {
        Self::find()
            .filter(|found| found.is_current() || EARLIER_VERSIONS.contains(&&*found.version))
    }

    /// The extension in this library's version, or an error that says what to do.
    pub fn require() -> Self {
        let code = PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE;
        match Self::find() {
            Some(extension) if extension.is_current() => extension,
            Some(Self { version, .. }) => {
                Report::new(code, "the pg_approx library and catalog are of different versions")
                    .detail(format!(
                        "The library is version {LIBRARY_VERSION} and the catalog is version {version}."
                    ))
                    .hint("Install the newer version, restart the server and run ALTER EXTENSION pg_approx UPDATE.")
                    .raise()
            }
            None => Report::new(code, "extension pg_approx is not installed in this database")
                .hint("Run CREATE EXTENSION pg_approx.")
                .raise(),
        }
    }

    /// A table or index in schema `approx`. `None` while the extension is being created or dropped.
    pub fn relation(&self, name: &str) -> Option<pg_sys::Oid> {
        relation::lookup(self.approx, name)
    }

    /// Our tables.
    pub fn tables(&self) -> Vec<pg_sys::Oid> {
        let names = [
            "synopsis_catalog",
            "change_log",
            "workload_catalog",
            "dump",
            "blobs",
        ];
        names
            .into_iter()
            .filter_map(|name| self.relation(name))
            .collect()
    }

    /// Visits the rows of one of our tables that match the key which `key` makes for `index`.
    ///
    /// With no snapshot the rows are the latest committed ones and our own.
    pub fn find_rows(
        &self,
        (table, index): (&str, &str),
        key: impl FnOnce(pg_sys::Oid) -> Key,
        snapshot: Option<&Snapshot>,
        visit: impl FnMut(&Row),
    ) {
        if let Some((table, index)) = self.relation(table).zip(self.relation(index)) {
            scan::by_key(table, &key(index), snapshot, visit);
        }
    }

    /// The owner of our tables.
    pub fn owner(&self) -> pg_sys::Oid {
        let catalog = self
            .relation("synopsis_catalog")
            .unwrap_or(pg_sys::InvalidOid);
        relation::Table::open(catalog, Lock::AccessShare).owner
    }

    /// Runs `work` as the owner of our tables.
    pub fn run_as_owner<T>(&self, work: impl FnOnce() -> T) -> T {
        crate::pg::backend::role::run_as(self.owner(), work)
    }
}

/// Whether another extension has been created in this database.
pub fn is_created(name: &CStr) -> bool {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::get_extension_oid(name.as_ptr(), true) != pg_sys::InvalidOid }
}

/// Runs `work` so that what it creates does not become part of the extension whose script is running.
pub fn outside_script<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: sets a flag of this process, which the script's own error handler clears.
    unsafe {
        let was_set = std::ptr::replace(&raw mut pg_sys::creating_extension, false);
        let result = work();
        pg_sys::creating_extension = was_set;
        result
    }
}
