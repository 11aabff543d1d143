//! How far answers are from the exact ones: in their rows, and in their numbers.

use std::collections::BTreeMap;

/// The relative errors of some numbers.
#[derive(Debug, Default)]
pub struct Errors(pub Vec<f64>);

impl Errors {
    /// The share that is more than `limit` off. NaN if there are no numbers.
    pub fn share_over(&self, limit: f64) -> f64 {
        let over = self.0.iter().filter(|&&error| error > limit).count();
        over as f64 / self.0.len() as f64
    }

    pub fn largest(&self) -> f64 {
        self.0.iter().copied().fold(0.0, f64::max)
    }
}

/// One answer beside the exact one.
#[derive(Debug)]
pub struct Comparison {
    pub missing: usize,
    pub invented: usize,
    /// Of the rows that both answers have.
    pub errors: Errors,
}

impl Comparison {
    /// Matches rows by their first `keys` columns. The other columns are numbers or NULL.
    pub fn of(rows: &[Vec<String>], exact: &[Vec<String>], keys: usize) -> Self {
        let mut unmatched: BTreeMap<_, _> = exact.iter().map(|row| row.split_at(keys)).collect();
        assert_eq!(unmatched.len(), exact.len(), "the keys are not unique");
        let (mut invented, mut errors) = (0, Vec::new());
        for (key, numbers) in rows.iter().map(|row| row.split_at(keys)) {
            match unmatched.remove(key) {
                Some(exact) => errors.extend(numbers.iter().zip(exact).map(|(a, b)| error(a, b))),
                None => invented += 1,
            }
        }
        Self {
            missing: unmatched.len(),
            invented,
            errors: Errors(errors),
        }
    }
}

/// Infinite if only one of the two is NULL or NaN, or if the exact number alone is zero.
fn error(shown: &str, exact: &str) -> f64 {
    match (shown.parse::<f64>(), exact.parse::<f64>()) {
        _ if shown == exact => 0.0,
        (Ok(shown), Ok(exact)) if shown == exact => 0.0,
        // `min` returns its other operand for a NaN.
        (Ok(shown), Ok(exact)) => ((shown - exact) / exact).abs().min(f64::INFINITY),
        _ => f64::INFINITY,
    }
}

/// Rows that answers lacked, or should not have had.
#[derive(Debug, Default)]
pub struct WrongRows {
    /// The estimated answers that were compared.
    pub answers: u64,
    pub missing: usize,
    pub invented: usize,
    /// The queries with such a row.
    pub queries: Vec<String>,
}

/// The outcome of a trial. Exact answers count only among the queries.
#[derive(Debug, Default)]
pub struct Score {
    pub queries: u64,
    /// Of the queries whose groups are all promised.
    pub guaranteed: WrongRows,
    pub unguaranteed: WrongRows,
    pub errors: Errors,
    /// The queries with a number over 10% off.
    pub far_off: Vec<String>,
    /// The queries that raised an error in auto mode only.
    pub failed: Vec<String>,
}

impl Score {
    pub fn estimated(&self) -> u64 {
        self.guaranteed.answers + self.unguaranteed.answers
    }

    pub(super) fn add(&mut self, comparison: Comparison, is_guaranteed: bool, query: String) {
        if comparison.errors.largest() > 0.1 {
            self.far_off.push(query.clone());
        }
        self.errors.0.extend(comparison.errors.0);
        let rows = if is_guaranteed {
            &mut self.guaranteed
        } else {
            &mut self.unguaranteed
        };
        rows.answers += 1;
        rows.missing += comparison.missing;
        rows.invented += comparison.invented;
        if comparison.missing + comparison.invented > 0 {
            rows.queries.push(query);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_are_matched_by_key_and_a_repeated_one_is_invented() {
        let rows = |rows: &[[&str; 2]]| -> Vec<_> {
            (rows.iter().map(|row| row.map(str::to_owned).to_vec())).collect()
        };
        let exact = rows(&[["a", "-8"], ["b", "1"], ["c", "0"]]);
        let shown = rows(&[["c", "0.0"], ["a", "-10"], ["a", "-8"], ["d", "1"]]);
        let comparison = Comparison::of(&shown, &exact, 1);
        assert_eq!((comparison.missing, comparison.invented), (1, 2));
        assert_eq!(comparison.errors.0, [0.0, 0.25]);
    }

    #[test]
    fn a_number_without_a_relative_error_is_never_within_a_limit() {
        for (shown, exact) in [("NULL", "1"), ("1", "NULL"), ("1", "0"), ("NaN", "1")] {
            assert_eq!(error(shown, exact), f64::INFINITY);
        }
        assert_eq!(error("NULL", "NULL"), 0.0);
    }
}
