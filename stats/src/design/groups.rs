//! The `group_by` entries that get at least one stored row in every group.

use super::types::{Method, Request, Shortfall};

/// The entries whose groups all fit the budget, each as its index and its number of groups.
#[derive(Default)]
pub struct CoveredEntries {
    /// The entry with the most groups. The sample is stratified by this entry first.
    pub leading: Option<(usize, usize)>,
    pub others: Vec<(usize, usize)>,
    /// One row for each group of each entry.
    pub rows: usize,
}

impl CoveredEntries {
    /// Takes the entries with the fewest groups first, and reports those that do not fit.
    pub fn choose(request: &Request, shortfalls: &mut Vec<Shortfall>) -> Self {
        let mut covered = Self::default();
        if request.method != Method::Auto {
            return covered;
        }
        let groups = &request.summary.groups[..request.group_by];
        let needed = groups.iter().map(|groups| groups.numbers.len()).sum();
        let exact = groups.iter().all(|groups| !groups.overflowed);
        let counts = groups.iter().map(|g| g.count().unwrap_or(usize::MAX));
        let mut by_size: Vec<_> = counts.zip(0..).collect();
        by_size.sort_unstable();
        for (count, entry) in by_size {
            if count <= request.budget - covered.rows {
                covered.others.push((entry, count));
                covered.rows += count;
            } else {
                shortfalls.push(Shortfall::Groups {
                    entry,
                    needed,
                    exact,
                });
            }
        }
        covered.leading = covered.others.pop();
        covered
    }
}
