//! The table that a synopsis stands for: its lock, its partitions and its key.

use pgrx::{PgSqlErrorCode, pg_sys, pg_sys::Oid};

use super::design::Follows;
use super::limits;
use crate::pg::index::KeyIndex;
use crate::pg::relation::{self, Kind, Lock, Open, Persistence, Table};
use crate::pg::report::Report;
use crate::pg::role;
use crate::pg::spi::{self, Arg};

/// Checks that the caller owns `relation`, and takes the lock that lets only one
/// build or drop run on it. Readers and writers pass that lock.
pub fn lock_as_owner(relation: Oid) -> Table {
    role::require_owner(&Table::open(relation, Lock::AccessShare));
    let table = Table::open(relation, Lock::ShareUpdateExclusive);
    role::require_owner(&table);
    table
}

pub struct Source {
    pub table: Table,
    /// The table and its partitions or children.
    pub members: Vec<Oid>,
    /// The members that hold rows.
    pub leaves: Vec<Table>,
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
            refuse("It is temporary, and a materialized view cannot read a temporary table.");
        }
        if leaves
            .iter()
            .any(|leaf| leaf.persistence != leaves[0].persistence)
        {
            refuse(
                "Only some of its partitions are unlogged, so a crash would leave a synopsis wrong.",
            );
        }
        Self {
            table,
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

    pub fn has_shards(&self) -> bool {
        self.leaves.iter().any(|leaf| leaf.kind == Kind::Foreign)
    }

    fn has_virtual_column(&self) -> bool {
        let is_virtual = |column: &pg_sys::FormData_pg_attribute| {
            !column.attisdropped && column.attgenerated as u8 == b'v'
        };
        let open = Open::new(self.table.oid, Lock::AccessShare);
        open.is_some_and(|open| open.descriptor().iter().any(is_virtual))
    }

    /// The writes that can be followed, and the columns of the key that it takes.
    pub fn follows(&self, maintain: Option<bool>) -> (Follows, Vec<i16>) {
        let obstacle = match self.table.kind {
            Kind::MaterializedView => Some("A materialized view has no triggers."),
            _ if self.has_shards() => Some("Writes to a foreign partition can bypass this server."),
            _ if self.has_virtual_column() => {
                Some("A trigger cannot read a virtual generated column.")
            }
            _ => None,
        };
        match (maintain, obstacle) {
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
        if self.table.kind == Kind::Table && self.members.len() > 1 {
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
