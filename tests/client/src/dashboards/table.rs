//! An awkward table `t`, its dimension `products`, and the writes that follow the build of its synopsis.

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use super::{Cases, Trial, any};
use crate::Session;

/// A month begins here, and the rows end.
pub const END: &str = "timestamptz '2026-04-01 00:00+00'";

const PRODUCTS: i32 = 2000;

/// With thin groups, this many rows lie before the first whole day, and about as many after the last.
const EDGE_ROWS: i64 = 2;

#[derive(Debug)]
pub struct Table {
    pub cases: Cases,
    pub rows: i64,
    /// The whole days before [`END`] that have rows.
    pub days: i64,
    /// Whether `tenant` is the synopsis's `group_by`.
    pub groups_by_tenant: bool,
    has_time_index: bool,
    has_writes: bool,
    fraction: f64,
    seed: u32,
}

impl Table {
    /// Any four tables in a row have each combination of an index on time and writes.
    pub fn generate(random: &mut ChaCha8Rng, trial: &Trial, number: u64) -> Self {
        Self {
            cases: trial.cases,
            rows: trial.rows,
            days: any(random, &[2, 6, 14, 90]),
            groups_by_tenant: random.random_bool(0.25),
            has_time_index: number % 2 == 1,
            has_writes: number % 4 < 2,
            fraction: any(random, &[0.1, 0.15, 0.25]),
            seed: random.random_range(1..1_000_000),
        }
    }

    /// Replaces the tables.
    pub fn create(&self, session: &mut Session) {
        let Self { rows, seed, .. } = *self;
        session.run(&format!(
            "SELECT setseed({seed} / 1e6); DROP TABLE IF EXISTS t, products;
             CREATE TABLE products (id int PRIMARY KEY, category text, price float8);
             INSERT INTO products SELECT i, 'category ' || i % 4, {price} FROM generate_series(1, {PRODUCTS}) AS i;
             CREATE TABLE t (id int PRIMARY KEY, at timestamptz, tenant int, plan text, region text,
                             product int, amount float8, balance float8, refund float8)",
            price = self.if_large(&format!("i = {PRODUCTS}"), "2e5", "5 + 20 * random()"),
        ));
        let built_rows = if self.has_writes { rows * 5 / 6 } else { rows };
        session.run(&self.insert(0, built_rows, "polar"));
        if self.has_time_index {
            session.run("CREATE INDEX ON t (at)");
        }
        session.run(&format!(
            "ANALYZE t; SELECT approx.create_synopsis('t', '{{amount, balance}}', fraction => {}, group_by => {}, seed => {seed})",
            self.fraction,
            if self.groups_by_tenant { "'{tenant}'" } else { "NULL" },
        ));
        if self.has_writes {
            session.run(&self.insert(built_rows, rows, "new"));
            session.run("DELETE FROM t WHERE random() < 0.05");
            if self.cases.thin_groups {
                session.run("DELETE FROM t WHERE region = 'west' AND random() < 0.9998");
            }
        }
        session.run("VACUUM ANALYZE");
        session.raw_notices();
    }

    /// Adds the rows with ids in `first..end`, in the order of time.
    ///
    /// Tenants have Zipf sizes, `amount` has a heavy tail, and the signs of `balance` cancel.
    fn insert(&self, first: i64, end: i64, rare_region: &str) -> String {
        let mut region = "(ARRAY['north', 'south', 'east', 'west'])[1 + width_bucket(random(), '{0.3, 0.55, 0.8}'::float8[])]".to_owned();
        let mut edge = 0;
        if self.cases.thin_groups {
            let share = 3.0 / (end - first) as f64;
            region = format!("CASE WHEN random() < {share} THEN '{rare_region}' ELSE {region} END");
            edge = EDGE_ROWS;
        }
        let step = (self.days * 86_400) as f64 / (self.rows - 2 * edge) as f64;
        let is_rare = format!("random() < {}", 8.0 / self.rows as f64);
        format!(
            "INSERT INTO t
             SELECT i, {END} + (i + 0.5 - {rows_before_end}) * interval '{step:.6} s', floor(exp(random() ^ 2 * ln(200))),
                    chr(97 + floor(random() * 3)::int), {region}, {product},
                    1 / (1 - random()) ^ 0.7, random() * 200 - 99, {refund}
             FROM generate_series({first}, {end} - 1) AS i",
            rows_before_end = self.rows - edge,
            product = self.if_large(
                &is_rare,
                &PRODUCTS.to_string(),
                &format!("1 + floor(random() * ({PRODUCTS} - 1))")
            ),
            refund = self.if_large(&is_rare, "1e5 * (1 + random())", "10 + 10 * random()"),
        )
    }

    /// SQL for `large` where the condition holds, if the cases have rare large values, and else for `ordinary`.
    fn if_large(&self, condition: &str, large: &str, ordinary: &str) -> String {
        if self.cases.rare_large_values {
            format!("CASE WHEN {condition} THEN {large} ELSE {ordinary} END")
        } else {
            ordinary.to_owned()
        }
    }
}
