//! TimescaleDB hypertables.
//!
//! A table becomes one without any event that we see, so TimescaleDB's catalog is read whenever a synopsis is checked.

use pgrx::pg_sys::Oid;

use super::kind::TableKind;
use crate::pg::catalog::{attributes, extension, relation};
use crate::pg::storage::{partition, scan};

pub struct Hypertable;

impl TableKind for Hypertable {
    fn matches(&self, table: Oid, _: &[Oid]) -> bool {
        partition::parents(table)
            .into_iter()
            .chain([table])
            .any(is_hypertable)
    }

    fn why_unsupported(&self) -> Option<&'static str> {
        Some("is a TimescaleDB hypertable, or a chunk of one")
    }
}

fn is_hypertable(table: Oid) -> bool {
    let catalog = relation::lookup_in(c"_timescaledb_catalog", "hypertable");
    catalog
        .filter(|_| extension::is_created(c"timescaledb"))
        .is_some_and(|catalog| {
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
