//! A workload in the form that the sample design needs (the paper's section 5.1).
//!
//! Each condition of a query tests a *bucketed expression*, which puts every row in one
//! numbered bucket, such as "between these two dates" or "true". A row's buckets decide
//! exactly which queries use the row.

use std::ops::RangeInclusive;

/// The buckets of one expression that a selection accepts.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Condition {
    pub expression: usize,
    pub buckets: Vec<RangeInclusive<u32>>,
}

/// The rows that meet every condition. With no conditions, every row.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Selection(pub Vec<Condition>);

impl Selection {
    pub fn accepts(&self, buckets: &[u32]) -> bool {
        self.0.iter().all(|condition| {
            let bucket = buckets[condition.expression];
            (condition.buckets.iter()).any(|range| range.contains(&bucket))
        })
    }
}

/// One aggregate of one query.
#[derive(Debug, Clone, PartialEq)]
pub struct Term {
    /// An index into [`Usage::selections`].
    pub selection: usize,
    /// Which of a row's group hashes the query groups by; `None` for no GROUP BY.
    pub grouping: Option<usize>,
    /// Which of a row's measure values the aggregate adds; `None` for a count.
    pub measure: Option<usize>,
    /// The query's weight, divided among its aggregates.
    pub weight: f64,
}

/// One sum or count of a [`Panel`]. Its fields are as those of a [`Term`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Total {
    pub selection: usize,
    pub measure: Option<usize>,
}

/// An ORDER BY and a LIMIT that return the groups with the largest of one total.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Top {
    /// A position among the totals of the query.
    pub total: usize,
    /// At least 1.
    pub limit: usize,
}

/// One level of one query, as a dashboard shows it. It meets an error target only if all its totals do, in every group.
#[derive(Debug, Clone, PartialEq)]
pub struct Panel {
    /// As that of a [`Term`].
    pub grouping: Option<usize>,
    /// The number of the table's column, if the grouping is just that.
    pub column: Option<i16>,
    /// At least one.
    pub totals: Vec<Total>,
    pub top: Option<Top>,
    pub weight: f64,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Usage {
    /// The number of buckets of each expression.
    pub expressions: Vec<u32>,
    pub selections: Vec<Selection>,
    pub terms: Vec<Term>,
    pub panels: Vec<Panel>,
}
