//! Probabilities that leave no `group_by` group without a row.
//!
//! The entry with the most groups leads the draw's strata, so a group whose
//! probabilities add up to 1 is sure of a row. Lighter groups are lifted to 1, at
//! the expense of the rest. Each group of another entry has its largest row stored.

use std::collections::BTreeMap;

use super::certain::Certain;
use super::weigh::Weighed;
use super::{Method, Request, Shortfall};
use crate::admission::{Admission, GroupRule, MeasureRule, Window};
use crate::probability::{self, Scale};
use crate::records::{Record, Records};

/// The most groups that get a rule of their own for new rows.
const MAX_GROUP_RULES: usize = 2000;

/// The `group_by` entries whose groups all fit the budget, with their numbers of groups.
pub struct Served {
    pub leading: Option<(usize, usize)>,
    pub others: Vec<(usize, usize)>,
    /// The rows that their groups take.
    pub rows: usize,
}

impl Served {
    pub fn choose(request: &Request, shortfalls: &mut Vec<Shortfall>) -> Self {
        let entries = if request.method == Method::Auto {
            request.group_by
        } else {
            0
        };
        let groups = &request.summary.groups[..entries];
        let needed = groups.iter().map(|groups| groups.numbers.len()).sum();
        let exact = groups.iter().all(|groups| !groups.overflowed);
        let mut by_size: Vec<_> = groups
            .iter()
            .map(|g| g.count().unwrap_or(usize::MAX))
            .zip(0..)
            .collect();
        by_size.sort_unstable();
        let (mut others, mut rows) = (Vec::new(), 0);
        for (count, entry) in by_size {
            if count <= request.budget - rows {
                others.push((entry, count));
                rows += count;
            } else {
                shortfalls.push(Shortfall::Groups {
                    entry,
                    needed,
                    exact,
                });
            }
        }
        Self {
            leading: others.pop(),
            others,
            rows,
        }
    }
}

/// What one leading group holds.
#[derive(Clone, Copy, Default)]
struct Group {
    has_certain: bool,
    /// Of its other rows: their number, and their probabilities and general weights added up.
    rows: u64,
    mass: f64,
    weight: f64,
}

/// The least and greatest of some values.
#[derive(Clone, Copy)]
struct Range(f64, f64);

impl Range {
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

struct Tally {
    groups: Vec<Group>,
    /// Rows that their weight makes certain.
    heavy: usize,
    /// For each measure, the range of all rows and of those left to chance.
    ranges: Vec<(Range, Range)>,
}

pub struct Balance {
    pub leading: Option<usize>,
    /// For each leading group, whether it is marked as stored whole.
    pub whole: Vec<bool>,
    pub admission: Admission,
    scale: Scale,
    factors: Vec<f64>,
}

impl Balance {
    #[inline]
    pub fn probability(&self, record: Record, weight: Option<f64>) -> f64 {
        match weight.map_or(1.0, |weight| self.scale.probability(weight)) {
            1.0 => 1.0,
            chance => probability::capped(chance * self.factors[record.group(self.leading)]),
        }
    }
}

pub fn balance(
    request: &Request,
    served: &Served,
    certain: &Certain,
    weighed: &mut Weighed,
    records: &mut Records,
) -> Balance {
    let (leading, count) = served
        .leading
        .map_or((None, 1), |(entry, count)| (Some(entry), count));
    let draws = weighed.draws as f64;
    let auto = request.method == Method::Auto;
    let slopes: Vec<f64> = request.summary.sizes[..request.measures]
        .iter()
        .map(|size| if auto { size.recip() } else { 0.0 })
        .collect();

    let mut scale = if auto {
        weighed.ranking.rounded_scale(draws)
    } else {
        weighed.ranking.scale(draws)
    };
    let mut tally = take_tally(leading, count, &slopes, scale, weighed, records);
    let mut common = common_factor(&tally.groups, draws - tally.heavy as f64);
    if leading.is_some() && common < 0.5 {
        // Heavy rows have crowded the groups out, so set a row aside for each group first.
        scale = weighed.ranking.scale((draws - count as f64).max(0.5));
        tally = take_tally(leading, count, &slopes, scale, weighed, records);
        common = common_factor(&tally.groups, draws - tally.heavy as f64).max(1e-3);
    }
    let factor = |group: &Group| match leading.is_none() || group.has_certain {
        true => common,
        false => common.max(group.mass.recip()),
    };
    let factors: Vec<f64> = tally.groups.iter().map(factor).collect();

    let mass: f64 = tally
        .groups
        .iter()
        .zip(&factors)
        .filter(|pair| pair.0.rows > 0)
        .map(|(g, f)| g.mass * f)
        .sum();
    let weight: f64 = tally.groups.iter().map(|group| group.weight).sum();
    let floor = if mass > 0.0 && weight.is_finite() {
        mass / weight
    } else {
        1.0
    };
    let mut groups = vec![BTreeMap::new(); request.group_by];
    let mut whole = vec![false; count];
    if let Some(entry) = leading {
        let mut rules: Vec<(f64, u64, usize)> = Vec::new();
        for (&hash, &number) in &request.summary.groups[entry].numbers {
            let (group, factor) = (tally.groups[number as usize], factors[number as usize]);
            let is_whole = group.rows == 0 || (group.rows == 1 && !group.has_certain);
            let boost = if is_whole {
                f64::INFINITY
            } else {
                group.mass * factor / group.weight / floor
            };
            rules.push((boost, hash, number as usize));
        }
        rules.retain(|rule| rule.0 > 2.0 && !request.summary.has_priors);
        rules.sort_unstable_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
        for (boost, hash, number) in rules.into_iter().take(MAX_GROUP_RULES) {
            whole[number] = boost.is_infinite();
            groups[entry].insert(
                hash,
                if whole[number] {
                    GroupRule::Whole
                } else {
                    GroupRule::Boost(boost)
                },
            );
        }
    }
    let rule = |(index, slope): (usize, &f64)| MeasureRule {
        window: window(certain, index, tally.ranges[index]),
        slope: (slope * floor).min(f64::MAX),
    };
    let measures = slopes.iter().enumerate().map(rule).collect();
    let admission = Admission {
        salt: request.seed,
        floor,
        measures,
        groups,
    };
    Balance {
        leading,
        whole,
        admission,
        scale,
        factors,
    }
}

fn take_tally(
    leading: Option<usize>,
    count: usize,
    slopes: &[f64],
    scale: Scale,
    weighed: &mut Weighed,
    records: &mut Records,
) -> Tally {
    let mut tally = Tally {
        groups: vec![Group::default(); count],
        heavy: 0,
        ranges: vec![(Range::EMPTY, Range::EMPTY); slopes.len()],
    };
    weighed.for_each(records, |record, weight| {
        let chance = weight.map_or(1.0, |weight| scale.probability(weight));
        let mut square = 1.0;
        for (index, (all, sampled)) in tally.ranges.iter_mut().enumerate() {
            if let Some(value) = record.measure(index).filter(|value| value.is_finite()) {
                all.add(value);
                if chance * record.prior() < 1.0 {
                    sampled.add(value);
                }
                square += (value * slopes[index]).powi(2);
            }
        }
        let group = &mut tally.groups[record.group(leading)];
        if chance < 1.0 {
            group.rows += 1;
            group.mass += chance;
            group.weight += square.sqrt();
        } else {
            group.has_certain = true;
            tally.heavy += usize::from(weight.is_some());
        }
    });
    tally
}

/// The factor, at most 1, for the groups that are not lifted, so that `draws` are not exceeded.
fn common_factor(groups: &[Group], draws: f64) -> f64 {
    let mut needy: Vec<f64> = groups
        .iter()
        .filter(|g| !g.has_certain)
        .map(|g| g.mass)
        .collect();
    needy.sort_unstable_by(f64::total_cmp);
    let mut rest: f64 = groups.iter().map(|group| group.mass).sum();
    let mut left = draws;
    for mass in needy {
        if mass * (left / rest).min(1.0) >= 1.0 - 1e-9 {
            break;
        }
        (rest, left) = (rest - mass, left - 1.0);
    }
    match left / rest {
        _ if left < -1e-9 => 0.0,
        factor if factor < 1.0 - 1e-9 && rest > 1e-9 => factor,
        _ => 1.0,
    }
}

/// The window of a measure. Every row outside it is certain.
fn window(certain: &Certain, index: usize, (all, sampled): (Range, Range)) -> Option<Window> {
    let Window { low, high } = match certain.windows.get(index) {
        Some(window) => (*window)?,
        None if certain.may_index && sampled.0 <= sampled.1 => Window {
            low: sampled.0,
            high: sampled.1,
        },
        None => return None,
    };
    let (low, high) = (low.min(sampled.0), high.max(sampled.1));
    // An end with no outliers beyond it gets room, or ordinary growth would fill the index.
    let room = |end: f64| (high - low).max(end.abs());
    Some(Window {
        low: if low > all.0 {
            low
        } else {
            (low - room(low)).max(f64::MIN)
        },
        high: if high < all.1 {
            high
        } else {
            (high + room(high)).min(f64::MAX)
        },
    })
}
