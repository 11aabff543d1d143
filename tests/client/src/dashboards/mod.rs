//! Seeded dashboard queries over awkward tables, answered in auto mode and compared with exact answers.

mod query;
mod score;
mod table;

use postgres::SimpleQueryMessage;
use postgres::error::SqlState;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

pub use self::query::Query;
pub use self::score::{Comparison, Errors, Score, WrongRows};
use self::table::Table;
use crate::{Database, Session};

/// The cases that a sample alone cannot get right, because nothing in it shows what it lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cases {
    /// Groups of a few rows: rare, new and drained values of a column, and the edge buckets of a time series.
    pub thin_groups: bool,
    /// A few huge values in a column that is no measure, and in a dimension's column.
    pub rare_large_values: bool,
}

impl Cases {
    pub const ALL: Self = Self {
        thin_groups: true,
        rare_large_values: true,
    };
}

/// What to generate. The same values give the same tables and queries.
#[derive(Clone, Copy, Debug)]
pub struct Trial {
    pub seed: u64,
    pub cases: Cases,
    /// The rows of each table, before deletes.
    pub rows: i64,
    pub queries: u64,
    pub queries_per_table: u64,
}

impl Trial {
    /// Runs the queries in auto mode at its defaults, and scores the answers.
    ///
    /// `inspect` sees each query that succeeded, while its table exists. It gets a session in
    /// the query's time zone, with `approx.mode` at its default.
    pub fn run(&self, database: &Database, mut inspect: impl FnMut(&mut Session, &Query)) -> Score {
        let mut random = ChaCha8Rng::seed_from_u64(self.seed);
        let (mut auto, mut plain) = (database.connect(), database.connect());
        auto.run("SET approx.mode = auto; SET approx.report = on");
        let mut score = Score::default();
        for number in 0..self.queries.div_ceil(self.queries_per_table) {
            let table = Table::generate(&mut random, self, number);
            table.create(&mut plain);
            for _ in 0..self.queries_per_table.min(self.queries - score.queries) {
                let query = Query::generate(&mut random, &table);
                for session in [&mut auto, &mut plain] {
                    session.run(&format!("SET TimeZone = '{}'", query.time_zone));
                }
                score.queries += 1;
                let label = || format!("{} -- in {}, on {table:?}", query.sql, query.time_zone);
                let rows = match try_rows(&mut auto, &query.sql) {
                    Ok(rows) => rows,
                    Err(error) => {
                        auto.raw_notices();
                        if exact_rows(&mut plain, &query).is_some() {
                            score.failed.push(format!("{}: {error:?}", label()));
                        }
                        continue;
                    }
                };
                if auto.notices().concat().contains("the answer is estimated") {
                    let Some(exact) = exact_rows(&mut plain, &query) else {
                        continue;
                    };
                    let comparison = Comparison::of(&rows, &exact, query.keys);
                    score.add(comparison, query.is_guaranteed, label());
                }
                inspect(&mut plain, &query);
            }
        }
        score
    }
}

/// The `Answer:` line of EXPLAIN ANALYZE without its title, or nothing if the plan checks no estimate.
pub fn answer_line(session: &mut Session, query: &str) -> Option<String> {
    let plan = session.text(&format!("EXPLAIN (ANALYZE, TIMING off) {query}"));
    plan.lines()
        .find_map(|line| line.trim().strip_prefix("Answer: "))
        .map(str::to_owned)
}

/// Nothing if the query divides by zero. Any other error is a fault of the generator.
fn exact_rows(session: &mut Session, query: &Query) -> Option<Vec<Vec<String>>> {
    match try_rows(session, &query.sql) {
        Ok(rows) => Some(rows),
        Err(error) if error.code() == Some(&SqlState::DIVISION_BY_ZERO) => None,
        Err(error) => panic!("{error:?}\nin: {}", query.sql),
    }
}

/// As [`Session::rows`], but an error is returned.
fn try_rows(session: &mut Session, sql: &str) -> Result<Vec<Vec<String>>, postgres::Error> {
    let mut rows = Vec::new();
    for message in session.simple_query(sql)? {
        if let SimpleQueryMessage::Row(row) = message {
            let cell = |index| row.get(index).unwrap_or("NULL").to_owned();
            rows.push((0..row.len()).map(cell).collect());
        }
    }
    Ok(rows)
}

fn any<T: Copy>(random: &mut ChaCha8Rng, options: &[T]) -> T {
    options[random.random_range(0..options.len())]
}
