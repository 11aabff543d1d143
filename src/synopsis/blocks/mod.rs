//! The paper's two methods on their own. They run with the caller's rights.

pub mod outliers;
pub mod sample;

use pgrx::{PgSqlErrorCode, pg_sys::Oid};

use crate::pg::backend::role;
use crate::pg::catalog::relation::{Kind, Lock, Table};
use crate::pg::error::report::Report;

/// Runs `work` on a relation that can be selected from, with the caller's search path as text.
fn with_readable<T>(relation: Oid, work: impl FnOnce(&Table, &str) -> T) -> T {
    let table = Table::open(relation, Lock::AccessShare);
    if table.kind == Kind::Other {
        let message = format!("{} is not a table or view", table.name);
        Report::new(PgSqlErrorCode::ERRCODE_WRONG_OBJECT_TYPE, message).raise();
    }
    let search_path = role::setting(c"search_path");
    let in_order = [(c"synchronize_seqscans", "off")];
    role::with_fixed_settings(|| role::with_settings(&in_order, || work(&table, &search_path)))
}
