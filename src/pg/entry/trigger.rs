//! Triggers: the one that is firing, and those that a table has.

use std::ffi::CStr;

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Oid};

use crate::pg::catalog::relation;
use crate::pg::data::row::Row;
use crate::pg::entry::frame::Frame;
use crate::pg::execution::spi::{self, Arg};
use crate::pg::storage::scan::{self, Key};
use crate::pg::storage::snapshot::Snapshot;
use crate::pg::storage::transaction;

/// The write for which an AFTER trigger fires.
pub enum Write<'a> {
    Insert(Row<'a>),
    Update { old: Row<'a>, new: Row<'a> },
    Delete(Row<'a>),
    Truncate,
}

pub struct Firing<'a>(&'a pg_sys::TriggerData);

impl<'a> Firing<'a> {
    pub fn of(frame: &'a Frame) -> Self {
        // SAFETY: the node has this tag, and lasts for the call.
        Self(unsafe { &*frame.context(pg_sys::NodeTag::T_TriggerData).cast() })
    }

    pub fn table(&self) -> Oid {
        // SAFETY: the table is open while its trigger fires.
        unsafe { (*self.0.tg_relation).rd_id }
    }

    /// The trigger's name, in the database's encoding.
    pub fn name(&self) -> &'a [u8] {
        // SAFETY: the trigger's description lasts for the call.
        unsafe { CStr::from_ptr((*self.0.tg_trigger).tgname) }.to_bytes()
    }

    pub fn is_for_insert(&self) -> bool {
        self.0.tg_event & pg_sys::TRIGGER_EVENT_OPMASK == pg_sys::TRIGGER_EVENT_INSERT
    }

    /// `None` unless the trigger fires after a row's write or after a TRUNCATE.
    pub fn write(&self) -> Option<Write<'a>> {
        let event = self.0.tg_event;
        let for_row = event & pg_sys::TRIGGER_EVENT_ROW != 0;
        if event & pg_sys::TRIGGER_EVENT_TIMINGMASK != pg_sys::TRIGGER_EVENT_AFTER {
            return None;
        }
        let (first, second) = (self.0.tg_trigslot, self.0.tg_newslot);
        // SAFETY: a row trigger has the first slot filled, and for an update the second too.
        unsafe {
            match (event & pg_sys::TRIGGER_EVENT_OPMASK, for_row) {
                (pg_sys::TRIGGER_EVENT_INSERT, true) => Some(Write::Insert(Row::of(first))),
                (pg_sys::TRIGGER_EVENT_DELETE, true) => Some(Write::Delete(Row::of(first))),
                (pg_sys::TRIGGER_EVENT_UPDATE, true) => Some(Write::Update {
                    old: Row::of(first),
                    new: Row::of(second),
                }),
                (pg_sys::TRIGGER_EVENT_TRUNCATE, false) => Some(Write::Truncate),
                _ => None,
            }
        }
    }

    /// Whether the write left a new row that no later one has replaced or deleted, not
    /// even one of this statement. False for a foreign table.
    pub fn left_a_live_row(&self) -> bool {
        let Some(Write::Insert(new) | Write::Update { new, .. }) = self.write() else {
            return false;
        };
        let (table, now) = (self.0.tg_relation, &raw mut pg_sys::SnapshotSelfData);
        // SAFETY: the slot was filled from the table for this call. Foreign key triggers make the
        // same visibility test on it.
        unsafe {
            let method = (*table).rd_tableam.as_ref();
            let satisfies = method.and_then(|method| method.tuple_satisfies_snapshot);
            satisfies.is_some_and(|test| pg_guard_ffi_boundary(|| test(table, new.slot(), now)))
        }
    }
}

/// A row of `pg_trigger`.
#[derive(Debug, Clone)]
pub struct Trigger {
    pub oid: Oid,
    pub name: String,
    /// The schema of its function.
    pub function_schema: Oid,
    /// It fires whatever `session_replication_role` is.
    pub always_fires: bool,
    /// It is a partition's copy of its parent's trigger.
    pub is_copy: bool,
}

/// The triggers of `table`, which need not be locked.
pub fn of_table(table: Oid) -> Vec<Trigger> {
    let column = pg_sys::Anum_pg_trigger_tgrelid;
    let key = Key::oid(pg_sys::TriggerRelidNameIndexId, column, table);
    let mut triggers = Vec::new();
    scan::by_key(pg_sys::TriggerRelationId, &key, None, |row| {
        let oid = |number: u32| row.get(number as usize - 1).unwrap_or(pg_sys::InvalidOid);
        let firing = row.get::<i8>(pg_sys::Anum_pg_trigger_tgenabled as usize - 1);
        triggers.push(Trigger {
            oid: oid(pg_sys::Anum_pg_trigger_oid),
            name: row
                .text(pg_sys::Anum_pg_trigger_tgname as usize - 1)
                .unwrap_or_default(),
            // SAFETY: a catalog lookup.
            function_schema: unsafe {
                pg_sys::get_func_namespace(oid(pg_sys::Anum_pg_trigger_tgfoid))
            },
            always_fires: firing == Some(pg_sys::TRIGGER_FIRES_ALWAYS as i8),
            is_copy: oid(pg_sys::Anum_pg_trigger_tgparentid) != pg_sys::InvalidOid,
        });
    });
    triggers
}

/// Makes the triggers of `table` with these names fire always, where TimescaleDB refuses the ALTER TABLE for that.
/// The current role is a superuser.
pub fn fire_always(table: Oid, names: &[String]) {
    for trigger in of_table(table)
        .iter()
        .filter(|trigger| !trigger.always_fires && names.contains(&trigger.name))
    {
        Snapshot::latest().apply(|| {
            spi::run(
                "UPDATE pg_trigger SET tgenabled = 'A' WHERE oid = $1",
                &[Arg::of(trigger.oid)],
            )
        });
    }
    relation::invalidate_plans(table);
    transaction::next_command();
}
