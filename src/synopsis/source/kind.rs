//! What pg_approx must know about a kind of table.

use pgrx::pg_sys::Oid;

use crate::pg::catalog::relation::Table;
use crate::pg::execution::expression::Expression;
use crate::synopsis::metadata::Options;

/// A kind of table. The default methods are those of an ordinary table.
pub trait TableKind {
    /// Whether `table`, with these partitions or children and itself, is of this kind. Waits for no lock on them.
    fn matches(&self, table: Oid, members: &[Oid]) -> bool;

    /// Why it cannot have a synopsis, as the rest of a sentence that starts with "the table" or "it".
    fn why_unsupported(&self) -> Option<&'static str> {
        None
    }

    /// Why its writes cannot be followed, as a sentence.
    fn why_not_maintained(&self) -> Option<&'static str> {
        None
    }

    /// Whether a row trigger would make writes to it fail.
    fn refuses_triggers(&self) -> bool {
        false
    }

    /// Whether `member` keeps its rows on another server.
    fn is_remote(&self, _member: Oid) -> bool {
        false
    }

    /// The queries by which a build reads the table.
    fn plan_scan(&self, request: &ScanRequest) -> ScanPlan {
        let query = ScanQuery {
            from: request.table.sql(),
            leaf: (request.leaves.len() == 1).then_some(0),
            thinning: None,
        };
        ScanPlan {
            table_rows: None,
            queries: vec![query],
        }
    }
}

/// What a build is going to compute from its scan.
pub struct ScanRequest<'a> {
    pub table: &'a Table,
    /// The members that hold rows.
    pub leaves: &'a [Table],
    pub measures: &'a [Expression],
    pub groups: &'a [Expression],
    pub options: &'a Options,
    pub seed: u64,
}

pub struct ScanPlan {
    /// The number of rows in the table, if the queries return only some of them.
    pub table_rows: Option<u64>,
    pub queries: Vec<ScanQuery>,
}

/// One query of the scan. The table's alias is `t`.
pub struct ScanQuery {
    pub from: String,
    /// The leaf that it reads, or `None` for the whole table.
    pub leaf: Option<usize>,
    /// A condition that passes only some rows, and the probability that a row passes.
    pub thinning: Option<(String, String)>,
}
