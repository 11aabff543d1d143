//! `approx.outlier_thresholds`, `approx.create_outlier_index` and `approx.weighted_sample`.

use pgrx::{PgSqlErrorCode, pg_extern, pg_sys};

use super::arguments::{at_least, required, required_text};
use super::enter;
use crate::pg::backend::session;
use crate::pg::data::text;
use crate::pg::entry::call::{FunctionCall, Record};
use crate::pg::error::report::Report;
use crate::synopsis::blocks::{outliers, sample};

#[pg_extern(sql = false)]
fn outlier_thresholds(
    relation: Option<pg_sys::Oid>,
    measure: Option<&[u8]>,
    max_outliers: Option<i64>,
    info: pg_sys::FunctionCallInfo,
) -> Record {
    enter(|| {
        let found = outliers::thresholds(
            required("relation", relation),
            &required_text("measure", measure),
            cap(max_outliers),
        );
        let (low, high) = found.window.unzip();
        let (before, after) = found.stddev.unzip();
        let exact = |stddev: Option<f64>| stddev.map(|stddev| format!("{stddev:e}"));
        let fields = [
            low,
            high,
            Some(found.outlier_rows.to_string()),
            exact(before),
            exact(after),
        ];
        // SAFETY: `info` is this call's.
        unsafe { FunctionCall::new(info) }.record(&fields)
    })
}

#[pg_extern(sql = false)]
fn create_outlier_index<'a>(
    relation: Option<pg_sys::Oid>,
    measure: Option<&'a [u8]>,
    max_outliers: Option<i64>,
    name: Option<&'a [u8]>,
) -> pg_sys::Oid {
    enter(|| {
        session::require_writable(c"approx.create_outlier_index()");
        let (measure, name) = (
            required_text("measure", measure),
            name.map(text::from_server),
        );
        outliers::create_index(
            required("relation", relation),
            &measure,
            cap(max_outliers),
            name.as_deref(),
        )
    })
}

#[pg_extern(sql = false)]
fn weighted_sample<'a>(
    _rowtype: Option<pgrx::AnyElement>,
    size: Option<i64>,
    weight: Option<&'a [u8]>,
    filter: Option<&'a [u8]>,
    seed: Option<i64>,
    info: pg_sys::FunctionCallInfo,
) {
    enter(|| {
        // SAFETY: `info` is this call's.
        let call = unsafe { FunctionCall::new(info) };
        let Some(relation) = call.relation_of_argument(0) else {
            Report::new(
                PgSqlErrorCode::ERRCODE_DATATYPE_MISMATCH,
                "rowtype is not the row type of a table",
            )
            .hint("For a table called sales, pass NULL::sales.")
            .raise()
        };
        let request = sample::Request {
            relation,
            size: at_least("size", required("size", size), 1) as usize,
            weight: weight.map(text::from_server),
            filter: filter.map(text::from_server),
            seed,
        };
        sample::weighted_sample(call, &request);
    });
}

fn cap(max_outliers: Option<i64>) -> usize {
    at_least("max_outliers", required("max_outliers", max_outliers), 0) as usize
}
