//! Inclusion probabilities that leave no group of the leading `group_by` entry without a row.
//!
//! The sample is stratified by that entry, so a group whose probabilities add up to 1
//! is sure of a row. Smaller groups are scaled up to 1, and the rest are scaled down.

use super::groups::CoveredEntries;
use super::types::{Method, Request};
use super::weigh::RowWeights;
use crate::probability::{self, Scale};
use crate::records::{Record, Records};

/// The totals of one group of the leading entry.
#[derive(Clone, Copy, Default)]
pub struct GroupTotals {
    pub has_certain: bool,
    /// The rows that are not certain. The next two fields are sums over these rows.
    pub rows: u64,
    /// The sum of the probabilities, before the group is scaled.
    pub expected_draws: f64,
    /// The sum of the weights that the admission rule would give to such rows.
    pub admission_weight: f64,
}

/// The least and greatest of some values.
#[derive(Clone, Copy)]
pub struct Extremes(pub f64, pub f64);

impl Extremes {
    const EMPTY: Self = Self(f64::INFINITY, f64::NEG_INFINITY);

    #[inline]
    fn add(&mut self, value: f64) {
        if value < self.0 {
            self.0 = value;
        }
        if value > self.1 {
            self.1 = value;
        }
    }
}

pub struct Balance {
    pub leading: Option<usize>,
    pub groups: Vec<GroupTotals>,
    /// For each group, the multiplier on its probabilities.
    pub factors: Vec<f64>,
    /// For each measure, the admission weight of one unit of its value.
    pub slopes: Vec<f64>,
    /// For each measure, the extremes of all rows and of the rows that are not certain.
    pub extremes: Vec<(Extremes, Extremes)>,
    /// How many rows are certain because of their weight alone.
    heavy_rows: usize,
    scale: Scale,
}

pub fn balance(
    request: &Request,
    covered: &CoveredEntries,
    weights: &mut RowWeights,
    records: &mut Records,
) -> Balance {
    let draws = weights.draws as f64;
    let scale = match request.method {
        Method::Auto => weights.ranking.rounded_scale(draws),
        Method::Uniform | Method::Usage => weights.ranking.scale(draws),
    };
    let mut balance = Balance::unscaled(request, covered, scale, weights, records);
    let mut common = balance.common_factor(draws);
    if balance.leading.is_some() && common < 0.5 {
        // Heavy rows left too few draws for the groups, so reserve one for each group first.
        let unreserved = (draws - balance.groups.len() as f64).max(0.5);
        let scale = weights.ranking.scale(unreserved);
        balance = Balance::unscaled(request, covered, scale, weights, records);
        common = balance.common_factor(draws).max(1e-3);
    }
    let factor = |group: &GroupTotals| match balance.leading.is_none() || group.has_certain {
        true => common,
        false => common.max(group.expected_draws.recip()),
    };
    balance.factors = balance.groups.iter().map(factor).collect();
    balance
}

impl Balance {
    /// The inclusion probability of a row. A certain row has no `weight`.
    #[inline]
    pub fn probability(&self, record: Record, weight: Option<f64>) -> f64 {
        match weight.map_or(1.0, |weight| self.scale.probability(weight)) {
            1.0 => 1.0,
            unscaled => probability::capped(unscaled * self.factors[record.group(self.leading)]),
        }
    }

    /// The probability that a row would have if it could exceed 1. Infinite for a row without a weight.
    pub fn size(&self, record: Record, weight: Option<f64>) -> f64 {
        let factor = self.factors[record.group(self.leading)];
        weight.map_or(f64::INFINITY, |weight| self.scale.uncapped(weight) * factor)
    }

    /// Adds up each group under `scale`, in one pass. Leaves `factors` empty.
    fn unscaled(
        request: &Request,
        covered: &CoveredEntries,
        scale: Scale,
        weights: &mut RowWeights,
        records: &mut Records,
    ) -> Self {
        let (leading, count) = covered.leading.unzip();
        let auto = request.method == Method::Auto;
        let sizes = request.summary.sizes[..request.measures].iter();
        let slopes = Vec::from_iter(sizes.map(|size| if auto { size.recip() } else { 0.0 }));
        let mut groups = vec![GroupTotals::default(); count.unwrap_or(1)];
        let mut extremes = vec![(Extremes::EMPTY, Extremes::EMPTY); slopes.len()];
        let mut heavy_rows = 0;
        weights.for_each(records, |record, weight| {
            let probability = weight.map_or(1.0, |weight| scale.probability(weight));
            let mut square = 1.0;
            for (index, (all, sampled)) in extremes.iter_mut().enumerate() {
                if let Some(value) = record.measure(index).filter(|value| value.is_finite()) {
                    all.add(value);
                    if probability * record.prior() < 1.0 {
                        sampled.add(value);
                    }
                    square += (value * slopes[index]).powi(2);
                }
            }
            let group = &mut groups[record.group(leading)];
            if probability < 1.0 {
                group.rows += 1;
                group.expected_draws += probability;
                group.admission_weight += square.sqrt();
            } else {
                group.has_certain = true;
                heavy_rows += usize::from(weight.is_some());
            }
        });
        Self {
            leading,
            groups,
            factors: Vec::new(),
            slopes,
            extremes,
            heavy_rows,
            scale,
        }
    }

    /// The factor, at most 1, for the groups that are not scaled up, such that the
    /// heavy rows and the expected draws of all groups do not exceed `draws`.
    fn common_factor(&self, draws: f64) -> f64 {
        let at_risk = self.groups.iter().filter(|group| !group.has_certain);
        let mut at_risk: Vec<f64> = at_risk.map(|group| group.expected_draws).collect();
        at_risk.sort_unstable_by(f64::total_cmp);
        let mut wanted: f64 = self.groups.iter().map(|group| group.expected_draws).sum();
        let mut left = draws - self.heavy_rows as f64;
        for expected in at_risk {
            if expected * (left / wanted).min(1.0) >= 1.0 - 1e-9 {
                break;
            }
            (wanted, left) = (wanted - expected, left - 1.0);
        }
        match left / wanted {
            _ if left < -1e-9 => 0.0,
            factor if factor < 1.0 - 1e-9 && wanted > 1e-9 => factor,
            _ => 1.0,
        }
    }
}
