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

/// What some estimates show together.
#[derive(Clone, Copy, Default)]
pub struct Precision {
    pub worst: Option<Miss>,
    pub largest_error: f64,
    /// The most rows that one of them is computed from. An exact result counts as any number.
    pub(super) most_rows: u64,
}

impl Precision {
    pub(super) fn of(finding: &Finding, max_error: f64) -> Self {
        let error = finding
            .estimate
            .filter(|_| !finding.exact)
            .map_or(0.0, |estimate| estimate.relative_error());
        let mut precision = Self::of_error(error, max_error);
        precision.most_rows = if finding.exact {
            u64::MAX
        } else {
            finding.rows
        };
        match (finding.rows, finding.estimate) {
            _ if finding.exact => {}
            (0, _) | (_, None) => precision.worst = Some(Miss::Empty),
            (rows @ ..MIN_ROWS, _) => precision.worst = Some(Miss::Thin { rows }),
            _ => {}
        }
        precision
    }

    pub(super) fn of_error(relative_error: f64, max_error: f64) -> Self {
        let worst = (relative_error > max_error).then_some(Miss::Wide { relative_error });
        Self {
            worst,
            largest_error: relative_error,
            most_rows: 0,
        }
    }

    pub(super) fn add(&mut self, other: Self) {
        other.worst.inspect(|&miss| self.add_miss(miss));
        self.largest_error = self.largest_error.max(other.largest_error);
        self.most_rows = self.most_rows.max(other.most_rows);
    }

    pub(super) fn add_miss(&mut self, miss: Miss) {
        if Some(miss) > self.worst {
            self.worst = Some(miss);
        }
    }
}
