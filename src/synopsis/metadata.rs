//! What a synopsis was asked to be and what its build found, stored as versioned JSON.
//!
//! It holds no OID, attribute number or column name, so it survives dumps and renames. The catalog column is
//! called `design`.

use serde::{Deserialize, Serialize};

use crate::pg::error::report::Report;
pub use stats::design::Method;
use stats::draw_mark;
use stats::ladder::Ladder;

/// The version of the stored form that this library writes. It reads all earlier ones.
pub const FORMAT: u32 = 2;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Budget {
    /// The default of 0.1.0, which a synopsis built then keeps.
    Default,
    /// The default since 0.2.0.
    Tenth,
    Rows(u64),
    Fraction(f64),
}

impl Budget {
    /// The rows allowed for a table of `table_rows`. It may exceed the table.
    pub fn rows(self, table_rows: u64) -> u64 {
        match self {
            Self::Default => (table_rows / 100).clamp(10_000, 250_000),
            Self::Tenth => (table_rows / 10).clamp(10_000, 2_000_000),
            Self::Rows(rows) => rows,
            Self::Fraction(share) => ((table_rows as f64 * share).round() as u64).max(1),
        }
    }
}

/// The arguments of `create_synopsis` that the definition view does not hold.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Options {
    pub method: Method,
    pub budget: Budget,
    pub outlier_rows: Option<u64>,
    pub maintain: Option<bool>,
    pub seed: Option<i64>,
    /// No measures were named, so each build chooses them.
    pub choose_measures: bool,
    /// `distinct_on` was not given, so each build takes it from the workload.
    #[serde(default)]
    pub choose_distinct_on: bool,
    /// No columns were named, so each build stores all that the table has.
    pub all_columns: bool,
    /// The relations were put in a schema of the user's choice, where they stay when the table moves.
    #[serde(default)]
    pub has_own_schema: bool,
}

impl Options {
    /// Checked when a synopsis is created. A refresh of a table that has shrunk just lowers the cap.
    pub fn require_outliers_fit(&self, budget: u64) {
        if let Some(cap) = self.outlier_rows.filter(|&cap| cap > budget) {
            Report::invalid("outlier_rows is larger than the budget")
                .detail(format!(
                    "outlier_rows is {cap}, and the budget is {budget} rows."
                ))
                .raise();
        }
    }
}

/// The writes that change the synopsis in their own transaction.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Follows {
    Nothing,
    Inserts,
    AllWrites,
}

/// How to read the definition view and the stored columns.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ColumnLayout {
    pub measures: usize,
    pub groups: usize,
    /// The stored columns, from the first, that have values. Any others were added since the build.
    pub columns: usize,
    /// The stored columns that the users' view shows. The rest are stored only as a key.
    pub shown_columns: usize,
    /// The key's positions among the stored columns, in its index's order. Empty
    /// unless all writes are followed.
    pub key: Vec<usize>,
    /// For each measure, its SQL if the definition view does not hold it (see `store/expressions.rs`).
    #[serde(default)]
    pub chosen_measures: Vec<Option<String>>,
    /// How many stored columns have been dropped, each of which shifts the positions after it.
    #[serde(default)]
    pub dropped_columns: u32,
    /// The positions of the columns with rare values whose rows are all stored, in the order of their bits in
    /// a row's mark. `None` for one that has been dropped.
    #[serde(default)]
    pub whole_columns: Vec<Option<usize>>,
    /// The positions of the columns whose keys are sampled, in the order of their samples. `None` as above.
    #[serde(default)]
    pub distinct_on: Vec<Option<usize>>,
}

impl ColumnLayout {
    /// The position of each column with whole values, and its bit.
    pub fn whole_bits(&self) -> impl Iterator<Item = (usize, i32)> {
        let numbered = self
            .whole_columns
            .iter()
            .take(draw_mark::MAX_WHOLE_COLUMNS)
            .enumerate();
        numbered.filter_map(|(number, at)| {
            Some((
                at.filter(|&at| at < self.columns)?,
                draw_mark::whole_value(number),
            ))
        })
    }

    /// The bit of the column at `position`, or 0 if it has no whole values.
    pub fn whole_bit(&self, position: usize) -> i32 {
        self.whole_bits()
            .find(|(at, _)| *at == position)
            .map_or(0, |(_, bit)| bit)
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Metadata {
    pub format: u32,
    pub options: Options,
    pub layout: ColumnLayout,
    pub follows: Follows,
    /// The rows of the table, of the outlier index and of the sample at the build.
    pub table_rows: u64,
    pub outlier_rows: u64,
    pub sample_rows: u64,
    /// The rows that partitions have brought since, less an estimate of those that partitions have taken away.
    #[serde(default)]
    pub moved_rows: i64,
    /// The rows that one draw typically stands for. 0 if every row, old or new, is stored.
    pub unseen_rows: f64,
    /// For each measure, what one draw typically adds to a sum, in size.
    pub unseen_values: Vec<f64>,
    /// The `group_by` entry whose whole groups are marked (see `stats::draw_mark`).
    pub whole_groups_of: Option<usize>,
    /// Whether the build saw every row and summarised each column (see `summary`).
    #[serde(default)]
    pub is_summarised: bool,
    /// The ladder of samples. `None` if the synopsis has no column segments.
    #[serde(default)]
    pub ladder: Option<Ladder>,
    /// Set until a restore has been checked. It lists the tables that had rows when they were
    /// dumped, by their positions in [`super::catalog::Entry::tables`].
    #[serde(default)]
    pub restoring: Option<Vec<usize>>,
    /// The name of the role whose user mappings the build used, if the table has foreign partitions.
    #[serde(default)]
    pub shard_reader: Option<String>,
    /// The table has no triggers of ours, and its writes are counted as each statement ends.
    #[serde(default)]
    pub counts_statements: bool,
    /// The rows were read from the shards of Citus.
    #[serde(default)]
    pub is_distributed: bool,
}

impl Metadata {
    /// The rows that staleness is a share of.
    pub fn known_rows(&self) -> u64 {
        self.table_rows.saturating_add_signed(self.moved_rows)
    }
}
