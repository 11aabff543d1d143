//! The relations of one synopsis. Only the `store` module knows which of them holds what.

use pgrx::pg_sys::Oid;

use crate::pg::backend::role;
use crate::pg::catalog::relation::{self, Kind, Lock, Open, Table};
use crate::pg::catalog::{access, replication};
use crate::pg::execution::spi::{self, Arg};
use crate::pg::storage::heap;

/// The relations that make up the synopsis of a table `t`.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub struct Parts {
    /// `t_synopsis`, the users' view of `stored`.
    pub synopsis: Oid,
    /// `t_stored`, the partitioned table that queries read.
    pub stored: Oid,
    /// `t_sample`, a partition of `stored`.
    pub(super) sample: Oid,
    /// `t_outliers_live`, the partition of `stored` that holds the outliers.
    pub(super) live_outliers: Oid,
    /// `t_outliers`, the users' materialized view of the outliers.
    pub(super) outliers: Oid,
    /// `t_definition`, the view that holds the expressions.
    pub(super) definition: Oid,
}

impl Parts {
    /// From the order of [`Self::all`].
    pub fn new(
        [
            synopsis,
            stored,
            sample,
            live_outliers,
            outliers,
            definition,
        ]: [Oid; 6],
    ) -> Self {
        Self {
            synopsis,
            stored,
            sample,
            live_outliers,
            outliers,
            definition,
        }
    }

    /// In the order of the catalog's columns.
    pub fn all(&self) -> [Oid; 6] {
        [
            self.synopsis,
            self.stored,
            self.sample,
            self.live_outliers,
            self.outliers,
            self.definition,
        ]
    }

    /// The two tables that hold the stored rows.
    pub fn partitions(&self) -> [Oid; 2] {
        [self.sample, self.live_outliers]
    }

    /// The partitions and their parent.
    pub fn tables(&self) -> [Oid; 3] {
        [self.stored, self.sample, self.live_outliers]
    }

    /// Whether each exists, is of its kind, and belongs to `owner`.
    pub fn are_complete(&self, owner: Oid) -> bool {
        use Kind::*;
        self.all().map(Kind::of) == [View, Partitioned, Table, Table, MaterializedView, View]
            && self
                .all()
                .iter()
                .all(|&part| relation::owner(part) == Some(owner))
    }

    /// The relations that a query or a write needs, so that a change to one of them voids what is cached.
    pub fn in_use(&self) -> [Oid; 4] {
        [
            self.stored,
            self.sample,
            self.live_outliers,
            self.definition,
        ]
    }

    /// Whether `relation` is `t_outliers`. A restore refreshes that last of all.
    pub fn is_outlier_view(&self, relation: Oid) -> bool {
        relation == self.outliers
    }

    /// Whether the stored rows are in partitions that queries read, and `expected_sample` of them can still be there.
    pub fn are_attached(&self, expected_sample: u64) -> bool {
        let members = relation::unlocked_members(self.stored);
        let may_be_empty = expected_sample == 0 || !is_readable(self.sample);
        self.partitions()
            .iter()
            .all(|partition| members.contains(partition))
            && Open::new(self.sample, Lock::AccessShare)
                .is_some_and(|sample| may_be_empty || heap::pages(&sample) > 0)
    }

    /// The numbers of outliers and of sampled rows under the active snapshot.
    pub fn count_rows(&self) -> [u64; 2] {
        [self.live_outliers, self.sample].map(|partition| {
            let table =
                Table::find(partition, Lock::AccessShare).filter(|_| is_readable(partition));
            let table = table.filter(|table| access::may_use_schema(table.owner, table.namespace));
            table.map_or(0, |table| {
                let sql = format!("SELECT count(*) FROM ONLY {}", table.sql());
                role::run_as_owner(&table, || spi::number(&sql, &[])) as u64
            })
        })
    }

    /// The bytes on disk.
    pub fn size(&self) -> i64 {
        let sql = "SELECT sum(pg_total_relation_size(part))::bigint FROM unnest($1) AS part";
        let mut tables = self.partitions().to_vec();
        // A user's REFRESH of `t_outliers` must not hold up the list of all synopses.
        tables.extend(access::try_lock(self.outliers).then_some(self.outliers));
        role::with_fixed_settings(|| spi::number(sql, &[Arg::of(tables)]))
    }
}

/// A standby has no copy of an unlogged table.
pub fn is_readable(table: Oid) -> bool {
    !(relation::is_unlogged(table) && replication::is_standby())
}
