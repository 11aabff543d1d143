//! Taking table locks without blocking or deadlocking writers.

use std::time::{Duration, Instant};

use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, Oid};

use crate::pg::backend::{role, session};
use crate::pg::catalog::relation::{Lock, Open};
use crate::pg::error::report::{self, Report};

/// How long some locks of a set are held while the others are awaited.
const MAX_PARTIAL_HOLD: Duration = Duration::from_millis(200);
const POLL: Duration = Duration::from_millis(1);
/// After this many rounds the set is locked in order, so that it cannot starve.
const ROUNDS: usize = 100;
/// How long [`take_without_queue`] stays in a queue at first, and how often that time may double.
const FIRST_TRY: Duration = Duration::from_millis(10);
const DOUBLINGS: u32 = 8;
/// How soon it looks for a deadlock. Others do so after `deadlock_timeout`, which is a second by default.
const DEADLOCK_CHECK: Duration = Duration::from_millis(100);

pub fn take(relation: Oid, lock: Lock) {
    // SAFETY: any OID may be locked.
    unsafe { pg_sys::LockRelationOid(relation, lock as i32) };
}

/// Takes the lock only if that needs no wait.
pub fn try_take(relation: Oid, lock: Lock) -> bool {
    // SAFETY: any OID may be locked.
    unsafe { pg_sys::ConditionalLockRelationOid(relation, lock as i32) }
}

/// Locks all of `relations`, and joins a lock's queue only while it holds none of the others.
///
/// Writers visit partitions in any order. Locking them one after another would
/// risk a deadlock with such a writer, and the writer could be the one cancelled.
pub fn take_together(relations: &[Oid], lock: Lock) {
    let mut order = relations.to_vec();
    for _ in 0..ROUNDS {
        let Some(&first) = order.first() else { return };
        take(first, lock);
        let deadline = Instant::now() + MAX_PARTIAL_HOLD;
        let Some(busy) = (1..order.len()).find(|&i| !poll(order[i], lock, deadline)) else {
            return;
        };
        for &relation in &order[..busy] {
            // SAFETY: each was locked once in this round, and nothing has relied on it.
            unsafe { pg_sys::UnlockRelationOid(relation, lock as i32) };
        }
        order[..=busy].rotate_right(1);
    }
    relations.iter().for_each(|&relation| take(relation, lock));
}

/// As [`take_together`], but others never queue behind this request for long. It waits for the present holders
/// without joining the queue, calls `before_trying`, and then tries for a short time, until that succeeds.
///
/// If a holder comes to wait for us, we find the deadlock before it does, and so we are the one that fails.
pub fn take_without_queue(relations: &[Oid], lock: Lock, mut before_trying: impl FnMut()) {
    // SAFETY: reads a setting.
    let (start, limit) = (
        Instant::now(),
        Duration::from_millis(unsafe { pg_sys::LockTimeout } as u64),
    );
    let succeeds = |time: Duration, wait: &dyn Fn()| {
        match within(time, wait) {
        Ok(()) => true,
        Err(error)
            if error.code == PgSqlErrorCode::ERRCODE_LOCK_NOT_AVAILABLE
                && (limit.is_zero() || start.elapsed() < limit) =>
        {
            false
        }
        Err(error) if error.code == PgSqlErrorCode::ERRCODE_T_R_DEADLOCK_DETECTED => {
            error.hint("A writer needs a lock that the refresh holds. Try again, or use approx.refresh_synopsis.").raise()
        }
        Err(error) => error.raise(),
    }
    };
    for attempt in 0.. {
        for holder in relations
            .iter()
            .flat_map(|&relation| holders(relation, lock))
        {
            // SAFETY: any virtual transaction may be waited for.
            while !succeeds(2 * DEADLOCK_CHECK, &|| {
                _ = unsafe { pg_sys::VirtualXactLock(holder, true) }
            }) {}
        }
        before_trying();
        if succeeds(FIRST_TRY * (1 << attempt.min(DOUBLINGS)), &|| {
            take_together(relations, lock)
        }) {
            return;
        }
    }
}

/// Runs `wait` in a subtransaction, with a `lock_timeout` of `time`.
fn within(time: Duration, wait: &dyn Fn()) -> Result<(), Report> {
    let [time, check] = [time, DEADLOCK_CHECK].map(|time| time.as_millis().to_string());
    let settings = [
        (c"lock_timeout", &*time),
        (c"deadlock_timeout", &*check),
        (c"log_lock_waits", "off"),
    ];
    report::attempt(|| {
        role::with_settings(&settings, wait);
        // A timeout that fired just as the lock was granted must not cancel later work.
        pgrx::check_for_interrupts!();
    })
}

/// The other transactions that hold a lock on `relation` that conflicts with `lock`.
fn holders(relation: Oid, lock: Lock) -> Vec<pg_sys::VirtualTransactionId> {
    let tag = pg_sys::LOCKTAG {
        locktag_field1: session::database().to_u32(),
        locktag_field2: relation.to_u32(),
        locktag_type: pg_sys::LockTagType::LOCKTAG_RELATION as u8,
        locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
        ..Default::default()
    };
    let mut count = 0;
    // SAFETY: returns an array of `count` entries, which is copied before its memory is freed.
    session::in_scratch_memory(|| unsafe {
        let found = pg_sys::GetLockConflicts(&tag, lock as i32, &mut count);
        std::slice::from_raw_parts(found, count as usize).to_vec()
    })
}

/// Whether the process `pid` keeps a command waiting that is more than a read or a write of rows, or whether a
/// command wants `database` free of sessions, as DROP DATABASE and a copy of it do.
pub fn obstructs_command(pid: i32, database: Oid) -> bool {
    // SAFETY: returns a copy of the lock table in the current memory context.
    let locks = unsafe {
        let status = &*pg_sys::GetLockStatusData();
        std::slice::from_raw_parts(status.locks, status.nelements as usize)
    };
    let object = |lock: &pg_sys::LockInstanceData| {
        let tag = lock.locktag;
        (
            u32::from(tag.locktag_type),
            tag.locktag_field1,
            tag.locktag_field2,
            tag.locktag_field3,
        )
    };
    let modes = |lock: &pg_sys::LockInstanceData| {
        let held = lock.holdMask;
        (1..=Lock::AccessExclusive as i32).filter(move |mode| held >> mode & 1 != 0)
    };
    let whole_database = (
        pg_sys::LockTagType::LOCKTAG_OBJECT,
        0,
        pg_sys::DatabaseRelationId.to_u32(),
        database.to_u32(),
    );
    locks.iter().filter(|other| other.pid != pid).any(|other| {
        // SAFETY: both are lock modes.
        let conflicts = |held| unsafe { pg_sys::DoLockModesConflict(held, other.waitLockMode) };
        let mut ours = locks
            .iter()
            .filter(|ours| ours.pid == pid && object(ours) == object(other));
        object(other) == whole_database && modes(other).any(|mode| mode >= pg_sys::ShareLock as i32)
            || other.waitLockMode > Lock::RowExclusive as i32
                && ours.any(|ours| modes(ours).any(conflicts))
    })
}

/// Opens `relation` if this transaction holds `AccessExclusiveLock` on it, as after a TRUNCATE.
/// Otherwise it leaves no lock, which another transaction's TRUNCATE would have to wait for.
pub fn open_if_exclusive(relation: Oid) -> Option<Open> {
    let (weak, exclusive) = (Lock::AccessShare as i32, Lock::AccessExclusive as i32);
    // SAFETY: the relation is locked while it is open, and the lock is released once.
    let is_exclusive = try_take(relation, Lock::AccessShare)
        && unsafe {
            let open = pg_sys::try_relation_open(relation, pg_sys::NoLock as i32);
            let is_held =
                !open.is_null() && pg_sys::CheckRelationLockedByMe(open, exclusive, false);
            if !open.is_null() {
                pg_sys::relation_close(open, pg_sys::NoLock as i32);
            }
            pg_sys::UnlockRelationOid(relation, weak);
            is_held
        };
    is_exclusive.then(|| Open::new(relation, Lock::AccessShare))?
}

fn poll(relation: Oid, lock: Lock, deadline: Instant) -> bool {
    while !try_take(relation, lock) {
        if Instant::now() > deadline {
            return false;
        }
        std::thread::sleep(POLL);
        pgrx::check_for_interrupts!();
    }
    true
}
