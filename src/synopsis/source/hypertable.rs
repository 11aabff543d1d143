//! TimescaleDB hypertables.
//!
//! A table becomes one without any event that we see, so TimescaleDB's catalog is read whenever a synopsis is checked.

use pgrx::pg_sys::Oid;

use super::kind::{Locator, TableKind};
use crate::pg::catalog::{attributes, extension, relation};
use crate::pg::error::report;
use crate::pg::execution::spi::{self, Arg};
use crate::pg::storage::{partition, scan};

pub struct Hypertable;

impl TableKind for Hypertable {
    fn matches(&self, table: Oid, _: &[Oid]) -> bool {
        is_hypertable(table)
    }

    fn has_chunks(&self) -> bool {
        true
    }

    /// A compressed row has no `ctid`.
    fn locator(&self, leaf: Oid) -> Locator {
        let sql = "SELECT count(*) FROM timescaledb_information.chunks WHERE (chunk_name, chunk_schema) = ($1::name, $2::name) AND is_compressed";
        if spi::number(sql, &names_of(leaf)) > 0 {
            Locator::Position
        } else {
            Locator::Ctid
        }
    }

    fn partition_columns(&self, table: Oid, _: &[Oid]) -> Vec<String> {
        let sql = "SELECT column_name FROM timescaledb_information.dimensions \
                   WHERE (hypertable_name, hypertable_schema) = ($1::name, $2::name) ORDER BY dimension_number";
        spi::texts(sql, &names_of(table))
    }
}

/// A chunk by itself, or a hypertable with chunks on other servers.
pub struct PartOfHypertable;

impl TableKind for PartOfHypertable {
    fn matches(&self, table: Oid, members: &[Oid]) -> bool {
        has_timescale() && partition::parents(table).into_iter().any(is_hypertable)
            || members.iter().copied().any(super::is_remote) && is_hypertable(table)
    }

    fn why_unsupported(&self) -> Option<&'static str> {
        Some("is a chunk of a hypertable, or a hypertable with foreign chunks")
    }
}

pub fn has_timescale() -> bool {
    extension::is_created(c"timescaledb")
}

/// Whether `table` is in the schema where TimescaleDB keeps tables of its own.
pub fn is_internal(table: Oid) -> bool {
    relation::names(table).is_some_and(|(_, schema)| schema == "_timescaledb_internal")
        && has_timescale()
}

/// The hypertable of the chunk whose compressed rows are in `table`.
pub fn of_compressed_rows(table: Oid) -> Option<Oid> {
    let sql = "SELECT inhparent FROM _timescaledb_catalog.compression_settings JOIN pg_inherits ON inhrelid = relid WHERE compress_relid = $1";
    // Another version may keep this elsewhere, which must not fail the user's command.
    report::attempt(|| spi::oids(sql, &[Arg::of(table)]))
        .ok()?
        .pop()
}

/// Whether `table` holds the results of a continuous aggregate.
pub fn is_materialization(table: Oid) -> bool {
    is_internal(table)
        && relation::names(table)
            .is_some_and(|(name, _)| name.starts_with("_materialized_hypertable_"))
}

fn names_of(table: Oid) -> [Arg; 2] {
    let (name, schema) = relation::names(table).unwrap_or_default();
    [Arg::text(&name), Arg::text(&schema)]
}

pub fn is_hypertable(table: Oid) -> bool {
    let catalog = relation::lookup_in(c"_timescaledb_catalog", "hypertable");
    catalog.filter(|_| has_timescale()).is_some_and(|catalog| {
        let columns = attributes::columns(catalog);
        let position = |name: &str| {
            Some(columns.iter().find(|column| column.name == name)?.number as usize - 1)
        };
        let (names, positions) = (
            relation::names(table),
            position("table_name").zip(position("schema_name")),
        );
        positions.is_some_and(|(name, schema)| {
            scan::any(catalog, None, |row| {
                row.text(name).zip(row.text(schema)) == names
            })
        })
    })
}
