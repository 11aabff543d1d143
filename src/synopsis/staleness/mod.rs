//! What has happened to a table that its synopsis does not reflect.
//!
//! A transaction counts its changes in memory, and appends them to the table `approx.change_log` as it commits.
//! The count is then exactly as durable as the writes, and no two writers update the same row.

pub mod log;
pub mod pending;
pub mod statements;

use std::fmt;

/// An event after which a synopsis is not used until it is refreshed.
///
/// The numbers are bits of `approx.change_log.flaws`, so they never change.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Invalidation {
    Partitions = 1,
    Triggers = 1 << 1,
    Key = 1 << 2,
    Rewritten = 1 << 3,
    Truncated = 1 << 4,
    Parts = 1 << 5,
    Persistence = 1 << 6,
    MissedWrite = 1 << 7,
    Reloaded = 1 << 8,
    Columns = 1 << 10,
    Incomplete = 1 << 11,
    Owner = 1 << 12,
    Storage = 1 << 14,
}

impl Invalidation {
    const ALL: [Self; 13] = [
        Self::Storage,
        Self::Incomplete,
        Self::Columns,
        Self::Owner,
        Self::Partitions,
        Self::Triggers,
        Self::Key,
        Self::Rewritten,
        Self::Truncated,
        Self::Parts,
        Self::Persistence,
        Self::MissedWrite,
        Self::Reloaded,
    ];
}

impl fmt::Display for Invalidation {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::Partitions => "a partition or child table was attached, detached or dropped",
            Self::Triggers => "one of its triggers was disabled, changed or dropped",
            Self::Key => "the table lost the key by which writes are followed",
            Self::Rewritten => "the table's rows were computed anew",
            Self::Truncated => "the table, a partition or the stored rows were truncated",
            Self::Parts => "one of its own relations was changed, emptied or dropped",
            Self::Persistence => "the table is not logged as the synopsis is",
            Self::MissedWrite => "a write could not be followed",
            Self::Reloaded => "its rows were restored separately from its schema or its table",
            Self::Columns => "a column that it stores was dropped or given another type",
            Self::Incomplete => "a restore left out rows of the table or of the synopsis",
            Self::Storage => {
                "the table was distributed, moved into chunks or given another access method"
            }
            Self::Owner => "the table's new owner may see other rows on its foreign partitions",
        })
    }
}

/// One more bit of `approx.change_log.flaws`: a TRUNCATE may have removed all the rows that the build counted.
const SHRUNK: i32 = 1 << 9;

/// Another bit: a write may have brought values that the summaries do not list.
const UNLISTED: i32 = 1 << 13;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Changes {
    /// Rows inserted, updated or deleted without the synopsis following.
    pub rows: i64,
    invalidations: i32,
}

impl Changes {
    pub fn rows(rows: u64) -> Self {
        Self {
            rows: rows.try_into().unwrap_or(i64::MAX),
            invalidations: 0,
        }
    }

    pub fn invalidation(cause: Invalidation) -> Self {
        Self::default().with(cause)
    }

    /// A TRUNCATE, which the synopsis followed, removed an unknown number of rows.
    pub fn shrinkage() -> Self {
        Self {
            rows: 0,
            invalidations: SHRUNK,
        }
    }

    /// Writes whose new rows have not been looked at.
    pub fn unseen_rows(rows: u64) -> Self {
        Self {
            invalidations: UNLISTED,
            ..Self::rows(rows)
        }
    }

    pub fn may_have_unlisted_values(self) -> bool {
        self.invalidations & UNLISTED != 0
    }

    pub fn with(self, cause: Invalidation) -> Self {
        Self {
            invalidations: self.invalidations | cause as i32,
            ..self
        }
    }

    pub fn plus(self, other: Self) -> Self {
        Self {
            rows: self.rows.saturating_add(other.rows),
            invalidations: self.invalidations | other.invalidations,
        }
    }

    /// Just the invalidations that even an earlier snapshot sees, because the table was given new files.
    pub fn rewrites(self) -> Self {
        let invalidations =
            self.invalidations & (Invalidation::Truncated as i32 | Invalidation::Rewritten as i32);
        Self {
            rows: 0,
            invalidations,
        }
    }

    pub fn without_rows(self) -> Self {
        Self { rows: 0, ..self }
    }

    pub fn first_invalidation(self) -> Option<Invalidation> {
        Invalidation::ALL
            .into_iter()
            .find(|&cause| self.invalidations & cause as i32 != 0)
    }

    /// The changed rows as a share of the rows at the build. It can pass 1.
    /// Once the table has shrunk by an unknown amount, it is taken to have been empty.
    pub fn staleness(self, table_rows: u64) -> f64 {
        let known = if self.invalidations & SHRUNK == 0 {
            table_rows
        } else {
            0
        };
        self.rows as f64 / known.max(1) as f64
    }
}
