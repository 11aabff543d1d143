//! The schema that these tests share, and ways to compare an answer with the exact one.

use std::sync::LazyLock;

use pg_approx_client_tests::{Database, Session};

pub const ROWS: usize = 20_000;
pub const TOTAL: &str = "SELECT sum(amount) FROM sales";
pub const APPROX_TOTAL: &str = "SELECT approx_sum(amount) FROM sales";

/// Fills `database`, and gives `sales` a synopsis of this fraction.
pub fn load(database: Database, rows: usize, fraction: f64) -> Database {
    let mut session = database.connect();
    session.run(&include_str!("star.sql").replace(":rows", &rows.to_string()));
    create_synopsis(&mut session, &format!("fraction => {fraction}"));
    database
}

pub fn create_synopsis(session: &mut Session, options: &str) {
    session.run(&format!(
        "SELECT approx.create_synopsis('sales', '{{amount}}', seed => 1, {options})"
    ));
    session.notices();
}

/// A database with a 10% synopsis, for a test that changes it.
pub fn fresh() -> Database {
    load(Database::fresh(), ROWS, 0.1)
}

/// A session with default settings on a 10% synopsis. The test must leave the database as it is.
pub fn sampled() -> Session {
    static DATABASE: LazyLock<Database> = LazyLock::new(fresh);
    DATABASE.connect()
}

/// As [`sampled`], where the synopsis holds every row.
pub fn whole() -> Session {
    static DATABASE: LazyLock<Database> = LazyLock::new(|| load(Database::fresh(), 1000, 1.0));
    DATABASE.connect()
}

/// Has `session` estimate wherever a query's shape allows.
pub fn forced(mut session: Session) -> Session {
    session.run("SET approx.mode = auto; SET approx.min_speedup = 0");
    session
}

/// The rows of `query` while `approx.mode` is off.
pub fn exact(session: &mut Session, query: &str) -> Vec<Vec<String>> {
    let mode = session.text("SHOW approx.mode");
    session.run("SET approx.mode = off");
    let rows = session.rows(query);
    session.run(&format!("SET approx.mode = {mode}"));
    session.notices();
    rows
}

/// The one value of `query` while `approx.mode` is off.
pub fn exact_value(session: &mut Session, query: &str) -> String {
    exact(session, query).concat().concat()
}

/// Whether EXPLAIN shows a part of the synopsis of `sales`.
pub fn reads_synopsis(session: &mut Session, statement: &str) -> bool {
    session
        .text(&format!("EXPLAIN {statement}"))
        .contains("sales_sample")
}

/// Asserts that the rows are the same and in the same order, with numbers within a relative `tolerance`.
#[track_caller]
pub fn assert_close(found: &[Vec<String>], expected: &[Vec<String>], tolerance: f64, query: &str) {
    assert_eq!(found.len(), expected.len(), "rows of {query}");
    for (found, expected) in found.concat().iter().zip(&expected.concat()) {
        let close = match (found.parse::<f64>(), expected.parse::<f64>()) {
            (Ok(found), Ok(expected)) => (found - expected).abs() <= tolerance * expected.abs(),
            _ => found == expected,
        };
        assert!(close, "{found} instead of {expected} from {query}");
    }
}

/// Asserts that `query` gives the exact answer, and that the reason has `words` in it.
#[track_caller]
pub fn assert_refused(session: &mut Session, query: &str, words: &str) {
    let reason = session.assert_exact(query);
    assert!(reason.contains(words), "\"{reason}\" for {query}");
    let expected = exact(session, query);
    assert_close(&session.rows(query), &expected, 1e-9, query);
}
