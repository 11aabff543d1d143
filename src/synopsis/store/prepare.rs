//! Making the relations of a synopsis ready for its rows: creating them, or changing their columns.

use pgrx::pg_sys::InvalidOid;

use super::expressions::Expressions;
use super::relations::{Store, alter, type_declaration};
use super::{DRAW, PROBABILITY, format1, indexes, run, stored_columns, views};
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::function;
use crate::pg::catalog::relation::{self, Column};
use crate::pg::data::text::quote_name;
use crate::pg::execution::expression::Expression;
use crate::pg::execution::spi::{self, Arg};
use crate::pg::storage::snapshot::Snapshot;

/// What the relations are to hold, in terms of the table.
pub struct Contents<'a> {
    /// In stored order.
    pub columns: Vec<&'a Column>,
    /// The columns, from the first, that users see.
    pub shown_columns: usize,
    /// The key's positions among the columns, as the relations have it now.
    pub old_key: &'a [usize],
    pub measures: &'a [Expression],
    pub groups: &'a [Expression],
    pub are_measures_chosen: bool,
}

impl Store<'_> {
    /// Creates the relations, or changes what must be changed in those that exist.
    /// Returns the SQL of the measures that the definition view does not hold.
    pub fn prepare(&mut self, contents: &Contents) -> Vec<Option<String>> {
        let mut dropped_views = None;
        if self.parts.stored == InvalidOid {
            self.create_tables(&contents.columns);
        } else {
            dropped_views = self.adapt_tables(contents);
        }
        views::prepare(
            self,
            &dropped_views.unwrap_or_default(),
            contents.shown_columns,
            &self.expressions(contents),
            contents.are_measures_chosen,
        )
    }

    /// Whether the relations can take the rows of `contents`, with the positions `key`, as they are. Only then
    /// can those rows be added while others write to the relations.
    pub fn is_ready(&self, contents: &Contents, key: &[usize], is_unlogged: bool) -> bool {
        let (parts, existing) = (&self.parts, stored_columns(self.parts.stored));
        parts.are_complete(self.table.owner)
            && !format1::is_format_of(parts, self.table.oid)
            && [existing.len(), self.kept_columns(&existing, contents)]
                == [contents.columns.len(); 2]
            && parts.partitions().map(relation::is_unlogged) == [is_unlogged; 2]
            && key == contents.old_key
            && indexes::allow_two_builds(parts, key)
            && views::are_ready(
                self,
                contents.shown_columns,
                &self.expressions(contents),
                contents.are_measures_chosen,
            )
    }

    fn expressions(&self, contents: &Contents) -> Expressions {
        let stored = stored_columns(self.parts.stored);
        let on_stored = |expression: &Expression| {
            let position = |number| {
                contents
                    .columns
                    .iter()
                    .position(|column| column.number == number)
            };
            let moved = expression.renumber(|number| Some(stored[position(number)?].number));
            moved.expect("all that an expression reads is stored")
        };
        Expressions {
            measures: contents.measures.iter().map(on_stored).collect(),
            groups: contents.groups.iter().map(on_stored).collect(),
        }
    }

    /// How many of the `existing` columns, from the first, are as `contents` needs them.
    fn kept_columns(&self, existing: &[Column], contents: &Contents) -> usize {
        let is_kept = |(stored, wanted): &(&Column, &&Column)| {
            stored.name == self.stored_name(wanted) && stored.has_type_of(wanted)
        };
        existing
            .iter()
            .zip(&contents.columns)
            .take_while(is_kept)
            .count()
    }

    /// As [`Self::prepare`], for relations whose rows are to stay. The first `filled` columns of `contents` are there already.
    /// A later one is left out, with those after it, if its type is a domain, which may forbid the NULL that old rows get.
    pub fn prepare_keeping_rows(
        &mut self,
        mut contents: Contents,
        filled: usize,
    ) -> Vec<Option<String>> {
        let takes_null = |column: &&&Column| !function::is_constrained_domain(column.type_oid);
        let count = filled
            + contents.columns[filled..]
                .iter()
                .take_while(takes_null)
                .count();
        contents.columns.truncate(count);
        contents.shown_columns = contents.shown_columns.min(count);
        self.prepare(&contents)
    }

    /// Deletes the rows of relations that exist, to make way for rows that are unique on the positions `key`.
    pub fn empty(&self, key: &[usize]) {
        if self.parts.stored != InvalidOid {
            indexes::drop_former_key(&self.parts, key);
            let sql = format!("DELETE FROM {}", relation::sql_name(self.parts.stored));
            Snapshot::latest().apply(|| run(&sql));
        }
    }

    pub fn analyse(&self) {
        run(&format!(
            "ANALYZE {}",
            relation::sql_name(self.parts.stored)
        ));
    }

    /// Corrects the planner's row counts, after [`Self::analyse`] saw the rows of two builds.
    pub fn set_row_counts(&self, extension: &Extension, outliers: u64, sampled: u64) {
        let sql = "UPDATE pg_class SET reltuples = $2 WHERE oid = $1";
        for (table, rows) in
            self.parts
                .tables()
                .into_iter()
                .zip([outliers + sampled, sampled, outliers])
        {
            extension.run_as_owner(|| {
                Snapshot::latest().apply(|| spi::run(sql, &[Arg::of(table), Arg::of(rows as f64)]))
            });
        }
    }

    fn create_tables(&mut self, columns: &[&Column]) {
        let columns: String = columns
            .iter()
            .map(|column| format!(", {}", self.declaration(column)))
            .collect();
        // Calling a function of the extension makes the table depend on it, in a way that a dump keeps.
        let shape = format!(
            "({PROBABILITY} float8 NOT NULL, {DRAW} integer NOT NULL{columns}) \
             PARTITION BY LIST (approx.is_outlier(NULL, {DRAW}))"
        );
        self.parts.stored = self.add(
            "TABLE",
            self.free_name("_stored"),
            &shape,
            "all stored rows",
        );
        let stored = relation::sql_name(self.parts.stored);
        let partition = |suffix: &str, outlier: bool, purpose: &str| {
            let bounds = format!("PARTITION OF {stored} FOR VALUES IN ({outlier})");
            let partition = self.add("TABLE", self.free_name(suffix), &bounds, purpose);
            // Without an identity, a publication of all tables would make deletes fail.
            alter(partition, "REPLICA IDENTITY FULL");
            partition
        };
        (self.parts.sample, self.parts.live_outliers) = (
            partition("_sample", false, "the sampled rows"),
            partition(
                "_outliers_live",
                true,
                "the outlier index, corrected for later writes",
            ),
        );
    }

    /// Returns the views, if they had to be dropped.
    fn adapt_tables(&mut self, contents: &Contents) -> Option<views::Dropped> {
        for part in self.parts.all() {
            if relation::owner(part) != Some(self.table.owner) {
                self.hand_over(part);
            }
        }
        if format1::is_format_of(&self.parts, self.table.oid) {
            format1::convert(self, &contents.columns);
            let stored = stored_columns(self.parts.stored);
            let key: Vec<i16> = contents
                .old_key
                .iter()
                .map(|&at| stored[at].number)
                .collect();
            format1::drop_key_index(&self.parts, &key);
        }
        let existing = stored_columns(self.parts.stored);
        let kept = self.kept_columns(&existing, contents);
        let has_too_many =
            kept < existing.len() || views::shown_columns(&self.parts) > contents.shown_columns;
        let dropped_views = has_too_many.then(|| views::drop(&mut self.parts));
        for column in &existing[kept..] {
            alter(
                self.parts.stored,
                &format!("DROP COLUMN {}", quote_name(&column.name)),
            );
        }
        for column in &contents.columns[kept..] {
            alter(
                self.parts.stored,
                &format!("ADD COLUMN {}", self.declaration(column)),
            );
        }
        dropped_views
    }

    fn declaration(&self, column: &Column) -> String {
        format!(
            "{} {}",
            quote_name(&self.stored_name(column)),
            type_declaration(column)
        )
    }
}
