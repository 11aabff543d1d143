//! The functions that create, refresh and drop a synopsis.

use pgrx::{PgSqlErrorCode, pg_extern, pg_sys::Oid};

use super::arguments::{TextArray, at_least, entries, required, required_text};
use super::enter;
use crate::build;
use crate::pg::backend::{role, session};
use crate::pg::catalog::extension::Extension;
use crate::pg::data::text;
use crate::pg::error::report::Report;
use crate::pg::storage::transaction;
use crate::synopsis::metadata::{Budget, Method, Options};
use crate::synopsis::specification::Arguments;
use crate::upkeep::{self, Caller};

#[pg_extern(sql = false)]
#[expect(clippy::too_many_arguments, reason = "they are the SQL function's")]
fn create_synopsis<'a>(
    relation: Option<Oid>,
    measures: Option<TextArray<'a>>,
    max_rows: Option<i64>,
    fraction: Option<f64>,
    outlier_rows: Option<i64>,
    group_by: Option<TextArray<'a>>,
    method: Option<&'a [u8]>,
    columns: Option<TextArray<'a>>,
    maintain: Option<bool>,
    seed: Option<i64>,
    distinct_on: Option<TextArray<'a>>,
    schema: Option<&'a [u8]>,
    if_not_exists: Option<bool>,
) -> Oid {
    enter(|| {
        session::require_writable(c"approx.create_synopsis()");
        let options = Options {
            method: parse_method(&required_text("method", method)),
            budget: parse_budget(max_rows, fraction),
            outlier_rows: outlier_rows.map(|rows| at_least("outlier_rows", rows, 0)),
            maintain,
            seed,
            choose_measures: measures.is_none(),
            choose_distinct_on: distinct_on.is_none(),
            all_columns: columns.is_none(),
            has_own_schema: schema.is_some(),
        };
        if let Budget::Rows(budget) = options.budget {
            options.require_outliers_fit(budget);
        }
        let arguments = Arguments {
            measures: entries("measures", measures.as_ref()),
            group_by: entries("group_by", group_by.as_ref()),
            columns: entries("columns", columns.as_ref()),
            distinct_on: entries("distinct_on", distinct_on.as_ref()),
            search_path: role::setting(c"search_path"),
        };
        build::create(
            required("relation", relation),
            options,
            &arguments,
            schema.map(text::from_server).as_deref(),
            required("if_not_exists", if_not_exists),
        )
    })
}

#[pg_extern(sql = false)]
fn refresh_synopsis(relation: Option<Oid>, seed: Option<i64>) -> Oid {
    enter(|| {
        session::require_writable(c"approx.refresh_synopsis()");
        build::refresh(required("relation", relation), seed, false)
    })
}

#[pg_extern(sql = false)]
fn refresh_concurrently(relation: Option<Oid>, seed: Option<i64>) {
    enter(|| {
        session::require_writable(c"approx.refresh_concurrently()");
        if transaction::is_in_block() {
            Report::new(
                PgSqlErrorCode::ERRCODE_ACTIVE_SQL_TRANSACTION,
                "approx.refresh_concurrently cannot run inside a transaction block",
            )
            .detail("Writers would wait until the block ends.")
            .hint("Send the CALL by itself, or use approx.refresh_synopsis.")
            .raise();
        }
        build::refresh(required("relation", relation), seed, true);
    });
}

#[pg_extern(sql = false)]
fn look_after(relation: Oid, may_commit: bool) {
    enter(|| {
        session::require_writable(c"approx.refresh_stale()");
        upkeep::look_after(&Extension::require(), relation, Caller::User { may_commit });
    });
}

#[pg_extern(sql = false)]
fn fold_writes(relation: Oid) -> bool {
    enter(|| {
        session::require_writable(c"approx.fold_writes()");
        build::fold(relation)
    })
}

#[pg_extern(sql = false)]
fn drop_synopsis(relation: Option<Oid>, if_exists: Option<bool>) {
    enter(|| {
        session::require_writable(c"approx.drop_synopsis()");
        build::drop(
            required("relation", relation),
            required("if_exists", if_exists),
        );
    });
}

fn parse_method(word: &str) -> Method {
    match word.to_lowercase().as_str() {
        "auto" => Method::Auto,
        "uniform" => Method::Uniform,
        "usage" => Method::Usage,
        _ => Report::invalid(format!("unknown method \"{word}\""))
            .hint("Use 'auto', 'uniform' or 'usage'.")
            .raise(),
    }
}

fn parse_budget(max_rows: Option<i64>, fraction: Option<f64>) -> Budget {
    match (max_rows, fraction) {
        (None, None) => Budget::Tenth,
        (Some(rows), None) => Budget::Rows(at_least("max_rows", rows, 1)),
        (None, Some(share)) if share > 0.0 && share <= 1.0 => Budget::Fraction(share),
        (None, Some(share)) => Report::invalid("fraction must be above 0 and at most 1")
            .detail(format!("It is {share}."))
            .hint("For one row in a hundred, give 0.01.")
            .raise(),
        (Some(_), Some(_)) => Report::invalid("max_rows and fraction cannot both be given")
            .hint("They are two ways to state the budget: give one.")
            .raise(),
    }
}
