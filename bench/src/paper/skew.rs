//! TPC-H's `lineitem` with Zipfian frequencies of the aggregated column.

use std::fmt::Write as _;
use std::io::Write as _;

use pg_approx_client_tests::Session;
use pg_approx_client_tests::datasets::tpch;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// What is kept of the uniform `lineitem`.
pub struct Lineitems {
    /// Each row without its price, in COPY's text format.
    rows: Vec<String>,
    /// The distinct prices.
    prices: Vec<String>,
}

impl Lineitems {
    /// Loads TPC-H and takes its `lineitem` out of the database.
    pub fn generate(session: &mut Session, scale_factor: f64) -> Self {
        tpch::load(session, scale_factor).expect("TPC-H loads");
        let lineitems = Self {
            rows: session.column(
                "SELECT concat_ws(E'\\t', l_suppkey, l_returnflag, l_linenumber)
                 FROM lineitem ORDER BY l_orderkey, l_linenumber",
            ),
            prices: session.column(
                "SELECT l_extendedprice::text FROM lineitem GROUP BY l_extendedprice ORDER BY 1",
            ),
        };
        session.run(
            "DROP TABLE lineitem;
             CREATE TABLE lineitem (l_suppkey integer, l_returnflag char(1), l_linenumber integer,
                                    l_extendedprice numeric(15, 2))",
        );
        lineitems
    }

    pub fn rows(&self) -> usize {
        self.rows.len()
    }

    /// Fills `lineitem`, which must have no synopsis. The prices are ranked at random,
    /// and that of rank r is drawn with a probability in proportion to r^-z.
    pub fn store(&self, session: &mut Session, z: f64, seed: u64) {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let mut ranked: Vec<&String> = self.prices.iter().collect();
        ranked.shuffle(&mut random);
        let zipf = Zipf::new(ranked.len(), z);
        let mut text = String::new();
        for row in &self.rows {
            writeln!(text, "{row}\t{}", ranked[zipf.index(random.random())])
                .expect("a string takes any text");
        }
        session.run("TRUNCATE lineitem");
        let mut sink = session
            .copy_in("COPY lineitem FROM STDIN")
            .expect("COPY starts");
        sink.write_all(text.as_bytes())
            .expect("COPY takes the rows");
        sink.finish().expect("COPY ends");
        session.run("VACUUM ANALYZE lineitem");
    }
}

/// Zipf's distribution, as the running sum of its weights.
struct Zipf(Vec<f64>);

impl Zipf {
    fn new(values: usize, z: f64) -> Self {
        let running_sum = (1..=values).scan(0.0, |sum, rank| {
            *sum += (rank as f64).powf(-z);
            Some(*sum)
        });
        Self(running_sum.collect())
    }

    /// The rank, from 0, at the given quantile in [0, 1).
    fn index(&self, quantile: f64) -> usize {
        let bound = quantile * self.0[self.0.len() - 1];
        self.0.partition_point(|&sum| sum < bound)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frequencies_fall_with_the_power_of_the_rank() {
        let zipf = Zipf::new(3, 2.0);
        let mut counts = [0; 3];
        for step in 0..49 {
            counts[zipf.index((f64::from(step) + 0.5) / 49.0)] += 1;
        }
        assert_eq!(counts, [36, 9, 4]);
    }
}
