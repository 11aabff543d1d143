//! How the rows of a synopsis are kept: its relations, their columns, indexes and privileges.
//!
//! No relation here depends on the table, so the table can be dropped, altered or restored by itself.
//! A stored column is matched to the table's by its name, which the event triggers keep in step.
//!
//! A refresh changes only rows. Changing a relation takes a lock that would wait for a running
//! `pg_dump`, or cancel one on a standby, so that is done when the table itself is changed.

pub mod blobs;
pub mod changes;
pub mod expressions;
pub mod format1;
pub mod indexes;
pub mod leftovers;
mod matching;
pub mod outlier_view;
pub mod parts;
pub mod prepare;
pub mod privileges;
pub mod relations;
pub mod rows;
pub mod views;

use pgrx::pg_sys::Oid;

use super::names;
use super::source::citus;
use super::store::parts::Parts;
use crate::pg::backend::role;
use crate::pg::catalog::attributes;
use crate::pg::catalog::relation::{Column, Lock, Open};
use crate::pg::data::row::Row;
use crate::pg::execution::spi;
use crate::pg::storage::heap::{self, Version};

/// The attribute numbers and names of the first two columns of `t_stored` and its partitions.
pub const PROBABILITY_COLUMN: i16 = 1;
pub const DRAW_COLUMN: i16 = 2;
const PROBABILITY: &str = "approx_probability";
const DRAW: &str = "approx_draw";

/// The columns of `t_stored`, or of a partition of it, that hold the table's.
pub fn stored_columns(part: Oid) -> Vec<Column> {
    let mut columns = attributes::columns(part);
    columns.retain(|column| column.number > DRAW_COLUMN);
    columns
}

/// The name under which the column `name` of a table with these columns is stored.
pub fn stored_name(table: &[Column], name: &str) -> String {
    match [PROBABILITY, DRAW].contains(&name) {
        true => names::fit(name, "", |taken| {
            table.iter().any(|column| column.name == taken)
        }),
        false => name.to_owned(),
    }
}

/// Whether every column of `table` is stored under its own name.
pub fn keeps_names(table: &[Column]) -> bool {
    table
        .iter()
        .all(|column| ![PROBABILITY, DRAW].contains(&&*column.name))
}

/// Whether a column of this name could take the name under which another column of `table` is stored.
pub fn may_displace(table: &[Column], name: &str) -> bool {
    [PROBABILITY, DRAW].iter().any(|own| {
        name.starts_with(&format!("{own}_")) && table.iter().any(|column| column.name == *own)
    })
}

/// The column of `table` that is stored under `name`.
pub fn source_column<'a>(table: &'a [Column], name: &str) -> Option<&'a Column> {
    table
        .iter()
        .find(|column| stored_name(table, &column.name) == name)
}

/// Deletes all stored rows from the parts that exist. False if another transaction has locked or changed one.
pub fn clear(parts: &Parts) -> bool {
    delete_where(parts, |_| true)
}

/// As [`clear`], but it spares the rows that this transaction wrote.
pub fn clear_earlier_rows(parts: &Parts) -> bool {
    delete_where(parts, |row| !Version::of(row).is_own_write)
}

fn delete_where(parts: &Parts, is_deleted: impl Fn(&Row) -> bool) -> bool {
    let holders = [parts.sample, parts.live_outliers, parts.outliers];
    let opened = holders
        .into_iter()
        .filter_map(|part| Open::new(part, Lock::RowExclusive));
    let mut is_clear = true;
    for part in opened {
        is_clear &= heap::delete_where(&part, &is_deleted);
    }
    is_clear
}

fn run(sql: &str) {
    // Citus must neither take over our relations nor send them to its workers.
    let local = [
        (c"citus.enable_ddl_propagation", "off"),
        (c"citus.use_citus_managed_tables", "off"),
    ];
    role::with_settings(if citus::has_citus() { &local } else { &[] }, || {
        spi::run(sql, &[])
    });
}
