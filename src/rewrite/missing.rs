//! Noticing that groups may be missing from a result altogether.
//!
//! A group without sampled rows has no estimate that could miss its target.
//! But ANALYZE takes a sample of its own, and may have seen values of a
//! grouping column that the synopsis does not have.

use pgrx::pg_sys;

use super::route::Route;
use super::substitute::on_table;
use crate::pg::access;
use crate::pg::tree::{Node, Query};
use crate::synopsis::design::Method;

/// The synopsis must have this share of a grouping column's values.
const MIN_SHARE: f64 = 0.95;

/// Says which grouping column of `query`, a rewritten level, has values that its synopsis lacks.
pub fn groups(query: Query, route: &Route) -> Option<String> {
    let fact = route.facts()[0];
    let column_of = |expr: Node| {
        Some(
            on_table(query, route, expr)?
                .without_implicit_casts()
                .cast::<pg_sys::Var>()?
                .varattno,
        )
    };
    // A filter on the column itself may well leave out the rare values.
    let filtered: Vec<i16> = query
        .filter()
        .into_iter()
        .flat_map(Node::vars)
        .filter_map(|var| column_of(var.node()))
        .collect();
    let mut keys = query
        .group_keys()
        .into_iter()
        .filter_map(column_of)
        .filter(|key| !filtered.contains(key));
    keys.find_map(|key| {
        let (entry, stored_key) = (&fact.entry, fact.definition.stored_column(key)?);
        let in_table = access::distinct_values(entry.relation, key, entry.design.table_rows)?;
        // Autovacuum keeps the statistics of the sample up to date, but not those of its parent.
        let in_synopsis = [entry.parts.stored, entry.parts.sample]
            .into_iter()
            .filter_map(|part| access::distinct_values(part, stored_key, fact.stored_rows()))
            .reduce(f64::max)?;
        // ANALYZE reads only part of a large synopsis, and may overlook the small groups that group_by put there.
        let served = entry.design.options.method == Method::Auto
            && fact.definition.groups.iter().any(|group| group.as_column() == Some(key));
        (!served && !fact.is_whole() && in_synopsis < MIN_SHARE * in_table).then(|| {
            let name = access::column_name(entry.relation, key);
            format!("the synopsis has only about {in_synopsis:.0} of the {in_table:.0} values of column \"{name}\"")
        })
    })
}
