//! Creating, altering and dropping single relations of a synopsis.
//!
//! The current role is the table's owner. Relations are created by a role that may create objects in the
//! schema, and that may be a superuser, so no statement of the creator's holds a user's expression.

use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{InvalidOid, Oid};

use super::parts::Parts;
use super::{run, stored_name};
use crate::pg::backend::{role, session};
use crate::pg::catalog::relation::{self, Column, Kind, Lock, Table};
use crate::pg::catalog::{access, attributes};
use crate::pg::data::text::quote_name;
use crate::pg::error::report::Report;
use crate::pg::execution::spi::{self, Arg};
use crate::synopsis::names;

/// The relations of one table's synopsis, while they are being changed.
pub struct Store<'a> {
    pub table: &'a Table,
    /// The OID of a relation that is yet to be created is invalid.
    pub parts: Parts,
    pub creator: Oid,
    /// Where new relations go.
    pub schema: Oid,
}

impl<'a> Store<'a> {
    /// The relations that a synopsis has already.
    pub fn of(table: &'a Table, parts: Parts, creator: Oid) -> Self {
        let schema = relation::class(parts.stored, |class| class.relnamespace);
        Self {
            table,
            parts,
            creator,
            schema: schema.unwrap_or(table.namespace),
        }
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

    /// Runs DDL that needs the right to create objects in the schema.
    pub fn run_as_creator(&self, sql: &str) {
        role::run_as(self.creator, || run(sql));
    }

    pub fn stored_name(&self, column: &Column) -> String {
        stored_name(&self.table.columns, &column.name)
    }

    /// A schema and a name for a new relation.
    pub(super) fn free_name(&self, suffix: &str) -> (Oid, String) {
        (
            self.schema,
            names::free_in(self.schema, &self.table.name, suffix),
        )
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

    pub(super) fn hand_over(&self, relation: Oid) {
        let owner = quote_name(&role::name(self.table.owner));
        role::run_as(self.creator, || {
            alter(relation, &format!("OWNER TO {owner}"))
        });
    }
}

/// The schema called `name`, if it can hold the synopsis of `table`.
pub fn usable_schema(name: &str, table: &Table) -> Oid {
    let (schema, owner) = (quote_name(name), quote_name(&role::name(table.owner)));
    let sql = "SELECT oid, has_schema_privilege($2, oid, 'USAGE') AND (has_schema_privilege($2, oid, 'CREATE') OR $3) \
               FROM pg_namespace WHERE nspname::text = $1";
    let arguments = [
        Arg::text(name),
        Arg::of(table.owner),
        Arg::of(session::is_superuser()),
    ];
    let report = match spi::query(sql, &arguments, |row| row.get(0).zip(row.get(1)))
        .pop()
        .flatten()
    {
        _ if name.starts_with("pg_") => Report::invalid(format!(
            "a synopsis cannot be in the system schema \"{name}\""
        )),
        Some((oid, true)) => return oid,
        Some(_) => Report::new(
            PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE,
            format!("permission denied for schema {name}"),
        )
        .detail("The table's owner will own the relations of the synopsis.")
        .hint(format!(
            "Run GRANT USAGE, CREATE ON SCHEMA {schema} TO {owner}."
        )),
        None => Report::new(
            PgSqlErrorCode::ERRCODE_INVALID_SCHEMA_NAME,
            format!("schema \"{name}\" does not exist"),
        )
        .hint(format!("Run CREATE SCHEMA {schema} AUTHORIZATION {owner}.")),
    };
    report.raise()
}

/// The report that the owner of `table` may not use the schema of its synopsis, if that is so.
pub fn closed_schema(parts: &Parts, table: &Table) -> Option<Report> {
    let schema = relation::class(parts.stored, |class| class.relnamespace)
        .filter(|&schema| schema != table.namespace)?;
    (!access::may_use_schema(table.owner, schema)).then(|| {
        let (schema, owner) = (
            relation::schema_sql(schema),
            quote_name(&role::name(table.owner)),
        );
        let message = format!(
            "the owner of {} may not use schema {schema}, which holds its synopsis",
            table.name
        );
        Report::new(PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE, message).hint(format!(
            "Run GRANT USAGE, CREATE ON SCHEMA {schema} TO {owner}."
        ))
    })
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

/// Follows the renaming of `table` from `former`. A relation that a user has given another name keeps that.
pub fn rename_after(parts: &Parts, table: &Table, former: &str) {
    let suffixes = [
        "_synopsis",
        "_stored",
        "_sample",
        "_outliers_live",
        "_outliers",
        "_definition",
    ];
    for (part, suffix) in parts.all().into_iter().zip(suffixes) {
        if let Some(part) = Table::find(part, Lock::AccessExclusive)
            .filter(|part| names::is_made_of(&part.name, former, suffix))
            && !names::is_made_of(&part.name, &table.name, suffix)
        {
            let name = names::free_in(part.namespace, &table.name, suffix);
            alter(part.oid, &format!("RENAME TO {}", quote_name(&name)));
        }
    }
}

/// Follows the renaming of a table's column. Each pair is an old and a new name.
pub fn rename_everywhere(parts: &Parts, in_table: [&str; 2], as_stored: [&str; 2]) {
    for (relation, [from, to]) in [
        (parts.stored, as_stored),
        (parts.synopsis, as_stored),
        (parts.outliers, in_table),
    ] {
        if attributes::columns(relation)
            .iter()
            .any(|column| column.name == from)
        {
            rename_column(relation, from, to);
        }
    }
}

pub(super) fn rename_column(relation: Oid, from: &str, to: &str) {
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
