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

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Usage {
    /// The number of buckets of each expression.
    pub expressions: Vec<u32>,
    pub selections: Vec<Selection>,
    pub terms: Vec<Term>,
}
