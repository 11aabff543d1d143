//! Bringing a synopsis of 0.1.0 to the present format, with the stored rows that it has.

use pgrx::pg_sys::Oid;

use super::catalog::Entry;
use super::metadata::FORMAT;
use super::own_ddl::OwnDdl;
use super::specification::Specification;
use super::store::relations::Store;
use super::store::{format1, indexes, outlier_view, privileges};
use super::triggers;
use crate::pg::backend::role;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{self, Lock, Table};
use crate::pg::error::report::{self, Report};
use crate::pg::execution::spi::{self, Arg};
use crate::pg::storage::lock;
use crate::pg::storage::snapshot::Snapshot;

/// Upgrades every synopsis of the database that needs it.
pub fn all(extension: &Extension) {
    disable_users_triggers(extension, &extension.tables());
    for entry in Entry::involving(extension, |_| true) {
        one(extension, &entry);
    }
}

/// Upgrades `entry` if it needs it. If that fails, the synopsis is left as it was, with a warning.
pub fn one(extension: &Extension, entry: &Entry) {
    if !extension.is_current()
        || !relation::exists(entry.relation)
        || !format1::is_format_of(&entry.parts, entry.relation)
    {
        return;
    }
    let _own_ddl = OwnDdl::new();
    lock::take_together(
        &relation::unlocked_members(entry.relation),
        Lock::ShareRowExclusive,
    );
    let (table, Some(entry)) = (
        Table::open(entry.relation, Lock::AccessShare),
        Entry::with_id(extension, entry.id),
    ) else {
        return;
    };
    let convert = || {
        Snapshot::latest()
            .apply(|| role::run_as_owner(&table, || convert(extension, &table, entry)))
    };
    if let Err(error) = report::attempt(convert) {
        Report::remark(format!(
            "could not upgrade the synopsis of {}: {}",
            table.sql(),
            error.message
        ))
        .detail("It lacks the protections of this version.")
        .hint(
            "Run approx.refresh_synopsis, or else approx.drop_synopsis and approx.create_synopsis.",
        )
        .warning();
    }
}

fn convert(extension: &Extension, table: &Table, mut entry: Entry) {
    disable_users_triggers(extension, &entry.parts.tables());
    let specification = Specification::of(table, &entry, None);
    let mut store = Store::of(table, entry.parts, extension.owner());
    let layout = &mut entry.metadata.layout;
    let key = layout.key.clone();
    layout.chosen_measures =
        store.prepare_keeping_rows(specification.contents(table, &key), layout.columns);
    indexes::create_key(&store, &key);
    (entry.parts, entry.metadata.format) = (store.parts, FORMAT);
    entry.metadata.shard_reader = entry.has_shards().then(|| role::name(table.owner));
    entry.update(extension);

    // Triggers that are missing or disabled stay so, as the sign that writes may have been missed.
    if triggers::are_enough(extension, entry.id, &entry.members)
        && entry.has_members(&relation::unlocked_members(table.oid))
    {
        triggers::install(extension, &entry, &relation::unlocked_members(table.oid));
    }
    triggers::guard_stored_rows(extension, &entry);
    privileges::restrict(&entry.parts, &entry.members, false);
    privileges::grant_to_readers(&entry.parts, entry.relation);
    outlier_view::fill(&entry.parts);
}

/// Under 0.1.0, a grantee could put a trigger on these tables, and it would run as their owner.
fn disable_users_triggers(extension: &Extension, tables: &[Oid]) {
    let sql = "SELECT format('ALTER TABLE ONLY %s DISABLE TRIGGER %I', tgrelid::regclass, tgname), \
                      format('%I on %s', tgname, tgrelid::regclass) \
               FROM pg_trigger JOIN pg_proc ON pg_proc.oid = tgfoid \
               WHERE tgrelid = ANY ($1) AND NOT tgisinternal AND tgenabled <> 'D' \
                 AND (pronamespace <> 'approx'::regnamespace OR tgqual IS NOT NULL)";
    let found = spi::query(sql, &[Arg::of(tables.to_vec())], |row| {
        row.text(0).zip(row.text(1))
    });
    for (command, trigger) in found.into_iter().flatten() {
        extension.run_as_owner(|| spi::run(&command, &[]));
        Report::remark(format!("disabled trigger {trigger}"))
            .detail("It would run with the rights of the table's owner, whoever created it.")
            .hint("Drop it, or enable it again if you trust it.")
            .warning();
    }
}
