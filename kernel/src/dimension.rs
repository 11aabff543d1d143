//! A joined table, held in memory by its join key.

use crate::numbering::{ABSENT, Numbering};
use crate::values::Vector;

/// What becomes of a row that matches a row of the dimension, and of one that matches none.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct JoinKind {
    pub keeps_matched: bool,
    pub keeps_unmatched: bool,
    /// Whether a row is repeated for each match, which the kernel cannot do.
    pub repeats: bool,
}

pub struct Dimension {
    pub(crate) kind: JoinKind,
    rows: Numbering,
    count: u32,
    columns: Vec<Vector>,
}

/// Two rows of a dimension have the same key.
#[derive(Debug)]
pub struct DuplicateKey;

impl Dimension {
    pub fn new(kind: JoinKind, columns: usize) -> Self {
        Self {
            kind,
            rows: Numbering::default(),
            count: 0,
            columns: vec![Vector::default(); columns],
        }
    }

    pub fn push(
        &mut self,
        key: Option<i64>,
        values: impl Iterator<Item = Option<i64>>,
    ) -> Result<(), DuplicateKey> {
        let Some(key) = key else { return Ok(()) };
        if self.rows.get(key) != ABSENT {
            return if self.kind.repeats {
                Err(DuplicateKey)
            } else {
                Ok(())
            };
        }
        self.rows.set(key, self.count);
        self.count += 1;
        self.columns
            .iter_mut()
            .zip(values)
            .for_each(|(column, value)| column.push(value));
        Ok(())
    }

    pub fn bytes(&self) -> usize {
        self.rows.bytes() + 9 * self.count as usize * self.columns.len()
    }

    /// The row that each key matches, or [`ABSENT`].
    pub(crate) fn find(&self, keys: &Vector) -> Vec<u32> {
        let mut rows: Vec<u32> = keys.words.iter().map(|&key| self.rows.get(key)).collect();
        rows.iter_mut()
            .zip(&keys.nulls)
            .filter(|(_, is_null)| **is_null)
            .for_each(|(row, _)| *row = ABSENT);
        rows
    }

    /// A column of the `matched` rows, with NULL for those that are absent.
    pub(crate) fn gather(&self, column: usize, matched: &[u32]) -> Vector {
        let column = &self.columns[column];
        let words = matched
            .iter()
            .map(|&row| column.words.get(row as usize).copied().unwrap_or(0))
            .collect();
        let may_be_null = self.kind.keeps_unmatched || !column.nulls.is_empty();
        let nulls = matched
            .iter()
            .take_while(|_| may_be_null)
            .map(|&row| row == ABSENT || column.is_null(row as usize));
        Vector {
            words,
            nulls: nulls.collect(),
        }
    }
}
