//! Moving a synopsis to the table by which Citus replaces its own. It is then unused until refreshed.
//!
//! To make a local table, Citus renames the table to be a shard, and creates another under its name. For other
//! conversions it fills a new table, drops the old one, and renames the new one.

use std::cell::RefCell;

use pgrx::pg_sys::Oid;

use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{self, Lock, Table};
use crate::pg::error::report;
use crate::pg::execution::spi::{self, Arg};
use crate::pg::storage::transaction::{self, Moment};
use crate::synopsis::catalog::Entry;
use crate::synopsis::ddl;
use crate::synopsis::staleness::{Changes, Invalidation};
use crate::synopsis::store::{self, relations};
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
    let entry = Entry::with_id(extension, id)?;
    let shard = Table::find(entry.relation, Lock::AccessShare)?;
    let sql = "SELECT logicalrelid::oid FROM pg_dist_shard WHERE shardid = $2 AND to_regclass(shard_name(logicalrelid, shardid, false)) = $1";
    let number: i64 = shard.name.rsplit_once('_')?.1.parse().ok()?;
    let table = Table::find(
        spi::oids(sql, &[Arg::of(shard.oid), Arg::of(number)]).pop()?,
        Lock::AccessExclusive,
    )?;
    triggers::remove(extension, id, &entry.members);
    relations::rename_after(&entry.parts, &table, &shard.name);
    move_to(extension, entry, table.oid);
    Some(())
}

/// Call this from the trigger on `sql_drop`, once the table of `entry` is gone. Returns whether another has taken its place.
pub fn follow_drop(extension: &Extension, entry: &Entry) -> bool {
    // The name of the new table ends in the hash of the old name.
    let sql = r#"SELECT c.oid FROM pg_event_trigger_dropped_objects() d
                 JOIN pg_class c ON c.relnamespace = to_regnamespace(quote_ident(d.schema_name)) AND c.relkind IN ('r', 'p')
                 WHERE d.objid = $1 AND d.object_type = 'table'
                   AND c.relname ~ ('_' || (hashtext(d.object_name COLLATE "C")::int8 & 4294967295) || '$')"#;
    let is_successor = |&table: &Oid| {
        relation::is_new(table)
            && relation::owner(table) == relation::owner(entry.parts.stored)
            && Entry::of_table(extension, table, None).is_none()
    };
    let found = super::has_citus().then(|| spi::oids(sql, &[Arg::of(entry.relation)]));
    let successor = found.into_iter().flatten().find(is_successor);
    successor
        .inspect(|&table| move_to(extension, entry.clone(), table))
        .is_some()
}

fn move_to(extension: &Extension, mut entry: Entry, table: Oid) {
    let members = relation::unlocked_members(table);
    triggers::remove(extension, entry.id, &members);
    entry.note(Changes::invalidation(Invalidation::Storage));
    store::clear(&entry.parts);
    spi::run(
        "UPDATE approx.workload_catalog SET relation = $2 WHERE relation = $1",
        &[Arg::of(entry.relation), Arg::of(table)],
    );
    (entry.relation, entry.members) = (table, members);
    entry.update(extension);
}
