//! What pg_approx must know about a kind of table.

use pgrx::pg_sys::Oid;

use crate::pg::catalog::relation::{self, Kind, Table};
use crate::pg::storage::partition;
use crate::synopsis::definition::Definition;
use crate::synopsis::metadata::Options;
use crate::synopsis::summary::collect::Summariser;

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

    /// Whether a row trigger would make writes to it fail. Its writes are then counted as each statement ends.
    fn refuses_triggers(&self) -> bool {
        false
    }

    /// Whether its children come and go without any command, and its key is unique across them.
    fn has_chunks(&self) -> bool {
        false
    }

    /// Whether Citus keeps its rows in shards.
    fn is_distributed(&self) -> bool {
        false
    }

    /// How the chosen rows of a leaf are found again after the scan.
    fn locator(&self, _leaf: Oid) -> Locator {
        Locator::Ctid
    }

    /// The names of the columns by which the rows of a member are told from others, the leading one first.
    fn partition_columns(&self, table: Oid, members: &[Oid]) -> Vec<String> {
        match Kind::of(table) {
            Kind::Partitioned => {
                partition::key_columns(&[members, &partition::ancestors(table)].concat())
            }
            _ => Vec::new(),
        }
    }

    /// Whether `member` keeps its rows on another server.
    fn is_remote(&self, _member: Oid) -> bool {
        false
    }

    /// The queries by which a build reads the table.
    fn plan_scan(&self, request: &ScanRequest) -> ScanPlan {
        let is_plain = request
            .locators
            .iter()
            .all(|&locator| locator == Locator::Ctid);
        let query = |from, leaf| ScanQuery {
            from,
            leaf,
            thinning: None,
        };
        let of_leaf = |(at, (leaf, locator)): (usize, (&Table, &Locator))| {
            query(locator.rows_of(leaf), Some(at))
        };
        ScanPlan {
            queries: match is_plain && !self.has_chunks() {
                true => vec![query(
                    request.table.sql(),
                    (request.leaves.len() == 1).then_some(0),
                )],
                false => request
                    .leaves
                    .iter()
                    .zip(request.locators)
                    .enumerate()
                    .map(of_leaf)
                    .collect(),
            },
            table_rows: None,
            summariser: Some(Summariser::new(&request.table.columns, request.definition)),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Locator {
    Ctid,
    /// By their positions in a second scan, which reads the rows in the same order.
    Position,
    /// The scan returns few rows, and they are held until some are chosen.
    Held,
}

impl Locator {
    /// A FROM item with the rows of `leaf`, each with its location as `ctid`.
    pub fn rows_of(self, leaf: &Table) -> String {
        // TimescaleDB takes ONLY to mean the rows that are not compressed.
        let only = if relation::unlocked_members(leaf.oid).len() > 1 {
            "ONLY "
        } else {
            ""
        };
        match self {
            Self::Position => format!(
                "(SELECT row_number() OVER () AS ctid, * FROM {only}{})",
                leaf.sql()
            ),
            _ => format!("ONLY {}", leaf.sql()),
        }
    }
}

/// What a build is going to compute from its scan.
pub struct ScanRequest<'a> {
    pub table: &'a Table,
    /// The members that hold rows.
    pub leaves: &'a [Table],
    /// One for each leaf.
    pub locators: &'a [Locator],
    pub definition: &'a Definition,
    pub options: &'a Options,
    pub seed: u64,
}

pub struct ScanPlan {
    /// The number of rows in the table, if the queries return only some of them.
    pub table_rows: Option<u64>,
    pub queries: Vec<ScanQuery>,
    /// `None` if summaries of the columns could not be complete.
    pub summariser: Option<Summariser>,
}

/// One query of the scan. The table's alias is `t`.
pub struct ScanQuery {
    pub from: String,
    /// The leaf that it reads, or `None` for the whole table.
    pub leaf: Option<usize>,
    /// A condition that passes only some rows, and the probability that a row passes.
    pub thinning: Option<(String, String)>,
}
