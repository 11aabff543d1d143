//! How far an estimated total may be off, given what its sample shows and lacks.
//!
//! The variance follows from the design. The *steps* are a judgement: how large
//! the draws are that the sample may be short of, on either side. Their constants
//! were fitted on skewed real and generated tables to give the narrowest intervals
//! that hold, and the `coverage` benchmark checks them. Their effect on an interval
//! fades as the draws grow in number.

use super::moments::Layout;
use super::{Evidence, Pairs, Statistic};

/// The variance left by cutting an ordered draw at the two ends of a range, in
/// squared draws: each end rounds a uniform fraction of a draw, which gives 1/6.
const EDGE_VARIANCE: f64 = 1.0 / 3.0;
/// With fewer, t would be vast, and the steps already allow for thin samples.
const MIN_DEGREES_OF_FREEDOM: f64 = 3.0;

/// A missing draw is taken to be this many typical ones, since the large matter most.
const MISSING_DRAW: f64 = 2.0;
/// The typical draw counts for as much as this many draws that were seen.
const TYPICAL_DRAW_VOTES: f64 = 2.0;
/// The least step toward the side that the values lie on, in draws seen.
const LEAST_STEP: f64 = 0.7;
/// Steps are doubled at this many draws if all draws are alike, and at the second
/// number if they scatter about zero, when their tails are all that matters.
const DOUBLED_AT: (f64, f64) = (2.0, 30.0);
/// Where a few draws hold the variance, larger ones are likely: by this many times their size.
const HEAVY_TAIL: f64 = 2.0;
/// Where outliers hold the sum, values just short of them are likely. The step is
/// at least this many times what the draws seen fall short of the design's.
const NEAR_OUTLIERS: f64 = 6.0;
/// No outlier index bounds a column that is not a measure. Its step up is doubled up to this many draws.
const UNBOUNDED_DOUBLED_AT: f64 = 15.0;

/// The error of an estimated total. That of an average is the error of the total
/// of its residuals, divided by the count.
#[derive(Clone, Copy, Debug)]
pub(super) struct Spread {
    pub variance: f64,
    pub degrees_of_freedom: f64,
    /// How much the variance grows for each unit that the truth lies below or
    /// above the estimate, which is the size of the draws that would be missing.
    pub step_down: f64,
    pub step_up: f64,
}

impl Spread {
    pub fn of(evidence: &Evidence, statistic: Statistic) -> Self {
        let Evidence {
            sample, moments, ..
        } = evidence;
        let typical = typical_draw(evidence, statistic);
        let offset = sample.average_offset(evidence.certain);
        // A row contributes its weight times `constant + slope * offset`.
        let (layout, total, constant, slope) = match statistic {
            Statistic::Sum => (moments.of_sum(), sample.sum, sample.origin, 1.0),
            Statistic::Count => (moments.of_count(), sample.weight, 1.0, 0.0),
            Statistic::Average => (moments.of_residuals(offset), 0.0, -offset, 1.0),
        };
        if sample.rows == 0.0 || layout.variance == 0.0 {
            return Self::blind(typical);
        }

        let draws = evidence.draws();
        let layout = layout.of_draws(sample.rows / draws);
        let mut spread = Self::independent(layout);
        // From 0 if the draws share the variance evenly to 1 if one of many has it all.
        let lopsided = (1.0 - spread.degrees_of_freedom / draws).max(0.0).powi(2);
        let mut edge_step = 0.0;
        if let Some(pairs) = evidence.pairs {
            edge_step = spread.use_pairs(pairs, (constant, slope), layout, draws);
        }
        spread.degrees_of_freedom = spread
            .degrees_of_freedom
            .min(draws)
            .max(MIN_DEGREES_OF_FREEDOM);

        // From 0 if all draws are equal to 1 if they add up to nothing.
        let scatter = (1.0 - total * total / (draws * layout.squares))
            .max(0.0)
            .powi(3);
        let caution = 1.0 + (DOUBLED_AT.0 + (DOUBLED_AT.1 - DOUBLED_AT.0) * scatter) / draws;
        let typical_share = (TYPICAL_DRAW_VOTES / draws).min(1.0);
        // Where neighbours cancel, a draw can be missing only in part.
        let uncancelled = (spread.variance / layout.variance).min(1.0).sqrt();
        let least = LEAST_STEP * (layout.squares / draws).sqrt();
        // The blend is geometric because the group's rows may be on another scale altogether.
        let step = |skew: f64, share: f64| {
            let tail = if skew > 0.0 {
                HEAVY_TAIL * lopsided
            } else {
                0.0
            };
            let seen = skew.max(share * least) * (caution + tail);
            let expected = (share * share * MISSING_DRAW * typical).max(seen);
            let blend =
                (seen * uncancelled).powf(1.0 - typical_share) * expected.powf(typical_share);
            blend.max(edge_step)
        };
        let of_values = statistic != Statistic::Count;
        let is_negative = of_values && sample.estimate(Statistic::Average, evidence.certain) < 0.0;
        let is_unbounded = of_values && evidence.pairs.is_some() && evidence.unseen.value.is_none();
        // Rare large values are positive more often than not, even among small negative ones.
        let (down, up) = match is_negative {
            true if is_unbounded => (1.0, 1.0),
            true => (1.0, scatter / 2.0),
            false => (scatter / 2.0, 1.0),
        };
        spread.step_down = step(-layout.skew(), down);
        spread.step_up = step(layout.skew(), up);
        if is_unbounded {
            spread.step_up *= 1.0 + (UNBOUNDED_DOUBLED_AT / draws).min(1.0);
        } else if of_values {
            let outward = match is_negative {
                true => &mut spread.step_down,
                false => &mut spread.step_up,
            };
            *outward = outward.max(NEAR_OUTLIERS * lacking_tail(evidence, draws));
        }
        spread
    }

    /// For a sample that shows no spread: that of the draws it could have had.
    fn blind(typical: f64) -> Self {
        let draw = if typical > 0.0 {
            typical
        } else {
            f64::INFINITY
        };
        Self {
            variance: EDGE_VARIANCE * draw * draw,
            degrees_of_freedom: f64::INFINITY,
            step_down: MISSING_DRAW * draw,
            step_up: MISSING_DRAW * draw,
        }
    }

    /// The variance of independent draws, with Satterthwaite's degrees of freedom.
    fn independent(layout: Layout) -> Self {
        Self {
            variance: layout.variance,
            degrees_of_freedom: 2.0 * layout.variance.powi(2) / layout.fourth,
            step_down: 0.0,
            step_up: 0.0,
        }
    }

    /// Takes the variance from the buckets of `pairs`, given a row's `(constant, slope)`.
    /// As far as neighbours cancel, the edges remain: returns the step that they need.
    fn use_pairs(&mut self, pairs: &Pairs, line: (f64, f64), layout: Layout, draws: f64) -> f64 {
        let (second, fourth) = pairs.power_sums(line.0, line.1);
        let undrawn = layout.variance / layout.squares;
        // A draw at an end whose partner lies beyond it had nothing to cancel with.
        let split = pairs.split_ends().min(draws);
        let of_ends = split * layout.squares / draws;
        let cancelled = match draws - split > 0.5 {
            true => (1.0 - (second - of_ends) / (layout.squares - of_ends)).clamp(0.0, 1.0),
            // Only in a count are two neighbours sure to be alike.
            false => f64::from(line.1 == 0.0 && pairs.are_two_neighbours()),
        };
        let edges = cancelled * EDGE_VARIANCE * layout.variance / draws;
        self.variance = ((second - cancelled * of_ends) * undrawn).max(0.0) + edges;
        let of_buckets = 3.0 * (self.variance / undrawn).powi(2) / fourth;
        self.degrees_of_freedom = self.degrees_of_freedom.min(of_buckets);
        edges.sqrt() / 2.0
    }
}

/// The size of what one draw would contribute, from the design where it tells and
/// else from the average of the rows seen. Zero if neither does.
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

/// How much smaller the draws seen are than the design expects, times the outliers' share of the sum.
fn lacking_tail(evidence: &Evidence, draws: f64) -> f64 {
    let Evidence {
        sample,
        moments,
        unseen,
        ..
    } = evidence;
    let certain = evidence.certain.sum.abs();
    // The rows of a small group are likelier than others, and so its draws are smaller.
    let scale = (moments.of_count().squares / sample.weight / unseen.rows).min(1.0);
    let seen = (moments.of_sum().squares / draws).sqrt();
    (unseen.value.unwrap_or(0.0) * scale - seen) * certain / (certain + sample.sum.abs())
}
