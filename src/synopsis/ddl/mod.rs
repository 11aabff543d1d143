//! Following other people's DDL, from event triggers.
//!
//! These run for every role's commands. They read the catalog as its owner, and
//! do nothing unless the command touched a table that has a synopsis.

pub mod columns;
mod departures;
mod drops;
pub mod members;

use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;
use rustc_hash::FxHashSet;

use super::catalog::Entry;
use super::own_ddl::OwnDdl;
use super::source::access_method;
use super::source::citus::replacement;
use super::staleness::{Changes, Invalidation};
use super::store::{privileges, relations};
use super::{backup, maintain, triggers, upgrade};
use crate::pg::backend::role;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{self, Lock, Table};
use crate::pg::catalog::{access, replication};
use crate::pg::entry::event::{self, Revocation, Statement};
use crate::pg::entry::trigger::{Firing, Write};
use crate::pg::error::report::{self, Report};
use crate::pg::execution::spi;
use crate::pg::storage::lock;
use crate::pg::storage::snapshot::Snapshot;

pub use drops::after_drop;

/// The tables that a command created, altered or gave a trigger, with their parents and all their descendants.
/// Altering a composite type alters the tables that are declared to be of it.
const TOUCHED: &str = "
    WITH RECURSIVE named AS (
        SELECT coalesce(t.tgrelid, c.objid) AS oid
        FROM pg_event_trigger_ddl_commands() c
        LEFT JOIN pg_trigger t ON c.classid = 'pg_trigger'::regclass AND t.oid = c.objid
        WHERE c.classid IN ('pg_class'::regclass, 'pg_trigger'::regclass) AND c.schema_name IS DISTINCT FROM 'pg_temp'),
    altered AS (
        SELECT oid FROM named
        UNION SELECT unnest(ARRAY(SELECT oid FROM pg_class WHERE reloftype = composite.reltype))
              FROM named JOIN pg_class composite USING (oid) WHERE composite.relkind = 'c'
        UNION SELECT inhrelid FROM altered, LATERAL (SELECT inhrelid FROM pg_inherits WHERE inhparent = oid OFFSET 0) children)
    SELECT oid FROM altered UNION SELECT inhparent FROM pg_inherits JOIN named ON inhrelid = oid";

/// Runs `work` as the owner of the extension, unless the DDL is our own. It is given the role that sent the command.
pub fn handle(work: impl FnOnce(&Extension, Oid)) {
    let Some(extension) = Extension::readable().filter(|_| !OwnDdl::is_running()) else {
        return;
    };
    if extension.relation("synopsis_catalog").is_some() {
        let (_own_ddl, invoker) = (OwnDdl::new(), role::current());
        extension.run_as_owner(|| Snapshot::latest().apply(|| work(&extension, invoker)));
    }
}

/// What remains to be done after a command.
#[derive(Default)]
pub struct Sequel {
    /// It altered `approx.dump`, whose trigger a restore may have disabled.
    pub alters_dump: bool,
    /// The tables that it wrote anew with other values, whose synopses are to be built again like their indexes.
    pub rewritten: Vec<Oid>,
}

/// The body of the triggers on `ddl_command_start`, `table_rewrite` and `ddl_command_end`.
pub fn on_command(statement: &Statement) -> Sequel {
    // Names are looked up under the sender's search path.
    let (refreshed, revocation) = (statement.refreshed_view(), statement.revocation());
    let (departing, refusing) = if statement.is_starting() {
        (
            statement.departing_tables(),
            access_method::parent_of_new_partition(statement),
        )
    } else {
        (Vec::new(), None)
    };
    let mut sequel = Sequel::default();
    if statement.is_starting() && refreshed.or(refusing).is_none() && departing.is_empty() {
        return sequel;
    }
    handle(|extension, invoker| {
        if statement.is_rewriting() {
            columns::note_rewrite();
        } else if statement.is_starting() {
            refreshed.inspect(|&view| before_refresh(extension, invoker, view));
            refusing.inspect(|&table| drop_triggers(extension, invoker, table));
            for &(table, lock) in &departing {
                departures::prepare(extension, invoker, table, lock);
            }
        } else if let Some(revocation) = &revocation {
            after_revoke(extension, revocation);
        } else if statement.updates_extension("pg_approx") {
            upgrade::all(extension);
        } else {
            let touched: FxHashSet<Oid> = spi::oids(TOUCHED, &[]).into_iter().collect();
            let rewritten = columns::take_rewritten();
            sequel.alters_dump = extension
                .relation("dump")
                .is_some_and(|dump| touched.contains(&dump));
            if statement.creates_trigger() {
                touched
                    .iter()
                    .for_each(|&table| after_create_trigger(extension, invoker, table));
            }
            let entries = Entry::involving(extension, |oid| touched.contains(&oid));
            if let Some(view) = refreshed.filter(|_| entries.is_empty()) {
                super::leftovers::clear_rows_beside(extension, view);
            }
            for entry in entries {
                let (table, is_rewritten) = (
                    entry.relation,
                    entry
                        .members
                        .iter()
                        .any(|member| rewritten.contains(member)),
                );
                if after_command(
                    extension,
                    statement,
                    entry,
                    &touched,
                    refreshed,
                    is_rewritten,
                ) {
                    sequel.rewritten.push(table);
                }
            }
        }
    });
    sequel
}

/// In a dump of 0.1.0, the query of `t_outliers` reads the table, and may fail there.
fn before_refresh(extension: &Extension, invoker: Oid, view: Oid) {
    for entry in Entry::involving(extension, |oid| oid == view) {
        let is_owner =
            relation::owner(entry.relation).is_some_and(|owner| role::inherits(invoker, owner));
        if entry.parts.is_outlier_view(view) && is_owner && maintain::is_being_restored(&entry) {
            upgrade::one(extension, &entry);
        }
    }
}

fn after_revoke(extension: &Extension, Revocation { tables, roles }: &Revocation) {
    let is_named = |oid: Oid| tables.as_ref().is_none_or(|tables| tables.contains(&oid));
    for entry in Entry::involving(extension, is_named) {
        if is_named(entry.relation) && relation::exists(entry.relation) {
            privileges::revoke_from_former_readers(&entry.parts, entry.relation, roles.as_deref());
        }
    }
}

fn after_create_trigger(extension: &Extension, invoker: Oid, table: Oid) {
    let Some(owner) = relation::owner(table) else {
        return;
    };
    let is_owner = role::inherits(invoker, owner);
    // A trigger on a part would run as the owner in a refresh, and could take the place of our guard.
    let is_part = || {
        Entry::involving(extension, |oid| oid == table)
            .iter()
            .any(|entry| entry.parts.all().contains(&table))
    };
    // A trigger on a table of the extension would run as a superuser.
    if !is_owner
        && (triggers::is_guarded(table) || is_part() || extension.tables().contains(&table))
    {
        refuse_change(table);
    }
    // A dump of the table alone has dropped it and made it again, and now brings back its triggers.
    for trigger in triggers::installed(table).iter().filter(|_| is_owner) {
        if let Some(mut entry) = Entry::with_id(extension, trigger.synopsis)
            && trigger.kind == triggers::TriggerKind::Insert
            && !relation::exists(entry.relation)
            && crate::pg::storage::partition::parents(table).is_empty()
            && entry.parts.are_complete(owner)
            && Entry::of_table(extension, table, None).is_none()
        {
            (entry.relation, entry.members) = (table, vec![table]);
            entry.update(extension);
        }
    }
}

/// Returns whether the synopsis is to be built again.
fn after_command(
    extension: &Extension,
    statement: &Statement,
    mut entry: Entry,
    touched: &FxHashSet<Oid>,
    refreshed: Option<Oid>,
    is_rewritten: bool,
) -> bool {
    if !relation::exists(entry.relation) {
        return false;
    }
    let touches_table = entry.members.iter().any(|member| touched.contains(member));
    // Even in a restore, which runs the view's query on the data as it is by then.
    if touches_table && (refreshed.is_some() || statement.regenerates_column()) {
        entry.note(Changes::rows(entry.metadata.table_rows).with(Invalidation::Rewritten));
    }
    if maintain::is_being_restored(&entry) {
        if refreshed.is_some_and(|view| entry.parts.is_outlier_view(view)) {
            backup::finish_restore(extension, entry);
        }
        return false;
    }
    if !touches_table {
        return false;
    }
    let mut is_outdated = statement.regenerates_column();
    if touched.contains(&entry.relation) {
        accompany(&entry, statement);
        is_outdated |= columns::after_command(extension, statement, &mut entry, is_rewritten);
    }
    // Citus alters the shards after this trigger, and a columnar table cannot be read until its command ends.
    let is_rebuilt = is_rewritten && extension.is_current() && !entry.metadata.counts_statements;
    if is_outdated && !is_rebuilt {
        Report::remark(format!(
            "the synopsis of {} is not used until it is refreshed",
            relation::sql_name(entry.relation)
        ))
        .notice();
    }
    if let Some(entry) = members::reconcile(extension, entry).filter(|_| extension.is_current()) {
        privileges::restrict(
            &entry.parts,
            &entry.members,
            statement.relaxes_row_security(),
        );
    }
    is_outdated && is_rebuilt
}

/// Moves the parts to the table's new name, owner or schema.
fn accompany(entry: &Entry, statement: &Statement) {
    let table = Table::open(entry.relation, Lock::AccessShare);
    if let Some(former) = statement.renamed_relation() {
        relations::rename_after(&entry.parts, &table, &former);
        replacement::check_at_commit(entry.id);
    }
    if !statement.sets_owner()
        && (!statement.sets_schema() || entry.metadata.options.has_own_schema)
    {
        return;
    }
    let parts = entry.parts.all();
    if statement.sets_owner() {
        if entry.has_shards() && relation::owner(entry.parts.stored) != Some(table.owner) {
            // The rows were read through the former owner's user mappings.
            entry.note(Changes::invalidation(Invalidation::Owner));
            super::store::clear(&entry.parts);
        }
        parts
            .iter()
            .for_each(|&part| event::set_owner(part, table.owner));
        relations::closed_schema(&entry.parts, &table)
            .into_iter()
            .for_each(Report::warning);
    } else if let Err(error) = report::attempt(|| {
        parts
            .iter()
            .for_each(|&part| event::set_schema(part, table.namespace))
    }) {
        Report::remark(format!(
            "the synopsis of {} stays in its old schema",
            table.name
        ))
        .detail(format!(
            "It is still used, but could not be moved: {}.",
            error.message
        ))
        .warning();
    }
}

/// The body of `approx.before_distributing`. Citus refuses a table with triggers, or copies them to one that does.
pub fn before_distributing(table: Oid) {
    handle(|extension, invoker| drop_triggers(extension, invoker, table));
}

/// Drops the triggers of each synopsis that covers `table`, ahead of a command that they would make fail.
/// If the command fails all the same, its error brings them back.
fn drop_triggers(extension: &Extension, invoker: Oid, table: Oid) {
    let owns = |table| relation::owner(table).is_some_and(|owner| role::inherits(invoker, owner));
    for entry in Entry::involving(extension, |oid| oid == table) {
        if entry.members.contains(&table)
            && owns(entry.relation)
            && !entry.metadata.counts_statements
        {
            lock::take_together(&entry.members, Lock::AccessExclusive);
            triggers::remove(extension, entry.id, &entry.members);
            members::stop_following(&entry, Invalidation::Storage);
        }
    }
}

/// The body of the trigger on new rows of the catalog, which only a dump of 0.1.0 inserts by SQL.
pub fn after_catalog_insert(firing: &Firing) {
    handle(|extension, _| {
        if let Some(Write::Insert(row)) = firing.write()
            && extension.relation("synopsis_catalog") == Some(firing.table())
            && let Some(entry) = Entry::read(&row)
        {
            backup::begin_restore(extension, entry);
        }
    });
}

/// The body of the trigger before each SQL statement that writes to the stored rows.
pub fn before_stored_write(firing: &Firing) {
    let table = firing.table();
    if !relation::owner(table).is_some_and(role::has_rights_of) {
        refuse_change(table);
    }
    if firing.is_for_insert() && replication::runs_a_dump() && !replication::is_applying() {
        handle(|extension, _| {
            for entry in Entry::involving(extension, |oid| oid == table) {
                if entry.parts.tables().contains(&table) && entry.metadata.restoring.is_none() {
                    backup::reload(extension, entry);
                }
            }
        });
    }
    if let Some((id, _)) =
        triggers::TriggerKind::of_trigger(firing.name()).filter(|_| !OwnDdl::is_running())
        && let Some(extension) = Extension::readable()
        && let Some(entry) =
            Entry::with_id(&extension, id).filter(|entry| entry.metadata.restoring.is_none())
        && entry.parts.tables().contains(&table)
    {
        entry.change_log(&extension).note_any();
    }
}

fn refuse_change(part: Oid) -> ! {
    let message = format!("must be owner of table {}", access::visible_name(part));
    Report::new(PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE, message)
        .detail("It is part of a pg_approx synopsis, which only its owner can change.")
        .raise()
}
