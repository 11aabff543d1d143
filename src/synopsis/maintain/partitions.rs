//! Taking the rows of a whole partition out of a synopsis, or into it.
//!
//! A stored row does not name its partition. The rows of one are those that meet its constraint.

use pgrx::pg_sys::Oid;

use super::replay::Replay;
use super::state::Synopsis;
use crate::pg::backend::role;
use crate::pg::catalog::attributes;
use crate::pg::catalog::relation::{self, Lock, Table};
use crate::pg::error::report;
use crate::pg::storage::snapshot::Snapshot;
use crate::pg::storage::{lock, partition, scan};
use crate::synopsis::catalog::Entry;
use crate::synopsis::staleness::Invalidation;
use crate::synopsis::store;

/// The constraint of a member of the synopsis, as SQL. `None` if it is no partition, or cannot be read safely.
pub fn constraint(entry: &Entry, member: Oid) -> Option<String> {
    let owner = relation::owner(entry.parts.stored)?;
    // The partition key of another role's parent must not be evaluated as our owner. Waiting for a parent's
    // lock could deadlock.
    let is_readable = |parent| {
        relation::owner(parent) == Some(owner) && lock::try_take(parent, Lock::AccessShare)
    };
    let read = || {
        role::run_as(owner, || {
            Snapshot::latest().apply(|| partition::constraint(member))
        })
    };
    partition::ancestors(member)
        .into_iter()
        .all(is_readable)
        .then(|| report::attempt(read).ok()?)?
}

/// Deletes the stored rows that meet `constraint`, and returns an estimate of the table's rows that did.
/// `None` if that failed, as it does if the synopsis does not store a column of the constraint.
pub fn forget(entry: &Entry, constraint: &str) -> Option<f64> {
    let synopsis = Synopsis::find(entry.id)
        .filter(|_| store::keeps_names(&attributes::columns(entry.relation)))?;
    let sample = Table::find(entry.parts.partitions()[0], Lock::RowExclusive)?;
    let delete = || synopsis.stored_rows().delete_matching(constraint);
    report::attempt(|| role::run_as_owner(&sample, delete))
        .ok()?
        .ok()
}

/// Draws every row of a member that has just joined, as if it had been inserted. Returns their number.
pub fn admit(entry: &Entry, member: Oid) -> Result<u64, Invalidation> {
    let (mut replay, mut rows) = (Replay::new(entry, member)?, 0);
    scan::all(member, Some(&Snapshot::latest()), |row| {
        replay.insert(row);
        rows += 1;
    });
    replay.outcome.map(|()| rows)
}
