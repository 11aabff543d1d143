//! Creating, refreshing and dropping a synopsis.
//!
//! This file takes the locks and checks the request. `sequence` has the steps of a build.

mod design;
mod handover;
mod keys;
mod rows;
mod scan;
mod sequence;

use pgrx::{PgSqlErrorCode, pg_sys::Oid};

use self::sequence::build;
use crate::pg::backend::role;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{self, Lock, Table};
use crate::pg::error::report::Report;
use crate::pg::storage::snapshot::Snapshot;
use crate::synopsis::catalog::Entry;
use crate::synopsis::leftovers::Leftovers;
use crate::synopsis::metadata::{Follows, Options};
use crate::synopsis::own_ddl::OwnDdl;
use crate::synopsis::source::{self, Source};
use crate::synopsis::specification::{Arguments, Specification};
use crate::synopsis::store::relations;
use crate::synopsis::{health, maintain, segments};

/// Builds the first synopsis of a table, and returns its view.
pub fn create(relation: Oid, options: Options, arguments: &Arguments) -> Oid {
    let extension = Extension::require();
    let exists = || Entry::of_table(&extension, relation, None).is_some();
    let stops_writers = !exists() && source::would_follow(relation, options.maintain);
    let table = source::lock_as_owner(relation, build_lock(stops_writers));
    if exists() {
        Report::new(PgSqlErrorCode::ERRCODE_DUPLICATE_OBJECT, format!("{} already has a synopsis", table.name))
            .hint("Use approx.refresh_synopsis to rebuild it, or approx.drop_synopsis to change its options.")
            .raise();
    }
    let source = Source::new(table);
    let adopted = role::with_fixed_settings(|| {
        let _own_ddl = OwnDdl::new();
        Snapshot::latest().apply(|| {
            Leftovers::of(&extension, &source.table).clear(&extension, &source.table, true)
        })
    });
    build(&extension, &source, None, adopted, |table| {
        Specification::new(table, options, arguments)
    })
}

/// Builds a table's synopsis again with the same options, and returns its view.
pub fn refresh(relation: Oid, seed: Option<i64>) -> Oid {
    let extension = Extension::require();
    let stops_writers = |Entry { metadata, .. }| {
        metadata.follows != Follows::Nothing
            || source::would_follow(relation, metadata.options.maintain)
    };
    let stops_writers = Entry::of_table(&extension, relation, None).is_some_and(stops_writers);
    let table = source::lock_as_owner(relation, build_lock(stops_writers));
    let old = Entry::of_table(&extension, relation, None).unwrap_or_else(|| absent(&table).raise());
    build(
        &extension,
        &Source::new(table),
        Some(&old),
        Some(old.parts),
        |table| Specification::of(table, &old, seed),
    )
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
