//! Deleting the rows of a part that meet a condition in SQL.

use crate::pg::backend::session;
use crate::pg::catalog::relation::{Lock, Open, Table};
use crate::pg::data::columns::TidColumn;
use crate::pg::data::row::Row;
use crate::pg::data::value::Value;
use crate::pg::error::report::Report;
use crate::pg::execution::evaluate::{Evaluator, Features};
use crate::pg::execution::expression::Expression;
use crate::pg::execution::spi;
use crate::pg::storage::heap::{self, Version};
use crate::pg::storage::snapshot::Snapshot;
use crate::pg::storage::transaction;

/// Deletes the latest rows of `part` that meet `condition`, and shows each to `visit` first.
/// False if another transaction has locked one.
pub fn delete(part: &Open, condition: &str, mut visit: impl FnMut(&Row)) -> bool {
    let table = Table::open(part.class().oid, Lock::AccessShare);
    // A query can use an index, but its predicate locks would make serializable transactions fail one another.
    if transaction::is_serializable() {
        let mut meets = test_of(&table, condition);
        return heap::delete_where(part, |row| meets(row).then(|| visit(row)).is_some());
    }
    transaction::next_command();
    let (snapshot, mut column) = (Snapshot::latest(), TidColumn::default());
    let sql = format!("SELECT ctid FROM ONLY {} WHERE {condition}", table.sql());
    let (addresses, mut is_complete) = (
        snapshot.apply(|| spi::query(&sql, &[], |row| column.read(row))),
        true,
    );
    heap::fetch_each(part, addresses.into_iter(), &snapshot, usize::MAX, |row| {
        visit(row);
        is_complete &= Version::of(row).delete(part);
    });
    is_complete
}

fn test_of(table: &Table, condition: &str) -> impl FnMut(&Row) -> bool {
    let fail =
        || -> ! { Report::invalid("a partition's constraint could not be evaluated").raise() };
    let as_number = Expression::parse(
        table,
        "constraint",
        &format!("({condition})::integer"),
        "pg_catalog",
    );
    let mut evaluator =
        Evaluator::new(&table.columns, table.owner, &[as_number], &[]).unwrap_or_else(|| fail());
    let inputs = Vec::from_iter(evaluator.inputs().iter().map(|column| column.number));
    let mut features = Features::default();
    move |row| match session::in_scratch_memory(|| {
        evaluator.evaluate(|at| Value::in_row(row, inputs[at]), &mut features)
    }) {
        true => features.measures == [Some(1.0)],
        false => fail(),
    }
}
