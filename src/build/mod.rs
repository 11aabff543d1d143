//! Creating, refreshing and dropping a synopsis.
//!
//! This file takes the locks and checks the request. `sequence` has the steps of a build.

mod design;
mod failing;
mod handover;
mod keys;
mod rows;
mod scan;
mod sequence;

use pgrx::{PgSqlErrorCode, pg_sys::Oid};

use self::sequence::{Request, build};
use crate::pg::backend::role;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{self, Lock, Table};
use crate::pg::error::report::{self, Report};
use crate::pg::storage::snapshot::Snapshot;
use crate::pg::storage::transaction;
use crate::synopsis::catalog::Entry;
use crate::synopsis::ddl::columns;
use crate::synopsis::definition::Definition;
use crate::synopsis::leftovers::Leftovers;
use crate::synopsis::metadata::{Follows, Options};
use crate::synopsis::own_ddl::OwnDdl;
use crate::synopsis::source::{self, Source};
use crate::synopsis::specification::{Arguments, Specification};
use crate::synopsis::store::relations;
use crate::synopsis::{health, maintain, segments};

/// Builds the first synopsis of a table, in `schema` or else beside the table, and returns its view.
pub fn create(
    relation: Oid,
    options: Options,
    arguments: &Arguments,
    schema: Option<&str>,
    if_not_exists: bool,
) -> Oid {
    let extension = Extension::require();
    let existing = || Entry::of_table(&extension, relation, None);
    let lock = match existing() {
        Some(_) => Lock::AccessShare,
        None => build_lock(source::would_follow(relation, options.maintain)),
    };
    let table = source::lock_as_owner(relation, lock);
    if let Some(entry) = existing() {
        let message = format!("{} already has a synopsis", table.name);
        if if_not_exists {
            Report::new(
                PgSqlErrorCode::ERRCODE_DUPLICATE_OBJECT,
                format!("{message}, skipping"),
            )
            .notice();
            return entry.parts.synopsis;
        }
        Report::new(PgSqlErrorCode::ERRCODE_DUPLICATE_OBJECT, message)
            .hint("Use approx.refresh_synopsis to rebuild it, or approx.drop_synopsis to change its options.")
            .raise();
    }
    let source = Source::new(table);
    let schema = schema
        .map(|name| role::with_fixed_settings(|| relations::usable_schema(name, &source.table)));
    let parts = role::with_fixed_settings(|| {
        let _own_ddl = OwnDdl::new();
        Snapshot::latest().apply(|| {
            Leftovers::of(&extension, &source.table).clear(
                &extension,
                &source.table,
                schema.is_none(),
            )
        })
    });
    let request = Request {
        old: None,
        parts,
        schema,
        is_concurrent: false,
    };
    build(&extension, &source, request, |table| {
        Specification::new(table, options, arguments)
    })
}

/// Builds a table's synopsis again with the same options, and returns its view.
/// With `concurrently`, writers wait only from near its end, so the caller should commit at once.
pub fn refresh(relation: Oid, seed: Option<i64>, concurrently: bool) -> Oid {
    let extension = Extension::require();
    // The rows of the new build are told from the old ones by the transaction that wrote them.
    let mut is_concurrent = concurrently && transaction::id() == 0;
    let stops_writers = |Entry { metadata, .. }| {
        metadata.follows != Follows::Nothing
            || source::would_follow(relation, metadata.options.maintain)
    };
    let stops_writers =
        !is_concurrent && Entry::of_table(&extension, relation, None).is_some_and(stops_writers);
    let table = source::lock_as_owner(relation, build_lock(stops_writers));
    let mut old =
        Entry::of_table(&extension, relation, None).unwrap_or_else(|| absent(&table).raise());
    if let Some(report) = relations::closed_schema(&old.parts, &table) {
        report.raise();
    }
    if Definition::read(&old).is_none() && old.parts.are_complete(table.owner) {
        columns::catch_up(&extension, &table, &mut old);
        is_concurrent = false;
    }
    let request = Request {
        old: Some(&old),
        parts: Some(old.parts),
        schema: None,
        is_concurrent,
    };
    build(&extension, &Source::new(table), request, |table| {
        Specification::of(table, &old, seed).without_lost_expressions()
    })
}

/// Builds the synopsis of a table that a command has just written anew. That command must not fail because of it.
pub fn after_rewrite(relation: Oid) {
    let quietly = || {
        role::with_settings(&[(c"client_min_messages", "warning")], || {
            refresh(relation, None, false)
        })
    };
    if let Err(error) = report::attempt(quietly) {
        Report::remark(format!(
            "the synopsis of {} could not be rebuilt: {}",
            relation::sql_name(relation),
            error.message
        ))
        .hint("It is not used until approx.refresh_synopsis succeeds.")
        .warning();
    }
}

/// Brings the column segments of a table's synopsis up to date. False if there was nothing to do, or if it cannot be done now.
pub fn fold(relation: Oid) -> bool {
    let (extension, table) = (
        Extension::require(),
        Table::open(relation, Lock::AccessShare),
    );
    role::require_owner(&table);
    let entry =
        Entry::of_table(&extension, relation, None).unwrap_or_else(|| absent(&table).raise());
    entry.metadata.ladder.is_some()
        && Snapshot::of_transaction().is_none()
        && !health::is_subscribed(&entry)
        && entry.metadata.restoring.is_none()
        && segments::write::unfolded_rows(&extension, &entry) != Some(0)
        && segments::write::fold(&extension, &entry)
}

pub fn drop(relation: Oid, if_exists: bool) {
    let extension = Extension::require();
    let lock = match Entry::of_table(&extension, relation, None) {
        Some(_) => Lock::AccessExclusive,
        None => Lock::ShareUpdateExclusive,
    };
    let table = source::lock_as_owner(relation, lock);
    let _own_ddl = OwnDdl::new();
    let drop = || match Entry::of_table(&extension, relation, None) {
        Some(entry) => {
            maintain::uninstall(&extension, &entry);
            Entry::remove(&extension, relation);
            relations::drop(&entry.parts);
            relation::invalidate_plans(relation);
        }
        None => match Leftovers::of(&extension, &table) {
            found if !found.are_none() => _ = found.clear(&extension, &table, false),
            _ if if_exists => {
                Report::remark(format!("{} has no synopsis, skipping", table.name)).notice()
            }
            _ => absent(&table).raise(),
        },
    };
    role::with_fixed_settings(|| Snapshot::latest().apply(drop));
}

fn build_lock(stops_writers: bool) -> Lock {
    match stops_writers {
        true => Lock::ShareRowExclusive,
        false => Lock::ShareUpdateExclusive,
    }
}

fn absent(table: &Table) -> Report {
    Report::new(
        PgSqlErrorCode::ERRCODE_UNDEFINED_OBJECT,
        format!("{} has no synopsis", table.name),
    )
    .hint("Create one with approx.create_synopsis.")
}
