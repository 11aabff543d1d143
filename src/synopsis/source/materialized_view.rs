//! Materialized views.

use pgrx::pg_sys::Oid;

use super::kind::TableKind;
use crate::pg::catalog::relation::Kind;

pub struct MaterializedView;

impl TableKind for MaterializedView {
    fn matches(&self, table: Oid, _: &[Oid]) -> bool {
        Kind::of(table) == Kind::MaterializedView
    }

    fn why_not_maintained(&self) -> Option<&'static str> {
        Some("A materialized view has no triggers.")
    }
}
