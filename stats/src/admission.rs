//! The probability of a row that is written after the build.
//!
//! [`Admission`] approximates the build's probabilities by measure and group. Each row
//! stores the probability it was drawn with, so any positive probability keeps estimates
//! unbiased. A probability close to the build's keeps their variance low.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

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
}

/// How a new row enters the synopsis.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct InclusionProbability {
    pub probability: f64,
    pub outlier: bool,
    pub group_is_whole: bool,
}

impl Admission {
    /// Drops the `group_by` entries that have no group rule, since they affect no
    /// probability. Returns the elements of `entries` that match the remaining ones.
    pub fn keep_entries_with_rules<T>(&mut self, entries: Vec<T>) -> Vec<T> {
        let pairs = entries.into_iter().zip(std::mem::take(&mut self.groups));
        let (kept, rules) = pairs.filter(|(_, rules)| !rules.is_empty()).unzip();
        self.groups = rules;
        kept
    }

    /// The inclusion probability of a row with these measure values and group hashes.
    #[inline]
    pub fn inclusion(&self, measures: &[Option<f64>], groups: &[u64]) -> InclusionProbability {
        let (mut square, mut outlier) = (self.floor * self.floor, false);
        for (rule, value) in self.measures.iter().zip(measures) {
            let Some(value) = *value else { continue };
            outlier |= rule.window.is_some_and(|window| window.excludes(value));
            square += (rule.slope * value).powi(2);
        }
        let (mut boost, mut group_is_whole) = (1.0f64, false);
        for (rules, group) in self.groups.iter().zip(groups) {
            match rules.get(group) {
                Some(GroupRule::Whole) => group_is_whole = true,
                Some(GroupRule::Boost(factor)) => boost = boost.max(*factor),
                None => {}
            }
        }
        // `min` also turns the NaN of a value that is not finite into 1.
        let probability = match outlier || group_is_whole {
            true => 1.0,
            false => (boost * square.sqrt()).min(1.0),
        };
        InclusionProbability {
            probability,
            outlier,
            group_is_whole,
        }
    }
}
