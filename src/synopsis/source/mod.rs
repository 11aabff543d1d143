//! The table that a synopsis stands for: its kind, its lock, its partitions and its key.

pub mod access_method;
pub mod citus;
mod foreign;
mod heap;
pub mod hypertable;
pub mod kind;
mod materialized_view;
mod thinning;

use pgrx::{PgSqlErrorCode, pg_sys, pg_sys::Oid};

use self::kind::{Locator, TableKind};
use super::limits;
use super::metadata::Follows;
use super::progress::Progress;
use crate::pg::backend::role;
use crate::pg::catalog::attributes;
use crate::pg::catalog::relation::{self, Kind, Lock, Open, Persistence, Table};
use crate::pg::error::report::Report;
use crate::pg::execution::spi::{self, Arg};
use crate::pg::storage::index::KeyIndex;
use crate::pg::storage::lock;
use crate::pg::storage::snapshot::Snapshot;

/// A table is of the first kind that matches.
const KINDS: &[&dyn TableKind] = &[
    &hypertable::PartOfHypertable,
    &hypertable::Hypertable,
    &citus::Citus,
    &access_method::OtherAccessMethod,
    &materialized_view::MaterializedView,
    &foreign::Sharded,
    &heap::Heap,
];

/// The kind of `table`. `members` are the table and its partitions or children.
pub fn kind_of(table: Oid, members: &[Oid]) -> &'static dyn TableKind {
    let kind = KINDS.iter().find(|kind| kind.matches(table, members));
    *kind.expect("the last kind matches every table")
}

/// Whether a member of a table keeps its rows on another server.
pub fn is_remote(member: Oid) -> bool {
    KINDS.iter().any(|kind| kind.is_remote(member))
}

/// Checks that the caller owns `relation`, and locks it and its partitions. A build or a drop
/// needs at least `ShareUpdateExclusive`, which lets only one of them run, and which readers and writers pass.
///
/// It should be the strongest that the caller will need. Waiting for a writer while holding
/// even a weak lock would deadlock with one that goes on to ANALYZE or TRUNCATE the table.
pub fn lock_as_owner(relation: Oid, lock: Lock) -> Table {
    if relation::owner(relation).is_some_and(role::has_rights_of) {
        let progress = Progress::new(Some(relation::sql_name(relation)));
        progress.enter("waiting for writers");
        lock::take_together(&relation::unlocked_members(relation), lock);
    }
    role::require_owner(&Table::open(relation, Lock::AccessShare));
    let table = Table::open(relation, lock);
    role::require_owner(&table);
    table
}

/// Whether a synopsis built now would follow writes. Without a lock, the answer may not last.
pub fn would_follow(relation: Oid, maintain: Option<bool>) -> bool {
    maintain != Some(false)
        && relation.to_u32() >= pg_sys::FirstNormalObjectId
        && matches!(Kind::of(relation), Kind::Table | Kind::Partitioned)
        && obstacle(relation, &relation::unlocked_members(relation)).is_none()
}

/// Why the writes to a table cannot be followed.
fn obstacle(relation: Oid, members: &[Oid]) -> Option<&'static str> {
    kind_of(relation, members).why_not_maintained().or_else(|| {
        attributes::has_virtual_column(relation)
            .then_some("A trigger cannot read a virtual generated column.")
    })
}

pub struct Source {
    pub table: Table,
    pub kind: &'static dyn TableKind,
    /// The table and its partitions or children.
    pub members: Vec<Oid>,
    /// The members that hold rows.
    pub leaves: Vec<Table>,
    /// One for each leaf.
    pub locators: Vec<Locator>,
}

impl Source {
    /// Describes a locked table, or says why it cannot have a synopsis.
    pub fn new(table: Table) -> Self {
        let refuse = |why: &str| -> ! {
            let message = format!("{} cannot have a synopsis", table.name);
            Report::new(PgSqlErrorCode::ERRCODE_WRONG_OBJECT_TYPE, message)
                .detail(why)
                .raise()
        };
        if !matches!(
            table.kind,
            Kind::Table | Kind::Partitioned | Kind::MaterializedView
        ) {
            refuse("Only tables, partitioned tables and materialized views can.");
        }
        if table.oid.to_u32() < pg_sys::FirstNormalObjectId {
            refuse("It is a system catalog.");
        }
        let members = relation::members(table.oid, Lock::ShareUpdateExclusive);
        let kind = kind_of(table.oid, &members);
        if let Some(why) = kind.why_unsupported() {
            let message = format!("{} cannot have a synopsis", table.name);
            Report::new(PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED, message)
                .detail(format!("It {why}, which pg_approx does not support."))
                .raise()
        }
        limits::require_at_most(members.len() - 1, limits::MAX_PARTITIONS, "partitions");
        let all = members
            .iter()
            .map(|&member| Table::open(member, Lock::AccessShare));
        let leaves: Vec<Table> = all
            .filter(|member| member.kind != Kind::Partitioned)
            .collect();
        if leaves
            .iter()
            .chain([&table])
            .any(|member| member.persistence == Persistence::Temporary)
        {
            refuse("It is temporary, and the relations of a synopsis outlast a session.");
        }
        if leaves
            .iter()
            .any(|leaf| leaf.persistence != leaves[0].persistence)
        {
            refuse(
                "Only some of its partitions are unlogged, so a crash would leave a synopsis wrong.",
            );
        }
        let locate = || leaves.iter().map(|leaf| kind.locator(leaf.oid)).collect();
        Self {
            locators: role::run_as(table.owner, || Snapshot::latest().apply(locate)),
            table,
            kind,
            members,
            leaves,
        }
    }

    /// An unlogged table's synopsis is unlogged too, so a crash empties both.
    pub fn is_unlogged(&self) -> bool {
        self.leaves
            .first()
            .is_some_and(|leaf| leaf.persistence == Persistence::Unlogged)
    }

    /// Whether each row is on this server, and can be fetched by its `ctid`.
    pub fn has_addresses(&self) -> bool {
        !self.has_shards()
            && self
                .locators
                .iter()
                .all(|&locator| locator == Locator::Ctid)
    }

    /// Whether some rows are on other servers.
    pub fn has_shards(&self) -> bool {
        self.kind.is_distributed() || self.members.iter().copied().any(is_remote)
    }

    /// The columns by which the rows of a partition are told from others, the leading one first.
    pub fn partition_columns(&self) -> Vec<i16> {
        let number = |name: String| {
            Some(
                self.table
                    .columns
                    .iter()
                    .find(|column| column.name == name)?
                    .number,
            )
        };
        let names = self.kind.partition_columns(self.table.oid, &self.members);
        names.into_iter().filter_map(number).collect()
    }

    /// The writes that can be followed, and the columns of the key that it takes.
    pub fn follows(&self, maintain: Option<bool>) -> (Follows, Vec<i16>) {
        match (maintain, obstacle(self.table.oid, &self.members)) {
            (Some(true), Some(why)) => Report::new(
                PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED,
                format!("the synopsis of {} cannot be maintained", self.table.name),
            )
            .detail(why)
            .hint("Leave maintain out, and call approx.refresh_synopsis after changes.")
            .raise(),
            (Some(false), _) | (_, Some(_)) => (Follows::Nothing, Vec::new()),
            _ => self.key().map_or((Follows::Inserts, Vec::new()), |key| {
                (Follows::AllWrites, key)
            }),
        }
    }

    /// The columns of a unique index that names each row at every moment.
    fn key(&self) -> Option<Vec<i16>> {
        if self.table.kind == Kind::Table && self.members.len() > 1 && !self.kind.has_chunks() {
            return None;
        }
        let keys = spi::query(
            "SELECT ARRAY(SELECT unnest(indkey[0:indnkeyatts - 1])) FROM pg_index \
             WHERE indrelid = $1 AND indisunique AND indimmediate AND indisvalid \
               AND indpred IS NULL AND indexprs IS NULL \
             ORDER BY indisprimary DESC, indnkeyatts, indexrelid",
            &[Arg::of(self.table.oid)],
            |row| row.get::<Vec<i16>>(0),
        );
        let table = Open::new(self.table.oid, Lock::AccessShare)?;
        let mut keys = keys.into_iter().flatten();
        keys.find(|key| KeyIndex::find_unique(&table, key).is_some())
    }
}
