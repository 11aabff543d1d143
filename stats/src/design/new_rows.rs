//! The [`Admission`] that gives new rows about the probabilities that the build gave.

use std::collections::BTreeMap;

use super::balance::{Balance, Extremes};
use super::certain::CertainRows;
use super::types::Request;
use crate::admission::{Admission, GroupRule, MeasureRule, Window};

/// The most groups that get a rule of their own.
const MAX_GROUP_RULES: usize = 2000;

/// Also returns, for each group of the leading entry, whether the group is stored whole.
pub fn admission(
    request: &Request,
    certain: &CertainRows,
    balance: &Balance,
) -> (Admission, Vec<bool>) {
    let floor = floor(balance);
    let rule = |index: usize| MeasureRule {
        window: window(certain, index, balance.extremes[index]),
        slope: (balance.slopes[index] * floor).min(f64::MAX),
    };
    let mut admission = Admission {
        salt: request.seed,
        floor,
        measures: (0..request.measures).map(rule).collect(),
        groups: vec![BTreeMap::new(); request.group_by],
        keys: request.keys.to_vec(),
    };
    let mut whole = vec![false; balance.groups.len()];
    if let Some(entry) = balance.leading.filter(|_| !request.summary.has_priors) {
        let numbers = &request.summary.groups[entry].numbers;
        let groups = numbers.iter().map(|(&hash, &at)| (hash, at as usize));
        for (boost, hash, number) in largest_boosts(groups, balance, floor) {
            whole[number] = boost.is_infinite();
            let rule = match whole[number] {
                true => GroupRule::Whole,
                false => GroupRule::Boost(boost),
            };
            admission.groups[entry].insert(hash, rule);
        }
    }
    (admission, whole)
}

/// The probability of a row whose measures are all zero.
fn floor(balance: &Balance) -> f64 {
    let scaled = balance.groups.iter().zip(&balance.factors);
    let sampled = scaled.filter(|(group, _)| group.rows > 0);
    let draws: f64 = sampled.map(|(g, factor)| g.expected_draws * factor).sum();
    let weight: f64 = balance.groups.iter().map(|g| g.admission_weight).sum();
    match draws > 0.0 && weight.is_finite() {
        true => draws / weight,
        false => 1.0,
    }
}

/// The boost, hash and number of the groups whose probabilities are over twice the usual.
/// The boost of a group that is stored whole is infinite.
fn largest_boosts(
    groups: impl Iterator<Item = (u64, usize)>,
    balance: &Balance,
    floor: f64,
) -> Vec<(f64, u64, usize)> {
    let boost = |number: usize| match balance.groups[number] {
        group if group.rows == 0 || (group.rows == 1 && !group.has_certain) => f64::INFINITY,
        group => group.expected_draws * balance.factors[number] / group.admission_weight / floor,
    };
    let boosts = groups.map(|(hash, number)| (boost(number), hash, number));
    let mut boosts: Vec<_> = boosts.filter(|group| group.0 > 2.0).collect();
    boosts.sort_unstable_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
    boosts.truncate(MAX_GROUP_RULES);
    boosts
}

/// The window of a measure. Every row outside the window is certain.
fn window(certain: &CertainRows, index: usize, extremes: (Extremes, Extremes)) -> Option<Window> {
    let (all, sampled) = extremes;
    let (low, high) = match certain.windows.get(index) {
        Some(window) => window.map(|w| (w.low.min(sampled.0), w.high.max(sampled.1)))?,
        None if certain.may_index && sampled.0 <= sampled.1 => (sampled.0, sampled.1),
        None => return None,
    };
    // An end with no outliers beyond it is moved outward, or ordinary growth would fill the index.
    let margin = |end: f64| (high - low).max(end.abs());
    let wide_low = (low - margin(low)).max(f64::MIN);
    let wide_high = (high + margin(high)).min(f64::MAX);
    Some(Window {
        low: if low > all.0 { low } else { wide_low },
        high: if high < all.1 { high } else { wide_high },
    })
}
