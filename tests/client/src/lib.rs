//! Throwaway PostgreSQL clusters, and sessions on them, for tests and benchmarks.
//!
//! The server is the one that `PG_CONFIG` names, and pg_approx must already be
//! installed in it. Helpers panic with the statement and the server's message,
//! so a test needs no error handling of its own.
//!
//! ```no_run
//! use pg_approx_client_tests::Database;
//!
//! let database = Database::fresh();
//! let mut session = database.connect();
//! session.run("CREATE TABLE t AS SELECT generate_series(1, 100) AS x");
//! assert_eq!(session.value::<i64>("SELECT approx_sum(x) FROM t"), 5050);
//! assert!(session.notices()[0].contains("synopsis"));
//! assert_eq!(session.sqlstate("SELECT approx_sum(x, 0) FROM t"), "22023");
//! ```

mod cluster;
pub mod coverage;
pub mod dashboards;
mod database;
pub mod datasets;
mod installation;
mod process;
mod scratch;
mod session;

pub use cluster::{Cluster, ClusterBuilder};
pub use database::Database;
pub use installation::Installation;
pub use postgres;
pub use process::{output_of, wait_until};
pub use session::Session;

/// Says that the calling test cannot run here. The test harness does not capture this line.
pub fn skip(why: &str) {
    use std::io::Write;
    let test = std::thread::current();
    let line = format!("SKIPPED {}: {why}\n", test.name().unwrap_or("a test"));
    std::io::stderr()
        .write_all(line.as_bytes())
        .expect("stderr is open");
}
