//! The probabilities that each panel of the workload needs to meet the error target in every group.
//!
//! Under independent draws the variance of a total is the sum of `x² (1/p - 1)` over its rows. For a given number
//! of draws that is least if `p` is in proportion to `|x|`. So a group's need is one number, the *slope* of that proportion.

use std::ops::Range;

use super::types::Request;
use super::weigh::Sizes;
use crate::estimator::{COUNTERS, normal_quantile, student_quantile};
use crate::records::Record;
use crate::selector::Selector;
use crate::summary::MAX_RARE_ROWS;
use crate::usage::{Panel, Selection, Total, Usage};

/// The largest relative error that an interval may allow: the default of `approx.auto_max_error`.
const TARGET: f64 = 0.05;
/// How often a served panel may miss the target because one of its intervals came out too wide.
const MISS_CHANCE: f64 = 0.1;
/// How many standard errors a group must lie from the middle of the gap at a LIMIT. The check asks
/// for 3.3, and the rest allows for the noise in the estimated gap.
const SEPARATION: f64 = 4.5;
/// A group that needs more than this share of its rows is too small to sample: its rows would all be
/// certain, and an interval cannot know that it has no others.
const MAX_SHARE: f64 = 0.7;
/// A panel may have this many such groups, as the ends of a time series are, for the query to compute exactly.
const MAX_EXACT_GROUPS: usize = 2;
/// Together those may have this share of its rows.
const MAX_EXACT_SHARE: f64 = 0.25;

static EVERY_ROW: Selection = Selection(Vec::new());

/// One group of one total. Values are in units of the measure's largest.
#[derive(Clone, Default)]
struct Group {
    /// Of the rows whose value is not 0: their number, their sum, and the sum of their absolute values.
    rows: f64,
    sum: f64,
    size: f64,
    /// The variance under the probabilities that minimise the mean error.
    present_variance: f64,
    /// Whether it has a row that is stored only by its weight, and so is not known to be whole.
    has_weighted_rows: bool,
    allowed_variance: f64,
    /// Infinite if the group is to be stored whole.
    slope: f64,
    over_base: OverBase,
}

/// Sums over a group's rows, given the probabilities that they have for other reasons.
#[derive(Clone, Default)]
struct OverBase {
    /// The variance with those probabilities alone.
    variance: f64,
    /// The most variance from the rows whose probability does not follow the slope.
    fixed_variance: f64,
    /// The absolute values and the squares of the other rows.
    size: f64,
    squares: f64,
    /// In a stratum, of the rows that half the slope leaves uncertain: the sums of `p`, `x` and `x² / p`.
    if_halved: [f64; 3],
}

impl OverBase {
    /// At least the variance under half the slope, if the group is a stratum and so has a fixed number of draws.
    fn stratified_variance(&self) -> f64 {
        let [draws, sum, squares] = self.if_halved;
        squares - sum * sum / draws
    }
}

impl Group {
    fn allow_standard_error(&mut self, error: f64) {
        self.allowed_variance = error * error;
        // The sum of squares is at least that of equal values.
        let least_squares = self.size * self.size / self.rows;
        self.slope = match self.size > 0.0 {
            true => self.size / (self.allowed_variance + least_squares),
            false => 0.0,
        };
    }

    fn is_too_small(&self) -> bool {
        self.slope * self.size > MAX_SHARE * self.rows
    }

    /// What an error is relative to. A sum that cancels to zero must not take the whole budget.
    fn answer_size(&self) -> f64 {
        self.sum.abs().max(self.size / 4.0)
    }
}

struct TotalNeeds {
    panel: usize,
    measure: Option<usize>,
    grouping: Option<usize>,
    groups: Vec<Group>,
    /// Whether it uses every row, and its groups are to be the strata of the sample.
    is_stratified: bool,
}

/// What a pass must know of the total that uses a row.
struct Use {
    panel: usize,
    is_stratified: bool,
}

/// A panel that the design may serve.
pub struct Candidate<'a> {
    pub panel: &'a Panel,
    /// The position of its first total.
    first: usize,
    /// The position of a count of all rows by its groups, if the small ones can be stored whole.
    whole: Option<usize>,
    /// Whether some budget would serve it.
    pub is_possible: bool,
    /// Under the probabilities that minimise the mean error, the largest ratio of a variance to the allowed one.
    pub present_ratio: f64,
    pub is_served: bool,
}

impl Candidate<'_> {
    fn totals(&self) -> Range<usize> {
        self.first..self.first + self.panel.totals.len()
    }
}

pub struct Needs<'a> {
    pub candidates: Vec<Candidate<'a>>,
    totals: Vec<TotalNeeds>,
    selector: Selector<'a>,
    inverse_largest: Vec<f64>,
    buckets: Vec<u32>,
}

impl<'a> Needs<'a> {
    /// Takes those of `panels` whose groups fit in memory. `can_be_whole` tells the groupings whose small groups can be stored whole.
    pub fn new(
        request: &Request<'a>,
        panels: &[&'a Panel],
        can_be_whole: impl Fn(usize) -> bool,
    ) -> Self {
        let (summary, usage) = (request.summary, request.usage);
        let (mut candidates, mut totals, mut selections) = (Vec::new(), Vec::new(), Vec::new());
        let mut room = request.memory / 2 / size_of::<Group>();
        for &panel in panels {
            let groups = (panel.grouping).map_or(Some(1), |at| summary.groups[at].count());
            let has_whole = panel.top.is_none() && panel.grouping.is_some_and(&can_be_whole);
            let count = panel.totals.len() + usize::from(has_whole);
            let Some(groups) = groups.filter(|groups| groups * count <= room) else {
                continue;
            };
            room -= groups * count;
            let first = totals.len();
            let own = |total: &Total| (&usage.selections[total.selection], total.measure);
            let of_whole = has_whole.then_some((&EVERY_ROW, None));
            for (selection, measure) in panel.totals.iter().map(own).chain(of_whole) {
                selections.push(selection);
                totals.push(TotalNeeds {
                    panel: candidates.len(),
                    measure,
                    grouping: panel.grouping,
                    groups: vec![Group::default(); groups],
                    is_stratified: false,
                });
            }
            candidates.push(Candidate {
                panel,
                first,
                whole: has_whole.then_some(first + panel.totals.len()),
                is_possible: false,
                present_ratio: 0.0,
                is_served: false,
            });
        }
        Self {
            candidates,
            totals,
            selector: Selector::new(selections, &usage.expressions, request.memory / 2),
            inverse_largest: summary.largest.iter().copied().map(f64::recip).collect(),
            buckets: vec![0; usage.expressions.len()],
        }
    }

    /// First pass: adds a row to the totals that use it.
    #[inline]
    pub fn add(&mut self, record: Record, sizes: Sizes) {
        let odds = odds_against(sizes.present);
        self.for_each_use(record, |_, group, value| {
            group.rows += 1.0;
            group.sum += value;
            group.size += value.abs();
            group.present_variance += value * value * odds;
            group.has_weighted_rows |= sizes.present.is_finite();
        });
    }

    /// Ends the first pass, and gives each group the slope that it would need by itself.
    pub fn finish_totals(&mut self) {
        for candidate in &mut self.candidates {
            let is_whole = match candidate.whole {
                Some(at) => choose_whole(&mut self.totals[at].groups),
                None => vec![false; self.totals[candidate.first].groups.len()],
            };
            let totals = &mut self.totals[candidate.totals()];
            candidate.is_possible = plan(candidate.panel, totals, &is_whole);
            let groups = totals.iter().flat_map(|total| &total.groups);
            let ratios = groups.map(|group| group.present_variance / group.allowed_variance);
            candidate.present_ratio = ratios.fold(0.0, f64::max);
            let is_unproven = |group: &Group| group.slope.is_infinite() && group.has_weighted_rows;
            if (candidate.whole).is_some_and(|at| self.totals[at].groups.iter().any(is_unproven)) {
                candidate.present_ratio = f64::INFINITY;
            }
        }
    }

    /// Of the possible panels that use every row and that `may_stratify`, finds the one that needs the most draws.
    /// Returns its position. If it is served, the sample must be stratified by its grouping.
    pub fn stratify(
        &mut self,
        usage: &Usage,
        may_stratify: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        let uses_every_row = |total: &Total| usage.selections[total.selection].0.is_empty();
        let is_eligible = |it: &Candidate| {
            it.is_possible
                && it.present_ratio > 1.0
                && it.panel.grouping.is_some_and(&may_stratify)
                && it.panel.totals.iter().all(uses_every_row)
        };
        let draws = |it: &Candidate| -> f64 {
            let groups = self.totals[it.totals()]
                .iter()
                .flat_map(|total| &total.groups);
            groups.map(|group| group.slope * group.size).sum()
        };
        let eligible = self
            .candidates
            .iter()
            .enumerate()
            .filter(|(_, it)| is_eligible(it));
        let (at, chosen) = eligible.max_by(|a, b| draws(a.1).total_cmp(&draws(b.1)))?;
        for total in &mut self.totals[chosen.totals()] {
            total.is_stratified = true;
        }
        Some(at)
    }

    /// Fills `needs` with the row's need for each candidate, and returns the largest of those that are served.
    /// A need can exceed 1, and is infinite in a group that is stored whole.
    #[inline]
    pub fn of(&mut self, record: Record, needs: &mut [f64]) -> f64 {
        needs.fill(0.0);
        self.for_each_use(record, |Use { panel, .. }, group, value| {
            needs[panel] = needs[panel].max(group.slope * value.abs());
        });
        let served = needs
            .iter()
            .zip(&self.candidates)
            .filter(|(_, it)| it.is_served);
        served.fold(0.0, |most, (&need, _)| most.max(need))
    }

    /// A later pass: adds a row that has at least the probability `base`, whatever else is served.
    #[inline]
    pub fn add_over_base(&mut self, record: Record, base: f64) {
        let odds = odds_against(base);
        self.for_each_use(record, |Use { is_stratified, .. }, group, value| {
            let (sums, square) = (&mut group.over_base, value * value);
            let need = group.slope * value.abs();
            sums.variance += square * odds;
            let halved = base.max(need / 2.0);
            if is_stratified && halved < 1.0 {
                let parts = [halved, value, square / halved];
                sums.if_halved = [0, 1, 2].map(|at| sums.if_halved[at] + parts[at]);
            }
            if need <= base {
                sums.fixed_variance += square * odds;
            } else if need >= 1.0 {
                // The slope is at most halved.
                sums.fixed_variance += square * odds.min(odds_against(need / 2.0));
            } else {
                sums.size += value.abs();
                sums.squares += square;
            }
        });
    }

    /// Ends that pass. Rows with more than they need take variance from their group, so its other rows need less.
    pub fn lower_slopes(&mut self) {
        for total in &mut self.totals {
            let is_served = self.candidates[total.panel].is_served;
            for group in &mut total.groups {
                let sums = std::mem::take(&mut group.over_base);
                let left = group.allowed_variance - sums.fixed_variance + sums.squares;
                if is_served || group.slope.is_infinite() {
                    continue;
                } else if sums.variance <= group.allowed_variance {
                    group.slope = 0.0;
                } else if total.is_stratified
                    && sums.stratified_variance() <= group.allowed_variance
                {
                    group.slope /= 2.0;
                } else if left > 0.0 {
                    group.slope = (sums.size / left).max(group.slope / 2.0).min(group.slope);
                }
            }
        }
    }

    /// At least the number of rows in the groups that these candidates would store whole.
    pub fn whole_rows(&self, candidates: &[usize]) -> f64 {
        let counts = candidates
            .iter()
            .filter_map(|&at| self.candidates[at].whole);
        let mut counts = Vec::from_iter(counts.map(|at| &self.totals[at]));
        counts.sort_by_key(|total| total.grouping);
        counts.dedup_by_key(|total| total.grouping);
        let groups = counts.iter().flat_map(|total| &total.groups);
        groups
            .filter(|group| group.slope.is_infinite())
            .map(|group| group.rows)
            .sum()
    }

    /// For each served panel that stores groups whole, its grouping and whether each group is one of them.
    pub fn whole_groups(&self) -> impl Iterator<Item = (usize, Vec<bool>)> {
        let served = self.candidates.iter().filter(|it| it.is_served);
        served.filter_map(|candidate| {
            let total = &self.totals[candidate.whole?];
            let groups = total.groups.iter().map(|group| group.slope.is_infinite());
            Some((total.grouping?, groups.collect()))
        })
    }

    /// Visits each total to which the row adds, with the row's group and the row's value.
    #[inline(always)]
    fn for_each_use(&mut self, record: Record, mut visit: impl FnMut(Use, &mut Group, f64)) {
        record.read_buckets(&mut self.buckets);
        for &at in self.selector.accepting(&self.buckets) {
            let total = &mut self.totals[at as usize];
            let value = match total.measure {
                Some(measure) => record.finite(measure) * self.inverse_largest[measure],
                None => 1.0,
            };
            if value != 0.0 {
                let own = Use {
                    panel: total.panel,
                    is_stratified: total.is_stratified,
                };
                visit(own, &mut total.groups[record.group(total.grouping)], value);
            }
        }
    }
}

/// What a row with this probability adds to a variance, for each unit of its square.
#[inline(always)]
fn odds_against(probability: f64) -> f64 {
    probability.clamp(f64::MIN_POSITIVE, 1.0).recip() - 1.0
}

/// Has the small groups of a count of all rows stored whole. Returns which they are.
fn choose_whole(groups: &mut [Group]) -> Vec<bool> {
    let choose = |group: &mut Group| {
        let is_whole = group.rows <= MAX_RARE_ROWS as f64;
        group.slope = if is_whole { f64::INFINITY } else { 0.0 };
        is_whole
    };
    groups.iter_mut().map(choose).collect()
}

/// The relative standard error at which all of this many intervals are likely to meet the target.
///
/// An interval's width is itself an estimate, so the widest of many needs more room. A known variance would
/// take 1,540 draws. This takes about 2,000 for one interval, and 2,600 for each of a hundred.
fn planned_error(intervals: usize) -> f64 {
    let degrees_of_freedom = COUNTERS as f64;
    let widest = normal_quantile(1.0 - 2.0 * MISS_CHANCE / intervals.max(1) as f64);
    let reach = student_quantile(normal_quantile(0.95), degrees_of_freedom);
    TARGET / reach / (1.0 + widest / (2.0 * degrees_of_freedom).sqrt())
}

/// Sets the allowed variances and the slopes of a panel's `totals`. False if no budget would serve the panel.
fn plan(panel: &Panel, totals: &mut [TotalNeeds], is_whole: &[bool]) -> bool {
    let cut = panel.top.and_then(|top| {
        let mut sums = Vec::from_iter(totals[top.total].groups.iter().map(|group| group.sum));
        sums.sort_unstable_by(|a, b| b.total_cmp(a));
        Some((
            top.total,
            sums.get(top.limit)?.midpoint(sums[top.limit - 1]),
        ))
    });
    let sampled = |total: &TotalNeeds| {
        let groups = total.groups.iter().zip(is_whole);
        let count = groups
            .filter(|(group, is_whole)| group.rows > 0.0 && !**is_whole)
            .count();
        panel.top.map_or(count, |top| count.min(top.limit))
    };
    let relative_error = planned_error(totals.iter().map(sampled).sum());
    let (mut rows, mut exact_rows, mut exact_groups) = (0.0, 0.0, 0);
    for (number, &is_whole) in is_whole.iter().enumerate() {
        let above_cut = cut.map(|(at, cut)| (at, totals[at].groups[number].sum - cut));
        let is_shown = above_cut.is_none_or(|(_, distance)| distance > 0.0);
        let (mut own_rows, mut is_too_small) = (0.0f64, false);
        for (at, total) in totals.iter_mut().enumerate() {
            let group = &mut total.groups[number];
            let mut error = if is_shown && !is_whole {
                relative_error * group.answer_size()
            } else {
                f64::INFINITY
            };
            if let Some((_, distance)) = above_cut.filter(|&(ranking, _)| ranking == at) {
                error = error.min(distance.abs() / SEPARATION);
            }
            group.allow_standard_error(error);
            own_rows = own_rows.max(group.rows);
            is_too_small |= group.is_too_small();
        }
        rows += own_rows;
        if is_too_small {
            (exact_rows, exact_groups) = (exact_rows + own_rows, exact_groups + 1);
            for total in &mut *totals {
                total.groups[number].allow_standard_error(f64::INFINITY);
            }
        }
    }
    // A query does not compute single groups to settle a LIMIT.
    let most = if cut.is_some() { 0 } else { MAX_EXACT_GROUPS };
    rows > 0.0 && exact_groups <= most && exact_rows <= MAX_EXACT_SHARE * rows
}
