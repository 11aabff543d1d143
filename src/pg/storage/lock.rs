//! Taking table locks without blocking or deadlocking writers.

use std::time::{Duration, Instant};

use pgrx::pg_sys::{self, Oid};

use crate::pg::catalog::relation::{Lock, Open};

/// How long some locks of a set are held while the others are awaited.
const MAX_PARTIAL_HOLD: Duration = Duration::from_millis(200);
const POLL: Duration = Duration::from_millis(1);
/// After this many rounds the set is locked in order, so that it cannot starve.
const ROUNDS: usize = 100;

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
