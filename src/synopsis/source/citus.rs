//! The tables of Citus.
//!
//! A table becomes one without any event that we see, so the catalog of Citus is read whenever a synopsis is checked.

use pgrx::pg_sys::Oid;

use super::kind::TableKind;
use crate::pg::catalog::{extension, relation};
use crate::pg::storage::scan::{self, Key};

pub struct Citus;

impl TableKind for Citus {
    fn matches(&self, _: Oid, members: &[Oid]) -> bool {
        has_citus() && members.iter().copied().any(is_citus_table)
    }

    fn why_unsupported(&self) -> Option<&'static str> {
        Some("is a distributed, reference or local table of Citus")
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
