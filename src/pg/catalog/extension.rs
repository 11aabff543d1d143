//! Finding this extension in the current database, and reading its tables
//! without SQL and without the caller's privileges.

use std::ffi::CStr;

use pgrx::{PgSqlErrorCode, pg_sys};

use crate::pg::relation::{self, Lock, Open};
use crate::pg::report::Report;
use crate::pg::row::Row;
use crate::pg::snapshot::Snapshot;

pub const LIBRARY_VERSION: &str = env!("CARGO_PKG_VERSION");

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
        let name: &CStr = c"pg_approx";
        let key = Key {
            index: pg_sys::ExtensionNameIndexId.into(),
            column: pg_sys::Anum_pg_extension_extname as i16,
            equals: pg_sys::F_NAMEEQ,
            value: name.as_ptr().into(),
        };
        let mut found = None;
        scan(pg_sys::ExtensionRelationId, &key, None, |row| {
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

    /// The extension, if its catalog is the one that this library reads.
    pub fn usable() -> Option<Self> {
        Self::find().filter(|extension| extension.version == LIBRARY_VERSION)
    }

    /// As [`Self::usable`], or an error that says what to do.
    pub fn require() -> Self {
        let code = PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE;
        match Self::find() {
            Some(extension) if extension.version == LIBRARY_VERSION => extension,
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

    /// Visits the rows of one of our tables whose `column` (from 1), a four-byte
    /// integer or OID that leads `index`, equals `value`.
    ///
    /// With no snapshot the rows are the latest committed ones and our own.
    pub fn find_rows(
        &self,
        (table, index): (&str, &str),
        (column, value): (i16, KeyValue),
        snapshot: Option<&Snapshot>,
        visit: impl FnMut(&Row),
    ) {
        let Some((table, index)) = self.relation(table).zip(self.relation(index)) else {
            return;
        };
        let (equals, value) = match value {
            KeyValue::Oid(oid) => (pg_sys::F_OIDEQ, oid.into()),
            KeyValue::Int(number) => (pg_sys::F_INT4EQ, number.into()),
        };
        scan(
            table,
            &Key {
                index,
                column,
                equals,
                value,
            },
            snapshot,
            visit,
        );
    }

    /// Runs `work` as the owner of our tables.
    pub fn run_as_owner<T>(&self, work: impl FnOnce() -> T) -> T {
        let catalog = self
            .relation("synopsis_catalog")
            .unwrap_or(pg_sys::InvalidOid);
        crate::pg::role::run_as(
            relation::Table::open(catalog, Lock::AccessShare).owner,
            work,
        )
    }
}

#[derive(Debug, Clone, Copy)]
pub enum KeyValue {
    Oid(pg_sys::Oid),
    Int(i32),
}

pub(in crate::pg) struct Key {
    pub index: pg_sys::Oid,
    pub column: i16,
    pub equals: u32,
    pub value: pg_sys::Datum,
}

pub(in crate::pg) fn scan(
    table: pg_sys::Oid,
    key: &Key,
    snapshot: Option<&Snapshot>,
    mut visit: impl FnMut(&Row),
) {
    let Some(table) = Open::new(table, Lock::AccessShare) else {
        return;
    };
    let mut scan_key = pg_sys::ScanKeyData::default();
    // SAFETY: the key outlives the scan, and each row is read while its slot is filled.
    unsafe {
        let strategy = pg_sys::BTEqualStrategyNumber as u16;
        pg_sys::ScanKeyInit(
            &mut scan_key,
            key.column,
            strategy,
            key.equals.into(),
            key.value,
        );
        let snapshot = snapshot.map_or(std::ptr::null_mut(), Snapshot::as_ptr);
        let scan =
            pg_sys::systable_beginscan(table.as_ptr(), key.index, true, snapshot, 1, &mut scan_key);
        while !pg_sys::systable_getnext(scan).is_null() {
            visit(&Row::of((*scan).slot));
        }
        pg_sys::systable_endscan(scan);
    }
}
