//! Following a table that becomes a local table of Citus, as one does when it gets a foreign key to a reference table.
//!
//! Citus renames the table to make it a shard, and creates another under its name. The synopsis moves to that one.

use std::cell::RefCell;

use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{self, Lock, Table};
use crate::pg::error::report;
use crate::pg::execution::spi::{self, Arg};
use crate::pg::storage::transaction::{self, Moment};
use crate::synopsis::catalog::Entry;
use crate::synopsis::ddl::{self, members::stop_following};
use crate::synopsis::staleness::Invalidation;
use crate::synopsis::store::relations;
use crate::synopsis::triggers;

thread_local! {
    /// The synopses, by id, whose tables this transaction has renamed.
    static RENAMED: RefCell<Vec<i32>> = const { RefCell::new(Vec::new()) };
}

/// Call this when the table of the synopsis `id` has been renamed. The new table does not exist yet.
pub fn check_at_commit(id: i32) {
    if super::has_citus() {
        transaction::listen(at);
        RENAMED.with_borrow_mut(|renamed| renamed.push(id));
    }
}

fn at(moment: Moment) {
    let _ = RENAMED.try_with(|renamed| match moment {
        Moment::Finishing => {
            for id in renamed.take() {
                // After a failure the synopsis stays with the shard, where its triggers are renamed and it is not used.
                let _ = report::attempt(|| ddl::handle(|extension, _| _ = follow(extension, id)));
            }
        }
        Moment::Over { .. } => drop(renamed.take()),
        _ => {}
    });
}

fn follow(extension: &Extension, id: i32) -> Option<()> {
    let mut entry = Entry::with_id(extension, id)?;
    let shard = Table::find(entry.relation, Lock::AccessShare)?;
    let sql = "SELECT logicalrelid::oid FROM pg_dist_shard WHERE shardid = $2 AND to_regclass(shard_name(logicalrelid, shardid, false)) = $1";
    let number: i64 = shard.name.rsplit_once('_')?.1.parse().ok()?;
    let table = Table::find(
        spi::oids(sql, &[Arg::of(shard.oid), Arg::of(number)]).pop()?,
        Lock::AccessExclusive,
    )?;
    let members = relation::unlocked_members(table.oid);
    triggers::remove(extension, id, &[&entry.members[..], &members].concat());
    stop_following(&entry, Invalidation::Storage);
    relations::rename_after(&entry.parts, &table, &shard.name);
    spi::run(
        "UPDATE approx.workload_catalog SET relation = $2 WHERE relation = $1",
        &[Arg::of(shard.oid), Arg::of(table.oid)],
    );
    (entry.relation, entry.members) = (table.oid, members);
    entry.update(extension);
    Some(())
}
