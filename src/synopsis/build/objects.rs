//! The relations of a synopsis: creating them, and keeping their columns in step with the table.
//!
//! The creator may be a superuser, so no statement of the creator's holds a user's
//! expression: views are made as empty shells, and their owner sets their queries.

use pgrx::pg_sys::{InvalidOid, Oid};

use crate::pg::relation::{self, Column, Kind, Lock, Table};
use crate::pg::spi::{self, Arg};
use crate::pg::text::{quote_literal, quote_name};
use crate::pg::{role, view};
use crate::synopsis::catalog::Parts;
use crate::synopsis::definition::{Definition, FIRST_STORED_COLUMN};
use crate::synopsis::names;
use crate::synopsis::recipe::{self, Recipe};
use crate::synopsis::source::Source;

const PROBABILITY: &str = "approx_probability";
const DRAW: &str = "approx_draw";
/// The columns of `t_stored` before the table's.
const OWN_COLUMNS: usize = FIRST_STORED_COLUMN as usize - 1;

pub struct Objects<'a> {
    pub table: &'a Table,
    pub recipe: &'a Recipe,
    pub parts: Parts,
    /// The table's columns that are stored, each with its name in the synopsis.
    pub columns: Vec<(&'a Column, String)>,
    creator: Oid,
    /// The definition view that a new one has replaced.
    retired: Option<Oid>,
}

impl<'a> Objects<'a> {
    /// Creates the relations, or adapts the `old` ones.
    pub fn prepare(
        source: &'a Source,
        recipe: &'a Recipe,
        old: Option<Parts>,
        creator: Oid,
    ) -> Self {
        let table = &source.table;
        let name = |number: &i16| {
            let column = table
                .column(*number)
                .unwrap_or_else(|| recipe::damaged(table));
            let ours = |name: &str| name == PROBABILITY || name == DRAW;
            let taken = |name: &str| table.columns.iter().any(|column| column.name == name);
            (
                column,
                if ours(&column.name) {
                    names::fit(&column.name, "", taken)
                } else {
                    column.name.clone()
                },
            )
        };
        let columns = recipe.definition.columns.iter().map(name).collect();
        let [
            synopsis,
            stored,
            sample,
            live_outliers,
            outliers,
            definition,
        ] = [InvalidOid; 6];
        let parts = old.unwrap_or(Parts {
            synopsis,
            stored,
            sample,
            live_outliers,
            outliers,
            definition,
        });
        let mut objects = Self {
            table,
            recipe,
            parts,
            columns,
            creator,
            retired: None,
        };
        match old {
            None => objects.create(),
            Some(_) => objects.adapt(),
        }
        for partition in [objects.parts.sample, objects.parts.live_outliers] {
            let unlogged = Table::open(partition, Lock::AccessShare).persistence
                == relation::Persistence::Unlogged;
            if unlogged != source.is_unlogged() {
                let persistence = if unlogged { "LOGGED" } else { "UNLOGGED" };
                run(&format!(
                    "ALTER TABLE {} SET {persistence}",
                    relation::sql_name(partition)
                ));
            }
        }
        objects
    }

    /// The first `count` stored columns as the table names them, each after `prefix`.
    pub fn source_columns(&self, count: usize, prefix: &str) -> Vec<String> {
        let columns = self.columns.iter().take(count);
        columns
            .map(|(column, _)| format!("{prefix}{}", quote_name(&column.name)))
            .collect()
    }

    /// The first `count` stored columns as the synopsis names them.
    pub fn stored_columns(&self, count: usize) -> Vec<String> {
        self.columns
            .iter()
            .take(count)
            .map(|(_, name)| quote_name(name))
            .collect()
    }

    /// Runs DDL that needs the right to create objects in the table's schema.
    pub fn run_as_creator(&self, sql: &str) {
        role::run_as(self.creator, || run(sql));
    }

    pub fn analyse(&self) {
        run(&format!(
            "ANALYZE {}",
            relation::sql_name(self.parts.stored)
        ));
    }

    /// Drops what the catalog no longer names.
    pub fn finish(&self) {
        self.retired.inspect(|&view| drop_relation(view));
    }

    fn create(&mut self) {
        let (table, shown) = (self.table.sql(), self.recipe.shown_columns);
        let columns: String = self
            .columns
            .iter()
            .map(|column| format!(", {}", declaration(column)))
            .collect();
        let shape = format!(
            "({PROBABILITY} float8 NOT NULL, {DRAW} integer NOT NULL{columns}) \
             PARTITION BY LIST (approx.is_outlier({}::regclass, {DRAW}))",
            quote_literal(&table)
        );
        self.parts.stored = self.add("TABLE", "_stored", &shape, "all stored rows");
        let stored = relation::sql_name(self.parts.stored);
        let partition = |outlier: bool| format!("PARTITION OF {stored} FOR VALUES IN ({outlier})");
        self.parts.sample = self.add("TABLE", "_sample", &partition(false), "the sampled rows");
        self.parts.live_outliers = self.add(
            "TABLE",
            "_outliers_live",
            &partition(true),
            "the outlier index, corrected for later writes",
        );
        for partition in [self.parts.sample, self.parts.live_outliers] {
            // Without an identity, a publication of all tables would make deletes fail.
            run(&format!(
                "ALTER TABLE {} REPLICA IDENTITY FULL",
                relation::sql_name(partition)
            ));
        }
        let shell = format!(
            "AS SELECT {} FROM {table} WITH NO DATA",
            self.source_columns(shown, "").join(", ")
        );
        self.parts.outliers = self.add(
            "MATERIALIZED VIEW",
            "_outliers",
            &shell,
            "the outlier index",
        );
        let outliers = relation::sql_name(self.parts.outliers);
        run(&format!(
            "ALTER MATERIALIZED VIEW {outliers} DEPENDS ON EXTENSION pg_approx"
        ));
        let query = format!("AS {}", self.synopsis_query(shown));
        self.parts.synopsis = self.add(
            "VIEW",
            "_synopsis",
            &query,
            "outliers and sample with their probabilities",
        );
        self.create_definition();
    }

    /// The users' view, whose probability follows the first `before` columns.
    fn synopsis_query(&self, before: usize) -> String {
        let mut columns = self.stored_columns(self.recipe.shown_columns);
        columns.insert(before, PROBABILITY.to_owned());
        format!(
            "SELECT {} FROM {}",
            columns.join(", "),
            relation::sql_name(self.parts.stored)
        )
    }

    /// Each output of the definition view, as SQL and with its type.
    fn outputs(&self) -> Vec<(String, String)> {
        let Definition {
            measures, groups, ..
        } = &self.recipe.definition;
        let expressions = measures.iter().chain(groups);
        let computed = expressions.map(|e| {
            (
                e.sql(self.table),
                relation::type_sql(e.type_oid(), e.typmod()),
            )
        });
        let columns = self.columns.iter().map(|(c, _)| {
            (
                quote_name(&c.name),
                relation::type_sql(c.type_oid, c.typmod),
            )
        });
        computed.chain(columns).collect()
    }

    fn create_definition(&mut self) {
        let Definition {
            measures, groups, ..
        } = &self.recipe.definition;
        let kinds = [
            ("measure", measures.len()),
            ("group", groups.len()),
            ("column", self.columns.len()),
        ];
        let names = kinds
            .into_iter()
            .flat_map(|(kind, count)| (1..=count).map(move |n| format!("{kind}_{n}")));
        let (shell, real): (Vec<String>, Vec<String>) = names
            .zip(self.outputs())
            .map(|(name, (sql, type_name))| {
                (
                    format!("NULL::{type_name} AS {name}"),
                    format!("{sql} AS {name}"),
                )
            })
            .unzip();
        let shell = format!("AS SELECT {}", shell.join(", "));
        self.parts.definition = self.add(
            "VIEW",
            "_definition",
            &shell,
            "the measures, groups and stored columns",
        );
        // The condition ties the view to the stored rows, so it is dropped with them.
        let stored = quote_literal(&relation::sql_name(self.parts.stored));
        let query = format!(
            "SELECT {} FROM {} WHERE {stored}::regclass IS NULL",
            real.join(", "),
            self.table.sql()
        );
        view::set_query(self.parts.definition, &query);
    }

    fn adapt(&mut self) {
        let open = |part: Oid| {
            Table::find(part, Lock::AccessShare).unwrap_or_else(|| recipe::damaged(self.table))
        };
        for part in self
            .parts
            .all()
            .map(open)
            .iter()
            .filter(|part| part.owner != self.table.owner)
        {
            self.hand_over(part.oid);
        }
        let (stored, synopsis) = (open(self.parts.stored), open(self.parts.synopsis));
        let kept = &stored.columns[OWN_COLUMNS.min(stored.columns.len())..];
        let in_place = stored
            .columns
            .iter()
            .zip(1..)
            .all(|(column, number)| column.number == number);
        let same_types = kept
            .iter()
            .zip(&self.columns)
            .all(|(kept, (column, _))| kept.has_type_of(column));
        let Some(before) = synopsis
            .columns
            .iter()
            .position(|column| column.name == PROBABILITY)
        else {
            recipe::damaged(self.table)
        };
        if !in_place
            || !same_types
            || kept.len() > self.columns.len()
            || before > self.recipe.shown_columns
        {
            recipe::damaged(self.table);
        }

        let names = || self.columns.iter().map(|column| column.1.as_str());
        rename_columns(&stored, kept.iter().zip(names()));
        let shown = synopsis
            .columns
            .iter()
            .filter(|column| column.name != PROBABILITY);
        rename_columns(&synopsis, shown.zip(names()));
        let outliers = open(self.parts.outliers);
        let source_names = self.columns.iter().map(|column| column.0.name.as_str());
        rename_columns(&outliers, outliers.columns.iter().zip(source_names));
        if kept.len() < self.columns.len() {
            // The old rows have no value for a new column, which its domain may forbid.
            run(&format!("DELETE FROM {}", stored.sql()));
        }
        for column in &self.columns[kept.len()..] {
            run(&format!(
                "ALTER TABLE {} ADD COLUMN {}",
                stored.sql(),
                declaration(column)
            ));
        }
        if synopsis.columns.len() <= self.recipe.shown_columns {
            self.run_as_creator(&format!(
                "CREATE OR REPLACE VIEW {} AS {}",
                synopsis.sql(),
                self.synopsis_query(before)
            ));
        }

        let definition = open(self.parts.definition);
        let outputs = self.outputs().into_iter().map(|output| output.0);
        if !Definition::outputs_of(definition.oid, self.table)
            .into_iter()
            .eq(outputs)
        {
            let aside = quote_name(&names::beside(self.table, "_retired"));
            self.run_as_creator(&format!(
                "ALTER VIEW {} RENAME TO {aside}",
                definition.sql()
            ));
            self.retired = Some(definition.oid);
            self.create_definition();
        }
    }

    /// Creates a relation beside the table, for the table's owner alone.
    fn add(&self, kind: &str, suffix: &str, body: &str, purpose: &str) -> Oid {
        let name = names::beside(self.table, suffix);
        let sql_name = format!("{}.{}", self.table.schema_sql(), quote_name(&name));
        self.run_as_creator(&format!("CREATE {kind} {sql_name} {body}"));
        let oid = relation::lookup(self.table.namespace, &name).unwrap_or(InvalidOid);
        role::run_as(self.creator, || names::make_private(oid));
        if self.creator != self.table.owner {
            self.hand_over(oid);
        }
        run(&format!(
            "COMMENT ON {kind} {sql_name} IS 'part of a pg_approx synopsis: {purpose}'"
        ));
        oid
    }

    fn hand_over(&self, relation: Oid) {
        let owner = quote_name(&role::name(self.table.owner));
        self.run_as_creator(&format!(
            "ALTER TABLE {} OWNER TO {owner}",
            relation::sql_name(relation)
        ));
    }
}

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

fn drop_relation(relation: Oid) {
    let kind = match Kind::of(relation) {
        Kind::View => "VIEW",
        Kind::MaterializedView => "MATERIALIZED VIEW",
        Kind::Partitioned => "TABLE",
        _ => return,
    };
    run(&format!("DROP {kind} {}", relation::sql_name(relation)));
}

fn declaration((column, name): &(&Column, String)) -> String {
    let mut sql = format!(
        "{} {}",
        quote_name(name),
        relation::type_sql(column.type_oid, column.typmod)
    );
    if column.collation != InvalidOid {
        let collation = spi::query(
            "SELECT $1::regcollation",
            &[Arg::of(column.collation)],
            |row| row.text(0),
        );
        sql.extend(
            collation
                .into_iter()
                .flatten()
                .map(|name| format!(" COLLATE {name}")),
        );
    }
    sql
}

/// Gives columns their new names, by way of spare ones in case two have swapped.
fn rename_columns<'c>(relation: &Table, wanted: impl Iterator<Item = (&'c Column, &'c str)>) {
    let rename = |from: &str, to: &str| {
        run(&format!(
            "ALTER TABLE {} RENAME {} TO {}",
            relation.sql(),
            quote_name(from),
            quote_name(to)
        ));
    };
    let spare = |column: &Column| format!("approx_renaming_{}", column.number);
    let changed: Vec<_> = wanted
        .filter(|(column, name)| column.name != *name)
        .collect();
    changed
        .iter()
        .for_each(|(column, _)| rename(&column.name, &spare(column)));
    changed
        .iter()
        .for_each(|(column, name)| rename(&spare(column), name));
}

fn run(sql: &str) {
    spi::run(sql, &[]);
}
