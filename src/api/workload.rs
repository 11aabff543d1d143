//! `add_workload`, `clear_workload` and `save_workload`, and what `approx.workload` reads.

use std::collections::BTreeSet;

use pgrx::pg_sys::Oid;
use pgrx::prelude::*;

use super::arguments::{required, required_text};
use super::enter;
use crate::pg::backend::{role, session};
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{self, Lock, Table};
use crate::pg::data::text;
use crate::pg::error::report::Report;
use crate::workload::{attribution, capture, catalog, trust};

fn is_owned(table: Oid) -> bool {
    relation::owner(table).is_some_and(role::has_rights_of)
}

#[pg_extern(sql = false)]
fn add_workload(query: Option<&[u8]>, weight: Option<f64>) -> i64 {
    enter(|| {
        session::require_writable(c"approx.add_workload()");
        let extension = Extension::require();
        let (query, weight) = (required_text("query", query), required("weight", weight));
        if !(weight.is_finite() && weight > 0.0) {
            Report::invalid("weight must be a finite number above 0")
                .detail(format!("It is {weight}."))
                .raise();
        }
        let Some(table) = attribution::fact_table(&extension, trust::analyse(&query)) else {
            Report::invalid("the query does not aggregate a table")
            .detail("A workload query applies sum, count, avg or an approx_ form of one, without DISTINCT, to the rows of a table.")
            .raise()
        };
        role::require_owner(&table);
        catalog::add(&extension, &table, &query, weight)
    })
}

#[pg_extern(sql = false)]
fn clear_workload(relation: Option<Oid>) -> i64 {
    session::require_writable(c"approx.clear_workload()");
    let extension = Extension::require();
    let table = Table::open(required("relation", relation), Lock::AccessShare);
    role::require_owner(&table);
    catalog::clear(&extension, table.oid)
}

#[pg_extern(sql = false)]
fn save_workload() -> i64 {
    session::require_writable(c"approx.save_workload()");
    let extension = Extension::require();
    let tables: BTreeSet<u32> = capture::held().map(|captured| captured.relation).collect();
    let owned = tables
        .into_iter()
        .map(Oid::from_u32)
        .filter(|&table| is_owned(table));
    owned
        .map(|table| catalog::save_captured(&extension, table) as i64)
        .sum()
}

/// The texts are returned as bytes, because they are in the database's encoding.
#[pg_extern(sql = false)]
#[allow(clippy::type_complexity, reason = "pgrx needs the columns spelt out")]
fn captured_queries() -> TableIterator<
    'static,
    (
        name!(slot, i32),
        name!(relation, Oid),
        name!(role, Oid),
        name!(search_path, Vec<u8>),
        name!(query, Vec<u8>),
        name!(calls, i64),
        name!(since, i64),
    ),
> {
    let encode = |part: &str| text::to_server(part).into_bytes();
    let visible = capture::held().filter(|held| is_owned(held.relation.into()));
    TableIterator::new(visible.map(move |held| {
        let (search_path, query) = (encode(&held.call.search_path), encode(&held.call.query));
        (
            held.slot as i32,
            held.relation.into(),
            held.call.role.into(),
            search_path,
            query,
            held.calls as i64,
            held.first_call as i64,
        )
    }))
}
