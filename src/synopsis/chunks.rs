//! Following the chunks of a hypertable, which come and go without any command.
//!
//! A new chunk gets copies of our row triggers, so its rows are followed from the first. It joins the members as
//! its transaction commits. The constraints of a chunk that is dropped are noted as they go, and the stored rows that
//! meet them are deleted then too. Any chunk that is missed leaves the members different from the catalog's, so the
//! synopsis is not used.

use std::cell::RefCell;
use std::collections::BTreeMap;

use pgrx::pg_sys::Oid;

use super::catalog::Entry;
use super::ddl::{self, members::stop_following};
use super::maintain::{self, partitions};
use super::source::hypertable;
use super::staleness::Invalidation;
use super::triggers;
use crate::pg::backend::role;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{self, Lock, Table};
use crate::pg::catalog::replication;
use crate::pg::error::report;
use crate::pg::execution::spi::{self, Arg};
use crate::pg::hooks::objects::{self, Access};
use crate::pg::storage::lock;
use crate::pg::storage::snapshot::Snapshot;
use crate::pg::storage::transaction::{self, Moment};

/// The chunk of a constraint, its hypertable, and the condition.
const CONSTRAINT: &str = "
    SELECT conrelid, inhparent, pg_get_expr(conbin, conrelid) FROM pg_constraint JOIN pg_inherits ON inhrelid = conrelid
    WHERE oid = $1 AND contype = 'c' AND conislocal AND convalidated";

/// The conditions that the rows of each chunk met, by its OID.
type Conditions = BTreeMap<u32, Vec<String>>;

thread_local! {
    /// The synopses, by id, whose chunks this transaction may have changed.
    static CHANGED: RefCell<BTreeMap<i32, Conditions>> = RefCell::default();
}

/// Installs the hook, during `_PG_init`.
pub fn install() {
    objects::add(|access| match access {
        Access::DropConstraint(constraint) if hypertable::has_timescale() => {
            ddl::handle(|extension, _| remember(extension, constraint))
        }
        Access::Truncate(table) if hypertable::is_internal(table) => {
            ddl::handle(|extension, _| before_truncate(extension, table))
        }
        _ => {}
    });
}

/// TimescaleDB truncates the compressed rows of a chunk in place of the chunk, so none of our triggers fires.
fn before_truncate(extension: &Extension, table: Oid) {
    if let Some(entry) = hypertable::of_compressed_rows(table)
        .and_then(|table| Entry::of_table(extension, table, None))
    {
        stop_following(&entry, Invalidation::Truncated);
    }
}

/// Makes this transaction look at the chunks of the synopsis `id` before it commits.
pub fn check_at_commit(id: i32) {
    transaction::listen(at);
    CHANGED.with_borrow_mut(|changed| _ = changed.entry(id).or_default());
}

fn remember(extension: &Extension, constraint: Oid) {
    let found = spi::query(CONSTRAINT, &[Arg::of(constraint)], |row| {
        Some((row.get::<Oid>(0)?, row.get(1)?, row.text(2)?))
    });
    if let Some(Some((chunk, table, condition))) = found.into_iter().next()
        && let Some(entry) =
            Entry::of_table(extension, table, None).filter(|_| hypertable::is_hypertable(table))
    {
        check_at_commit(entry.id);
        CHANGED.with_borrow_mut(|changed| {
            changed
                .entry(entry.id)
                .or_default()
                .entry(chunk.to_u32())
                .or_default()
                .push(condition)
        });
    }
}

fn at(moment: Moment) {
    let _ = CHANGED.try_with(|changed| match moment {
        Moment::Finishing => {
            for (id, conditions) in changed.take() {
                // After a failure the members are still the old ones, so the synopsis is not used.
                let _ = report::attempt(|| {
                    ddl::handle(|extension, _| update_members(extension, id, &conditions))
                });
            }
        }
        Moment::Over { .. } => drop(changed.take()),
        _ => {}
    });
}

fn update_members(extension: &Extension, id: i32, conditions: &Conditions) {
    let Some(entry) = Entry::with_id(extension, id)
        .filter(|entry| relation::exists(entry.relation) && !maintain::is_being_restored(entry))
    else {
        return;
    };
    let dropped = Vec::from_iter(
        conditions
            .iter()
            .filter(|&(&chunk, _)| !relation::exists(chunk.into())),
    );
    // The triggers of a new chunk do not fire for a replica until they have been changed here.
    let mut created = relation::unlocked_members(entry.relation);
    created.retain(|&chunk| {
        !entry.members.contains(&chunk) && relation::is_new(chunk) && !replication::skips_triggers()
    });
    if dropped.is_empty() && created.is_empty() {
        return;
    }
    lock::take(entry.relation, Lock::ShareUpdateExclusive);
    let Some(mut entry) = Entry::with_id(extension, id) else {
        return;
    };
    let table = Table::open(entry.relation, Lock::AccessShare);
    for (&chunk, conditions) in dropped {
        let condition = conditions.join(" AND ");
        // Chunks that are merged leave their rows in another.
        let sql = format!(
            "SELECT count(*) FROM (SELECT FROM {} WHERE {condition} LIMIT 1) AS t",
            table.sql()
        );
        let are_gone = role::run_as_owner(&table, || {
            Snapshot::latest().apply(|| spi::number(&sql, &[]))
        }) == 0;
        match are_gone
            .then(|| partitions::forget(&entry, &condition))
            .flatten()
        {
            Some(rows) => entry.metadata.moved_rows -= rows as i64,
            None => stop_following(&entry, Invalidation::Partitions),
        }
        entry.members.retain(|member| member.to_u32() != chunk);
    }
    created.retain(|chunk| !entry.members.contains(chunk));
    triggers::install(extension, &entry, &created);
    entry.members.extend(created);
    entry.update(extension);
}
