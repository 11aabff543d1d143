//! Whether rows arrive here as a copy: by a restore, a subscription or recovery.

use pgrx::pg_sys::{self, Oid};

use crate::pg::error::unguarded;
use crate::pg::execution::spi::{self, Arg};
use crate::pg::storage::scan::{self, Key};

/// `pg_subscription_rel`, its index by table and its state column, the same in all versions.
const SUBSCRIBED_TABLES: (u32, u32, usize) = (6102, 6117, 2);
const READY: i8 = b'r' as i8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Subscription {
    Copying,
    Ready,
}

/// The state of `table` in the subscriptions that fill it, if any does.
pub fn subscription(table: Oid) -> Option<Subscription> {
    let (catalog, index, state_column) = SUBSCRIBED_TABLES;
    let key = Key::oid(index, 2, table);
    let mut state = None;
    scan::by_key(catalog.into(), &key, None, |row| {
        if row.get(state_column) == Some(READY) {
            state.get_or_insert(Subscription::Ready);
        } else {
            state = Some(Subscription::Copying);
        }
    });
    state
}

/// The names of the publications that have one of `tables`.
pub fn publications_of(tables: &[Oid]) -> Vec<String> {
    let sql = "SELECT DISTINCT pubname FROM pg_publication, pg_get_publication_tables(pubname) AS t \
               WHERE t.relid = ANY ($1) ORDER BY 1";
    spi::texts(sql, &[Arg::of(tables.to_vec())])
}

/// Whether this process applies a subscription's changes.
#[inline]
pub fn is_applying() -> bool {
    // SAFETY: reads the process's state.
    unsafe { unguarded::IsLogicalWorker() }
}

pub fn is_standby() -> bool {
    // SAFETY: reads the server's state.
    unsafe { pg_sys::RecoveryInProgress() }
}

/// Whether `check_function_bodies` and `row_security` are off, as every `pg_dump` script sets them.
#[inline]
pub fn runs_a_dump() -> bool {
    // SAFETY: reads two settings.
    unsafe { !pg_sys::check_function_bodies && !pg_sys::row_security }
}

/// Whether `session_replication_role` keeps ordinary triggers from firing.
pub fn skips_triggers() -> bool {
    // SAFETY: reads a setting.
    unsafe { pg_sys::SessionReplicationRole == pg_sys::SESSION_REPLICATION_ROLE_REPLICA as i32 }
}
