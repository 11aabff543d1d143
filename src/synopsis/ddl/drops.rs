//! Following the drop of a table, a column, a trigger or a part of a synopsis.

use pgrx::pg_sys::{self, Oid};
use rustc_hash::FxHashSet;

use super::{columns, handle, members};
use crate::pg::backend::role;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{self, exists};
use crate::pg::catalog::replication;
use crate::pg::entry::event::{self, Statement};
use crate::pg::error::report::Report;
use crate::pg::execution::spi;
use crate::synopsis::catalog::Entry;
use crate::synopsis::source::citus::replacement;
use crate::synopsis::staleness::{Changes, Invalidation};
use crate::synopsis::store::parts::Parts;
use crate::synopsis::triggers::TriggerKind;
use crate::synopsis::{leftovers, maintain, store};

/// What a command dropped: its kind, the relation that it is or was part of, and the name of a column or trigger.
const DROPPED: &str = "
    SELECT object_type,
           CASE WHEN object_type = 'trigger' THEN
               (SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
                WHERE n.nspname = address_names[1]::name AND c.relname = address_names[2]::name)
           ELSE objid END,
           address_names[3]
    FROM pg_event_trigger_dropped_objects()
    WHERE NOT is_temporary
      AND object_type IN ('trigger', 'table', 'foreign table', 'view', 'materialized view', 'table column')";

#[derive(Default)]
struct Dropped {
    /// The relations that were dropped, or lost a column or a trigger.
    relations: FxHashSet<Oid>,
    columns: Vec<(Oid, String)>,
    /// The synopses that lost their insert trigger together with its table.
    ids: Vec<i32>,
}

impl Dropped {
    fn read() -> Self {
        let mut dropped = Self::default();
        spi::for_each(DROPPED, &[], |row| {
            let (relation, name) = (row.get(1), row.text(2).unwrap_or_default());
            dropped.relations.extend(relation);
            match (
                row.text(0).as_deref(),
                relation,
                TriggerKind::of_trigger(name.as_bytes()),
            ) {
                (Some("table column"), Some(table), _) => dropped.columns.push((table, name)),
                (Some("trigger"), None, Some((id, TriggerKind::Insert))) => dropped.ids.push(id),
                _ => {}
            }
        });
        dropped
    }
}

/// The body of the trigger on `sql_drop`. Returns the relations that are gone.
pub fn after_drop(statement: &Statement) -> Vec<Oid> {
    let mut gone = Vec::new();
    handle(|extension, invoker| {
        let dropped = Dropped::read();
        if dropped.relations.is_empty() {
            return;
        }
        for entry in Entry::involving(extension, |oid| dropped.relations.contains(&oid)) {
            follow(extension, statement, entry, &dropped);
        }
        if !dropped.ids.is_empty() && !replication::runs_a_dump() {
            for parts in leftovers::with_ids(extension, &dropped.ids) {
                if relation::owner(parts.stored).is_some_and(|owner| role::inherits(invoker, owner))
                {
                    drop_parts(statement, &parts);
                }
            }
        }
        gone.extend(
            dropped
                .relations
                .into_iter()
                .filter(|&relation| !exists(relation)),
        );
    });
    gone
}

fn follow(extension: &Extension, statement: &Statement, mut entry: Entry, dropped: &Dropped) {
    let has_parts = entry.parts.all().into_iter().all(exists);
    if has_parts && exists(entry.relation) {
        let own = dropped
            .columns
            .iter()
            .filter(|(table, _)| *table == entry.relation);
        let names: Vec<&str> = own.map(|(_, name)| name.as_str()).collect();
        if columns::after_drop(extension, &mut entry, &names, statement.cascades()) {
            members::reconcile(extension, entry);
            return;
        }
        let table = relation::sql_name(entry.relation);
        Report::remark(format!(
            "dropping the synopsis of {table}, whose measures or groups read a dropped column"
        ))
        .notice();
    } else if has_parts && replacement::follow_drop(extension, &entry) {
        return;
    } else if replication::runs_a_dump() {
        // A dump made with --clean names each object, and fails on one that is gone. It may be
        // a dump of the table alone, whose triggers will lead back to this entry.
        store::clear(&entry.parts);
        if has_parts {
            return entry.note(Changes::invalidation(Invalidation::Reloaded));
        }
        Entry::remove(extension, entry.relation);
        return maintain::erase_records(extension, &entry);
    }
    Entry::remove(extension, entry.relation);
    maintain::uninstall(extension, &entry);
    drop_parts(statement, &entry.parts);
}

fn drop_parts(statement: &Statement, parts: &Parts) {
    let rest: Vec<Oid> = parts
        .all()
        .into_iter()
        .filter(|&part| exists(part))
        .collect();
    event::drop_objects(pg_sys::RelationRelationId, &rest, statement.cascades());
}
