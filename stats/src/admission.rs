//! The probability of a row that is written after the build.
//!
//! [`Admission`] approximates the build's probabilities by measure and group. Each row
//! stores the probability it was drawn with, so any positive probability keeps estimates
//! unbiased. A probability close to the build's keeps their variance low.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::draw_mark;
use crate::keys::KeySample;

/// The values of a measure that are not outliers, ends included.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Window {
    pub low: f64,
    pub high: f64,
}

impl Window {
    /// NaN lies outside, as it sorts above every number in SQL.
    #[inline]
    pub fn excludes(&self, value: f64) -> bool {
        !(self.low..=self.high).contains(&value)
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct MeasureRule {
    /// `None` if the measure has no outlier index.
    pub window: Option<Window>,
    /// The probability for each unit of the measure's absolute value.
    pub slope: f64,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum GroupRule {
    /// Every row of the group is stored.
    Whole,
    /// The probabilities of the group's rows are multiplied by this factor.
    Boost(f64),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Admission {
    /// Seeds the draws of new rows.
    pub salt: u64,
    /// The probability of a row whose measures are all zero. Positive.
    pub floor: f64,
    /// One for each measure of the definition.
    pub measures: Vec<MeasureRule>,
    /// For each `group_by` entry, the small groups by their hash.
    pub groups: Vec<BTreeMap<u64, GroupRule>>,
    /// One for each column of `distinct_on`.
    #[serde(default)]
    pub keys: Vec<KeySample>,
}

/// How a new row enters the synopsis.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct InclusionProbability {
    pub probability: f64,
    /// The probability before it was capped at 1. Infinite if no level of the ladder may leave the row out.
    pub size: f64,
    pub outlier: bool,
    /// The bits of the row's groups that are stored whole (see [`crate::draw_mark`]).
    pub whole: i32,
}

impl InclusionProbability {
    /// For a row whose key is sampled, and has this size.
    pub fn of_sampled_key(self, size: f64) -> Self {
        Self {
            probability: 1.0,
            size: if self.size < size { size } else { self.size },
            ..self
        }
    }

    /// The mark of a row whose probability is 1. `bits` are random.
    pub fn certain_mark(self, bits: u64) -> i32 {
        match self.whole {
            0 => draw_mark::large(self.outlier, self.size, bits),
            whole => draw_mark::certain(self.outlier, whole),
        }
    }
}

impl Admission {
    /// Drops the `group_by` entries that have no group rule, since they affect no probability,
    /// unless `is_needed` wants their positions. Returns the positions of the remaining ones.
    pub fn keep_entries(&mut self, is_needed: impl Fn(usize) -> bool) -> Vec<usize> {
        let entries = std::mem::take(&mut self.groups).into_iter().enumerate();
        let (kept, rules) = entries
            .filter(|(at, rules)| !rules.is_empty() || is_needed(*at))
            .unzip();
        self.groups = rules;
        kept
    }

    /// The inclusion probability of a row with these measure values and group hashes. `whole` has the bits
    /// of its values that are stored whole.
    #[inline]
    pub fn inclusion(
        &self,
        measures: &[Option<f64>],
        groups: &[u64],
        mut whole: i32,
    ) -> InclusionProbability {
        let (mut square, mut outlier) = (self.floor * self.floor, false);
        for (rule, value) in self.measures.iter().zip(measures) {
            let Some(value) = *value else { continue };
            outlier |= rule.window.is_some_and(|window| window.excludes(value));
            square += (rule.slope * value).powi(2);
        }
        let mut boost = 1.0f64;
        for (rules, group) in self.groups.iter().zip(groups) {
            match rules.get(group) {
                Some(GroupRule::Whole) => whole |= draw_mark::WHOLE_GROUP,
                Some(GroupRule::Boost(factor)) => boost = boost.max(*factor),
                None => {}
            }
        }
        let size = boost * square.sqrt();
        // `min` also turns the NaN of a value that is not finite into 1.
        let probability = if outlier || whole != 0 {
            1.0
        } else {
            size.min(1.0)
        };
        // The paper's methods have no slopes, and keep their outliers at every level.
        let is_unsized = outlier && square == self.floor * self.floor;
        InclusionProbability {
            probability,
            size: if is_unsized { f64::INFINITY } else { size },
            outlier,
            whole,
        }
    }
}
