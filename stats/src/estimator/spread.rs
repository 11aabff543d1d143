//! How far an estimated total may be off: its variance, and the size of the draws that
//! the sample may be missing on either side. That size is a model with fitted
//! [`Constants`], and its effect on an interval fades as the draws grow in number.

use super::observed::{EDGE_VARIANCE, Observed};
use super::{Constants, Evidence, Statistic};

/// For an average, this describes the total of the residuals.
pub(super) struct Spread {
    pub variance: f64,
    pub degrees_of_freedom: f64,
    /// The size of a missing draw if the true total is below or above the estimate.
    /// The variance grows by this much for each unit between the two.
    pub missing_below: f64,
    pub missing_above: f64,
}

impl Spread {
    pub fn of(evidence: &Evidence, statistic: Statistic, constants: &Constants) -> Self {
        let typical = typical_draw(evidence, statistic);
        let Some(observed) = Observed::of(evidence, statistic) else {
            let rare = rare_draws(evidence, statistic, evidence.draws());
            let typical = if typical > 0.0 {
                typical.max(rare[0]).max(rare[1])
            } else {
                0.0
            };
            return Self::from_design(typical, constants);
        };
        let (missing_below, missing_above) =
            missing_draws(evidence, statistic, &observed, typical, constants);
        let [rare_below, rare_above] = rare_draws(evidence, statistic, observed.draws);
        let degrees_of_freedom = observed.degrees_of_freedom.min(observed.draws);
        Self {
            variance: observed.variance,
            degrees_of_freedom: degrees_of_freedom.max(constants.min_degrees_of_freedom),
            missing_below: missing_below.max(rare_below),
            missing_above: missing_above.max(rare_above),
        }
    }

    /// For a sample that shows no variance. Unbounded if the typical draw is unknown.
    fn from_design(typical: f64, constants: &Constants) -> Self {
        let draw = match typical > 0.0 {
            true => typical,
            false => f64::INFINITY,
        };
        Self {
            variance: EDGE_VARIANCE * draw * draw,
            degrees_of_freedom: f64::INFINITY,
            missing_below: constants.missing_draw_ratio * draw,
            missing_above: constants.missing_draw_ratio * draw,
        }
    }
}

/// The sizes of a missing draw below and above, if it were one of the rare values of the table's columns.
fn rare_draws(evidence: &Evidence, statistic: Statistic, draws: f64) -> [f64; 2] {
    /// An interval reaches about four missing draws out. With this factor, that allows a group
    /// three times its share of values that are too rare for any group to expect one.
    const SHARES: f64 = 0.8;
    let (sample, moments) = (evidence.sample, evidence.moments);
    let mut sizes = [0.0f64; 2];
    if statistic == Statistic::Count || sample.rows == 0.0 {
        return sizes;
    }
    let mean = sample.sum / sample.weight;
    let root_mean_square = (moments.of_sum().squares / moments.of_count().squares).sqrt();
    for column in evidence.tails {
        let mut allow_for = |[below, above]: [f64; 2], common_size: f64| {
            let values = if column.is_argument {
                // A group of small values is taken to have a tail in proportion.
                let scale = Some(root_mean_square / common_size)
                    .filter(|&scale| scale > 0.0)
                    .unwrap_or(1.0)
                    .min(1.0);
                [below * scale, above * scale]
            } else {
                let size = below.max(above) * mean.abs() / common_size;
                if mean < 0.0 { [size, 0.0] } else { [0.0, size] }
            };
            sizes = [0, 1].map(|side| sizes[side].max(values[side] * sample.weight / draws));
        };
        let (excess, common_size) = column.tails.beyond(draws);
        allow_for(
            excess.map(|excess| excess.size.min(SHARES * excess.mean * draws)),
            common_size,
        );
        if column.is_of_dimension {
            for large in column.tails.large_values() {
                let excess = large.excess * (SHARES * large.share * draws).min(1.0);
                allow_for([(-excess).max(0.0), excess.max(0.0)], large.common_size);
            }
        }
    }
    sizes
}

/// The sizes of a missing draw below and above. The side that the values lie on gets the larger.
fn missing_draws(
    evidence: &Evidence,
    statistic: Statistic,
    observed: &Observed,
    typical: f64,
    constants: &Constants,
) -> (f64, f64) {
    let (skew, far_side) = (observed.sums.skew(), observed.scatter / 2.0);
    let below = |share| missing_draw(observed, -skew, share, typical, constants);
    let above = |share| missing_draw(observed, skew, share, typical, constants);
    if statistic == Statistic::Count {
        return (below(far_side), above(1.0));
    }
    let average = (evidence.sample).estimate(Statistic::Average, evidence.certain);
    if evidence.pairs.is_some() && evidence.unseen.value.is_none() {
        // The column is not a measure, so no outlier index bounds its values. Rare large
        // values are mostly positive, even among small negative ones.
        let inflation = 1.0 + (constants.non_measure_inflation / observed.draws).min(1.0);
        let share_below = if average < 0.0 { 1.0 } else { far_side };
        return (below(share_below), above(1.0) * inflation);
    }
    let near_outliers = constants.tail_deficit_ratio * tail_deficit(evidence, observed.draws);
    match average < 0.0 {
        true => (below(1.0).max(near_outliers), above(far_side)),
        false => (below(far_side), above(1.0).max(near_outliers)),
    }
}

/// The size of a missing draw on one side. `skew` is positive if the draws lean to that
/// side, and `share`, from 0 to 1, says how plausible a full-sized draw is there.
fn missing_draw(seen: &Observed, skew: f64, share: f64, typical: f64, with: &Constants) -> f64 {
    let (equal, centered) = (with.inflation_if_equal, with.inflation_if_centered);
    let mut inflation = 1.0 + (equal + (centered - equal) * seen.scatter) / seen.draws;
    if skew > 0.0 {
        inflation += with.heavy_tail_inflation * seen.concentration;
    }
    let least = with.min_missing_draw * (seen.sums.squares / seen.draws).sqrt();
    let from_sample = skew.max(share * least) * inflation;
    let from_design = (share * share * with.missing_draw_ratio * typical).max(from_sample);
    // Where neighbours cancel, only part of a draw can be missing.
    let uncancelled = (seen.variance / seen.sums.variance).min(1.0).sqrt();
    // The mean is geometric because one group's values may be on another scale than the table's.
    let prior = (with.prior_draws / seen.draws).min(1.0);
    let mean = (from_sample * uncancelled).powf(1.0 - prior) * from_design.powf(prior);
    mean.max(seen.edge_variance.sqrt() / 2.0)
}

/// The size of what one draw would contribute, from the design or else from the
/// average of the rows seen. Zero if neither gives a size.
fn typical_draw(evidence: &Evidence, statistic: Statistic) -> f64 {
    let Evidence { sample, unseen, .. } = evidence;
    let rows = unseen.rows.max(sample.weight / sample.rows.max(1.0));
    let like_those_seen = sample.estimate(Statistic::Average, evidence.certain).abs() * rows;
    match (statistic, unseen.value.filter(|&value| value > 0.0)) {
        (Statistic::Count, _) => rows,
        (Statistic::Sum, Some(value)) => value,
        (_, value) => value.unwrap_or(0.0).max(like_those_seen),
    }
}

/// How much smaller the draws are than the design expects, times the certain rows' share
/// of the sum. A group with outliers probably has values just short of them too.
fn tail_deficit(evidence: &Evidence, draws: f64) -> f64 {
    let (sample, moments, unseen) = (evidence.sample, evidence.moments, evidence.unseen);
    let certain = evidence.certain.sum.abs();
    // The rows of a small group have higher probabilities, so its draws are smaller.
    let scale = (moments.of_count().squares / sample.weight / unseen.rows).min(1.0);
    let seen = (moments.of_sum().squares / draws).sqrt();
    (unseen.value.unwrap_or(0.0) * scale - seen) * certain / (certain + sample.sum.abs())
}
