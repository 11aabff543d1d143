//! The table `approx.synopsis_catalog`: one entry for each synopsis.
//!
//! It is read and written without SQL, which would take predicate locks and fire its trigger.

use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, Oid};
use rustc_hash::FxHashSet;
use serde::de::DeserializeOwned;

use super::metadata::{FORMAT, Metadata};
use super::source;
use super::staleness::{Changes, pending};
use super::store::blobs::Blobs;
use super::store::changes::ChangeLog;
use super::store::parts::Parts;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{self, Lock, Open};
use crate::pg::data::row::Row;
use crate::pg::data::value::Value;
use crate::pg::error::report::Report;
use crate::pg::storage::heap::{self, Version};
use crate::pg::storage::scan::{self, Key};
use crate::pg::storage::snapshot::Snapshot;
use crate::pg::storage::transaction;
use stats::admission::Admission;

const TABLE: &str = "synopsis_catalog";
const BY_RELATION: (&str, &str) = (TABLE, "synopsis_catalog_pkey");
const BY_ID: (&str, &str) = (TABLE, "synopsis_catalog_id_key");
const ADMISSION_COLUMN: usize = 11;

#[derive(Debug, Clone, PartialEq)]
pub struct Entry {
    /// The table. While a dump replaces that table alone, it is the OID of one that no longer exists.
    pub relation: Oid,
    /// Identifies the synopsis in trigger names and in the change log. Unlike an OID, it survives a dump.
    pub id: i32,
    pub parts: Parts,
    /// The table and all its partitions or children, as the synopsis knows them.
    pub members: Vec<Oid>,
    /// The time of the build, which tells one build from the next.
    pub built_at: i64,
    pub metadata: Metadata,
}

impl Entry {
    /// Records something that the synopsis does not reflect.
    pub fn note(&self, changes: Changes) {
        pending::add(self.id, self.parts.stored, changes);
    }

    pub fn blobs(&self, extension: &Extension) -> Blobs {
        Blobs::of(extension, self.id, self.built_at)
    }

    pub fn change_log(&self, extension: &Extension) -> ChangeLog {
        ChangeLog {
            blobs: self.blobs(extension),
            ladder: self.metadata.ladder,
            stored: self.parts.stored,
        }
    }

    /// Whether its members are just these, in any order.
    pub fn has_members(&self, members: &[Oid]) -> bool {
        let set = |oids: &[Oid]| oids.iter().copied().collect::<FxHashSet<Oid>>();
        set(&self.members) == set(members)
    }

    /// The members whose rows are on other servers.
    pub fn shards(&self) -> impl Iterator<Item = Oid> {
        self.members
            .iter()
            .copied()
            .filter(|&member| source::is_remote(member))
    }

    /// Whether rows are on other servers, where writes can go unnoticed.
    pub fn has_shards(&self) -> bool {
        self.metadata.is_distributed || self.shards().next().is_some()
    }

    /// The two tables of stored rows, and then the members.
    pub fn tables(&self) -> Vec<Oid> {
        [&self.parts.partitions()[..], &self.members].concat()
    }

    /// The entry of a table as `snapshot` sees it, or with `None` the latest.
    pub fn of_table(
        extension: &Extension,
        table: Oid,
        snapshot: Option<&Snapshot>,
    ) -> Option<Self> {
        let mut entry = None;
        visit_table(extension, table, snapshot, |row| entry = Self::read(row));
        entry
    }

    /// The latest entry with this id, and its rule for new rows.
    pub fn with_admission(extension: &Extension, id: i32) -> Option<(Self, Admission)> {
        let mut found = None;
        extension.find_rows(
            BY_ID,
            |index| Key::int4(index, 2, id),
            None,
            |row| found = read_with_admission(row),
        );
        found
    }

    /// Every entry that `snapshot` sees, with its rule for new rows.
    pub fn all_with_admission(
        extension: &Extension,
        snapshot: &Snapshot,
    ) -> Vec<(Self, Admission)> {
        let mut found = Vec::new();
        scan::all(
            extension.relation(TABLE).unwrap_or_default(),
            Some(snapshot),
            |row| found.extend(read_with_admission(row)),
        );
        found
    }

    pub fn with_id(extension: &Extension, id: i32) -> Option<Self> {
        Self::with_admission(extension, id).map(|(entry, _)| entry)
    }

    /// The latest entries with a member or part that `is_wanted` accepts, in order of their tables' OIDs.
    pub fn involving(extension: &Extension, is_wanted: impl Fn(Oid) -> bool) -> Vec<Self> {
        let mut entries = Vec::new();
        scan::all(extension.relation(TABLE).unwrap_or_default(), None, |row| {
            let parts = (2..8).filter_map(|column| oid_in(row, column));
            if parts.chain(row.oids(8)).any(&is_wanted) {
                entries.extend(Self::read(row));
            }
        });
        entries.sort_by_key(|entry| entry.relation.to_u32());
        entries
    }

    /// Reads a row of the catalog.
    pub fn read(row: &Row) -> Option<Self> {
        let metadata: Metadata = decode(&row.text(10)?);
        if metadata.format > FORMAT {
            unreadable(&format!(
                "It is in format {}, and this library reads up to {FORMAT}.",
                metadata.format
            ));
        }
        Some(Self {
            relation: oid_in(row, 0)?,
            id: row.get(1)?,
            parts: Parts::new(
                [2, 3, 4, 5, 6, 7].map(|column| oid_in(row, column).unwrap_or_default()),
            ),
            members: row.oids(8),
            built_at: row.datum(9)?.value() as i64,
            metadata,
        })
    }

    /// Writes this entry in place of any that the table has. The caller holds the lock that a build takes.
    pub fn save(&self, extension: &Extension, admission: &Admission) {
        Self::remove(extension, self.relation);
        let number = |oid: &Oid| oid.to_u32().to_string();
        let regclass = |oid: Oid| Value::parse(pg_sys::REGCLASSOID, &number(&oid));
        let members: Vec<String> = self.members.iter().map(number).collect();
        let mut values = vec![regclass(self.relation), Value::of(self.id)];
        values.extend(self.parts.all().map(regclass));
        values.extend([
            Value::parse(
                pg_sys::REGCLASSARRAYOID,
                &format!("{{{}}}", members.join(",")),
            ),
            Value::timestamp(self.built_at),
            Value::parse(pg_sys::JSONBOID, &encode(&self.metadata)),
            Value::parse(pg_sys::JSONBOID, &encode(admission)),
        ]);
        heap::insert(&open(extension), &values);
        transaction::next_command();
        if relation::exists(self.relation) {
            relation::invalidate_plans(self.relation);
            transaction::next_command();
        }
    }

    /// As [`Self::save`], in place of the entry with this id, and with that entry's rule for new rows.
    pub fn update(&self, extension: &Extension) {
        if let Some((old, admission)) = Self::with_admission(extension, self.id) {
            Self::remove(extension, old.relation);
            self.save(extension, &admission);
        }
    }

    pub fn remove(extension: &Extension, table: Oid) {
        let catalog = open(extension);
        visit_table(extension, table, None, |row| {
            if !Version::of(row).delete(&catalog) {
                let code = PgSqlErrorCode::ERRCODE_OBJECT_IN_USE;
                Report::new(code, "another transaction is changing this synopsis")
                    .hint("Try again when it has ended.")
                    .raise();
            }
        });
        transaction::next_command();
    }
}

fn read_with_admission(row: &Row) -> Option<(Entry, Admission)> {
    Entry::read(row).zip(row.text(ADMISSION_COLUMN).map(|text| decode(&text)))
}

fn open(extension: &Extension) -> Open {
    let catalog = extension
        .relation(TABLE)
        .and_then(|table| Open::new(table, Lock::RowExclusive));
    catalog.expect("the extension has its catalog")
}

fn visit_table(
    extension: &Extension,
    table: Oid,
    snapshot: Option<&Snapshot>,
    visit: impl FnMut(&Row),
) {
    extension.find_rows(
        BY_RELATION,
        |index| Key::oid(index, 1, table),
        snapshot,
        visit,
    );
}

fn oid_in(row: &Row, column: usize) -> Option<Oid> {
    row.datum(column)
        .map(|datum| Oid::from(datum.value() as u32))
}

pub fn encode(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).unwrap_or_else(|error| unreadable(&error.to_string()))
}

pub fn decode<T: DeserializeOwned>(text: &str) -> T {
    serde_json::from_str(text).unwrap_or_else(|error| unreadable(&error.to_string()))
}

fn unreadable(detail: &str) -> ! {
    Report::new(
        PgSqlErrorCode::ERRCODE_DATA_CORRUPTED,
        "could not read the design of a synopsis",
    )
    .detail(detail)
    .hint("Install the version of pg_approx that built it, or a later one.")
    .raise()
}
