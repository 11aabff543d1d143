//! Limiting the per-row work of a build that has a large workload.
//!
//! A build's time grows with the number of terms that use a row. Where thousands
//! of wide queries overlap, a weighted sample of them gives nearly the same usage.
//! Queries that select few rows or have large weights are the most likely to be kept.

use stats::usage::{Term, Usage};

/// The most terms that may use an average row. A workload within this limit is not thinned.
const MAX_OVERLAP: f64 = 256.0;

pub fn thin(mut usage: Usage) -> Usage {
    let overlap: f64 = usage.terms.iter().map(|term| width(&usage, term)).sum();
    if overlap <= MAX_OVERLAP {
        return usage;
    }
    // Systematic sampling in this order spreads the kept terms over groupings, measures and buckets.
    let mut terms = std::mem::take(&mut usage.terms);
    terms.sort_by_key(|term| {
        let first = usage.selections[term.selection].0.first();
        let place = first.map(|on| {
            (
                on.expression,
                on.buckets.first().map(|range| *range.start()),
            )
        });
        (term.grouping, term.measure, place)
    });
    let total: f64 = terms.iter().map(|term| term.weight).sum();
    let mut due = 0.5;
    terms.retain_mut(|term| {
        let chance = (MAX_OVERLAP * term.weight / (total * width(&usage, term))).min(1.0);
        term.weight /= chance;
        due += chance;
        let kept = due >= 1.0;
        due -= f64::from(kept);
        kept
    });
    Usage { terms, ..usage }
}

/// A guess at the share of rows that a term uses: its share of the buckets.
fn width(usage: &Usage, term: &Term) -> f64 {
    let shares = usage.selections[term.selection].0.iter().map(|condition| {
        let buckets: u32 = condition
            .buckets
            .iter()
            .map(|range| range.end() - range.start() + 1)
            .sum();
        f64::from(buckets) / f64::from(usage.expressions[condition.expression])
    });
    shares.product()
}

#[cfg(test)]
mod tests {
    use std::ops::RangeInclusive;

    use super::*;
    use stats::usage::{Condition, Selection};

    fn usage_of(ranges: impl Iterator<Item = RangeInclusive<u32>>) -> Usage {
        let selection = |range| {
            Selection(vec![Condition {
                expression: 0,
                buckets: vec![range],
            }])
        };
        let selections: Vec<Selection> = ranges.map(selection).collect();
        let term = |selection| Term {
            selection,
            grouping: None,
            measure: None,
            weight: 1.0,
        };
        Usage {
            expressions: vec![20_000],
            terms: (0..selections.len()).map(term).collect(),
            selections,
            panels: Vec::new(),
        }
    }

    fn uses(usage: &Usage, bucket: u32) -> f64 {
        let terms = usage.terms.iter();
        terms
            .filter(|term| usage.selections[term.selection].accepts(&[bucket]))
            .map(|term| term.weight)
            .sum()
    }

    #[test]
    fn queries_that_hardly_overlap_are_all_kept() {
        let usage = usage_of((0..10_000).map(|start| start..=start + 100));
        assert_eq!(thin(usage.clone()), usage);
    }

    #[test]
    fn wide_queries_are_sampled_and_narrow_ones_kept() {
        let wide = (0..10_000).map(|start| start..=start + 3000 + start * 7919 % 4000);
        let usage = usage_of(wide.chain([19_000..=19_001]));
        let thinned = thin(usage.clone());
        assert!(thinned.terms.len() < 1200);
        for bucket in (2000..12_000).step_by(500) {
            assert!((uses(&thinned, bucket) / uses(&usage, bucket) - 1.0).abs() < 0.1);
        }
        assert_eq!(uses(&thinned, 19_000), 1.0);
    }
}
