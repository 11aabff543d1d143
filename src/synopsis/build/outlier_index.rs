//! The materialized view of the rows outside the thresholds.

use super::objects::Objects;
use crate::pg::expression::Expression;
use crate::pg::numeric::NumberType;
use crate::pg::relation::{self, Lock, Table};
use crate::pg::spi::{self, Arg};
use crate::pg::view;
use crate::stats::admission::{Admission, Window};
use crate::stats::precise::Precise;
use crate::synopsis::blocks::outliers::predicate;

/// Gives the view its new predicate, and the outliers that have just been stored.
pub fn rebuild(objects: &Objects, admission: &Admission) {
    let (table, view) = (
        objects.table,
        Table::open(objects.parts.outliers, Lock::AccessShare),
    );
    let windows = objects
        .recipe
        .definition
        .measures
        .iter()
        .zip(&admission.measures);
    let tests: Vec<String> = windows
        .filter_map(|(&measure, rule)| Some(outside(table, measure, rule.window?)))
        .collect();
    let condition = if tests.is_empty() {
        "false".to_owned()
    } else {
        tests.join(" OR ")
    };

    // A materialized view cannot gain columns, so it keeps those that it began with.
    let (count, name) = (view.columns.len(), view.sql());
    let columns = objects.source_columns(count, "").join(", ");
    view::set_query(
        view.oid,
        &format!("SELECT {columns} FROM {} WHERE {condition}", table.sql()),
    );
    spi::run(
        &format!("REFRESH MATERIALIZED VIEW {name} WITH NO DATA"),
        &[],
    );
    let (columns, live) = (
        objects.stored_columns(count).join(", "),
        relation::sql_name(objects.parts.live_outliers),
    );
    view::fill(view.oid, &format!("SELECT {columns} FROM {live}"));
    if !spi::query(
        "SELECT FROM pg_index WHERE indrelid = $1",
        &[Arg::of(view.oid)],
        |_| (),
    )
    .is_empty()
    {
        spi::run(&format!("REINDEX TABLE {name}"), &[]);
    }
    spi::run(&format!("ANALYZE {name}"), &[]);
}

/// A build compares doubles. A longer number must be rounded to one to fall on the same side.
fn outside(table: &Table, measure: Expression, Window { low, high }: Window) -> String {
    let is_short = |end: f64| format!("{end:.14e}").parse() == Ok(end) && end.abs() < 1e15;
    let is_float = matches!(
        NumberType::of(measure.type_oid()),
        Some(NumberType::Float4 | NumberType::Float8)
    );
    let mut sql = measure.sql(table);
    if !(is_float || is_short(low) && is_short(high)) {
        sql = format!("({sql})::float8");
    }
    predicate(
        &sql,
        &Precise::short(low).to_string(),
        &Precise::short(high).to_string(),
    )
}
