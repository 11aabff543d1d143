//! Following other people's DDL, from event triggers.
//!
//! These run for every role's commands. They read the catalog as its owner, and
//! do nothing unless the command touched a table that has a synopsis.

use std::cell::Cell;

use pgrx::pg_sys::{self, Oid};

use super::catalog::Entry;
use super::design::Follows;
use super::health::structure;
use super::maintain::{self, triggers};
use super::staleness::{Flaw, Tally};
use crate::pg::event::{self, Statement};
use crate::pg::extension::Extension;
use crate::pg::relation::{self, Kind, Lock, Open, Table};
use crate::pg::report::{self, Report};
use crate::pg::snapshot::Snapshot;
use crate::pg::spi::{self, Arg};
use crate::pg::trigger::{Firing, Write};
use crate::pg::{heap, lock, replication};

/// The tables that a command created, altered or gave a trigger, and their parents.
const TOUCHED: &str = "
    WITH touched AS (
        SELECT coalesce(t.tgrelid, c.objid) AS oid
        FROM pg_event_trigger_ddl_commands() c
        LEFT JOIN pg_trigger t ON c.classid = 'pg_trigger'::regclass AND t.oid = c.objid
        WHERE c.classid IN ('pg_class'::regclass, 'pg_trigger'::regclass) AND c.schema_name IS DISTINCT FROM 'pg_temp')
    SELECT oid FROM touched UNION SELECT inhparent FROM pg_inherits JOIN touched ON inhrelid = oid";

/// The relations that a command dropped, or else dropped a trigger from.
const DROPPED: &str = "
    SELECT CASE WHEN object_type = 'trigger' THEN
               (SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
                WHERE n.nspname = address_names[1]::name AND c.relname = address_names[2]::name)
           ELSE objid END
    FROM pg_event_trigger_dropped_objects()
    WHERE NOT is_temporary AND object_type IN ('trigger', 'table', 'foreign table', 'view', 'materialized view')";

const CONCERNED: &str = "
    SELECT relation::oid FROM approx.synopsis_catalog
    WHERE (members || ARRAY[synopsis, stored, sample, live_outliers, outliers, definition])::oid[] && $1
    ORDER BY 1";

thread_local! {
    static QUIET: Cell<u32> = const { Cell::new(0) };
}

/// While one exists, the event triggers do nothing: the DDL is our own.
pub struct Quiet(());

impl Quiet {
    pub fn new() -> Self {
        QUIET.set(QUIET.get() + 1);
        Self(())
    }
}

impl Drop for Quiet {
    fn drop(&mut self) {
        QUIET.set(QUIET.get() - 1);
    }
}

/// The body of the trigger on `ddl_command_end`.
pub fn after_command(statement: &Statement) {
    handle(TOUCHED, |extension, touched| {
        for entry in concerned(extension, touched) {
            // Its being empty is how a restore is recognised, whose writes are ignored.
            let outliers = entry.parts.outliers;
            if statement.refreshes_view()
                && touched.contains(&outliers)
                && !replication::is_populated(outliers)
            {
                entry.note(Tally::flaw(Flaw::Parts));
            }
            if !entry.members.iter().any(|member| touched.contains(member)) {
                continue;
            }
            // Even in a restore, which runs the view's query on the data as it is by then.
            if statement.refreshes_view() || statement.regenerates_column() {
                entry.note(Tally::rows(entry.design.table_rows).with(Flaw::Rewritten));
            }
            if maintain::is_being_restored(&entry) {
                continue;
            }
            if touched.contains(&entry.relation) {
                accompany(&entry, statement);
            }
            reconcile(extension, entry);
        }
    });
}

/// The body of the trigger on `sql_drop`.
pub fn after_drop(statement: &Statement) {
    handle(DROPPED, |extension, touched| {
        for entry in concerned(extension, touched) {
            let parts = entry.parts.all();
            if exists(entry.relation) && parts.iter().all(|&part| exists(part)) {
                reconcile(extension, entry);
                continue;
            }
            Entry::remove(extension, entry.relation);
            // A dump made with --clean names each object, and fails on one that is gone.
            if replication::runs_a_dump() {
                maintain::erase_records(extension, &entry);
                continue;
            }
            maintain::uninstall(&entry);
            let rest: Vec<Oid> = parts.into_iter().filter(|&part| exists(part)).collect();
            event::drop_objects(pg_sys::RelationRelationId, &rest, !statement.restricts());
        }
        if extension.relation("workload_catalog").is_some() {
            let gone: Vec<Oid> = touched
                .iter()
                .copied()
                .filter(|&table| !exists(table))
                .collect();
            let sql = "DELETE FROM approx.workload_catalog WHERE relation::oid = ANY ($1)";
            spi::run(sql, &[Arg::of(gone)]);
        }
    });
}

/// The body of the trigger on new rows of the catalog.
///
/// When data is restored into a schema that was restored before, nothing tells the
/// table's triggers that its rows are already among the stored ones.
pub fn after_catalog_insert(firing: &Firing) {
    let Some(extension) = Extension::usable().filter(|_| QUIET.get() == 0) else {
        return;
    };
    if let Some(Write::Insert(row)) = firing.write()
        && extension.relation("synopsis_catalog") == Some(firing.table())
        && let Some(entry) = Entry::read(&row)
        && replication::is_populated(entry.parts.outliers)
    {
        entry.note(Tally::flaw(Flaw::Reloaded));
    }
}

fn handle(query: &str, work: impl FnOnce(&Extension, &[Oid])) {
    let Some(extension) = Extension::usable().filter(|_| QUIET.get() == 0) else {
        return;
    };
    if extension.relation("synopsis_catalog").is_none() {
        return;
    }
    let _quiet = Quiet::new();
    extension.run_as_owner(|| {
        Snapshot::latest().apply(|| {
            let touched = oids(query, &[]);
            if !touched.is_empty() {
                work(&extension, &touched);
            }
        });
    });
}

fn concerned(extension: &Extension, touched: &[Oid]) -> Vec<Entry> {
    let tables = oids(CONCERNED, &[Arg::of(touched.to_vec())]);
    tables
        .into_iter()
        .filter_map(|table| Entry::of_table(extension, table, None))
        .collect()
}

/// Moves the parts to the table's new owner or schema.
fn accompany(entry: &Entry, statement: &Statement) {
    if !statement.sets_owner() && !statement.sets_schema() {
        return;
    }
    let table = Table::open(entry.relation, Lock::AccessShare);
    let parts = entry.parts.all();
    if statement.sets_owner() {
        parts
            .iter()
            .for_each(|&part| event::set_owner(part, table.owner));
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

/// Takes in new empty partitions, and records any other change to the members or the triggers.
fn reconcile(extension: &Extension, mut entry: Entry) {
    if !entry.has_members(&relation::unlocked_members(entry.relation)) {
        // Commands on different branches of the tree take turns at the catalog's row.
        lock::take(entry.relation, Lock::ShareUpdateExclusive);
        let Some(latest) = Entry::of_table(extension, entry.relation, None) else {
            return;
        };
        entry = latest;
        Snapshot::latest().apply(|| update_members(extension, &mut entry));
    }
    if !triggers::are_intact(extension, entry.id, &entry.members) {
        entry.note(Tally::flaw(Flaw::Triggers));
    }
    if !structure::is_logged_alike(&entry) {
        entry.note(Tally::flaw(Flaw::Persistence));
    }
}

fn update_members(extension: &Extension, entry: &mut Entry) {
    let members = relation::unlocked_members(entry.relation);
    let without = |these: &[Oid], those: &[Oid]| -> Vec<Oid> {
        these
            .iter()
            .copied()
            .filter(|table| !those.contains(table))
            .collect()
    };
    let (joined, left) = (
        without(&members, &entry.members),
        without(&entry.members, &members),
    );
    let is_empty = |&table: &Oid| {
        let open = Open::new(table, Lock::ShareRowExclusive);
        Kind::of(table) != Kind::Foreign && open.is_some_and(|open| heap::pages(&open) == 0)
    };
    // A key is unique across partitions, but not across other children.
    let keeps_key =
        entry.design.follows != Follows::AllWrites || Kind::of(entry.relation) == Kind::Partitioned;
    let is_harmless = left.is_empty() && keeps_key && joined.iter().all(is_empty);
    if !is_harmless {
        entry.note(Tally::flaw(Flaw::Partitions));
    }
    triggers::remove(extension, entry.id, &left);
    entry.members = match is_harmless {
        true => {
            triggers::install(extension, entry, &joined);
            members
        }
        false => without(&entry.members, &left),
    };
    let sql =
        "UPDATE approx.synopsis_catalog SET members = $2::regclass[] WHERE relation = $1::regclass";
    spi::run(
        sql,
        &[Arg::of(entry.relation), Arg::of(entry.members.clone())],
    );
    relation::invalidate_plans(entry.relation);
}

fn exists(relation: Oid) -> bool {
    Kind::of(relation) != Kind::Other
}

fn oids(sql: &str, args: &[Arg]) -> Vec<Oid> {
    spi::query(sql, args, |row| row.get(0))
        .into_iter()
        .flatten()
        .collect()
}
