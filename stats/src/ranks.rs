//! Whether estimates settle which groups an ORDER BY with OFFSET and LIMIT returns.

use std::cmp::Ordering;

use crate::bounds::Bounds;
use crate::top::Top;

type Ranked<T> = (Bounds, T);
type Order<T> = fn(&Ranked<T>, &Ranked<T>) -> Ordering;

/// The groups with the largest keys, in memory proportional to their number. `T` is the caller's note on a group.
pub struct Leaders<T> {
    offset: usize,
    top: Top<Ranked<T>, Order<T>>,
    /// Of the groups that were dropped, the key that may be largest.
    runner_up: Option<Bounds>,
}

impl<T> Leaders<T> {
    /// `limit` is at least 1.
    pub fn new(offset: usize, limit: usize) -> Self {
        let descending: Order<T> = |a, b| b.0.value.total_cmp(&a.0.value);
        Self {
            offset,
            top: Top::new(offset.saturating_add(limit), descending),
            runner_up: None,
        }
    }

    /// Adds a group. Each group that falls past the limit goes to `dropped` once, now or later.
    pub fn push(&mut self, key: Bounds, note: T, dropped: impl FnMut(T)) {
        self.top
            .push((key, note), reject(&mut self.runner_up, dropped));
    }

    /// The groups that are returned, or `None` if the true keys might return others.
    pub fn finish(mut self, dropped: impl FnMut(T)) -> Option<Vec<T>> {
        let mut skipped = self.top.finish(reject(&mut self.runner_up, dropped));
        let returned = skipped.split_off(self.offset.min(skipped.len()));
        let highest = returned
            .iter()
            .map(|group| group.0)
            .chain(self.runner_up)
            .reduce(higher);
        let are_above = |groups: &[Ranked<T>], rest: Option<Bounds>| {
            rest.is_none_or(|rest| groups.iter().all(|group| rest.is_below(group.0)))
        };
        let is_settled = are_above(&skipped, highest) && are_above(&returned, self.runner_up);
        is_settled.then(|| returned.into_iter().map(|group| group.1).collect())
    }
}

fn higher(a: Bounds, b: Bounds) -> Bounds {
    if a.high >= b.high { a } else { b }
}

fn reject<T>(runner_up: &mut Option<Bounds>, mut dropped: impl FnMut(T)) -> impl FnMut(Ranked<T>) {
    move |(key, note)| {
        *runner_up = Some(runner_up.map_or(key, |other| higher(key, other)));
        dropped(note);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn returned(offset: usize, limit: usize) -> Option<Vec<u32>> {
        let mut leaders = Leaders::new(offset, limit);
        for key in (0..500).map(|key| key % 5).chain([29, 10, 50, 30]) {
            let value = f64::from(key);
            leaders.push(Bounds::new(value, value - 1.0, value + 1.0), key, drop);
        }
        leaders.finish(drop)
    }

    #[test]
    fn only_the_ends_of_the_page_must_be_clear() {
        assert_eq!(returned(0, 3), Some(vec![50, 30, 29]));
        assert_eq!(returned(1, 3), Some(vec![30, 29, 10]));
        assert_eq!(returned(0, 2), None);
        assert_eq!(returned(2, 2), None);
    }
}
