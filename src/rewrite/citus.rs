//! Keeping an estimate on this server when its statement names tables of Citus.
//!
//! Citus takes over any query whose range table has one of its tables, and would send our rewritten query to
//! its workers. So each such entry is pointed at a local table, and its privileges are put back into the plan.

use pgrx::pg_sys::{self, Oid};

use super::reason::Reason;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::function;
use crate::pg::hooks::planner;
use crate::pg::tree::neighbours::Requirement;
use crate::pg::tree::{Query, Rte, Source};
use crate::synopsis::catalog::Entry;
use crate::synopsis::source::citus;

/// The functions that give a table to Citus. `create_distributed_table_concurrently` calls one of them over another connection.
const DISTRIBUTING: [&str; 4] = [
    "alter_table_set_access_method",
    "create_distributed_table",
    "create_reference_table",
    "citus_add_local_table_to_metadata",
];

/// Installs the hook, during `_PG_init`. Citus announces nothing before it refuses a table that has triggers.
pub fn install() {
    planner::edit_with(|query| {
        if query.is_select() && citus::is_loaded() {
            let wrapper = || {
                let extension = Extension::find().filter(Extension::is_current)?;
                function::find(
                    extension.approx,
                    "before_distributing",
                    &[pg_sys::REGCLASSOID],
                )
            };
            query.wrap_table_arguments(
                |called| function::is_of_extension(called, c"citus", &DISTRIBUTING),
                wrapper,
            );
        }
    });
}

/// Whether `statement` names a table of Citus.
pub fn is_named_in(statement: Query) -> bool {
    let is_distributed =
        |rte: Rte| matches!(rte.source(), Source::Relation(table) if citus::is_citus_table(table));
    citus::has_citus()
        && statement
            .levels()
            .into_iter()
            .flat_map(Query::rtes)
            .any(is_distributed)
}

/// Points the entries of Citus's tables in `statement` at local ones, except those of `sampled` that are in a FROM clause.
/// Call it before the rewrite, and again after it with `is_rewritten`, when no such entry may remain.
pub fn localise(
    statement: Query,
    sampled: &[&Entry],
    is_rewritten: bool,
    extension: &Extension,
) -> Result<Vec<Requirement>, Reason> {
    let mut requirements = Vec::new();
    for query in statement.levels() {
        let items = query.items();
        for (rte, index) in query.rtes().zip(1..) {
            let table = match rte.source() {
                Source::Relation(table) if citus::is_citus_table(table) => table,
                _ => continue,
            };
            let entry = sampled.iter().find(|entry| entry.relation == table);
            let local: Option<Oid> = match entry {
                _ if !statement.only_reads() => None,
                Some(_) if !is_rewritten => continue,
                Some(entry) if items.iter().all(|item| item.index != index) => {
                    Some(entry.parts.partitions()[0])
                }
                _ => citus::local_shard(extension, table),
            };
            requirements.push(query.redirect(rte, local.ok_or(Reason::Citus(table))?));
        }
    }
    Ok(requirements)
}
