//! Generated dashboard queries over awkward tables, in auto mode with default settings.
//!
//! `PG_APPROX_DASHBOARD_QUERIES` sets how many are run, and `PG_APPROX_SEED` which.

use pg_approx_client_tests::Database;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::generated::variable;

const QUERIES_PER_TABLE: u64 = 150;

const KEYS: [&str; 6] = [
    "0 + 0",
    "tenant",
    "plan",
    "at::date",
    "plan || tenant % 2",
    "least(tenant, 3)",
];
const FILTERS: [&str; 6] = [
    "true",
    "true",
    "plan <> 'a'",
    "at >= '2026-01-03'",
    "tenant < 4",
    "id % 5000 = 1",
];
const NUMBERS: [&str; 10] = [
    "count(*)",
    "count(*)",
    "sum(amount)",
    "sum(amount)",
    "avg(amount)",
    "sum(balance)",
    "count(*) FILTER (WHERE plan = 'a')",
    "round(sum(amount)::numeric / 100)",
    "sum(amount) / nullif(count(*), 0)",
    "count(*) - 3 * count(*) FILTER (WHERE plan = 'b')",
];

/// Tenants of Zipf sizes, a heavy-tailed measure and one whose signs cancel. Rows are added and deleted after the build.
fn table(seed: u64) -> String {
    let rows = |from: u32, to: u32| {
        format!(
            "INSERT INTO t SELECT i, timestamp '2026-01-01' + i * interval '3.6 s', floor(exp(random() ^ 2 * ln(200))),
                 chr(97 + floor(random() * 3)::int), 1 / (1 - random()) ^ 0.7, random() * 200 - 99
             FROM generate_series({from}, {to}) AS i;"
        )
    };
    format!(
        "SELECT setseed(1.0 / {seed}); DROP TABLE IF EXISTS t;
         CREATE TABLE t (id int PRIMARY KEY, at timestamp, tenant int, plan text, amount float8, balance float8); {}
         SELECT approx.create_synopsis('t', '{{amount, balance}}', fraction => 0.15, seed => {seed});
         {} DELETE FROM t WHERE random() < 0.05; ANALYZE",
        rows(0, 99_999),
        rows(100_000, 119_999)
    )
}

fn query(random: &mut ChaCha8Rng) -> String {
    let mut any = |options: &[&'static str]| options[random.random_range(0..options.len())];
    let (key, filter, number, other) = (any(&KEYS), any(&FILTERS), any(&NUMBERS), any(&NUMBERS));
    let order = any(&["DESC", "DESC", "ASC"]);
    let selection = match random.random_range(0..3) {
        0 => String::new(),
        1 => format!(
            "HAVING {other} > {}",
            1.3f64.powi(random.random_range(20..46)).round()
        ),
        _ => format!("ORDER BY 2 {order}, 1 LIMIT {}", random.random_range(1..5)),
    };
    format!("SELECT {key}, {number} FROM t WHERE {filter} GROUP BY 1 {selection}")
}

#[test]
fn the_rows_are_right_and_the_numbers_keep_the_target() {
    let (seed, count) = (
        variable("PG_APPROX_SEED", 1),
        variable("PG_APPROX_DASHBOARD_QUERIES", 300),
    );
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let database = Database::fresh();
    let (mut auto, mut plain) = (database.connect(), database.connect());
    auto.run("SET approx.mode = auto; SET approx.report = on");
    let (mut estimated, mut errors, mut wrong) = (0, Vec::new(), Vec::new());
    for number in 0..count {
        if number % QUERIES_PER_TABLE == 0 {
            plain.run(&table(seed + number));
        }
        let query = query(&mut random);
        let mut rows = auto.rows(&query);
        if !auto.notices().concat().contains("the answer is estimated") {
            continue;
        }
        estimated += 1;
        let mut exact = plain.rows(&query);
        rows.sort();
        exact.sort();
        if !rows
            .iter()
            .map(|row| &row[0])
            .eq(exact.iter().map(|row| &row[0]))
        {
            wrong.push(query);
            continue;
        }
        let number = |row: &Vec<String>| row[1].parse::<f64>().unwrap();
        errors.extend(
            rows.iter()
                .zip(&exact)
                .map(|(row, exact)| (number(row) / number(exact) - 1.0).abs()),
        );
    }
    let share_over = |limit: f64| {
        errors.iter().filter(|&&error| error > limit).count() as f64 / errors.len() as f64
    };
    eprintln!(
        "{estimated} of {count} estimated; {} with wrong rows; of {} numbers, {:.5} over 5% off and {:.5} over 10%",
        wrong.len(),
        errors.len(),
        share_over(0.05),
        share_over(0.1)
    );
    assert!(
        estimated * 10 >= count,
        "only {estimated} of {count} were estimated"
    );
    assert_eq!(wrong, [""; 0]);
    assert!(share_over(0.05) <= 0.05 && share_over(0.1) < 0.001);
}
