//! The kinds of table whose rows a synopsis cannot read or follow.
//!
//! TimescaleDB and Citus turn a plain table into one of theirs without any event that we see.
//! So their catalogs are read, if they are there, whenever a synopsis is checked.

use std::fmt;

use pgrx::pg_sys::{self, Oid};

use crate::pg::relation::{self, Kind};
use crate::pg::scan::{self, Key};
use crate::pg::{attributes, extension, partition};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unsupported {
    Hypertable,
    Citus,
    AccessMethod,
}

impl Unsupported {
    /// Why `table`, with these partitions or children and itself, cannot have a synopsis. Locks none of them.
    pub fn of(table: Oid, members: &[Oid]) -> Option<Self> {
        if partition::parents(table)
            .into_iter()
            .chain([table])
            .any(is_hypertable)
        {
            Some(Self::Hypertable)
        } else if has_citus() && members.iter().copied().any(is_citus_table) {
            Some(Self::Citus)
        } else {
            members
                .iter()
                .copied()
                .any(has_other_access_method)
                .then_some(Self::AccessMethod)
        }
    }
}

impl fmt::Display for Unsupported {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::Hypertable => "is a TimescaleDB hypertable, or a chunk of one",
            Self::Citus => "is a distributed, reference or local table of Citus",
            Self::AccessMethod => "has rows in an access method other than heap, such as columnar",
        })
    }
}

pub fn has_citus() -> bool {
    extension::is_created(c"citus")
}

pub fn is_citus_table(table: Oid) -> bool {
    let find = |name| relation::lookup_in(c"pg_catalog", name);
    let mut is_listed = false;
    if let Some((catalog, index)) =
        find("pg_dist_partition").zip(find("pg_dist_partition_logical_relid_index"))
    {
        scan::by_key(catalog, &Key::oid(index, 1, table), None, |_| {
            is_listed = true
        });
    }
    is_listed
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

fn has_other_access_method(member: Oid) -> bool {
    let is_heap = relation::class(member, |class| class.relam == pg_sys::HEAP_TABLE_AM_OID);
    matches!(Kind::of(member), Kind::Table | Kind::MaterializedView)
        && is_heap == Some(false)
        // Another name can stand for the same routines.
        && relation::Open::new(member, relation::Lock::AccessShare).is_some_and(|open| !open.is_heap())
}
