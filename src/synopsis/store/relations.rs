//! Creating the relations of a synopsis, and giving them the columns that it stores.
//!
//! The current role is the table's owner. Relations are created by a role that may create objects in the
//! schema, and that may be a superuser, so no statement of the creator's holds a user's expression.

use pgrx::pg_sys::{InvalidOid, Oid};

use super::expressions::Expressions;
use super::{DRAW, PROBABILITY, format1, run, stored_columns, stored_name, views};
use crate::pg::expression::Expression;
use crate::pg::relation::{self, Column, Kind, Table};
use crate::pg::spi::{self, Arg};
use crate::pg::text::quote_name;
use crate::pg::{function, role};
use crate::synopsis::catalog::Parts;
use crate::synopsis::names;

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

/// The relations of one table's synopsis, while they are being changed.
pub struct Store<'a> {
    pub table: &'a Table,
    /// The OID of a relation that is yet to be created is invalid.
    pub parts: Parts,
    pub creator: Oid,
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
        let expressions = Expressions {
            measures: contents.measures.iter().map(on_stored).collect(),
            groups: contents.groups.iter().map(on_stored).collect(),
        };
        views::prepare(
            self,
            &dropped_views.unwrap_or_default(),
            contents.shown_columns,
            &expressions,
            contents.are_measures_chosen,
        )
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

    /// Makes the stored rows unlogged or logged, so that a crash treats them as it does the table's.
    pub fn set_unlogged(&self, is_unlogged: bool) {
        for partition in self.parts.partitions() {
            if relation::is_unlogged(partition) != is_unlogged {
                alter(
                    partition,
                    if is_unlogged {
                        "SET UNLOGGED"
                    } else {
                        "SET LOGGED"
                    },
                );
            }
        }
    }

    /// Runs DDL that needs the right to create objects in the table's schema.
    pub fn run_as_creator(&self, sql: &str) {
        role::run_as(self.creator, || run(sql));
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
        let is_kept = |(stored, wanted): &(&Column, &&Column)| {
            stored.name == self.stored_name(wanted) && stored.has_type_of(wanted)
        };
        let kept = existing
            .iter()
            .zip(&contents.columns)
            .take_while(is_kept)
            .count();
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

    pub fn stored_name(&self, column: &Column) -> String {
        stored_name(&self.table.columns, &column.name)
    }

    fn declaration(&self, column: &Column) -> String {
        format!(
            "{} {}",
            quote_name(&self.stored_name(column)),
            type_declaration(column)
        )
    }

    /// A schema and a name for a new relation beside the table.
    pub(super) fn free_name(&self, suffix: &str) -> (Oid, String) {
        (self.table.namespace, names::beside(self.table, suffix))
    }

    /// Creates a relation for the table's owner alone.
    pub(super) fn add(
        &self,
        kind: &str,
        (schema, name): (Oid, String),
        body: &str,
        purpose: &str,
    ) -> Oid {
        let sql_name = format!("{}.{}", relation::schema_sql(schema), quote_name(&name));
        self.run_as_creator(&format!("CREATE {kind} {sql_name} {body}"));
        let oid = relation::lookup(schema, &name).unwrap_or(InvalidOid);
        role::run_as(self.creator, || names::make_private(oid));
        if self.creator != self.table.owner {
            self.hand_over(oid);
        }
        run(&format!(
            "COMMENT ON {kind} {sql_name} IS '{COMMENT}: {purpose}'"
        ));
        oid
    }

    fn hand_over(&self, relation: Oid) {
        let owner = quote_name(&role::name(self.table.owner));
        role::run_as(self.creator, || {
            alter(relation, &format!("OWNER TO {owner}"))
        });
    }
}

/// How the comment on each relation begins.
pub(super) const COMMENT: &str = "part of a pg_approx synopsis";

/// Drops the relations that still exist. It fails if a user's object depends on one.
pub fn drop(parts: &Parts) {
    [
        parts.definition,
        parts.synopsis,
        parts.outliers,
        parts.stored,
    ]
    .into_iter()
    .for_each(drop_relation);
}

pub(super) fn drop_relation(relation: Oid) {
    let kind = match Kind::of(relation) {
        Kind::View => "VIEW",
        Kind::MaterializedView => "MATERIALIZED VIEW",
        Kind::Partitioned => "TABLE",
        _ => return,
    };
    run(&format!("DROP {kind} {}", relation::sql_name(relation)));
}

/// Runs ALTER TABLE, which also takes a view.
pub fn alter(relation: Oid, action: &str) {
    run(&format!(
        "ALTER TABLE {} {action}",
        relation::sql_name(relation)
    ));
}

pub fn rename_column(relation: Oid, from: &str, to: &str) {
    alter(
        relation,
        &format!("RENAME {} TO {}", quote_name(from), quote_name(to)),
    );
}

/// The type and collation of `column`, as SQL declares them.
pub fn type_declaration(column: &Column) -> String {
    let mut sql = relation::type_sql(column.type_oid, column.typmod);
    if column.collation != InvalidOid {
        let collation = spi::texts("SELECT $1::regcollation", &[Arg::of(column.collation)]);
        sql.extend(collation.iter().map(|name| format!(" COLLATE {name}")));
    }
    sql
}
