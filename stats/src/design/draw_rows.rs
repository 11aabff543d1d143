//! Stratifies the rows, draws the sample, and marks the stored rows.

use super::balance::Balance;
use super::certain::{CertainRows, is_outlier};
use super::new_rows;
use super::serve::Served;
use super::types::{Draw, Method, Request, SampleDesign, Shortfall};
use super::weigh::RowWeights;
use crate::admission::{Admission, InclusionProbability};
use crate::draw_mark;
use crate::poisson::split_mix;
use crate::records::{Record, Records};
use crate::sampler::Sampler;

/// Strata are divided further only while they average this many draws.
const DRAWS_PER_STRATUM: usize = 16;

/// Divides the rows so that each stratum gets its exact share of the sample.
pub struct Strata {
    /// Groupings with their numbers of groups, the leading one first.
    groupings: Vec<(usize, usize)>,
    /// Splits by the first measure: negative, below this size, or above it.
    by_value: Option<f64>,
    count: usize,
}

impl Strata {
    /// Whether the budget has enough draws for this many strata.
    pub fn fit(request: &Request, count: usize) -> bool {
        count.saturating_mul(DRAWS_PER_STRATUM) <= request.budget
    }

    fn new(
        request: &Request,
        leading: Option<usize>,
        served: &Served,
        admission: &Admission,
    ) -> Self {
        let mut strata = Self {
            groupings: Vec::new(),
            by_value: None,
            count: 1,
        };
        if request.method != Method::Auto {
            return strata;
        }
        let fits = |count| Self::fit(request, count);
        let mut demand = vec![0.0; request.summary.groups.len()];
        demand[..request.group_by].fill(f64::INFINITY);
        for term in &request.usage.terms {
            term.grouping
                .inspect(|&grouping| demand[grouping] += term.weight);
        }
        let mut wanted = Vec::from_iter((0..demand.len()).filter(|&g| Some(g) != leading));
        if let Some(only) = served.stratify_by {
            wanted.retain(|&grouping| grouping == only || grouping < request.group_by);
            demand[..request.group_by].fill(f64::MAX);
            demand[only] = f64::INFINITY;
        }
        wanted.sort_by(|&a, &b| demand[b].total_cmp(&demand[a]));
        for grouping in leading.into_iter().chain(wanted) {
            if let Some(groups) = request.summary.groups[grouping].count()
                && (Some(grouping) == leading || fits(strata.count * groups))
            {
                strata.groupings.push((grouping, groups));
                strata.count *= groups;
            }
        }
        if let Some(rule) = admission.measures.first().filter(|_| fits(strata.count)) {
            strata.by_value = Some(admission.floor / rule.slope);
            strata.count *= 3;
        }
        strata
    }

    #[inline]
    fn of(&self, record: Record) -> usize {
        let add = |stratum, &(grouping, groups)| stratum * groups + record.group(Some(grouping));
        let stratum = self.groupings.iter().fold(0, add);
        self.by_value.map_or(stratum, |size| {
            let value = record.finite(0);
            stratum * 3 + usize::from(value >= 0.0) + usize::from(value > size)
        })
    }
}

/// Sums for one measure over the rows that are not certain: of what a row would add
/// to an estimate if drawn, of the row's absolute value, and of the product of the two.
#[derive(Clone, Default)]
struct DrawSizes {
    draws: f64,
    sizes: f64,
    products: f64,
}

impl DrawSizes {
    #[inline]
    fn add(&mut self, size: f64, stands_for: f64) {
        self.draws += size * stands_for;
        self.sizes += size;
        self.products += size * size * stands_for;
    }

    /// The mean draw or, under a heavy tail, half the size-biased mean.
    /// The two agree for an exponential distribution.
    fn typical(&self, rows: f64) -> f64 {
        let by_size = Some(self.products / self.sizes).filter(|mean| mean.is_finite());
        ((self.draws / rows).max(by_size.unwrap_or(0.0) / 2.0)).min(f64::MAX)
    }
}

pub fn draw_rows(
    request: &Request,
    certain: &CertainRows,
    balance: &Balance,
    served: &Served,
    weights: &mut RowWeights,
    records: &mut Records,
    shortfalls: Vec<Shortfall>,
) -> SampleDesign {
    let (admission, whole) = new_rows::admission(request, certain, balance);
    let strata = Strata::new(request, balance.leading, served, &admission);
    let windows: Vec<_> = admission.measures.iter().map(|rule| rule.window).collect();
    let mut sampler = Sampler::new(request.seed, strata.count);
    let (mut uncertain_rows, mut unseen_rows) = (0.0f64, 0.0);
    let mut draw_sizes = vec![DrawSizes::default(); request.measures];
    weights.for_each(records, |record, weight| {
        let (given_prior, stratum) = (balance.probability(record, weight), strata.of(record));
        let probability = given_prior * record.prior();
        // Until `number_draws` runs, the mark of a row that is not certain is its stratum.
        let mut mark = stratum as i32;
        if probability < 1.0 {
            let stands_for = probability.recip();
            uncertain_rows += 1.0;
            unseen_rows += stands_for;
            for (index, sizes) in draw_sizes.iter_mut().enumerate() {
                sizes.add(record.finite(index).abs(), stands_for);
            }
        } else {
            let in_group = if whole[record.group(balance.leading)] {
                draw_mark::WHOLE_GROUP
            } else {
                0
            };
            let of_panels = (served.whole_groups.iter())
                .filter(|groups| groups.is_whole[record.group(Some(groups.grouping))])
                .fold(0, |bits, groups| bits | request.whole_bit(groups.grouping));
            let measures = Vec::from_iter((0..request.measures).map(|index| record.measure(index)));
            // A new row with these measures would get this size, and a query may rely on that.
            let least_size = admission.inclusion(&measures, &[], 0).size;
            let of_key = request
                .key_rows
                .get(&record.location())
                .filter(|_| least_size.is_finite());
            let inclusion = InclusionProbability {
                probability,
                size: of_key
                    .map_or_else(|| balance.size(record, weight), |&size| size)
                    .max(least_size),
                outlier: is_outlier(&windows, record),
                whole: in_group
                    | of_panels
                    | request.rare_rows.get(&record.location()).unwrap_or(&0),
            };
            mark = inclusion.certain_mark(split_mix(split_mix(request.seed) ^ record.location()));
        }
        let draw = Draw {
            location: record.location(),
            probability,
            mark,
        };
        sampler.offer(stratum, draw, given_prior);
    });
    let strata_per_group = strata.count / whole.len();
    let mut draws = sampler.finish(|stratum| stratum / strata_per_group);
    // A shard samples its rows independently, so those rows are numbered not to form pairs.
    number_draws(&mut draws, if request.summary.has_priors { 2 } else { 1 });

    let rows = uncertain_rows.max(1.0);
    SampleDesign {
        draws,
        admission,
        unseen_rows: (unseen_rows / rows).clamp(1.0, f64::MAX),
        unseen_values: draw_sizes.iter().map(|sums| sums.typical(rows)).collect(),
        whole_groups_of: balance.leading.filter(|_| whole.contains(&true)),
        whole_bits: (served.whole_groups.iter())
            .fold(0, |bits, groups| bits | request.whole_bit(groups.grouping)),
        shortfalls,
    }
}

/// Numbers the sampled rows along each stratum, and sorts all rows by location.
fn number_draws(draws: &mut [Draw], step: i32) {
    draws.sort_unstable_by_key(|draw| (draw.mark, draw.location));
    let (mut stratum, mut next) = (0, 0);
    for draw in draws.iter_mut().filter(|draw| draw.probability < 1.0) {
        if draw.mark != stratum {
            (stratum, next) = (draw.mark, next + next % 2);
        }
        draw.mark = next;
        next += step;
    }
    draws.sort_unstable_by_key(|draw| draw.location);
}
