//! Scores a set of constants, and searches for the best set.

use std::collections::BTreeMap;

use stats::estimator::{Constants, Sample, Statistic};

use crate::population::Population;
use crate::trial::{self, Sampling, Trial};

pub const CONFIDENCE: f64 = 0.95;
pub const STATISTICS: [Statistic; 3] = [Statistic::Sum, Statistic::Count, Statistic::Average];
/// A group with fewer draws is small.
const SMALL: i64 = 30;

pub type Field = fn(&mut Constants) -> &mut f64;
pub const FIELDS: [(&str, Field); 9] = [
    ("min_degrees_of_freedom", |c| &mut c.min_degrees_of_freedom),
    ("missing_draw_ratio", |c| &mut c.missing_draw_ratio),
    ("prior_draws", |c| &mut c.prior_draws),
    ("min_missing_draw", |c| &mut c.min_missing_draw),
    ("inflation_if_equal", |c| &mut c.inflation_if_equal),
    ("inflation_if_centered", |c| &mut c.inflation_if_centered),
    ("heavy_tail_inflation", |c| &mut c.heavy_tail_inflation),
    ("tail_deficit_ratio", |c| &mut c.tail_deficit_ratio),
    ("non_measure_inflation", |c| &mut c.non_measure_inflation),
];

/// The trials of one population under one way of sampling.
pub struct Case {
    pub population: String,
    pub sampling: Sampling,
    trials: Vec<Trial>,
}

/// Every population under every way of sampling. No two populations share a seed.
pub fn cases(populations: &[Population], samples: u64) -> Vec<Case> {
    let mut cases = Vec::new();
    for (index, population) in (0..).zip(populations) {
        cases.extend(Sampling::ALL.map(|sampling| Case {
            population: population.name.clone(),
            sampling,
            trials: trial::run(population, sampling, index * samples..(index + 1) * samples),
        }));
    }
    cases
}

/// A way of sampling, an index into [`STATISTICS`], and whether the group is small.
type Class = (Sampling, usize, bool);

/// How the intervals of some cases did.
#[derive(Default)]
pub struct Score {
    /// The intervals asked for, including those of groups with no stored row.
    pub asked: usize,
    /// For each finite interval: its width, the true value, and whether the group is small.
    pub widths: Vec<(f64, f64, bool)>,
    /// For each class, the finite intervals that held, and all finite intervals.
    classes: BTreeMap<Class, [f64; 2]>,
}

impl Score {
    pub fn of<'a>(cases: impl IntoIterator<Item = &'a Case>, constants: &Constants) -> Self {
        let mut score = Self::default();
        for case in cases {
            score.asked += STATISTICS.len() * case.trials.len();
            (case.trials.iter()).for_each(|trial| score.add(trial, case.sampling, constants));
        }
        score
    }

    fn add(&mut self, trial: &Trial, sampling: Sampling, constants: &Constants) {
        let Some(evidence) = trial.evidence() else {
            return;
        };
        let is_small = evidence.sample.rows() < SMALL;
        for (index, statistic) in STATISTICS.into_iter().enumerate() {
            let found = evidence.estimate_with(statistic, CONFIDENCE, constants);
            let truth = Sample::default().estimate(statistic, trial.truth);
            if (found.high - found.low).is_finite() {
                let [held, all] = self.classes.entry((sampling, index, is_small)).or_default();
                *held += f64::from((found.low..=found.high).contains(&truth));
                *all += 1.0;
                self.widths.push((found.high - found.low, truth, is_small));
            }
        }
    }

    /// The coverage of each of [`STATISTICS`].
    pub fn coverages(&self) -> [f64; 3] {
        let mut totals = [[0.0; 2]; 3];
        for (&(_, index, _), [held, all]) in &self.classes {
            totals[index] = [totals[index][0] + held, totals[index][1] + all];
        }
        totals.map(|[held, all]| held / all)
    }

    /// The class with the lowest coverage, and that coverage.
    pub fn worst(&self) -> Option<(Class, f64)> {
        let coverages = self.classes.iter().map(|(&class, n)| (class, n[0] / n[1]));
        coverages.min_by(|a, b| a.1.total_cmp(&b.1))
    }

    /// The median of the width over the true value, among the small or the other groups.
    pub fn relative_width(&self, small: bool) -> f64 {
        let chosen = self.widths.iter().filter(|w| w.1 != 0.0 && w.2 == small);
        let mut widths: Vec<f64> = chosen.map(|w| w.0 / w.1.abs()).collect();
        widths.sort_unstable_by(f64::total_cmp);
        widths.get(widths.len() / 2).copied().unwrap_or(f64::NAN)
    }

    /// The mean log width, plus `penalty` times what each class lacks of nominal coverage.
    pub fn loss(&self, penalty: f64) -> f64 {
        let log_widths: f64 = self.widths.iter().map(|(width, ..)| width.ln()).sum();
        let deficit = |[held, all]: &[f64; 2]| (CONFIDENCE - held / all).max(0.0);
        let deficits: f64 = self.classes.values().map(deficit).sum();
        log_widths / self.widths.len() as f64 + penalty * deficits
    }
}

/// Coordinate search, with ever smaller steps and an ever larger penalty. Starting with a
/// small penalty lets one constant shrink before another has grown to make up for it.
pub fn fit(cases: &[Case], mut best: Constants) -> Constants {
    for (step, penalty) in [(2.0, 1.0), (1.5, 2.0), (1.25, 5.0), (1.1, 20.0)] {
        let loss = |constants: &Constants| Score::of(cases, constants).loss(penalty);
        let mut least = loss(&best);
        for _sweep in 0..3 {
            for (_, field) in FIELDS {
                for factor in [step, 1.0 / step] {
                    loop {
                        let mut next = best;
                        *field(&mut next) *= factor;
                        match loss(&next) {
                            lower if lower < least - 1e-3 => (best, least) = (next, lower),
                            _ => break,
                        }
                    }
                }
            }
        }
    }
    best
}
