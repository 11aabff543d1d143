//! The constants of an interval that do not follow from the sample design.
//!
//! All were set by trial on simulated samples. The `intervals` program of the bench
//! package fits them on other data, and `docs/intervals.md` compares the two sets.

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Constants {
    /// The fewest degrees of freedom for Student's t, which has no variance at 2.
    pub min_degrees_of_freedom: f64,
    /// A missing draw, in typical draws. The size-biased mean of an exponential is 2 means.
    pub missing_draw_ratio: f64,
    /// How many observed draws the design's typical draw is worth as evidence.
    pub prior_draws: f64,
    /// The least missing draw on the side of the values, in root mean squares of the draws.
    pub min_missing_draw: f64,
    /// A missing draw is multiplied by `1 + this / draws` if all draws are equal.
    pub inflation_if_equal: f64,
    /// Replaces `inflation_if_equal` if the draws add up to zero, as residuals do.
    pub inflation_if_centered: f64,
    /// Added to that multiplier if one of many draws has all the variance.
    pub heavy_tail_inflation: f64,
    /// The least missing draw on the side of the outliers, in units of `tail_deficit`.
    pub tail_deficit_ratio: f64,
    /// Outside the measures, a missing draw above is multiplied by `1 + this / draws`, at most 2.
    pub non_measure_inflation: f64,
}

impl Constants {
    pub const SHIPPED: Self = Self {
        min_degrees_of_freedom: 3.0,
        missing_draw_ratio: 2.0,
        prior_draws: 2.0,
        min_missing_draw: 0.7,
        inflation_if_equal: 2.0,
        inflation_if_centered: 30.0,
        heavy_tail_inflation: 2.0,
        tail_deficit_ratio: 6.0,
        non_measure_inflation: 15.0,
    };
}
