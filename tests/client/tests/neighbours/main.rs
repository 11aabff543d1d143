//! Beside TimescaleDB and Citus. Each test says that it was skipped if its extension is not installed.

mod citus;
mod timescale;

use pg_approx_client_tests::{Installation, Session, skip};

const COLUMNS: &str =
    "(id bigint, at timestamptz NOT NULL, region text, amount numeric, PRIMARY KEY (id, at))";

fn is_installed(extension: &str) -> bool {
    let is_installed = Installation::from_env().has_extension(extension);
    if !is_installed {
        skip(&format!("{extension} is not installed"));
    }
    is_installed
}

/// Rows a minute apart, of which 1 in 1,000 has a large amount, and 1 in 20,000 a rare region.
fn rows(from: i32, to: i32) -> String {
    format!(
        "SELECT i, timestamptz '2026-01-01' + i * interval '1 min', CASE WHEN i % 20000 = 7 THEN 'rare' ELSE 'r' || i % 3 END,
                CASE WHEN i % 1000 = 0 THEN 1e5 ELSE 10 + i % 7 END
         FROM generate_series({from}, {to}) AS i"
    )
}

/// Asserts that auto mode estimates `query`, and that it returns the exact rows with its last column within 5%.
#[track_caller]
fn assert_estimated(session: &mut Session, query: &str) -> String {
    let exact = session.rows(query);
    session.run("SET approx.mode = auto");
    let (plan, estimated) = (
        session.text(&format!("EXPLAIN ANALYZE {query}")),
        session.rows(query),
    );
    session.run("RESET approx.mode");
    assert!(
        plan.contains("Answer: estimated"),
        "{plan}\n{}",
        session.text("SELECT unusable_reason FROM approx.synopses")
    );
    assert_eq!(estimated.len(), exact.len());
    for (estimated, exact) in estimated.iter().zip(&exact) {
        let [(estimate, keys), (truth, exact_keys)] =
            [estimated, exact].map(|row| row.split_last().unwrap());
        let ratio = estimate.parse::<f64>().unwrap() / truth.parse::<f64>().unwrap();
        assert!(
            keys == exact_keys && (ratio - 1.0).abs() < 0.05,
            "{estimated:?} for {exact:?}"
        );
    }
    plan
}

/// Asserts that the synopsis of `t` is used, and holds just the table's rows.
#[track_caller]
fn assert_mirrors(session: &mut Session) {
    assert_eq!(
        session.text("SELECT unusable_reason FROM approx.synopses WHERE relation = 't'::regclass"),
        "NULL"
    );
    let rows = |table| format!("SELECT count(*), sum(id), sum(amount), max(at) FROM {table}");
    assert_eq!(session.text(&rows("t_synopsis")), session.text(&rows("t")));
}

const BY_REGION: &str = "SELECT region, sum(amount) FROM t GROUP BY 1 ORDER BY 1";
const WHOLE: &str = "SELECT approx.create_synopsis('t', '{amount}', fraction => 1)";
const SAMPLE: &str = "SELECT approx.create_synopsis('t', '{amount}', max_rows => 20000, seed => 1)";
