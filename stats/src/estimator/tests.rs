use proptest::prelude::*;
use statrs::distribution::{ContinuousCDF, Normal, StudentsT};

use super::*;

const STATISTICS: [Statistic; 3] = [Statistic::Sum, Statistic::Count, Statistic::Average];

#[derive(Default)]
struct Summaries(Sample, Moments, Pairs);

impl Summaries {
    fn of(rows: &[(f64, f64, i32)]) -> Self {
        let mut summaries = Self::default();
        for &(value, probability, mark) in rows {
            let row = summaries.0.add(value, probability);
            summaries.1.add(row);
            summaries.2.add(row, mark);
        }
        summaries
    }

    fn estimate(&self, statistic: Statistic, paired: bool, confidence: f64) -> Estimate {
        let evidence = Evidence {
            certain: Certain::default(),
            sample: &self.0,
            moments: &self.1,
            pairs: paired.then_some(&self.2),
            unseen: Unseen::default(),
            tails: &[],
        };
        evidence.estimate(statistic, confidence)
    }
}

fn rows(count: std::ops::Range<usize>) -> impl Strategy<Value = Vec<(f64, f64, i32)>> {
    prop::collection::vec((-100.0..1000.0, 0.01..0.99, 0..200), count)
}

fn is_close(left: f64, right: f64) -> bool {
    left == right || (left - right).abs() <= 1e-6 * (1.0 + left.abs())
}

proptest! {
    #![proptest_config(crate::seeded_cases(256))]

    #[test]
    fn merged_parts_give_the_estimate_of_the_whole(rows in rows(3..40), cut in 0usize..40) {
        let (first, second) = rows.split_at(cut.min(rows.len()));
        let (mut merged, other) = (Summaries::of(first), Summaries::of(second));
        let shift = merged.0.merge(&other.0);
        merged.1.merge(&other.1, shift);
        merged.2.merge(&other.2, shift);
        for statistic in STATISTICS {
            for paired in [false, true] {
                let whole = Summaries::of(&rows).estimate(statistic, paired, 0.95);
                let merged = merged.estimate(statistic, paired, 0.95);
                let same = is_close(whole.low, merged.low) && is_close(whole.high, merged.high);
                prop_assert!(same, "{statistic:?}: {whole:?} {merged:?}");
            }
        }
    }

    /// Takes the expectation exactly, over every sample that could be drawn.
    #[test]
    fn a_sum_and_its_variance_are_unbiased(table in rows(1..8)) {
        let (mut mean, mut stated_variance) = (0.0, 0.0);
        for subset in 1..1u32 << table.len() {
            let (mut likelihood, mut drawn) = (1.0, Vec::new());
            for (place, &row) in table.iter().enumerate() {
                let is_drawn = subset >> place & 1 == 1;
                likelihood *= if is_drawn { row.1 } else { 1.0 - row.1 };
                drawn.extend(is_drawn.then_some(row));
            }
            let estimate = Summaries::of(&drawn).estimate(Statistic::Sum, false, 0.95);
            mean += likelihood * estimate.value;
            stated_variance += likelihood * estimate.std_error.powi(2);
        }
        let variance = table.iter().map(|(x, p, _)| x * x * (1.0 - p) / p).sum();
        prop_assert!(is_close(mean, table.iter().map(|row| row.0).sum()));
        prop_assert!(is_close(stated_variance, variance));
    }

    #[test]
    fn intervals_surround_the_estimate_and_grow_with_the_confidence(rows in rows(1..40), paired: bool) {
        for statistic in STATISTICS {
            let [narrow, wide] = [0.8, 0.99].map(|level| Summaries::of(&rows).estimate(statistic, paired, level));
            let ends = [wide.low, narrow.low, narrow.value, narrow.high, wide.high];
            prop_assert!(ends.is_sorted() && narrow.low < narrow.high, "{statistic:?}: {ends:?}");
        }
    }
}

#[test]
fn the_approximate_t_quantile_is_close_to_the_exact_one() {
    for degrees in [3.0, 5.0, 10.0, 64.0, 5000.0] {
        for level in [0.75, 0.975, 0.995] {
            let exact = StudentsT::new(0.0, 1.0, degrees)
                .unwrap()
                .inverse_cdf(level);
            let found = interval::student_quantile(Normal::standard().inverse_cdf(level), degrees);
            assert!(
                (0.99..1.06).contains(&(found / exact)),
                "{degrees}, {level}: {found} for {exact}"
            );
        }
    }
}

/// Each end of a range of rows rounds a fraction of a draw, and there is no other error.
#[test]
fn the_count_of_a_range_has_a_small_error_wherever_its_ends_fall() {
    for (first, last) in [(0, 9), (1, 9), (0, 10), (1, 10), (1, 2)] {
        let rows: Vec<_> = (first..=last).map(|draw| (1.0, 0.01, draw)).collect();
        let found = Summaries::of(&rows).estimate(Statistic::Count, true, 0.95);
        let share = found.std_error / (100.0 * (0.99f64 / 3.0).sqrt());
        // Draws are counted by a sketch, which can come out a little short. Two split pairs would give 2.6.
        assert!((0.99..1.3).contains(&share), "{first} to {last}: {found:?}");
    }
}
