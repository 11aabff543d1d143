//! One query in exact PostgreSQL, exact DuckDB and auto mode at its defaults.

use pg_approx_client_tests::Session;
use pg_approx_client_tests::dashboards::{Comparison, answer_line};

use crate::duckdb::DuckDb;
use crate::options::Options;
use crate::report::{Table, duration, percent, times};
use crate::timing::{AUTO, Contender, take_turns};

const ROUNDS: usize = 3;

/// The three times in milliseconds, and what auto mode answered.
pub struct Outcome {
    pub postgres: f64,
    pub duckdb: f64,
    pub auto: f64,
    pub comparison: Comparison,
    /// The `Answer:` line, or else the planner's reason for the exact query.
    pub answer: String,
}

impl Outcome {
    /// Compares the answers, which also warms the caches, and then times the three in turns.
    ///
    /// The query's first `keys` columns name the group, and the others are numbers.
    pub fn measure(
        session: &mut Session,
        duckdb: &mut DuckDb,
        options: &Options,
        query: &str,
        keys: usize,
    ) -> Self {
        let (exact, auto) = (Contender::new(query), Contender::with(AUTO, query));
        let truth = session.rows(query);
        duckdb.assert_agrees(query, &truth);
        let (rows, answer) = auto.within(session, |session, query| {
            (session.rows(query), describe_answer(session, query))
        });
        if options.plans {
            auto.show_plan(session);
        }
        let [postgres, duckdb, auto] =
            take_turns(options.repeats(ROUNDS), |index, _| match index {
                0 => exact.time(session),
                1 => duckdb.time(query),
                _ => auto.time(session),
            });
        Self {
            postgres,
            duckdb,
            auto,
            comparison: Comparison::of(&rows, &truth, keys),
            answer,
        }
    }

    /// A table for [`Self::cells`], with any further columns.
    pub fn table(subject: &str, further: &[&str]) -> Table {
        let columns = [
            subject,
            "PostgreSQL",
            "DuckDB",
            "pg_approx",
            "Beside PostgreSQL",
            "Beside DuckDB",
            "Largest error",
            "Rows missing",
            "Answer",
        ];
        Table::new(&[&columns, further].concat())
    }

    pub fn cells(&self, label: &str) -> [String; 9] {
        [
            label.to_owned(),
            duration(self.postgres),
            duration(self.duckdb),
            duration(self.auto),
            times(self.postgres / self.auto),
            times(self.duckdb / self.auto),
            percent(self.comparison.errors.largest()),
            self.comparison.missing.to_string(),
            self.answer.clone(),
        ]
    }
}

fn describe_answer(session: &mut Session, query: &str) -> String {
    answer_line(session, query).unwrap_or_else(|| {
        let reasons = "SELECT concat_ws(': ', CASE WHEN bool_or(approximated) THEN 'not checked' ELSE 'planned as exact' END,
                                        string_agg(DISTINCT reason, '; '))
                       FROM approx.explain($1)";
        let row = session.query_one(reasons, &[&query]);
        row.expect("the query can be explained").get(0)
    })
}
