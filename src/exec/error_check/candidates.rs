//! Listing the groups that a key may have, from the summary of its column.
//!
//! A group without sampled rows has no estimate that could miss its target. So each value that the column may
//! hold goes through the query's conditions on that column and through the key, and its group must be in the result.
//! Only pure expressions are evaluated, since the values may be from rows that the query does not select.

use pgrx::pg_sys::{self, Oid};
use rustc_hash::FxHashSet;

use super::keys::{Carried, Dimension, KeyColumn};
use crate::pg::data::hash::GroupHasher;
use crate::pg::data::image::Codec;
use crate::pg::data::row::Row;
use crate::pg::data::value::Value;
use crate::pg::execution::plan_state::ScanState;
use crate::pg::execution::scalar::Scalar;
use crate::pg::storage::scan;
use crate::pg::tree::Node;
use stats::image::{Image, ImageMap, OwnedImage};
use stats::summary::{Domain, TimeScale};

/// A key with more times than this to try has too many groups for a sample.
const MAX_PROBES: usize = 100_000;
/// Times are tried this far apart, in shortest buckets. A change of the clocks can halve a bucket.
const PROBE_SPACING: f64 = 0.45;

/// The values of a column that pass the conditions on it, each with the hash of its group.
pub struct Candidates {
    values: Vec<(OwnedImage, u64)>,
    /// For each range of times, some of them in order: the ends, and at least one in each bucket.
    /// One that fails a condition has no group.
    probes: Vec<Vec<(i64, Option<u64>)>>,
    grouping: Grouping,
}

/// The rows of some groups, and perhaps of others.
#[derive(Default)]
pub struct Region {
    pub values: Vec<OwnedImage>,
    pub ranges: Vec<(i64, i64)>,
}

/// An expression of one column.
struct Function {
    expr: Node,
    scalar: Scalar,
    column: i16,
    codec: Codec,
}

impl Function {
    fn new(node: ScanState, expr: Node) -> Option<Self> {
        let column = *expr.vars().first()?;
        let (expr, codec) = (node.simplify(expr), Codec::of(column.vartype)?);
        Some(Self {
            expr,
            scalar: node.prepare(expr, &[codec], |_| 0),
            column: column.varattno,
            codec,
        })
    }

    fn input<'a>(&self, row: &'a Row) -> Image<'a> {
        self.codec.image(Value::in_row(row, self.column))
    }
}

struct Grouping {
    key: Function,
    hasher: GroupHasher,
    filters: Vec<Function>,
}

impl Grouping {
    /// A value on which a condition fails with an error is taken to pass.
    fn passes(&self, value: Image) -> bool {
        self.filters
            .iter()
            .all(|filter| filter.scalar.try_test(value) != Some(false))
    }

    /// `None` if the key fails with an error.
    fn group(&self, value: Image) -> Option<u64> {
        self.key
            .scalar
            .try_call(value, |key| self.hasher.hash_value(key))
    }

    fn probe(&self, time: i64) -> Option<(i64, Option<u64>)> {
        let value = Image::Word(time);
        Some((
            time,
            if self.passes(value) {
                Some(self.group(value)?)
            } else {
                None
            },
        ))
    }
}

/// Why the groups of a key cannot be listed.
pub enum Unlisted {
    /// The key is not known to be constant on intervals of time.
    NoBuckets,
    Failed,
}

impl Candidates {
    /// `carried` finds an expression of the plan. `seen` is the number of values that the key had in the sample.
    pub fn list(
        node: ScanState,
        column: &KeyColumn,
        domain: &Domain,
        carried: impl Fn(Carried) -> Node,
        seen: usize,
    ) -> Result<Self, Unlisted> {
        let functions = |list: &[Carried]| {
            Vec::from_iter(
                list.iter()
                    .filter_map(|&at| Function::new(node, carried(at))),
            )
        };
        let key = carried(column.key);
        let grouping = Grouping {
            hasher: GroupHasher::new(key.type_oid(), key.collation()).ok_or(Unlisted::Failed)?,
            key: Function::new(node, key).ok_or(Unlisted::Failed)?,
            filters: functions(&column.filters),
        };
        let mut found = Self {
            values: Vec::new(),
            probes: Vec::new(),
            grouping,
        };
        let values = domain.values.iter().map(|(value, _)| value);
        match (&column.dimension, domain.scale) {
            (Some(dimension), _) if column.is_of_dimension || domain.scale.is_none() => {
                found
                    .join(
                        node,
                        column,
                        dimension,
                        &functions(&dimension.filters),
                        domain,
                    )
                    .ok_or(Unlisted::Failed)?;
            }
            (_, scale) => {
                if let Some(scale) = scale {
                    found.probe_times(domain, scale, seen)?;
                }
                for value in values.filter(|&value| found.grouping.passes(value)) {
                    found.values.push((
                        value.into_owned(),
                        found.grouping.group(value).ok_or(Unlisted::Failed)?,
                    ));
                }
            }
        }
        Ok(found)
    }

    fn join(
        &mut self,
        node: ScanState,
        column: &KeyColumn,
        dimension: &Dimension,
        filters: &[Function],
        domain: &Domain,
    ) -> Option<()> {
        let (
            Self {
                values, grouping, ..
            },
            mut matched,
            mut has_failed,
        ) = (self, ImageMap::default(), false);
        let mut codec = None;
        scan::all(Oid::from(dimension.table), Some(&node.snapshot()), |row| {
            let value = Value::in_row(row, dimension.column);
            let Some(codec) = *codec.get_or_insert_with(|| Codec::of(value.type_oid())) else {
                return;
            };
            let (value, passes) = (codec.image(value), |filter: &Function| {
                filter.scalar.try_test(filter.input(row)) != Some(false)
            });
            if value == Image::Null || domain.find(value).is_none() {
                return;
            }
            matched.insert(value, ());
            if grouping.passes(value) && filters.iter().all(passes) {
                let group = grouping.group(if column.is_of_dimension {
                    grouping.key.input(row)
                } else {
                    value
                });
                has_failed |= group.is_none();
                values.extend(group.map(|group| (value.into_owned(), group)));
            }
        });
        let keeps_unmatched = dimension.is_optional
            && filters
                .iter()
                .all(|filter| filter.scalar.try_test(Image::Null) != Some(false));
        for (value, _) in domain.values.iter().filter(|_| keeps_unmatched) {
            if matched.get(value).is_none() && grouping.passes(value) {
                values.push((
                    value.into_owned(),
                    grouping.group(if column.is_of_dimension {
                        Image::Null
                    } else {
                        value
                    })?,
                ));
            }
        }
        (!has_failed).then_some(())
    }

    fn probe_times(
        &mut self,
        domain: &Domain,
        scale: TimeScale,
        seen: usize,
    ) -> Result<(), Unlisted> {
        let (grouping, ranges) = (&mut self.grouping, domain.ranges.as_slice());
        let shortest = |function: &Function| match scale {
            TimeScale::Days => Some(1),
            TimeScale::Microseconds => {
                Some((function.expr.shortest_bucket()? * PROBE_SPACING * 1e6) as i64)
            }
        };
        let mut spacing = shortest(&grouping.key).ok_or(Unlisted::NoBuckets)?;
        let (Some(first), Some(last)) = (ranges.first(), ranges.last()) else {
            return Ok(());
        };
        if grouping
            .key
            .expr
            .as_buckets()
            .and_then(|buckets| buckets.cycle)
            == Some(seen)
            && domain.values.is_empty()
        {
            return Ok(());
        }
        let mut bounds = (first.0, last.1);
        // Any other condition might pass between two probes and at neither, so it is left out.
        for filter in std::mem::take(&mut grouping.filters) {
            if is_bound(filter.expr) {
                bounds = narrowed(bounds, &filter.scalar);
            } else if let Some(shortest) = shortest(&filter) {
                spacing = spacing.min(shortest);
            } else {
                continue;
            }
            grouping.filters.push(filter);
        }
        let mut left = MAX_PROBES;
        for (low, high) in ranges
            .iter()
            .map(|range| (range.0.max(bounds.0), range.1.min(bounds.1)))
            .filter(|(low, high)| low <= high)
        {
            pgrx::check_for_interrupts!();
            left = left
                .checked_sub((high.abs_diff(low) / spacing as u64) as usize)
                .ok_or(Unlisted::Failed)?;
            let times = (low..high).step_by(spacing as usize).chain([high]);
            self.probes.push(
                times
                    .map(|time| grouping.probe(time))
                    .collect::<Option<_>>()
                    .ok_or(Unlisted::Failed)?,
            );
        }
        Ok(())
    }

    pub fn groups(&self) -> impl Iterator<Item = u64> {
        let of_times = self.probes.iter().flatten().filter_map(|probe| probe.1);
        self.values.iter().map(|value| value.1).chain(of_times)
    }

    /// The values of the column that the rows of `groups` can have. `None` unless each of those is listed.
    pub fn region_of(&self, groups: &FxHashSet<u64>) -> Option<Region> {
        let listed: FxHashSet<u64> = self
            .groups()
            .filter(|group| groups.contains(group))
            .collect();
        let mut region = Region::default();
        region.values.extend(
            self.values
                .iter()
                .filter(|value| groups.contains(&value.1))
                .map(|value| value.0.clone()),
        );
        let is_wanted =
            |probe: &(i64, Option<u64>)| probe.1.is_some_and(|group| groups.contains(&group));
        // The wanted rows end somewhere between `inside` and `outside`, and not beyond the result.
        let edge = |mut inside: i64, mut outside: i64| {
            while inside.abs_diff(outside) > 1 {
                let middle = inside.midpoint(outside);
                match self
                    .grouping
                    .probe(middle)
                    .is_none_or(|probe| is_wanted(&probe))
                {
                    true => inside = middle,
                    false => outside = middle,
                }
            }
            outside + (inside - outside).signum()
        };
        let mut is_open = false;
        for probes in &self.probes {
            for (at, probe) in probes.iter().enumerate() {
                if is_wanted(probe) {
                    let toward = |next: Option<&(i64, Option<u64>)>| {
                        next.filter(|next| !is_wanted(next))
                            .map_or(probe.0, |next| edge(probe.0, next.0))
                    };
                    let high = toward(probes.get(at + 1));
                    match region.ranges.last_mut().filter(|_| is_open) {
                        Some(last) => last.1 = high,
                        None => region
                            .ranges
                            .push((toward(probes.get(at.wrapping_sub(1))), high)),
                    }
                }
                is_open = is_wanted(probe);
            }
        }
        (listed.len() == groups.len()).then_some(region)
    }
}

/// Whether `filter` passes all times up to some time, or all from some time on.
fn is_bound(filter: Node) -> bool {
    let name = filter.built_in_name();
    let is_ordering = ["_lt", "_le", "_gt", "_ge"]
        .iter()
        .any(|comparison| name.contains(comparison));
    match filter.children()[..] {
        [left, right] if filter.is::<pg_sys::OpExpr>() && is_ordering => {
            left.follows_time() && right.vars().is_empty()
                || right.follows_time() && left.vars().is_empty()
        }
        _ => false,
    }
}

/// The part of `bounds` that passes `filter`, for which [`is_bound`] holds.
fn narrowed((low, high): (i64, i64), filter: &Scalar) -> (i64, i64) {
    let passes = |time| filter.try_test(Image::Word(time)) != Some(false);
    if low > high {
        return (low, high);
    }
    let (mut inside, mut outside) = match (passes(low), passes(high)) {
        (true, false) => (low, high),
        (false, true) => (high, low),
        (true, true) => return (low, high),
        (false, false) => return (1, 0),
    };
    while inside.abs_diff(outside) > 1 {
        let middle = inside.midpoint(outside);
        *(if passes(middle) {
            &mut inside
        } else {
            &mut outside
        }) = middle;
    }
    if inside < outside {
        (low, inside)
    } else {
        (inside, high)
    }
}
