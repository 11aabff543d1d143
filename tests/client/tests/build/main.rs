//! Building synopses: what is stored, what is refused, and what a refresh keeps.

mod arguments;
mod blocks;
mod groups;
mod names;
mod refresh;
mod shards;
mod values;

use pg_approx_client_tests::{Database, Session};

/// A session with a table `t` of `rows` rows: a key `id` and these columns over it.
fn table(rows: u32, columns: &str) -> (Database, Session) {
    let database = Database::fresh();
    let mut session = database.connect();
    session.run(&format!(
        "SELECT setseed(0.25);
         CREATE TABLE t AS SELECT id, {columns} FROM generate_series(1, {rows}) AS id;
         ALTER TABLE t ADD PRIMARY KEY (id)"
    ));
    (database, session)
}

fn create(session: &mut Session, arguments: &str) {
    session.run(&format!("SELECT approx.create_synopsis('t', {arguments})"));
}

/// The estimate of `sum(x)` from each of several refreshes.
fn estimates(session: &mut Session, seeds: u32) -> Vec<f64> {
    let estimate = |seed| {
        session.run(&format!(
            "SELECT approx.refresh_synopsis('t', seed => {seed})"
        ));
        session.value("SELECT approx_sum(x, approx_probability)::float8 FROM t_synopsis")
    };
    (1..=seeds).map(estimate).collect()
}

/// Checks that errors over `seeds` refreshes add up to no more than chance would give.
fn assert_unbiased(session: &mut Session, seeds: u32) {
    let exact: f64 = session.value("SELECT sum(x)::float8 FROM t");
    let errors: Vec<f64> = estimates(session, seeds)
        .iter()
        .map(|sum| sum - exact)
        .collect();
    let spread = errors.iter().map(|error| error * error).sum::<f64>().sqrt();
    let drift = errors.iter().sum::<f64>().abs();
    assert!(drift <= 3.5 * spread + exact.abs() * 1e-9, "{errors:?}");
}

/// The stored rows and their probabilities, as one text.
fn fingerprint(session: &mut Session) -> String {
    session.text(
        "SELECT md5(string_agg(id || ':' || approx_probability, ',' ORDER BY id)) FROM t_synopsis",
    )
}
