//! How precise estimates are, and the ways in which one misses an error target.

use std::fmt;

use stats::estimator::Estimate;

/// With fewer rows than this, a confidence interval is too unreliable to show that the target is met.
pub(super) const MIN_ROWS: u64 = 10;

/// Why an estimate misses the error target, ordered from the least to the most serious.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Miss {
    /// Its interval leaves open whether a condition holds, or whether its group is within a LIMIT.
    Unsettled,
    /// Its interval allows this relative error, which is more than the target.
    Wide { relative_error: f64 },
    /// It is computed from only this many rows.
    Thin { rows: u64 },
    /// It is computed from no rows, though the table may have some.
    Empty,
    /// It is a minimum or a maximum, and the table may have a value beyond it. No setting accepts that.
    Unproven,
}

impl fmt::Display for Miss {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::Wide { relative_error } if relative_error > 10.0 => {
                formatter.write_str("an estimate may be off by many times its own size")
            }
            Self::Wide { relative_error } => {
                let percent = relative_error * 100.0;
                let places = (1.0 - percent.log10().floor()).max(1.0) as usize;
                write!(formatter, "an estimate may be off by {percent:.places$}%")
            }
            Self::Thin { rows: 1 } => {
                formatter.write_str("an estimate rests on only 1 row of the synopsis")
            }
            Self::Thin { rows } => write!(
                formatter,
                "an estimate rests on only {rows} rows of the synopsis"
            ),
            Self::Unsettled => {
                formatter.write_str("estimates are too close to settle a comparison or a LIMIT")
            }
            Self::Unproven => {
                formatter.write_str("the stored rows do not prove a minimum or maximum")
            }
            Self::Empty => formatter.write_str("an estimate rests on no rows of the synopsis"),
        }
    }
}

/// What a final function knows about its result.
pub struct Finding {
    /// Absent if the result is null.
    pub estimate: Option<Estimate>,
    /// The distinct rows of the synopsis that contributed.
    pub rows: u64,
    /// Whether the table itself would give the same result.
    pub exact: bool,
}

/// The error target at one level of the ladder of samples.
#[derive(Clone, Copy, Default)]
pub(super) struct Goal {
    pub max_error: f64,
    pub ladder_level: u8,
}

impl Goal {
    /// A lower level must do better than the target. Of several tries, the first to pass tends to be one
    /// whose intervals came out too narrow.
    fn allowed_error(self) -> f64 {
        const MARGIN: f64 = 0.8;
        self.max_error * if self.ladder_level > 0 { MARGIN } else { 1.0 }
    }

    /// How many levels up an estimate with this error from this many rows would probably meet the target.
    /// `None` if not even the whole synopsis would. The error falls as the root of the rows.
    fn climb(self, relative_error: f64, rows: u64) -> Option<u8> {
        /// The interval of fewer rows than this says little about that of more.
        const FEW_ROWS: u64 = 100;
        let doublings = |ratio: f64| ratio.log2().ceil().max(1.0) as u8;
        let (needed, at_least) = match rows {
            ..FEW_ROWS => (
                doublings(8.0 * FEW_ROWS as f64 / (rows + 1) as f64),
                doublings(2.0 * FEW_ROWS as f64 / (rows + 1) as f64),
            ),
            _ => {
                let doublings = |allowed: f64| doublings((relative_error / allowed).powi(2));
                (
                    doublings(self.allowed_error()),
                    doublings(1.5 * self.max_error),
                )
            }
        };
        (at_least <= self.ladder_level).then_some(needed.min(self.ladder_level))
    }
}

/// What some estimates show together.
#[derive(Clone, Copy, Default)]
pub struct Precision {
    pub worst: Option<Miss>,
    pub largest_error: f64,
    /// How many levels up the ladder those misses would probably end that can end there.
    pub climb: u8,
    /// Whether one of them would miss the target even on the whole synopsis.
    pub(super) is_beyond_ladder: bool,
    /// The most rows that one of them is computed from. An exact result counts as any number.
    pub(super) most_rows: u64,
}

impl Precision {
    pub(super) const EXACT: Self = Self {
        worst: None,
        largest_error: 0.0,
        climb: 0,
        is_beyond_ladder: false,
        most_rows: u64::MAX,
    };

    pub(super) fn of(finding: &Finding, goal: Goal) -> Self {
        if finding.exact {
            return Self::EXACT;
        }
        let error = finding
            .estimate
            .map_or(0.0, |estimate| estimate.relative_error());
        let miss = match (finding.rows, finding.estimate) {
            (0, _) | (_, None) => Some(Miss::Empty),
            (rows @ ..MIN_ROWS, _) => Some(Miss::Thin { rows }),
            _ => None,
        };
        Self::of_error(error, finding.rows, goal, miss)
    }

    /// `miss` is one that does not depend on the error.
    pub(super) fn of_error(relative_error: f64, rows: u64, goal: Goal, miss: Option<Miss>) -> Self {
        let worst = miss
            .or((relative_error > goal.allowed_error()).then_some(Miss::Wide { relative_error }));
        let climb = worst.map_or(Some(0), |_| goal.climb(relative_error, rows));
        Self {
            worst,
            largest_error: relative_error,
            climb: climb.unwrap_or(0),
            is_beyond_ladder: climb.is_none(),
            most_rows: rows,
        }
    }

    pub(super) fn unsettled(goal: Goal) -> Self {
        let climb = goal.ladder_level.min(2);
        Self {
            worst: Some(Miss::Unsettled),
            climb,
            ..Self::default()
        }
    }

    pub(super) fn unproven(goal: Goal) -> Self {
        Self {
            worst: Some(Miss::Unproven),
            climb: goal.ladder_level.min(3),
            ..Self::EXACT
        }
    }

    pub(super) fn add(&mut self, other: Self) {
        if other.worst > self.worst {
            self.worst = other.worst;
        }
        self.largest_error = self.largest_error.max(other.largest_error);
        self.climb = self.climb.max(other.climb);
        self.is_beyond_ladder |= other.is_beyond_ladder;
        self.most_rows = self.most_rows.max(other.most_rows);
    }

    /// With only the misses that make an interval unreliable, for estimates whose intervals are checked elsewhere.
    pub(super) fn without_width(self) -> Self {
        match self.worst {
            None | Some(Miss::Wide { .. }) => Self {
                most_rows: self.most_rows,
                ..Self::default()
            },
            _ => self,
        }
    }

    /// For one group: there is no need to climb for its other estimates if it must be computed exactly.
    pub(super) fn as_group(mut self) -> Self {
        if self.is_beyond_ladder {
            self.climb = 0;
        }
        self
    }
}
