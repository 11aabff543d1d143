//! Checking the groups of a query level by what the query does with their estimates.
//!
//! A group that HAVING or LIMIT surely drops need not be precise. Any other must be surely in the
//! result, and what the select list computes from its estimates must meet the target too.

use serde::{Deserialize, Serialize};

use super::precision::{MIN_ROWS, Miss, Precision};
use stats::bounds::{Bounds, Term, Test};
use stats::ranks::Leaders;

/// Comparisons use intervals this many times as wide, which takes 95% to 99.9%.
/// A wrong comparison changes which rows are returned, and a result has many of them.
const COMPARISON_MARGIN: f64 = 1.68;

/// The most groups that are held to settle an OFFSET and a LIMIT.
const MAX_RANKED: f64 = 50_000.0;

/// What a query level does with the estimates of each group.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Rule {
    /// The numbers that the select list computes from them.
    pub numbers: Vec<Term>,
    /// The comparisons that the select list makes.
    pub comparisons: Vec<Test>,
    pub having: Option<Test>,
    /// The sort key, largest first, the OFFSET and the LIMIT, if they select groups by an estimate.
    pub page: Option<[Term; 3]>,
    /// Whether groups are selected only by their sums and counts, so that one small group stands for all.
    pub selects_by_size: bool,
    /// Whether this is the only level with estimates, so that all those before a call are of one group.
    pub is_alone: bool,
}

pub(super) struct GroupCheck {
    rule: Rule,
    leaders: Option<Leaders<Precision>>,
    dropped: DroppedGroups,
    /// The inputs of the last group, with the margin for comparisons.
    widened: Vec<Bounds>,
}

#[derive(Default)]
struct DroppedGroups {
    all: Precision,
    /// Those with few sampled rows. They suggest that other groups have none.
    thin: Precision,
}

impl DroppedGroups {
    fn add(&mut self, group: Precision) {
        self.all.add(group);
        if group.most_rows < MIN_ROWS {
            self.thin.add(group);
        }
    }
}

impl GroupCheck {
    pub fn new(rule: Rule) -> Self {
        Self {
            rule,
            leaders: None,
            dropped: DroppedGroups::default(),
            widened: Vec::new(),
        }
    }

    /// Takes in a group, whose aggregates have the precision `own`, and adds to `shown` what counts already.
    /// Returns whether the group can be part of a result that meets the target.
    pub fn add(
        &mut self,
        inputs: &[Bounds],
        mut own: Precision,
        max_error: f64,
        shown: &mut Precision,
    ) -> bool {
        let Self {
            rule,
            leaders,
            dropped,
            widened,
        } = self;
        widened.clear();
        widened.extend(inputs.iter().map(|input| input.widened(COMPARISON_MARGIN)));
        let passes = rule
            .having
            .as_ref()
            .map_or(Some(true), |having| having.outcome(widened));
        if passes == Some(false) {
            dropped.add(own);
            return false;
        }
        // An aggregate's own miss is the more telling one.
        if own.worst.is_none() {
            for number in &rule.numbers {
                own.add(Precision::of_error(
                    number.bounds(inputs).relative_error(),
                    max_error,
                ));
            }
        }
        if passes.is_none()
            || rule
                .comparisons
                .iter()
                .any(|test| test.outcome(widened).is_none())
        {
            own.add_miss(Miss::Unsettled);
        }
        match rule.page.as_ref().filter(|_| passes.is_some()) {
            None => shown.add(own),
            Some(page) => match page.each_ref().map(|term| term.bounds(widened)) {
                [key, offset, limit]
                    if offset.low >= 0.0
                        && limit.low >= 1.0
                        && offset.high + limit.high <= MAX_RANKED =>
                {
                    let leaders = leaders.get_or_insert_with(|| {
                        Leaders::new(offset.value as usize, limit.value as usize)
                    });
                    leaders.push(key, own, |group| dropped.add(group));
                }
                _ => shown.add_miss(Miss::Unsettled),
            },
        }
        own.worst.is_none()
    }

    /// Adds the rest to `shown`. Returns whether groups without sampled rows would have been dropped.
    pub fn finish(mut self, shown: &mut Precision) -> bool {
        match self
            .leaders
            .map(|leaders| leaders.finish(|group| self.dropped.add(group)))
        {
            Some(Some(returned)) => returned.into_iter().for_each(|group| shown.add(group)),
            Some(None) => shown.add_miss(Miss::Unsettled),
            None => {}
        }
        match (self.rule.is_alone, self.rule.selects_by_size) {
            (false, _) => shown.add(self.dropped.all),
            (true, false) => shown.add(self.dropped.thin),
            (true, true) => return self.dropped.thin.worst.is_some(),
        }
        false
    }
}
