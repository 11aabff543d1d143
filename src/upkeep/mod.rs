//! Looking after a synopsis: refreshing it, tuning it to new queries, or folding its recent writes.
//!
//! The background worker and `approx.refresh_stale` both do this, for one synopsis in each transaction.

pub mod worker;

use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;

use crate::pg::backend::role;
use crate::pg::catalog::access;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{self, Lock, Table};
use crate::pg::error::report::{self, Report};
use crate::pg::execution::spi::{self, Arg};
use crate::pg::storage::{lock, transaction};
use crate::settings::MAX_STALENESS;
use crate::synopsis::catalog::Entry;
use crate::synopsis::health::{self, status::Status};
use crate::synopsis::history::History;
use crate::synopsis::metadata::{Follows, Method};
use crate::synopsis::source::citus::counters;
use crate::synopsis::{segments, store};
use crate::{activity, build, workload};

/// A synopsis is tuned once this many of its queries have missed, if some of the captured ones are new.
const MISSES: u64 = 3;
/// The worker refreshes at this share of `approx.max_staleness`, so that the synopsis need not fall out of use.
const STALENESS: f64 = 0.5;
/// The worker leaves fewer changed rows than this unfolded, since they cost a query next to nothing.
const UNFOLDED_ROWS: usize = 256;

#[derive(Clone, Copy, PartialEq)]
pub enum Caller {
    /// It looks ahead, pauses after a failure, and never waits for a table's lock.
    Worker,
    User {
        may_commit: bool,
    },
}

#[derive(Clone, Copy, PartialEq)]
enum Task {
    Refresh,
    Retune,
    Fold,
}

/// Asks the workers of Citus how much has been written to `relation`, if it is a table of theirs.
pub fn count_remote_writes(extension: &Extension, relation: Oid) {
    let is_ready = |entry: &Entry| {
        entry.metadata.is_distributed
            && entry.metadata.restoring.is_none()
            && lock::try_take(relation, Lock::AccessShare)
    };
    if let Some(entry) = Entry::of_table(extension, relation, None).filter(is_ready)
        && let Err(error) = report::attempt(|| counters::note_writes(extension, &entry))
    {
        Report::new(
            error.code,
            format!(
                "could not count the writes to {}: {}",
                access::visible_name(relation),
                error.message
            ),
        )
        .warning();
    }
}

/// Does what the synopsis of `relation` needs, if there is one. A failure is recorded, and raised as a warning.
pub fn look_after(extension: &Extension, relation: Oid, caller: Caller) {
    if caller == Caller::Worker && !lock::try_take(relation, Lock::AccessShare) {
        return;
    }
    let Some(table) = Table::find(relation, Lock::AccessShare) else {
        return;
    };
    role::require_owner(&table);
    if caller != Caller::Worker {
        count_remote_writes(extension, relation);
    }
    let Some(entry) = Entry::of_table(extension, relation, None) else {
        return;
    };
    let mut history = History::read(&entry.blobs(extension));
    let is_ready = || entry.metadata.restoring.is_none() && history.may_try_again();
    if health::is_subscribed(&entry) || caller == Caller::Worker && !is_ready() {
        return;
    }
    let work = || match choose(extension, &entry, &history, caller) {
        Some(Task::Fold) => _ = build::fold(relation),
        Some(task) => rebuild(extension, &entry, &history, caller, task),
        None => {}
    };
    let outcome = report::attempt(|| match caller {
        Caller::Worker => role::run_as(table.owner, work),
        Caller::User { .. } => work(),
    });
    if let Err(error) = outcome {
        Report::new(
            error.code,
            format!(
                "could not refresh the synopsis of {}: {}",
                access::visible_name(relation),
                error.message
            ),
        )
        .warning();
        history.note_failure(error.message);
        history.save(&entry.blobs(extension));
    }
}

fn choose(extension: &Extension, entry: &Entry, history: &History, caller: Caller) -> Option<Task> {
    let (status, is_worker) = (Status::of(entry.relation)?, caller == Caller::Worker);
    let lacks_columns =
        || store::stored_columns(entry.parts.stored).len() > entry.metadata.layout.columns;
    let has_writes = |rows: usize| rows >= if is_worker { UNFOLDED_ROWS } else { 1 };
    if status.needs_refresh
        || lacks_columns()
        || is_worker && status.staleness > STALENESS * MAX_STALENESS.get()
    {
        Some(Task::Refresh)
    } else if activity::misses(entry.relation) >= MISSES
        && history.may_retune(entry.built_at)
        && entry.metadata.options.method != Method::Uniform
        && workload::catalog::has_new_queries(extension, entry.relation)
    {
        Some(Task::Retune)
    } else {
        segments::write::unfolded_rows(extension, entry)
            .is_none_or(has_writes)
            .then_some(Task::Fold)
    }
}

fn rebuild(extension: &Extension, entry: &Entry, history: &History, caller: Caller, task: Task) {
    let is_free = |&member: &Oid| lock::try_take(member, Lock::ShareUpdateExclusive);
    if caller == Caller::Worker
        && !relation::unlocked_members(entry.relation)
            .iter()
            .all(is_free)
    {
        return;
    }
    if caller == Caller::Worker {
        refuse_if_long_writer(extension, entry);
    }
    build::refresh(
        entry.relation,
        None,
        caller != Caller::User { may_commit: false },
    );
    activity::forget_misses(entry.relation);
    if let Some(built) = Entry::with_id(extension, entry.id).filter(|_| task == Task::Retune) {
        History {
            failure: None,
            retunings: history.retunings + 1,
        }
        .save(&built.blobs(extension));
        transaction::next_command();
    }
    if caller == Caller::Worker {
        let verb = if task == Task::Retune {
            "tuned"
        } else {
            "refreshed"
        };
        Report::remark(format!(
            "pg_approx {verb} the synopsis of {}",
            relation::sql_name(entry.relation)
        ))
        .log();
    }
}

/// A refresh would wait for such a transaction, and all other synopses for the worker.
fn refuse_if_long_writer(extension: &Extension, entry: &Entry) {
    let sql = "SELECT coalesce(min(pid), 0)::int8 FROM pg_locks JOIN pg_stat_activity USING (pid) \
               WHERE relation = ANY ($1) AND database = datid AND mode = 'RowExclusiveLock' AND pid <> pg_backend_pid() \
                 AND xact_start < clock_timestamp() - current_setting('lock_timeout')::interval";
    if entry.metadata.follows != Follows::Nothing
        && let pid @ 1.. =
            extension.run_as_owner(|| spi::number(sql, &[Arg::of(entry.members.clone())]))
    {
        let message =
            format!("process {pid} has written to the table in a transaction that is still open");
        Report::new(PgSqlErrorCode::ERRCODE_LOCK_NOT_AVAILABLE, message).raise();
    }
}
