//! Draws samples of a population, and aggregates them as the extension's aggregates do.

use std::collections::BTreeMap;

use stats::design::{self, Draw, Method, Request, SampleDesign};
use stats::draw_mark;
use stats::estimator::{Certain, Evidence, Moments, Pairs, Sample, Unseen};
use stats::poisson::split_mix;
use stats::records::{Layout, Observation, RecordWriter};
use stats::spool::MemoryHost;
use stats::usage::Usage;

use crate::population::Population;
use Sampling::{Auto, AutoByCategory, Bernoulli, NotAMeasure, Uniform};

const BUDGET: usize = 1000;
/// The number of ranges of consecutive rows that one query groups by, like months.
const RANGES: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sampling {
    Auto,
    AutoByCategory,
    Uniform,
    NotAMeasure,
    Bernoulli,
}

impl Sampling {
    pub const ALL: [Self; 5] = [Auto, AutoByCategory, Uniform, NotAMeasure, Bernoulli];

    fn design(self, population: &Population, seed: u64) -> SampleDesign {
        let rows = &population.rows;
        let budget = BUDGET.min(rows.len() / 10);
        if self == Bernoulli {
            return bernoulli(rows.len() as u64, budget as u64, seed);
        }
        let layout = Layout::new(1, 1, &[], false);
        let mut writer = RecordWriter::new(&MemoryHost, layout, vec![rows.len()]);
        for (location, &(value, category)) in (0..).zip(rows) {
            writer.push(&Observation {
                location,
                measures: &[Some(value)],
                groups: &[category],
                buckets: &[],
                prior: 1.0,
            });
        }
        let (mut summary, mut records) = writer.finish();
        let group_by = usize::from(self == AutoByCategory);
        // The design stratifies by every grouping in the summary.
        summary.groups.truncate(group_by);
        let request = Request {
            keys: &[],
            key_rows: &Default::default(),
            host: &MemoryHost,
            summary: &summary,
            usage: &Usage::default(),
            method: match self {
                Uniform => Method::Uniform,
                _ => Method::Auto,
            },
            budget,
            outlier_cap: None,
            rare_rows: &Default::default(),
            whole_bits: &[],
            measures: usize::from(self != NotAMeasure),
            group_by,
            seed,
            memory: 32 << 20,
        };
        design::make(&request, &mut records, |_| {})
    }
}

fn bernoulli(rows: u64, budget: u64, seed: u64) -> SampleDesign {
    let probability = budget as f64 / rows as f64;
    let drawn = (0..rows).filter(|&row| split_mix(split_mix(seed) ^ row) % rows < budget);
    let draws = drawn.map(|location| Draw {
        location,
        probability,
        mark: 0,
    });
    SampleDesign {
        draws: draws.collect(),
        unseen_rows: probability.recip(),
        ..SampleDesign::whole(0, 0, seed)
    }
}

/// One group of one query on one sample.
#[derive(Default)]
pub struct Trial {
    /// The totals of the group's rows in the population.
    pub truth: Certain,
    certain: Certain,
    sample: Sample,
    moments: Moments,
    pairs: Option<Pairs>,
    unseen: Unseen,
}

impl Trial {
    fn add(&mut self, value: f64, draw: &Draw) {
        if draw.probability == 1.0 {
            return add_to(&mut self.certain, value);
        }
        let row = self.sample.add(value, draw.probability);
        self.moments.add(row);
        if let Some(pairs) = &mut self.pairs {
            pairs.add(row, draw.mark);
        }
    }

    /// `None` if the sample has no row of the group.
    pub fn evidence(&self) -> Option<Evidence<'_>> {
        (self.certain.rows > 0.0 || self.sample.rows() > 0).then_some(Evidence {
            certain: self.certain,
            sample: &self.sample,
            moments: &self.moments,
            pairs: self.pairs.as_ref(),
            unseen: self.unseen,
            tails: &[],
        })
    }
}

fn add_to(totals: &mut Certain, value: f64) {
    totals.rows += 1.0;
    totals.sum += value;
}

/// A filter, a grouping, and a group of that grouping.
type Key = (usize, usize, u64);
const BY_CATEGORY: usize = 0;

/// The groups that a row is in. The nine queries are three filters times three groupings.
fn keys(population: &Population, row: usize, median: f64) -> impl Iterator<Item = Key> {
    let (value, category) = population.rows[row];
    let in_quarter = split_mix(row as u64).is_multiple_of(4);
    let passes = [true, in_quarter, value > median];
    let groups = [category, (row * RANGES / population.rows.len()) as u64, 0];
    let filters = (0..passes.len()).filter(move |&filter| passes[filter]);
    filters.flat_map(move |filter| (0..groups.len()).map(move |by| (filter, by, groups[by])))
}

/// The trials of a sample for each seed. Leaves out groups that are known to be stored whole.
pub fn run(population: &Population, sampling: Sampling, seeds: std::ops::Range<u64>) -> Vec<Trial> {
    let mut values: Vec<f64> = population.rows.iter().map(|row| row.0).collect();
    values.sort_unstable_by(f64::total_cmp);
    let median = values[values.len() / 2];
    let mut truths = BTreeMap::<Key, Certain>::new();
    for (row, &(value, _)) in population.rows.iter().enumerate() {
        keys(population, row, median).for_each(|key| add_to(truths.entry(key).or_default(), value));
    }
    let mut all = Vec::new();
    for seed in seeds {
        let design = sampling.design(population, seed);
        let mut trials = BTreeMap::<Key, Trial>::new();
        for (&key, &truth) in &truths {
            let trial = trials.entry(key).or_default();
            trial.truth = truth;
            trial.pairs = (sampling != Bernoulli).then(Pairs::default);
        }
        for draw in &design.draws {
            let row = draw.location as usize;
            let is_whole = draw.probability == 1.0 && draw_mark::whole_groups(draw.mark) != 0;
            for key in keys(population, row, median) {
                let trial = trials.get_mut(&key).expect("every group has a truth");
                trial.add(population.rows[row].0, draw);
                if !(is_whole && key.1 == BY_CATEGORY) {
                    trial.unseen.rows = design.unseen_rows;
                    trial.unseen.value = design.unseen_values.first().copied();
                }
            }
        }
        let is_whole = |trial: &Trial| trial.evidence().is_some_and(|e| e.is_whole());
        all.extend(trials.into_values().filter(|trial| !is_whole(trial)));
    }
    all
}
