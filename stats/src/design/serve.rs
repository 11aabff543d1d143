//! Spending the budget so that the most panels of the workload, by weight, meet the error target in every group.
//!
//! A row gets the largest of three probabilities: what any served panel needs of it, the share that is kept for
//! queries unlike the workload's, and a part of the probability that minimises the mean error. That part is at
//! least the share of the workload's weight that is not served, so those panels keep their share of the budget.

use super::draw_rows::Strata;
use super::groups::CoveredEntries;
use super::needs::{Candidate, Needs};
use super::types::Request;
use super::weigh::{RowWeights, Sizes};
use crate::poisson::split_mix;
use crate::records::{Record, Records};

/// Only this many of the heaviest panels are considered.
const MAX_PANELS: usize = 64;
/// With less than this share of the workload's weight, they could claim too little of the budget to be worth the passes.
const MIN_WEIGHT: f64 = 0.1;
/// A panel with less than this many times the allowed variance may meet the target as it is, since ordered draws do better than planned.
const CLEAR_MISS: f64 = 2.0;
/// Serving panels raises the mean error, so it must gain this share of the workload's weight.
const MIN_GAIN: f64 = 0.025;
/// Each round serves more panels, given the probabilities of those before.
const ROUNDS: usize = 3;
/// Costs are measured on a part of the table that has about this many rows of the budget.
const COSTED_DRAWS: usize = 20_000;
/// What the served panels leave of the budget is handed out in this many steps.
const STEPS: usize = 16;

/// The groups of one grouping that are stored whole.
pub struct WholeGroups {
    pub grouping: usize,
    pub is_whole: Vec<bool>,
}

/// What the draw must do for the served panels, beside following the weights.
#[derive(Default)]
pub struct Served {
    pub whole_groups: Vec<WholeGroups>,
    /// The only grouping of the workload to stratify by. Few strata keep the sample's order along the table.
    pub stratify_by: Option<usize>,
}

/// Changes `weights` to serve panels, unless that gains too little.
pub fn serve<'h>(
    request: &Request<'h>,
    covered: &CoveredEntries,
    weights: &mut RowWeights<'h>,
    records: &mut Records,
) -> Served {
    let mut panels = Vec::from_iter(&request.usage.panels);
    let total_weight: f64 = panels.iter().map(|panel| panel.weight).sum();
    panels.sort_by(|a, b| b.weight.total_cmp(&a.weight));
    panels.truncate(MAX_PANELS);
    let weight: f64 = panels.iter().map(|panel| panel.weight).sum();
    // A shard has thinned its rows already, so the scan cannot give them what they need.
    if weight <= MIN_WEIGHT * total_weight || request.summary.has_priors {
        return Served::default();
    }
    let (leading, leading_groups) = covered.leading.unzip();
    let can_be_whole = |grouping| Some(grouping) == leading || request.whole_bit(grouping) != 0;
    let mut needs = Needs::new(request, &panels, can_be_whole);
    // For each grouping, the group of the last row and the number of runs of rows in one group.
    let mut runs = vec![(0, 0); request.summary.groups.len()];
    weights.for_each_size(records, |record, sizes| {
        needs.add(record, sizes);
        for (grouping, (last, count)) in runs.iter_mut().enumerate() {
            let group = record.group(Some(grouping));
            (*last, *count) = (group, *count + usize::from(group != *last));
        }
    });
    needs.finish_totals();
    let stratified = needs.stratify(request.usage, |grouping| {
        let groups = request.summary.groups[grouping].numbers.len();
        // The order of the draw serves groups that lie in long runs, as days often do, without any strata.
        Some(grouping) == leading
            || Strata::fit(request, groups * leading_groups.unwrap_or(1))
                && !Strata::fit(request, runs[grouping].1)
    });

    let mut choice = Choice {
        own: vec![0.0; needs.candidates.len()],
        needs,
        total_weight,
        budget: request.budget as f64,
        max_whole_rows: weights.draws.saturating_sub(covered.rows) as f64 / 2.0,
        stride: (request.budget / COSTED_DRAWS).max(1) as u64,
        weights,
        records,
    };
    if choice.gain(|it| it.is_possible) < MIN_GAIN {
        return Served::default();
    }
    for _ in 0..ROUNDS {
        if !choice.serve_more() {
            break;
        }
    }
    if choice.gain(|it| it.is_served) < MIN_GAIN {
        return Served::default();
    }
    let part = choice.affordable_part();
    let Choice {
        mut needs, mut own, ..
    } = choice;
    weights.replace(request, records, |record, sizes| {
        size(needs.of(record, &mut own), sizes, part)
    });
    let whole = needs.whole_groups();
    let stratified = stratified.map(|at| &needs.candidates[at]);
    Served {
        whole_groups: Vec::from_iter(
            whole.map(|(grouping, is_whole)| WholeGroups { grouping, is_whole }),
        ),
        stratify_by: stratified
            .filter(|it| it.is_served)
            .and_then(|it| it.panel.grouping),
    }
}

/// A row's probability before it is capped at 1, with this `part` of its present one.
#[inline(always)]
fn size(need: f64, sizes: Sizes, part: f64) -> f64 {
    need.max(sizes.protected).max(part * sizes.present)
}

/// The choice of the panels to serve.
struct Choice<'a, 'h, 'r, 'n> {
    needs: Needs<'n>,
    /// The current row's need for each candidate.
    own: Vec<f64>,
    total_weight: f64,
    budget: f64,
    /// The groups that are stored whole may have half of the draws, since every level of the ladder has their rows.
    max_whole_rows: f64,
    /// Costs are measured on one row in this many.
    stride: u64,
    weights: &'a mut RowWeights<'h>,
    records: &'a mut Records<'r>,
}

impl Choice<'_, '_, '_, '_> {
    /// The share of the workload's weight in the candidates that pass.
    fn share(&self, passes: impl Fn(&Candidate) -> bool) -> f64 {
        let chosen = self.needs.candidates.iter().filter(|it| passes(it));
        chosen.map(|it| it.panel.weight).sum::<f64>() / self.total_weight
    }

    fn served_share(&self) -> f64 {
        self.share(|it| it.is_served)
    }

    /// How much more of the workload would surely meet the target than does at present, if these candidates were served.
    fn gain(&self, is_served: impl Fn(&Candidate) -> bool) -> f64 {
        self.share(|it| is_served(it) && it.present_ratio > CLEAR_MISS)
            - self.share(|it| it.is_possible && !is_served(it) && it.present_ratio <= 1.0)
    }

    /// Serves the open panels in the order of their weight for each row that they cost, as far as the budget goes.
    /// False if it serves none.
    fn serve_more(&mut self) -> bool {
        let candidates = self.needs.candidates.iter().enumerate();
        let open = candidates.filter(|(_, it)| it.is_possible && !it.is_served);
        let mut open = Vec::from_iter(open.map(|(at, it)| (at, it.panel.weight)));
        if open.is_empty() {
            return false;
        }
        let Self { needs, own, .. } = self;
        self.weights.for_each_size(self.records, |record, sizes| {
            let base = needs.of(record, own).max(sizes.protected);
            needs.add_over_base(record, base);
        });
        needs.lower_slopes();

        // The last cost is that of serving no more.
        let alone = self.costs(self.own.len() + 1, |served, own, sizes, costs| {
            for (cost, need) in costs.iter_mut().zip(own.iter().chain(&[0.0])) {
                *cost += size(served.max(*need), sizes, 0.0).min(1.0);
            }
        });
        open.retain(|&(at, _)| alone[at] <= self.budget);
        let price = |&(at, weight): &(usize, f64)| (alone[at] - alone[alone.len() - 1]) / weight;
        open.sort_by(|a, b| price(a).total_cmp(&price(b)));
        let mut chosen =
            Vec::from_iter((0..self.own.len()).filter(|&at| self.needs.candidates[at].is_served));
        open.retain(|&(at, _)| {
            chosen.push(at);
            let fits = self.needs.whole_rows(&chosen) <= self.max_whole_rows;
            chosen.truncate(chosen.len() - usize::from(!fits));
            fits
        });

        let mut unserved = 1.0 - self.served_share();
        let parts = Vec::from_iter(open.iter().map(|(_, weight)| {
            unserved -= weight / self.total_weight;
            unserved
        }));
        let together = self.costs(open.len(), |mut need, own, sizes, costs| {
            for ((cost, &(at, _)), &part) in costs.iter_mut().zip(&open).zip(&parts) {
                need = need.max(own[at]);
                *cost += size(need, sizes, part).min(1.0);
            }
        });
        let last = together.iter().rposition(|&cost| cost <= self.budget);
        for &(at, _) in &open[..last.map_or(0, |last| last + 1)] {
            self.needs.candidates[at].is_served = true;
        }
        last.is_some()
    }

    /// The largest part of the present probabilities that the served panels leave room for.
    fn affordable_part(&mut self) -> f64 {
        let least = (1.0 - self.served_share()).max(0.0);
        let part = |step: usize| least + (1.0 - least) * step as f64 / STEPS as f64;
        let costs = self.costs(STEPS, |need, _, sizes, costs| {
            for (step, cost) in costs.iter_mut().enumerate() {
                *cost += size(need, sizes, part(step)).min(1.0);
            }
        });
        part(
            costs
                .iter()
                .rposition(|&cost| cost <= self.budget)
                .unwrap_or(0),
        )
    }

    /// The rows that each of `count` designs would store. `add` adds a row's probabilities
    /// to them, given the need of the served panels and that of each candidate.
    fn costs(&mut self, count: usize, add: impl Fn(f64, &[f64], Sizes, &mut [f64])) -> Vec<f64> {
        let (mut costs, stride) = (vec![0.0; count], self.stride);
        let is_costed = |record: Record| split_mix(record.location()).is_multiple_of(stride);
        let Self { needs, own, .. } = self;
        self.weights.for_each_size(self.records, |record, sizes| {
            if is_costed(record) {
                add(needs.of(record, own), own, sizes, &mut costs);
            }
        });
        costs.iter().map(|cost| cost * stride as f64).collect()
    }
}
