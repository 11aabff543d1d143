//! The aggregates: their results, their intervals and how the executor may run them.

mod coverage;
mod execution;
mod intervals;
mod results;

use pg_approx_client_tests::{Database, Session};

fn session() -> Session {
    Database::fresh().connect()
}
