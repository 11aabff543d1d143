//! Splitting the budget between outlier indexes and the sample (the paper's section 4.3).

use super::thresholds::{Cut, Tails};

/// One measure's extremes, and its mean absolute value, by which its error is divided.
pub struct MeasureTails<'a> {
    pub tails: &'a Tails<f64>,
    pub size: f64,
}

/// Chooses a window for each measure, with at most `cap` outliers in all.
///
/// With a `budget`, each outlier costs a sampled row, and the choice minimises the
/// relative variance of the measures' sums. With no `budget`, outliers cost nothing.
pub fn split(measures: &[MeasureTails], cap: usize, budget: Option<usize>) -> Vec<Cut> {
    let share = cap / measures.len().max(1);
    let mut sizes = vec![0, share, cap];
    sizes.extend(
        std::iter::successors(Some(1), |size| Some(size + size / 8 + 1))
            .take_while(|&size| size < cap),
    );
    sizes.sort_unstable();
    let choices: Vec<Vec<Cut>> = measures
        .iter()
        .map(|measure| sizes.iter().map(|&size| measure.tails.best(size)).collect())
        .collect();
    let cost = |cuts: &[Cut]| {
        let outliers: usize = cuts.iter().map(|cut| cut.outliers()).sum();
        let relative = |(cut, measure): (&Cut, &MeasureTails)| (cut.stddev / measure.size).powi(2);
        let variance: f64 = cuts.iter().zip(measures).map(relative).sum();
        match outliers <= cap && !variance.is_nan() {
            true => variance / budget.map_or(1.0, |budget| (budget - outliers) as f64),
            false => f64::INFINITY,
        }
    };

    // Coordinate descent from an even split. For one measure, the search is exhaustive.
    let mut cuts = Vec::from_iter(measures.iter().map(|measure| measure.tails.best(share)));
    for _ in 0..4 {
        for (index, options) in choices.iter().enumerate() {
            let mut best = (cost(&cuts), cuts[index]);
            for &option in options {
                cuts[index] = option;
                if cost(&cuts) < best.0 {
                    best = (cost(&cuts), option);
                }
            }
            cuts[index] = best.1;
        }
    }
    cuts
}
