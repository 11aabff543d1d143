//! Why an estimate reads the stored rows one by one.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Refusal {
    Disabled,
    NoSegments,
    Outdated,
    Damaged,
    WideColumn(String),
    Serializable,
    GroupingSets,
    Aggregate,
    Subquery,
    KeyType,
    Expression,
    Join,
    DuplicateKey,
    Memory,
    Cheaper,
}

impl fmt::Display for Refusal {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::Disabled => "approx.vectorize is off",
            Self::NoSegments => "the synopsis has no column segments",
            Self::Outdated => "the stored rows were moved or changed by hand since their column segments were made",
            Self::Damaged => "a column segment is damaged",
            Self::WideColumn(name) => return write!(formatter, "column \"{name}\" is too wide for the column segments"),
            Self::Serializable => "a serializable transaction must lock the rows that it reads",
            Self::GroupingSets => "the query has grouping sets",
            Self::Aggregate => "an aggregate has no vectorised form",
            Self::Subquery => "a subquery between the table and the aggregate is planned by itself",
            Self::KeyType => "the type of a GROUP BY key cannot be hashed",
            Self::Expression => "an expression has a subquery that runs for each row, or a value of no fixed type",
            Self::Join => "a join is not to a table on one equality of integers, text or the like",
            Self::DuplicateKey => "a joined table has two rows with one key",
            Self::Memory => "the groups, joined rows and distinct values do not fit in work_mem",
            Self::Cheaper => "an index on the stored rows is cheaper",
        })
    }
}
