//! The triggers that a synopsis puts on its table.
//!
//! They are ordinary triggers, so that a dump keeps them, and they fire always,
//! so that logical replication does not pass them by. PostgreSQL copies row
//! triggers to partitions but not to other children, and TRUNCATE triggers to neither.

use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};

use super::catalog::Entry;
use super::metadata::Follows;
use super::source::hypertable;
use crate::pg::backend::role;
use crate::pg::catalog::cache::Cache;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{self, Kind, Lock, Open, Table};
use crate::pg::entry::event;
use crate::pg::entry::trigger::{self, Trigger};
use crate::pg::execution::spi::{self, Arg};
use crate::pg::storage::compat_heap;
use crate::pg::storage::snapshot::Snapshot;
use stats::poisson;

/// The WHEN clause by which the insert trigger is queued only for rows that are drawn.
const WHEN_DRAWN: &str = "WHEN (approx.is_drawn(NEW.ctid, NEW.tableoid, NEW.*))";

/// How the names of our triggers begin.
pub const PREFIX: &str = "approx_";

thread_local! {
    static INSTALLED: Cache<Oid, Rc<[Installed]>> = Cache::default();
}

/// One of our triggers on a table.
#[derive(Debug, Clone, Copy)]
pub struct Installed {
    pub trigger: Oid,
    pub synopsis: i32,
    pub kind: TriggerKind,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TriggerKind {
    Insert,
    Change,
    Truncate,
    /// On the stored rows: refuses a write by anyone but the owner.
    Guard,
}

impl TriggerKind {
    const ON_TABLE: [Self; 3] = [Self::Insert, Self::Change, Self::Truncate];

    /// The synopsis and the kind of the trigger called `name`. A table's triggers
    /// have distinct names, so no write can reach a synopsis twice.
    pub fn of_trigger(name: &[u8]) -> Option<(i32, Self)> {
        let (id, word) = str::from_utf8(name)
            .ok()?
            .strip_prefix(PREFIX)?
            .split_once('_')?;
        let kind = Self::ON_TABLE
            .into_iter()
            .chain([Self::Guard])
            .find(|kind| kind.word() == word)?;
        let is_canonical = !id.starts_with(['0', '+']) || id == "0";
        Some((id.parse().ok().filter(|_| is_canonical)?, kind))
    }

    fn word(self) -> &'static str {
        match self {
            Self::Insert => "insert",
            Self::Change => "change",
            Self::Truncate => "truncate",
            Self::Guard => "guard",
        }
    }

    fn trigger_name(self, id: i32) -> String {
        format!("{PREFIX}{id}_{}", self.word())
    }

    fn create(self, id: i32, table: Oid, when: &str) {
        let (name, table) = (self.trigger_name(id), relation::sql_name(table));
        let firing = match self {
            Self::Insert => format!("AFTER INSERT ON {table} FOR EACH ROW {when}"),
            Self::Change => format!("AFTER UPDATE OR DELETE ON {table} FOR EACH ROW {when}"),
            Self::Truncate => format!("AFTER TRUNCATE ON {table}"),
            Self::Guard => format!("BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON {table}"),
        };
        let function = if self == Self::Guard {
            "guard_stored_rows"
        } else {
            "follow_write"
        };
        spi::run(
            &format!(
                "CREATE OR REPLACE TRIGGER {name} {firing} EXECUTE FUNCTION approx.{function}()"
            ),
            &[],
        );
    }

    pub fn needed_by(member: Oid) -> &'static [Self] {
        match Kind::of(member) {
            Kind::Table | Kind::Partitioned => &Self::ON_TABLE,
            Kind::Foreign if compat_heap::HAS_FOREIGN_TRUNCATE_TRIGGERS => &Self::ON_TABLE,
            Kind::Foreign => &[Self::Insert, Self::Change],
            _ => &[],
        }
    }
}

/// Our triggers on `table`. A partition can have its parents' beside its own.
pub fn installed(table: Oid) -> Rc<[Installed]> {
    INSTALLED.with(|cache| {
        cache.get(table, |validity| {
            validity.depend_on([table]);
            let schema = Extension::find().map(|extension| extension.approx);
            let triggers = trigger::of_table(table).into_iter();
            let ours = triggers.filter_map(|trigger| Installed::read(&trigger, schema?));
            ours.collect()
        })
    })
}

impl Installed {
    fn read(trigger: &Trigger, schema: Oid) -> Option<Self> {
        let (synopsis, kind) = TriggerKind::of_trigger(trigger.name.as_bytes())?;
        (trigger.function_schema == schema).then_some(Self {
            trigger: trigger.oid,
            synopsis,
            kind,
        })
    }
}

/// Whether each of `members` has all its triggers, in working order.
pub fn are_intact(extension: &Extension, id: i32, members: &[Oid]) -> bool {
    lacking(extension, id, members).next().is_none()
}

/// As [`are_intact`], but it excuses a foreign table's trigger on TRUNCATE: the
/// synopsis may come from an older server, which had none.
pub fn are_enough(extension: &Extension, id: i32, members: &[Oid]) -> bool {
    lacking(extension, id, members)
        .all(|(member, kind)| kind == TriggerKind::Truncate && Kind::of(member) == Kind::Foreign)
}

fn lacking(
    extension: &Extension,
    id: i32,
    members: &[Oid],
) -> impl Iterator<Item = (Oid, TriggerKind)> {
    members.iter().flat_map(move |&member| {
        let working = ours(extension, id, member).filter(|trigger| trigger.always_fires);
        let names: Vec<String> = working.map(|trigger| trigger.name).collect();
        let kinds = TriggerKind::needed_by(member).iter();
        kinds
            .filter(move |kind| !names.contains(&kind.trigger_name(id)))
            .map(move |&kind| (member, kind))
    })
}

/// Creates or replaces the triggers on `members`, among which a parent comes before its children.
pub fn install(extension: &Extension, entry: &Entry, members: &[Oid]) {
    if entry.metadata.counts_statements {
        return remove(extension, entry.id, members);
    }
    // TimescaleDB copies row triggers to chunks, as PostgreSQL does to partitions.
    let has_chunks = hypertable::is_hypertable(entry.relation);
    let partitioned = has_chunks || Kind::of(entry.relation) == Kind::Partitioned;
    let counted = format!("WHEN (approx.count_write({}))", entry.id);
    let (on_insert, on_change) = match entry.metadata.follows {
        _ if !extension.is_current() => ("", ""),
        Follows::Nothing => (&*counted, &*counted),
        Follows::Inserts => (WHEN_DRAWN, &*counted),
        Follows::AllWrites => (WHEN_DRAWN, ""),
    };
    // Partitions can have different owners, so this takes a superuser. The only code of
    // a user's that it could run is in the partition keys, which CREATE TRIGGER reads.
    let parents = members
        .iter()
        .filter(|&&m| Kind::of(m) == Kind::Partitioned);
    let held: Vec<Open> = parents
        .filter_map(|&m| Open::new(m, Lock::AccessShare))
        .collect();
    for parent in &held {
        role::run_as(parent.class().relowner, || parent.load_partition_key());
    }
    extension.run_as_owner(|| {
        for &member in members {
            let has_copies = partitioned && member != entry.relation;
            let own = (TriggerKind::needed_by(member).iter())
                .filter(|&&kind| kind == TriggerKind::Truncate || !has_copies);
            for &kind in own {
                kind.create(
                    entry.id,
                    member,
                    if kind == TriggerKind::Insert {
                        on_insert
                    } else {
                        on_change
                    },
                );
            }
        }
        // ALTER TABLE refuses a table that is open. With ONLY, it evaluates no partition key.
        drop(held);
        for &member in members {
            match has_chunks {
                true => trigger::fire_always(
                    member,
                    &TriggerKind::ON_TABLE.map(|kind| kind.trigger_name(entry.id)),
                ),
                false => enable(entry.id, member, TriggerKind::needed_by(member)),
            }
        }
    });
}

/// Creates the triggers that the stored rows lack. They refuse others' writes, and make
/// a TRUNCATE count as one that was not followed.
pub fn guard_stored_rows(extension: &Extension, entry: &Entry) {
    let guards = entry
        .parts
        .tables()
        .map(|table| (table, TriggerKind::Guard));
    let truncations = entry
        .parts
        .partitions()
        .map(|table| (table, TriggerKind::Truncate));
    for (table, kind) in guards.into_iter().chain(truncations) {
        let name = kind.trigger_name(entry.id);
        if !ours(extension, entry.id, table)
            .any(|trigger| trigger.name == name && trigger.always_fires)
        {
            extension.run_as_owner(|| {
                kind.create(entry.id, table, "");
                enable(entry.id, table, &[kind]);
            });
        }
    }
}

/// An id for a new synopsis of `table`. It follows from the table's name, so that the same
/// commands give the same triggers in every database, unless another synopsis has that id.
pub fn free_id(extension: &Extension, table: &Table) -> i32 {
    let hash = table
        .sql()
        .bytes()
        .fold(0, |hash, byte| poisson::split_mix(hash ^ u64::from(byte)));
    let is_free = |&id: &i32| {
        let sql = "SELECT count(*) FROM pg_trigger WHERE tgname = ANY ($1::text[]::name[])";
        let names = format!(
            "{{{}}}",
            TriggerKind::ON_TABLE
                .map(|kind| kind.trigger_name(id))
                .join(",")
        );
        Entry::with_id(extension, id).is_none()
            && Snapshot::latest().apply(|| spi::number(sql, &[Arg::text(&names)])) == 0
    };
    let mut candidates =
        (0..).map(|attempt| (poisson::split_mix(hash.wrapping_add(attempt)) >> 33) as i32);
    candidates.find(is_free).expect("the candidates do not end")
}

/// Whether `table` holds stored rows.
pub fn is_guarded(table: Oid) -> bool {
    installed(table)
        .iter()
        .any(|trigger| trigger.kind == TriggerKind::Guard)
}

fn enable(id: i32, table: Oid, kinds: &[TriggerKind]) {
    let action = |kind: &TriggerKind| format!("ENABLE ALWAYS TRIGGER {}", kind.trigger_name(id));
    let actions: Vec<String> = kinds.iter().map(action).collect();
    if !actions.is_empty() {
        let table = relation::sql_name(table);
        spi::run(
            &format!("ALTER TABLE ONLY {table} {}", actions.join(", ")),
            &[],
        );
    }
}

/// Drops the triggers of the synopsis `id` from `tables`.
pub fn remove(extension: &Extension, id: i32, tables: &[Oid]) {
    // Citus adds the number of a shard to the names of its triggers.
    let prefix = format!("{PREFIX}{id}_");
    let is_ours = |trigger: &Trigger| {
        trigger.function_schema == extension.approx && trigger.name.starts_with(&prefix)
    };
    let triggers = tables
        .iter()
        .flat_map(|&table| trigger::of_table(table))
        .filter(is_ours);
    let originals: Vec<Oid> = triggers
        .filter(|t| !t.is_copy)
        .map(|trigger| trigger.oid)
        .collect();
    event::drop_objects(pg_sys::TriggerRelationId, &originals, false);
}

fn ours(extension: &Extension, id: i32, table: Oid) -> impl Iterator<Item = Trigger> {
    let schema = extension.approx;
    trigger::of_table(table).into_iter().filter(move |trigger| {
        Installed::read(trigger, schema).is_some_and(|ours| ours.synopsis == id)
    })
}
