//! Checking the groups of a query level by what the query does with their estimates.
//!
//! A group that HAVING or LIMIT surely drops need not be precise. Any other must be surely in the
//! result, and what the select list computes from its estimates must meet the target too.

use serde::{Deserialize, Serialize};

use super::keys::{DoubtfulGroup, GroupKey, SeenGroups};
use super::precision::{Goal, MIN_ROWS, Miss, Precision};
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
    /// Whether the estimates only go into outer aggregates, which are held to the target in their place.
    pub is_input: bool,
    /// Whether the level is such an outer one, and so makes no estimates of its own.
    pub is_outer: bool,
}

pub(super) struct GroupCheck {
    rule: Rule,
    /// Each group has a note of whether its sort key surely comes before a sum or count of 0.
    leaders: Option<Leaders<(Group, bool)>>,
    dropped: DroppedGroups,
    seen: SeenGroups,
    /// The inputs of the last group, with the margin for comparisons.
    widened: Vec<Bounds>,
}

/// A group's precision, and its keys if it misses the target.
struct Group(Precision, Option<DoubtfulGroup>);

impl Group {
    fn show(self, shown: &mut Precision, seen: &mut SeenGroups) {
        shown.add(self.0.as_group());
        if self.0.worst.is_some() {
            seen.add_doubtful(self.1);
        }
    }
}

#[derive(Default)]
struct DroppedGroups {
    all: Precision,
    /// Those with few sampled rows. They suggest that other groups have none.
    thin: Precision,
    fewest_rows: Option<u64>,
    /// Whether HAVING has dropped a thin one.
    has_thin_filtered: bool,
}

impl DroppedGroups {
    fn add(&mut self, group: Precision) {
        self.all.add(group);
        self.fewest_rows = Some(group.most_rows.min(self.fewest_rows.unwrap_or(u64::MAX)));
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
            seen: SeenGroups::default(),
            widened: Vec::new(),
        }
    }

    /// Takes in a group, whose aggregates have the precision `own`, and adds to `shown` what counts already.
    /// Returns whether the group can be part of a result that meets the target.
    pub fn add(
        &mut self,
        inputs: &[Bounds],
        keys: &[GroupKey],
        mut own: Precision,
        goal: Goal,
        shown: &mut Precision,
    ) -> bool {
        let Self {
            rule,
            leaders,
            dropped,
            seen,
            widened,
        } = self;
        seen.add(keys);
        // Nothing bounds the true extreme, so neither HAVING nor LIMIT can be said to drop its group.
        if own.worst == Some(Miss::Unproven) {
            Group(own, Some(DoubtfulGroup::new(keys, false))).show(shown, seen);
            return false;
        }
        if rule.is_input {
            own = own.without_width();
        } else if rule.is_outer {
            own.add(Precision::EXACT);
        }
        widened.clear();
        widened.extend(inputs.iter().map(|input| input.widened(COMPARISON_MARGIN)));
        let passes = rule
            .having
            .as_ref()
            .map_or(Some(true), |having| having.outcome(widened));
        if passes == Some(false) {
            dropped.add(own);
            dropped.has_thin_filtered |= own.most_rows < MIN_ROWS;
            return false;
        }
        // An aggregate's own miss is the more telling one.
        if own.worst.is_none() && !rule.is_input {
            for number in &rule.numbers {
                own.add(Precision::of_error(
                    number.bounds(inputs).relative_error(),
                    own.most_rows,
                    goal,
                    None,
                ));
            }
        }
        if passes.is_none()
            || rule
                .comparisons
                .iter()
                .any(|test| test.outcome(widened).is_none())
        {
            own.add(Precision::unsettled(goal));
        }
        let group = Group(
            own,
            own.worst
                .map(|_| DoubtfulGroup::new(keys, own.most_rows < MIN_ROWS)),
        );
        match rule.page.as_ref().filter(|_| passes.is_some()) {
            None => group.show(shown, seen),
            Some(page) => match page.each_ref().map(|term| term.bounds(widened)) {
                [key, offset, limit]
                    if offset.low >= 0.0
                        && limit.low >= 1.0
                        && offset.high + limit.high <= MAX_RANKED =>
                {
                    let leaders = leaders.get_or_insert_with(|| {
                        Leaders::new(offset.value as usize, limit.value as usize)
                    });
                    leaders.push(key, (group, key.low > 0.0), |(group, _)| {
                        dropped.add(group.0)
                    });
                }
                _ => Group(Precision::unsettled(goal), None).show(shown, seen),
            },
        }
        own.worst.is_none()
    }

    /// Adds the rest to `shown`.
    pub fn finish(self, goal: Goal, shown: &mut Precision) -> SeenGroups {
        let Self {
            rule,
            leaders,
            mut dropped,
            mut seen,
            ..
        } = self;
        let mut drops_smallest = dropped.thin.worst.is_some();
        match leaders.map(|leaders| leaders.finish(|(group, _)| dropped.add(group.0))) {
            Some(Some(returned)) => {
                let is_larger = |(group, _): &(Group, bool)| {
                    dropped
                        .fewest_rows
                        .is_some_and(|rows| rows < group.0.most_rows)
                };
                // The sums and counts of a group that the sample lacks are near 0.
                seen.may_return_unseen = rule.selects_by_size
                    && !dropped.has_thin_filtered
                    && returned.iter().any(|(_, is_before_zero)| !is_before_zero);
                drops_smallest = returned.iter().all(is_larger) && !seen.may_return_unseen;
                returned
                    .into_iter()
                    .for_each(|(group, _)| group.show(shown, &mut seen));
            }
            Some(None) => Group(Precision::unsettled(goal), None).show(shown, &mut seen),
            None => {}
        }
        match (rule.is_alone, rule.selects_by_size && drops_smallest) {
            (false, _) => Group(dropped.all, None).show(shown, &mut seen),
            (true, false) => Group(dropped.thin, None).show(shown, &mut seen),
            (true, true) => seen.excludes_unseen = true,
        }
        seen
    }
}
