//! Remembering the constraint of a partition that is about to be dropped or detached.
//!
//! Its stored rows are deleted once the command has succeeded, and by then the constraint is gone.

use std::cell::RefCell;

use pgrx::pg_sys::Oid;
use rustc_hash::FxHashMap;

use crate::pg::backend::{role, session};
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{self, Lock};
use crate::pg::storage::{lock, partition};
use crate::synopsis::catalog::Entry;
use crate::synopsis::maintain::partitions;

/// A partition that leaves, with all that is below it.
pub struct Departure {
    pub members: Vec<Oid>,
    pub constraint: String,
}

/// By the id of a synopsis and the partition.
type Departures = FxHashMap<(i32, Oid), Departure>;

thread_local! {
    /// The start of a statement, and its departures. A concurrent detach takes two transactions.
    static DEPARTURES: RefCell<(i64, Departures)> = RefCell::default();
}

/// `lock` is the one that the command will take on the partition's parent. It is taken now, so that the constraint cannot change.
pub fn prepare(extension: &Extension, invoker: Oid, table: Oid, lock: Lock) {
    let owns = |table| relation::owner(table).is_some_and(|owner| role::inherits(invoker, owner));
    let is_partition = || relation::class(table, |class| class.relispartition) == Some(true);
    let Some(parent) = partition::parents(table)
        .pop()
        .filter(|&parent| is_partition() && (owns(table) || owns(parent)))
    else {
        return;
    };
    for entry in Entry::involving(extension, |oid| oid == parent) {
        if !entry.members.contains(&table) {
            continue;
        }
        if entry.relation != parent {
            lock::take(entry.relation, Lock::ShareUpdateExclusive);
        }
        lock::take(parent, lock);
        if partition::parents(table) == [parent]
            && let Some(constraint) = partitions::constraint(&entry, table)
        {
            let departure = Departure {
                members: relation::unlocked_members(table),
                constraint,
            };
            with_departures(|departures| departures.insert((entry.id, table), departure));
        }
    }
}

/// The departures of this statement that account for some of the members that have `left`.
pub fn take(entry: &Entry, left: &[Oid]) -> Vec<Departure> {
    with_departures(|departures| {
        left.iter()
            .filter_map(|&table| departures.remove(&(entry.id, table)))
            .collect()
    })
}

fn with_departures<T>(work: impl FnOnce(&mut Departures) -> T) -> T {
    DEPARTURES.with_borrow_mut(|(start, departures)| {
        if std::mem::replace(start, session::statement_start()) != *start {
            departures.clear();
        }
        work(departures)
    })
}
