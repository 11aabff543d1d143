//! Random fact-dimension joins whose selections stay within one range of the dimension.

use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

const TRAINING_QUERIES: usize = 30;
const FRESH_QUERIES: usize = 20;

/// Enough suppliers to give the queries distinct ranges, however small the run.
const NARROWEST_WINDOW: i32 = 10;

/// Queries to learn from, and queries to be scored on. No two have the same selection.
pub struct Workload {
    pub training: Vec<String>,
    pub fresh: Vec<String>,
}

impl Workload {
    /// `width` is the share of the suppliers that the workload as a whole may touch.
    pub fn generate(suppliers: i32, width: f64, seed: u64) -> Self {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let window = ((f64::from(suppliers) * width).round() as i32).max(NARROWEST_WINDOW);
        let first = random.random_range(1..=suppliers - window + 1);
        let mut ranges = Vec::new();
        while ranges.len() < TRAINING_QUERIES + FRESH_QUERIES {
            let [a, b] = [(); 2].map(|()| random.random_range(first..first + window));
            let range = (a.min(b), a.max(b));
            if !ranges.contains(&range) {
                ranges.push(range);
            }
        }
        // Ranges drawn late are the rarer ones, so deal them out at random.
        ranges.shuffle(&mut random);
        let groupings = [
            None,
            Some("s_nationkey"),
            Some("l_returnflag"),
            Some("l_linenumber"),
        ];
        let mut training: Vec<String> = ranges
            .into_iter()
            .map(|range| {
                query(
                    range,
                    *groupings.choose(&mut random).expect("there are groupings"),
                )
            })
            .collect();
        let fresh = training.split_off(TRAINING_QUERIES);
        Self { training, fresh }
    }
}

fn query((low, high): (i32, i32), group: Option<&str>) -> String {
    let sum = format!(
        "sum(l_extendedprice) FROM lineitem JOIN supplier ON l_suppkey = s_suppkey \
         WHERE s_suppkey BETWEEN {low} AND {high}"
    );
    match group {
        Some(group) => format!("SELECT {group}, {sum} GROUP BY 1"),
        None => format!("SELECT {sum}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_fresh_query_was_trained_on() {
        let workload = Workload::generate(1000, 0.01, 1);
        assert_eq!(workload.fresh.len(), FRESH_QUERIES);
        assert!(
            workload
                .fresh
                .iter()
                .all(|query| !workload.training.contains(query))
        );
    }
}
