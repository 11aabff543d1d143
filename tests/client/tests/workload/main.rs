//! Collecting a workload, and tracing which rows it uses.

mod capture;
mod collect;
mod panels;
mod roles;
mod trace;

use pg_approx_client_tests::Session;

/// A fact table with a snowflake of dimensions, and `tags`, which has no unique key.
const SCHEMA: &str = "
    CREATE TABLE regions (id int PRIMARY KEY, name text);
    INSERT INTO regions VALUES (0, 'north'), (1, 'south'), (2, 'east');
    CREATE TABLE shops (id int PRIMARY KEY, region int, size int);
    INSERT INTO shops SELECT i, i % 4, i * 7 % 10 FROM generate_series(0, 15) AS i;
    CREATE TABLE tags AS SELECT i % 7 AS shop, 'tag ' || i % 5 AS tag FROM generate_series(1, 12) AS i;
    CREATE TABLE sales AS
    SELECT i AS id, nullif(i % 21, 20) AS shop, i % 5 AS quantity, (i % 97 / 4.0)::numeric(6, 2) AS amount,
           date '2024-01-01' + i % 59 AS day, nullif('item ' || i % 13, 'item 0')::varchar(9) AS item
    FROM generate_series(1, 4000) AS i;
    ANALYZE";

fn add(session: &mut Session, query: &str, weight: f64) {
    session
        .execute("SELECT approx.add_workload($1, $2)", &[&query, &weight])
        .unwrap_or_else(|error| panic!("{query}: {error:?}"));
}

/// Builds a synopsis of `sales` whose probabilities follow usage alone, and returns the warnings.
fn build(session: &mut Session) -> Vec<String> {
    session.run("SELECT approx.drop_synopsis('sales', if_exists => true)");
    session.notices();
    session.run(
        "SELECT approx.create_synopsis('sales', '{amount}', max_rows => 400, outlier_rows => 0,
                                       method => 'usage', maintain => false, seed => 1)",
    );
    let notices = session.notices().into_iter();
    notices
        .filter(|notice| notice.starts_with("WARNING"))
        .collect()
}

/// Asserts that the probabilities in the synopsis are an increasing function of `uses`, an expression on `s`.
fn assert_usage(session: &mut Session, uses: &str) {
    let levels = session
        .query(
            &format!(
                "SELECT min(p), max(p) FROM (SELECT {uses} AS uses, approx_probability AS p FROM sales_synopsis AS s) AS rows
                 GROUP BY uses ORDER BY uses"
            ),
            &[],
        )
        .unwrap();
    let levels: Vec<(f64, f64)> = levels.iter().map(|row| (row.get(0), row.get(1))).collect();
    let even = levels.iter().all(|(least, most)| most - least < 1e-6);
    let rising = levels.windows(2).all(|pair| pair[0].1 < pair[1].0);
    assert!(levels.len() > 1 && even && rising, "{uses}: {levels:?}");
}
