//! `approx.evaluate`: the error and speed-up of a query, measured by running it exactly and approximately.

use pgrx::prelude::*;

use super::arguments::statement;
use super::enter;
use crate::pg::catalog::extension::Extension;
use crate::pg::data::text;
use crate::pg::error::report::Report;
use crate::rewrite::evaluation::{self, Evaluation};

/// The column's name is passed as bytes, because it is in the database's encoding.
#[pg_extern(sql = false)]
#[allow(
    clippy::type_complexity,
    reason = "pgrx reads the columns from the signature"
)]
fn evaluate(
    query: Option<&[u8]>,
) -> TableIterator<
    'static,
    (
        name!(output_column, Vec<u8>),
        name!(groups, i64),
        name!(missed_groups, i64),
        name!(mean_error, Option<f64>),
        name!(max_error, Option<f64>),
        name!(exact_ms, f64),
        name!(approx_ms, f64),
    ),
> {
    let Evaluation {
        scores,
        groups,
        missed_groups,
        exact_ms,
        approx_ms,
    } = enter(|| run_both_ways(query));
    TableIterator::new(scores.into_iter().map(move |score| {
        let (mean, max) = score.errors().unzip();
        let column = text::to_server(&score.column).into_bytes();
        (
            column,
            groups as i64,
            missed_groups as i64,
            mean,
            max,
            exact_ms,
            approx_ms,
        )
    }))
}

fn run_both_ways(query: Option<&[u8]>) -> Evaluation {
    let extension = Extension::require();
    let (source, query) = statement(query);
    if !query.only_reads() {
        Report::new(
            PgSqlErrorCode::ERRCODE_READ_ONLY_SQL_TRANSACTION,
            "query must be a read-only SELECT",
        )
        .detail("It is run twice, so it may neither write nor lock rows.")
        .raise();
    }
    if query.has_parameters() {
        Report::new(
            PgSqlErrorCode::ERRCODE_UNDEFINED_PARAMETER,
            "query must not have parameters",
        )
        .hint("Write their values into the query.")
        .raise();
    }
    evaluation::evaluate(query, &source, &extension)
}
