//! `approx.explain`: whether a query would be estimated, and if not, why.

use pgrx::prelude::*;

use super::arguments::statement;
use super::enter;
use crate::pg::catalog::extension::Extension;
use crate::pg::data::text;
use crate::rewrite;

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
    let verdicts = enter(|| {
        let extension = Extension::require();
        let (source, query) = statement(query);
        rewrite::explain(query, &source, &extension)
    });
    let rows: Vec<_> = verdicts
        .into_iter()
        .map(|verdict| {
            let reason = verdict
                .refusal
                .map(|reason| text::to_server(&reason.to_string()).into_bytes());
            (verdict.table, reason.is_none(), reason)
        })
        .collect();
    TableIterator::new(rows)
}
