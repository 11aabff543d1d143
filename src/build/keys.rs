//! Sampling the keys of the `distinct_on` columns during the scan.

use rustc_hash::FxHashMap;

use crate::pg::backend::session;
use crate::pg::catalog::relation::Table;
use crate::pg::data::hash::{GroupHasher, NULL_GROUP};
use crate::pg::data::value::Value;
use crate::synopsis::specification::Specification;
use stats::design::BYTES_PER_ROW;
use stats::keys::{KeyCollector, KeySample};
use stats::poisson::split_mix;

/// The samples of keys share one part in this many of the budget.
const BUDGET_PARTS: usize = 4;

/// One for each column, with its position among the stored ones.
#[derive(Default)]
pub struct KeySampler(Vec<(usize, GroupHasher, KeyCollector)>);

impl KeySampler {
    /// `expected_rows` is about the size of the table.
    pub fn new(
        table: &Table,
        specification: &Specification,
        expected_rows: f64,
        seed: u64,
    ) -> Self {
        let budget = specification
            .options
            .budget
            .rows((expected_rows * 1.1) as u64) as usize;
        let room = budget.min(session::maintenance_memory() / BYTES_PER_ROW)
            / BUDGET_PARTS
            / specification.distinct_on.len().max(1);
        let collector = |&at: &usize| {
            let column = table
                .column(specification.definition.columns[at])
                .expect("it is stored");
            let hasher = GroupHasher::new(column.type_oid, column.collation)
                .expect("the specification was checked");
            (
                at,
                hasher,
                KeyCollector::new(split_mix(!seed ^ at as u64), room),
            )
        };
        Self(specification.distinct_on.iter().map(collector).collect())
    }

    /// Takes in a row, given its value at each stored position.
    #[inline]
    pub fn add<'a>(&mut self, value: impl Fn(usize) -> Value<'a>, location: u64) {
        for (at, hasher, collector) in &mut self.0 {
            match hasher.hash_value(value(*at)) {
                NULL_GROUP => {}
                hash => collector.add(hash, location),
            }
        }
    }

    /// The samples, and the size of each of their rows by its location. `budget` is what other certain rows leave.
    pub fn finish(self, budget: usize) -> (Vec<KeySample>, FxHashMap<u64, f64>) {
        let (room, mut sizes) = (
            budget / BUDGET_PARTS / self.0.len().max(1),
            FxHashMap::default(),
        );
        let finish = |(_, _, collector): (usize, GroupHasher, KeyCollector)| {
            let (sample, rows) = collector.finish(room);
            for (location, size) in rows {
                sizes
                    .entry(location)
                    .and_modify(|known: &mut f64| *known = known.max(size))
                    .or_insert(size);
            }
            sample
        };
        (self.0.into_iter().map(finish).collect(), sizes)
    }
}
