//! Remembering the results of a function of time that is constant on intervals.
//!
//! The function is evaluated only on times that rows have. Two times that are close and have the same result
//! stand for all those between them.

/// With more intervals than this, all are forgotten.
const MAX_INTERVALS: usize = 8192;

/// A result, and a second number that must also be equal at both ends of an interval.
pub type Level = (Option<i64>, i64);

#[derive(Clone, Copy)]
struct Interval {
    low: i64,
    high: i64,
    level: Level,
}

#[derive(Default)]
pub struct Steps {
    /// In order, and without overlap.
    intervals: Vec<Interval>,
}

impl Steps {
    /// Passes each of `times` with its position and its result to `receive`. Times with equal levels that are
    /// at most `span` apart have that level throughout.
    pub fn apply(
        &mut self,
        times: &[i64],
        span: u64,
        mut evaluate: impl FnMut(i64) -> Level,
        mut receive: impl FnMut(usize, Option<i64>),
    ) {
        let Some((&least, &greatest)) = times.iter().min().zip(times.iter().max()) else {
            return;
        };
        if self.intervals.len() > MAX_INTERVALS {
            self.intervals.clear();
        }
        // In sorted times, each would otherwise lie just past what is known.
        self.find(least, span, &mut evaluate);
        let mut last = self.find(greatest, span, &mut evaluate);
        for stride in [512, 128, 32, 8, 2]
            .into_iter()
            .filter(|_| least < last.low)
        {
            let mut near = last;
            for &time in times.iter().step_by(stride) {
                if time < near.low || time > near.high {
                    near = self.find(time, span, &mut evaluate);
                }
            }
        }
        for (at, &time) in times.iter().enumerate() {
            if time < last.low || time > last.high {
                last = self.find(time, span, &mut evaluate);
            }
            receive(at, last.level.0);
        }
    }

    fn find(&mut self, time: i64, span: u64, evaluate: &mut impl FnMut(i64) -> Level) -> Interval {
        let mut after = self
            .intervals
            .partition_point(|interval| interval.low <= time);
        let before = after.checked_sub(1).map(|at| self.intervals[at]);
        if let Some(known) = before.filter(|interval| time <= interval.high) {
            return known;
        }
        let (level, mut first) = (evaluate(time), after);
        let mut joined = Interval {
            low: time,
            high: time,
            level,
        };
        if let Some(before) =
            before.filter(|before| before.level == level && time.abs_diff(before.high) <= span)
        {
            (joined.low, first) = (before.low, first - 1);
        }
        if let Some(next) = self
            .intervals
            .get(after)
            .filter(|next| next.level == level && time.abs_diff(next.low) <= span)
        {
            (joined.high, after) = (next.high, after + 1);
        }
        self.intervals.splice(first..after, [joined]);
        joined
    }
}
