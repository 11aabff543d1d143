//! The tables of Citus.
//!
//! A table becomes one without any event that we see, so the catalog of Citus is read whenever a synopsis is checked.

pub mod counters;
pub mod replacement;
mod scan_plan;

use std::sync::LazyLock;

use pgrx::pg_sys::Oid;

use super::kind::{Locator, ScanPlan, ScanRequest, TableKind};
use crate::pg::backend::{role, shared_memory};
use crate::pg::catalog::cache::Cache;
use crate::pg::catalog::extension::{self, Extension};
use crate::pg::catalog::relation::{self, Lock, Open};
use crate::pg::execution::spi::{self, Arg};
use crate::pg::storage::scan::{self, Key};
use crate::pg::storage::snapshot::Snapshot;

thread_local! {
    static LOCAL_SHARDS: Cache<Oid, Option<Oid>> = Cache::default();
}

pub struct Citus;

impl TableKind for Citus {
    fn matches(&self, _: Oid, members: &[Oid]) -> bool {
        has_citus() && members.iter().copied().any(is_citus_table)
    }

    fn why_unsupported(&self) -> Option<&'static str> {
        (!shared_memory::is_preloaded())
            .then_some("is a table of Citus, on a server that does not preload pg_approx")
    }

    fn why_not_maintained(&self) -> Option<&'static str> {
        Some("The rows of a table of Citus are in its shards.")
    }

    fn refuses_triggers(&self) -> bool {
        true
    }

    fn is_distributed(&self) -> bool {
        true
    }

    fn locator(&self, _: Oid) -> Locator {
        Locator::Held
    }

    fn plan_scan(&self, request: &ScanRequest) -> ScanPlan {
        scan_plan::of(request)
    }
}

/// The table on this server that has all rows of `table`, a reference or local table, with the same columns. It is locked.
pub fn local_shard(extension: &Extension, table: Oid) -> Option<Oid> {
    let sql = "SELECT to_regclass(shard_name(logicalrelid, shardid, false))::oid \
               FROM pg_dist_partition JOIN pg_dist_shard USING (logicalrelid) JOIN pg_dist_placement USING (shardid) \
               JOIN pg_dist_local_group USING (groupid) WHERE logicalrelid = $1 AND partmethod = 'n' AND shardstate = 1";
    let shard = LOCAL_SHARDS.with(|cache| {
        cache.get(table, |validity| {
            validity.depend_on([table]);
            extension.run_as_owner(|| {
                Snapshot::of_catalog(table).apply(|| spi::oids(sql, &[Arg::of(table)]).pop())
            })
        })
    })?;
    let [own, of_shard] = [table, shard].map(|table| {
        Open::new(table, Lock::AccessShare).map(|open| (open.class().relkind, open.columns()))
    });
    (relation::Kind::of(table) == relation::Kind::Table && own == of_shard).then_some(shard)
}

pub fn has_citus() -> bool {
    is_loaded() && extension::is_created(c"citus")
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

/// Whether the library of Citus is preloaded, as it must be wherever it is used. This costs no catalog lookup.
pub fn is_loaded() -> bool {
    static IS_LOADED: LazyLock<bool> = LazyLock::new(|| role::has_setting(c"citus.shard_count"));
    *IS_LOADED
}
