//! Carrying a synopsis through a dump, and checking that its rows came back too.
//!
//! The catalog is private, so a dump carries each entry that its role may see as a row of the table
//! `approx.dump` (see `sql/backups.sql`). Any role can insert there, so nothing in such a row is trusted.
//!
//! A restored synopsis is not used, and the restoring session's writes are not followed, until the dump
//! refreshes `t_outliers`, which it does last. A dump can leave out the rows of any table, so they are checked then.

use pgrx::pg_sys::Oid;
use serde::{Deserialize, Serialize};

use super::catalog::{self, Entry};
use super::metadata::{FORMAT, Metadata};
use super::staleness::log::Log;
use super::staleness::{Changes, Invalidation, pending};
use super::store::parts::Parts;
use super::store::{self, PROBABILITY_COLUMN, leftovers, privileges};
use super::summary::collect;
use super::{maintain, source};
use crate::pg::backend::role;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{self, Lock};
use crate::pg::catalog::{access, replication};
use crate::pg::error::report::Report;
use crate::pg::execution::spi::{self, Arg};
use crate::pg::storage::snapshot::Snapshot;
use crate::pg::storage::{lock, scan, transaction};
use stats::admission::Admission;

/// The stored rows must estimate the number of restored rows to within this many standard errors.
const TOLERANCE: f64 = 8.0;

/// The column `synopsis` of `approx.dump`. Relations are given by name.
#[derive(Serialize, Deserialize)]
struct Dumped {
    id: i32,
    parts: [String; 6],
    members: Vec<String>,
    /// The members and tables of stored rows that had rows.
    filled: Vec<String>,
    built_at: i64,
    metadata: Metadata,
    admission: Admission,
    changes: Changes,
}

/// For each synopsis whose stored rows `dumper` may read in full, the name of its table and its
/// [`Dumped`] form. All is read under the active snapshot, which is the dump's.
pub fn dump(extension: &Extension, dumper: Oid) -> Vec<(String, String)> {
    let snapshot = Snapshot::active();
    let mut rows = Vec::new();
    for (entry, admission) in Entry::all_with_admission(extension, &snapshot) {
        let is_open =
            |table: Oid| relation::exists(table) && !access::has_row_security(dumper, table);
        if !is_open(entry.relation)
            || !is_open(entry.parts.stored)
            || !access::may_select(dumper, entry.relation)
        {
            continue;
        }
        let name = |&relation: &Oid| match relation::exists(relation) {
            true => relation::sql_name(relation),
            false => String::new(),
        };
        let has_rows = |&&table: &&Oid| {
            relation::exists(table)
                && store::parts::is_readable(table)
                && scan::any(table, Some(&snapshot), |_| true)
        };
        let dumped = Dumped {
            id: entry.id,
            parts: entry.parts.all().each_ref().map(name),
            members: entry.members.iter().map(name).collect(),
            filled: entry.tables().iter().filter(has_rows).map(name).collect(),
            built_at: entry.built_at,
            changes: Log::of(extension, entry.id).read(Some(&snapshot)),
            metadata: entry.metadata,
            admission,
        };
        rows.push((name(&entry.relation), catalog::encode(&dumped)));
    }
    rows.sort_unstable();
    rows
}

/// Makes entries of the rows in `approx.dump` whose tables `restorer` owns.
pub fn restore(extension: &Extension, restorer: Oid) {
    let sql = "SELECT relation, synopsis FROM approx.dump WHERE synopsis IS NOT NULL";
    for (name, dumped) in spi::query(sql, &[], |row| row.text(0).zip(row.text(1)))
        .into_iter()
        .flatten()
    {
        let Some(table) = find(&name) else { continue };
        if let Err(why) = take_entry(extension, restorer, table, catalog::decode(&dumped)) {
            Report::remark(format!("the synopsis of {name} was not restored"))
                .detail(why)
                .hint("Build it again with approx.create_synopsis.")
                .warning();
        }
    }
}

fn take_entry(
    extension: &Extension,
    restorer: Oid,
    table: Oid,
    dumped: Dumped,
) -> Result<(), &'static str> {
    let owner = relation::owner(table).filter(|&owner| role::inherits(restorer, owner));
    let owner = owner.ok_or("The role that restores it does not own the table.")?;
    lock::take(table, Lock::ShareUpdateExclusive);
    if let Some(existing) = Entry::of_table(extension, table, None) {
        reload(extension, existing);
        return Ok(());
    }
    let parts = Parts::new(
        dumped
            .parts
            .each_ref()
            .map(|name| find(name).unwrap_or_default()),
    );
    let partitions = relation::unlocked_members(parts.stored);
    if !parts.are_complete(owner)
        || !leftovers::is_stored_table(parts.stored)
        || !parts
            .partitions()
            .iter()
            .all(|partition| partitions.contains(partition))
    {
        return Err("One of its relations is missing, or has another owner than the table.");
    }
    if Entry::with_id(extension, dumped.id).is_some()
        || !Entry::involving(extension, |oid| parts.all().contains(&oid)).is_empty()
    {
        return Err("Another synopsis has its id or its relations.");
    }
    if dumped.metadata.format > FORMAT {
        return Err("A later version of pg_approx built it.");
    }

    let mut entry = Entry {
        relation: table,
        id: dumped.id,
        parts,
        members: relation::unlocked_members(table),
        built_at: dumped.built_at,
        metadata: dumped.metadata,
    };
    let mut changes = dumped.changes;
    let members: Vec<Oid> = dumped
        .members
        .iter()
        .map(|name| find(name).unwrap_or_default())
        .collect();
    if !entry.has_members(&members) {
        changes = changes.with(Invalidation::Partitions);
    }
    if entry.metadata.restoring.is_some() || !replication::runs_a_dump() {
        changes = changes.with(Invalidation::Reloaded);
    }
    let tables = entry.tables();
    let position = |name: &String| {
        find(name).and_then(|filled| tables.iter().position(|&table| table == filled))
    };
    entry.metadata.restoring = Some(dumped.filled.iter().filter_map(position).collect());
    entry.save(extension, &dumped.admission);
    maintain::erase_records(extension, &entry);
    entry.note(changes);
    privileges::restrict(&entry.parts, &entry.members, false);
    Ok(())
}

/// Starts the restore of an entry that a dump of 0.1.0 has put straight into the catalog.
pub fn begin_restore(extension: &Extension, mut entry: Entry) {
    transaction::next_command();
    if !replication::runs_a_dump() {
        entry.note(Changes::invalidation(Invalidation::Reloaded));
    }
    entry.metadata.restoring = Some(Vec::new());
    entry.update(extension);
}

/// Makes way for dumped rows in a synopsis that has rows of its own, whose keys they might repeat.
pub fn reload(extension: &Extension, mut entry: Entry) {
    entry.note(Changes::invalidation(Invalidation::Reloaded));
    if entry.metadata.restoring.is_none() {
        store::clear(&entry.parts);
        entry.metadata.restoring = Some(Vec::new());
        entry.update(extension);
    }
}

/// Ends the restore of `entry`.
pub fn finish_restore(extension: &Extension, mut entry: Entry) {
    let (Some(filled), tables) = (entry.metadata.restoring.take(), entry.tables()) else {
        return;
    };
    lock::take(entry.relation, Lock::ShareUpdateExclusive);
    let has_rows = |&position: &usize| {
        tables
            .get(position)
            .is_some_and(|&table| scan::any(table, None, |_| true))
    };
    let kind = source::kind_of(entry.relation, &entry.members);
    if kind.has_chunks() || kind.refuses_triggers() {
        // Its rows cannot be read without SQL, to compare them and to summarise them.
        entry.note(Changes::invalidation(Invalidation::Reloaded));
        store::clear(&entry.parts);
    } else if !filled.iter().all(has_rows)
        || !entry.has_shards() && !estimates_row_count(extension, &entry)
    {
        entry.note(Changes::invalidation(Invalidation::Incomplete));
        store::clear(&entry.parts);
    } else {
        entry.blobs(extension).remove_all_builds();
        if entry.metadata.is_summarised {
            collect::from_table(&entry, &entry.blobs(extension));
        }
        super::segments::write::rebuild(extension, &entry);
    }
    entry.update(extension);
    if extension.is_current() {
        privileges::restrict(&entry.parts, &entry.members, false);
    }
}

/// Whether the stored rows stand for about as many rows as the table has.
fn estimates_row_count(extension: &Extension, entry: &Entry) -> bool {
    let (mut rows, mut estimate, mut variance) = (0.0, 0.0, 0.0);
    for &member in &entry.members {
        scan::all(member, None, |_| rows += 1.0);
    }
    for partition in entry.parts.partitions() {
        scan::all(partition, None, |row| {
            let probability: f64 = row.get(PROBABILITY_COLUMN as usize - 1).unwrap_or(1.0);
            estimate += 1.0 / probability;
            variance += (1.0 - probability) / probability.powi(2);
        });
    }
    let unfollowed = Log::of(extension, entry.id)
        .read(None)
        .plus(pending::read(entry.id))
        .rows;
    let allowed =
        TOLERANCE * (f64::sqrt(variance) + entry.metadata.unseen_rows) + unfollowed as f64;
    f64::abs(estimate - rows) <= allowed
}

fn find(name: &str) -> Option<Oid> {
    spi::oids(
        "SELECT to_regclass(nullif($1, ''))::oid",
        &[Arg::text(name)],
    )
    .pop()
}
