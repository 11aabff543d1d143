//! Counting the writes to a table that cannot have triggers, as each statement ends.

use std::rc::Rc;

use pgrx::pg_sys::Oid;

use super::{Changes, Invalidation, pending};
use crate::pg::backend::shared_memory;
use crate::pg::catalog::cache::Cache;
use crate::pg::catalog::extension::Extension;
use crate::pg::hooks::objects::{self, Access};
use crate::pg::hooks::statements;
use crate::pg::storage::partition;
use crate::synopsis::catalog::Entry;
use crate::synopsis::maintain;

thread_local! {
    /// For each table that was written, the synopses of it or of its parents that count statements.
    static COUNTING: Cache<Oid, Rc<[Entry]>> = Cache::default();
}

/// Installs the hooks, during `_PG_init`. Unless the library is preloaded, they would miss other sessions' writes.
pub fn install() {
    if shared_memory::is_preloaded() {
        statements::install(|tables, rows| {
            note(
                tables,
                rows.map_or(
                    Changes::invalidation(Invalidation::MissedWrite),
                    Changes::unseen_rows,
                ),
            );
        });
        objects::add(|access| {
            if let Access::Truncate(table) = access {
                note(&[table], Changes::invalidation(Invalidation::Truncated));
            }
        });
    }
}

fn note(tables: &[Oid], changes: Changes) {
    let mut noted = Vec::new();
    for entries in tables
        .iter()
        .filter(|_| changes != Changes::unseen_rows(0))
        .map(|&table| counting(table))
    {
        for entry in entries
            .iter()
            .filter(|entry| !maintain::is_being_restored(entry))
        {
            if !noted.contains(&entry.id) {
                noted.push(entry.id);
                pending::add(entry.id, entry.parts.stored, changes);
            }
        }
    }
}

fn counting(table: Oid) -> Rc<[Entry]> {
    COUNTING.with(|cache| {
        cache.get(table, |validity| {
            let tables = Vec::from_iter([table].into_iter().chain(partition::ancestors(table)));
            validity.depend_on(tables.iter().copied());
            let extension = Extension::find().filter(Extension::is_current);
            let entries = tables
                .iter()
                .filter_map(|&table| Entry::of_table(extension.as_ref()?, table, None));
            entries
                .filter(|entry| entry.metadata.counts_statements)
                .collect()
        })
    })
}
