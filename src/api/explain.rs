//! `approx.explain`: whether a query would be estimated, and if not, why.

use std::ffi::CString;

use pgrx::prelude::*;

use crate::pg::extension::Extension;
use crate::pg::report::Report;
use crate::pg::text;
use crate::pg::tree::{self, Query};
use crate::rewrite;

/// The argument `query`, as the parser wants it and as analysed.
pub(super) fn statement(query: Option<&[u8]>) -> (CString, Query) {
    let Some(query) = query else {
        Report::new(
            PgSqlErrorCode::ERRCODE_NULL_VALUE_NOT_ALLOWED,
            "query must not be null",
        )
        .raise();
    };
    let source = CString::new(query).unwrap_or_default();
    let analyzed = tree::analyze(&source).unwrap_or_else(|| {
        Report::invalid("query must be exactly one statement")
            .detail("The text has none or several, or a rule turns it into none or several.")
            .raise()
    });
    (source, analyzed)
}

/// The reason is passed as bytes, because it is in the database's encoding.
#[pg_extern(sql = false)]
fn explain(
    query: Option<&[u8]>,
) -> TableIterator<
    'static,
    (
        name!(relation, Option<pg_sys::Oid>),
        name!(approximated, bool),
        name!(reason, Option<Vec<u8>>),
    ),
> {
    let extension = Extension::require();
    let (source, query) = statement(query);
    let rows: Vec<_> = (rewrite::explain(query, &source, &extension).into_iter())
        .map(|verdict| {
            let reason = verdict
                .refusal
                .map(|reason| text::to_server(&reason.to_string()).into_bytes());
            (verdict.table, reason.is_none(), reason)
        })
        .collect();
    TableIterator::new(rows)
}
