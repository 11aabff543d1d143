//! The draw itself: its strata, and the marks of the rows it draws.

use super::balance::Balance;
use super::certain::is_outlier;
use super::weigh::Weighed;
use super::{Draw, Method, Request, SampleDesign, Shortfall};
use crate::draw_mark;
use crate::records::{Record, Records};
use crate::sampler::Sampler;

/// A further way of dividing the strata is used only if each keeps this many draws.
const DRAWS_PER_STRATUM: usize = 16;

/// Divides the rows so that each part gets its exact share of the draw.
struct Strata {
    /// Groupings with their numbers of groups, the leading one first.
    groupings: Vec<(usize, usize)>,
    /// Splits by the first measure: negative, below this size, or above it.
    by_value: Option<f64>,
    count: usize,
}

impl Strata {
    fn new(request: &Request, balance: &Balance) -> Self {
        let mut strata = Self {
            groupings: Vec::new(),
            by_value: None,
            count: 1,
        };
        if request.method != Method::Auto {
            return strata;
        }
        let fits = |count: usize| count.saturating_mul(DRAWS_PER_STRATUM) <= request.budget;
        let mut demand = vec![0.0; request.summary.groups.len()];
        demand[..request.group_by].fill(f64::INFINITY);
        for term in &request.usage.terms {
            term.grouping
                .inspect(|&grouping| demand[grouping] += term.weight);
        }
        let mut wanted: Vec<usize> = (0..demand.len())
            .filter(|&g| Some(g) != balance.leading)
            .collect();
        wanted.sort_by(|&a, &b| demand[b].total_cmp(&demand[a]));
        for grouping in balance.leading.into_iter().chain(wanted) {
            if let Some(groups) = request.summary.groups[grouping].count()
                && (Some(grouping) == balance.leading || fits(strata.count * groups))
            {
                strata.groupings.push((grouping, groups));
                strata.count *= groups;
            }
        }
        if let Some(rule) = balance
            .admission
            .measures
            .first()
            .filter(|_| fits(strata.count))
        {
            strata.by_value = Some(balance.admission.floor / rule.slope);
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

/// Sums over the rows left to chance, for one measure: of what each would add to
/// an estimate if it were drawn, of its size, and of the two multiplied.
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

    /// The mean draw or, under a heavy tail, half the mean of the draws that make up
    /// the sum. The two agree for an exponential distribution.
    fn typical(&self, rows: f64) -> f64 {
        let by_size = Some(self.products / self.sizes).filter(|mean| mean.is_finite());
        ((self.draws / rows).max(by_size.unwrap_or(0.0) / 2.0)).min(f64::MAX)
    }
}

pub fn draw_rows(
    request: &Request,
    balance: &Balance,
    weighed: &mut Weighed,
    records: &mut Records,
    shortfalls: Vec<Shortfall>,
) -> SampleDesign {
    let strata = Strata::new(request, balance);
    let windows: Vec<_> = balance
        .admission
        .measures
        .iter()
        .map(|rule| rule.window)
        .collect();
    let mut sampler = Sampler::new(request.seed, strata.count);
    let (mut unsure, mut unseen_rows, mut unseen_values) =
        (0.0f64, 0.0, vec![DrawSizes::default(); request.measures]);
    weighed.for_each(records, |record, weight| {
        let (chance, stratum) = (balance.probability(record, weight), strata.of(record));
        let probability = chance * record.prior();
        // Until the draw ends, a row left to chance is marked with its stratum.
        let mut mark = stratum as i32;
        if probability < 1.0 {
            let stands_for = probability.recip();
            unsure += 1.0;
            unseen_rows += stands_for;
            for (index, unseen) in unseen_values.iter_mut().enumerate() {
                unseen.add(record.finite(index).abs(), stands_for);
            }
        } else {
            let whole = balance.whole[record.group(balance.leading)];
            mark = draw_mark::certain(is_outlier(&windows, record), whole);
        }
        sampler.offer(
            stratum,
            Draw {
                location: record.location(),
                probability,
                mark,
            },
            chance,
        );
    });
    let family = strata.count / balance.whole.len();
    let mut draws = sampler.finish(|stratum| stratum / family);
    // A shard's own draw is independent, so neighbours from it must not cancel.
    number(&mut draws, if request.summary.has_priors { 2 } else { 1 });

    let rows = unsure.max(1.0);
    SampleDesign {
        draws,
        admission: balance.admission.clone(),
        unseen_rows: (unseen_rows / rows).clamp(1.0, f64::MAX),
        unseen_values: unseen_values
            .iter()
            .map(|sizes| sizes.typical(rows))
            .collect(),
        whole_groups_of: balance.leading.filter(|_| balance.whole.contains(&true)),
        shortfalls,
    }
}

/// Numbers the sampled rows along each stratum, and sorts all rows by location.
fn number(draws: &mut [Draw], step: i32) {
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
