//! The limits of a build, and the errors that state them.

use pgrx::PgSqlErrorCode;

use crate::pg::backend::session;
use crate::pg::error::report::Report;

pub const MAX_MEASURES: usize = 32;
pub const MAX_DISTINCT_ON: usize = 8;
pub const MAX_GROUP_BY: usize = 16;
/// A table has at most 1,600 columns, and the stored rows have two of their own.
pub const MAX_COLUMNS: usize = 1598;
/// A row's location gives its partition 16 bits.
pub const MAX_PARTITIONS: usize = 65_535;
/// A row's mark numbers the draws below 2^30, leaving gaps.
pub const MAX_BUDGET: usize = 500_000_000;

pub fn require_columns(count: usize) {
    if count > MAX_COLUMNS {
        too_many(count, MAX_COLUMNS, "columns to store")
            .hint("List those that queries read in the argument columns.")
            .raise();
    }
}

pub fn require_at_most(count: usize, limit: usize, what: &str) {
    if count > limit {
        too_many(count, limit, what).raise();
    }
}

fn too_many(count: usize, limit: usize, what: &str) -> Report {
    Report::new(
        PgSqlErrorCode::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
        format!("too many {what}"),
    )
    .detail(format!("There are {count}, and the limit is {limit}."))
}

/// Refuses work that needs more than `maintenance_work_mem`. `what` is the argument to lower.
pub fn require_memory(bytes: usize, what: &str) {
    if bytes > session::maintenance_memory() {
        let megabytes = bytes.div_ceil(1 << 20);
        Report::new(
            PgSqlErrorCode::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
            format!("{what} is too large for maintenance_work_mem"),
        )
        .detail(format!("It needs about {megabytes} MB."))
        .hint(format!(
            "Lower it, or run SET maintenance_work_mem = '{megabytes}MB'."
        ))
        .raise();
    }
}
