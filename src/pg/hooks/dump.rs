//! Letting `pg_dump` succeed on a table of ours whose rows row security hides from its role.
//!
//! `pg_dump` turns `row_security` off, so that a table with row security is an error and not a
//! partial backup. Stored rows can be built again, so for them an empty result is better than a failed dump.

use std::cell::Cell;

use pgrx::pg_sys::{self, Oid};

use crate::pg::backend::role;
use crate::pg::catalog::relation;
use crate::pg::tree::{Node, Ptr, Query, Source};

thread_local! {
    static IS_OURS: Cell<fn(Oid) -> bool> = const { Cell::new(|_| false) };
}

/// Sets the test for which tables are ours, during `_PG_init`.
pub fn filter_tables(is_ours: fn(Oid) -> bool) {
    IS_OURS.set(is_ours);
}

/// Whether a utility command is one by which `pg_dump` reads a table: COPY TO, or with `--inserts` a cursor.
pub(super) fn may_read_table(command: Node) -> bool {
    let copies_out = command
        .cast::<pg_sys::CopyStmt>()
        .is_some_and(|copy| !copy.is_from);
    // SAFETY: reads a setting.
    !unsafe { pg_sys::row_security } && (copies_out || command.is::<pg_sys::DeclareCursorStmt>())
}

/// Calls `run`, with `row_security` on if `command` dumps a table of ours.
pub(super) fn with_filtering(command: Node, run: impl FnOnce()) {
    match may_read_table(command) && table_of(command).is_some_and(IS_OURS.get()) {
        true => role::with_settings(&[(c"row_security", "on")], run),
        false => run(),
    }
}

fn table_of(command: Node) -> Option<Oid> {
    if let Some(copy) = command.cast::<pg_sys::CopyStmt>() {
        return relation::resolve(Ptr::new(copy.relation)?);
    }
    let query: Query = Ptr::new(command.cast::<pg_sys::DeclareCursorStmt>()?.query)?.cast()?;
    match query.rtes().map(|rte| rte.source()).collect::<Vec<_>>()[..] {
        [Source::Relation(table)] if !query.hasSubLinks => Some(table),
        _ => None,
    }
}
