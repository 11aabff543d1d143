//! The relations as 0.1.0 made them, and converting them in place.
//!
//! Three of them depend on the table: `t_definition` and `t_outliers` read it, and the partition key of
//! `t_stored` names it. The outputs of `t_definition` are the measures, the groups and then the stored columns,
//! whose names in the other relations may be out of date.

use pgrx::pg_sys::Oid;

use super::expressions::outputs_of;
use super::parts::Parts;
use super::relations::Store;
use super::{PROBABILITY, run, stored_columns, stored_name, views};
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{self, Column, Lock, Table};
use crate::pg::catalog::view;
use crate::pg::execution::expression::Expression;
use crate::pg::execution::spi::{self, Arg};
use crate::pg::storage::partition;
use crate::synopsis::metadata::ColumnLayout;

pub fn is_format_of(parts: &Parts, table: Oid) -> bool {
    outputs_of(parts.definition, table).is_some()
}

/// The measures, the groups, and the table's attribute number for each stored column. `None` in a later format.
pub fn definition(
    parts: &Parts,
    layout: &ColumnLayout,
    table: Oid,
) -> Option<(Vec<Expression>, Vec<Expression>, Vec<i16>)> {
    let mut measures = outputs_of(parts.definition, table)?;
    if measures.len() != layout.measures + layout.groups + layout.columns {
        return None;
    }
    let columns = measures.split_off(layout.measures + layout.groups);
    let groups = measures.split_off(layout.measures);
    let columns = columns
        .into_iter()
        .map(Expression::as_column)
        .collect::<Option<_>>()?;
    Some((measures, groups, columns))
}

/// Converts all but `t_definition`, which the caller then replaces. `columns` are the table's, in stored order.
pub fn convert(store: &Store, columns: &[&Column]) {
    let (table, parts) = (store.table, store.parts);
    let open = |part| Table::open(part, Lock::AccessExclusive);
    let stored_names = || {
        columns
            .iter()
            .map(|column| stored_name(&table.columns, &column.name))
    };
    let (stored, synopsis, outliers) = (
        open(parts.stored),
        open(parts.synopsis),
        open(parts.outliers),
    );
    rename_columns(
        &stored,
        stored_columns(parts.stored).iter().zip(stored_names()),
    );
    let shown = synopsis
        .columns
        .iter()
        .filter(|column| column.name != PROBABILITY);
    rename_columns(&synopsis, shown.zip(stored_names()));
    rename_columns(
        &outliers,
        outliers
            .columns
            .iter()
            .zip(columns.iter().map(|column| column.name.clone())),
    );
    Extension::require().run_as_owner(|| {
        view::set_query(
            parts.outliers,
            &views::outliers_query(store, outliers.columns.len()),
        );
        partition::forget_relation_in_key(parts.stored, table.oid);
    });
}

/// Drops the index that 0.1.0 made on `t_stored` for the attributes `key`. Each partition now has its own.
pub fn drop_key_index(parts: &Parts, key: &[i16]) {
    let sql = "SELECT indexrelid FROM pg_index WHERE indrelid = $1 AND indpred IS NULL \
               AND ARRAY(SELECT unnest(indkey)) = $2 ORDER BY 1 LIMIT 1";
    for index in spi::oids(sql, &[Arg::of(parts.stored), Arg::of(key.to_vec())]) {
        run(&format!("DROP INDEX {}", relation::sql_name(index)));
    }
}

/// Gives columns their new names, by way of spare ones in case two have swapped.
fn rename_columns<'c>(relation: &Table, wanted: impl Iterator<Item = (&'c Column, String)>) {
    let spare = |column: &Column| format!("approx_renaming_{}", column.number);
    let changed: Vec<_> = wanted
        .filter(|(column, name)| column.name != *name)
        .collect();
    for (column, _) in &changed {
        super::relations::rename_column(relation.oid, &column.name, &spare(column));
    }
    for (column, name) in &changed {
        super::relations::rename_column(relation.oid, &spare(column), name);
    }
}
