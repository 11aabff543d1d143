//! Giving the stored rows the same change of columns as the table.
//!
//! The user's command has the table to itself, so the stored rows can be locked now at no further
//! cost. A change that fails here does not fail that command: the synopsis is set aside instead.

use std::cell::RefCell;

use pgrx::pg_sys::Oid;

use crate::pg::backend::role;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{self, Column, Lock, Table};
use crate::pg::catalog::{attributes, function};
use crate::pg::data::image::Codec;
use crate::pg::data::text::quote_name;
use crate::pg::entry::event::Statement;
use crate::pg::error::report::{self, Report};
use crate::pg::execution::expression::Expression;
use crate::pg::execution::spi;
use crate::pg::storage::snapshot::Snapshot;
use crate::synopsis::catalog::Entry;
use crate::synopsis::definition::Definition;
use crate::synopsis::metadata::Follows;
use crate::synopsis::own_ddl::OwnDdl;
use crate::synopsis::specification::{self, Specification};
use crate::synopsis::staleness::{Changes, Invalidation};
use crate::synopsis::store::expressions::Expressions;
use crate::synopsis::store::relations::{self, Store};
use crate::synopsis::store::{self, format1, indexes, outlier_view, privileges, views};
use crate::synopsis::{segments, summary};

thread_local! {
    /// The tables that the running command writes anew. One that a failed command left here costs only a needless build.
    static REWRITTEN: RefCell<Vec<Oid>> = const { RefCell::new(Vec::new()) };
}

/// Call this from the trigger on `table_rewrite`.
pub fn note_rewrite() {
    let table = spi::oids("SELECT pg_event_trigger_table_rewrite_oid()", &[]);
    REWRITTEN.with_borrow_mut(|tables| tables.extend(table));
}

pub fn take_rewritten() -> Vec<Oid> {
    REWRITTEN.take()
}

/// Follows a command that renamed, retyped or added columns. Returns whether the stored rows were of no more use,
/// and have been deleted to make way for a build.
pub fn after_command(
    extension: &Extension,
    statement: &Statement,
    entry: &mut Entry,
    is_rewritten: bool,
) -> bool {
    if let Some((old, new)) = statement.renamed_column() {
        change(extension, entry, |store, entry| {
            rename(store, entry, &old, &new)
        });
    }
    let retyped = statement.retyped_columns();
    let mut is_emptied = false;
    if !retyped.is_empty() {
        change(extension, entry, |store, entry| {
            is_emptied = retype(extension, store, entry, &retyped, is_rewritten);
        });
    }
    if statement.adds_column() {
        let columns = attributes::columns(entry.relation);
        if columns
            .iter()
            .any(|column| store::may_displace(&columns, &column.name))
        {
            entry.note(Changes::invalidation(Invalidation::Columns));
        }
    }
    if statement.adds_column()
        && entry.metadata.options.all_columns
        && Definition::read(entry).is_some()
    {
        change(extension, entry, add);
    }
    is_emptied
}

/// Follows the drop of the columns with these names. False if the drop `cascades` to the synopsis, because a measure
/// or group that the user named reads one of them.
pub fn after_drop(
    extension: &Extension,
    entry: &mut Entry,
    names: &[&str],
    cascades: bool,
) -> bool {
    let mut dropped = store::stored_columns(entry.parts.stored);
    let mut before = attributes::columns(entry.relation);
    before.extend(names.iter().filter_map(|&name| {
        Some(Column {
            name: name.to_owned(),
            ..dropped.first()?.clone()
        })
    }));
    dropped.retain(|column| {
        names
            .iter()
            .any(|name| store::stored_name(&before, name) == column.name)
    });
    if dropped.is_empty() {
        return true;
    }
    let is_read = |mut expressions: Expressions| {
        forgo_chosen_measures(entry, &mut expressions, &dropped);
        dropped
            .iter()
            .any(|column| expressions.read_column(column.number))
    };
    if cascades && Expressions::read(&entry.parts, &entry.metadata.layout).is_some_and(is_read) {
        return false;
    }
    change(extension, entry, |store, entry| {
        drop(store, entry, &dropped)
    });
    true
}

/// Follows the drops and retypes that could not be followed when they were made. It raises what still prevents that.
pub fn catch_up(extension: &Extension, table: &Table, entry: &mut Entry) {
    let (_own_ddl, stored) = (OwnDdl::new(), store::stored_columns(entry.parts.stored));
    let source = |column: &Column| store::source_column(&table.columns, &column.name);
    let dropped = Vec::from_iter(
        stored
            .iter()
            .filter(|column| source(column).is_none())
            .cloned(),
    );
    let retyped = stored
        .iter()
        .filter_map(|column| source(column).filter(|source| !source.has_type_of(column)));
    let retyped = Vec::from_iter(retyped.map(|source| source.name.clone()));
    let work = |store: &mut Store, entry: &mut Entry| {
        if !dropped.is_empty() {
            drop(store, entry, &dropped);
        }
        retype(extension, store, entry, &retyped, true);
    };
    Snapshot::latest().apply(|| *entry = changed(extension, table, entry, work));
}

/// Runs `work` as the table's owner, and saves the entry as it leaves it.
fn changed(
    extension: &Extension,
    table: &Table,
    entry: &Entry,
    work: impl FnOnce(&mut Store, &mut Entry),
) -> Entry {
    let (mut store, mut changed) = (
        Store::of(table, entry.parts, extension.owner()),
        entry.clone(),
    );
    role::run_as_owner(table, || {
        work(&mut store, &mut changed);
        changed.parts = store.parts;
        if changed != *entry {
            changed.update(extension);
        }
        privileges::restrict(&changed.parts, &changed.members, false);
    });
    changed
}

/// As [`changed`], but a failure only sets the synopsis aside.
fn change(extension: &Extension, entry: &mut Entry, work: impl FnOnce(&mut Store, &mut Entry)) {
    if format1::is_format_of(&entry.parts, entry.relation) {
        return;
    }
    let table = Table::open(entry.relation, Lock::AccessShare);
    match report::attempt(|| changed(extension, &table, entry, work)) {
        Ok(changed) => *entry = changed,
        Err(error) => {
            entry.note(Changes::invalidation(Invalidation::Columns));
            store::clear(&entry.parts);
            Report::remark(format!(
                "the synopsis of {} could not follow this change: {}",
                table.name, error.message
            ))
            .hint("It is not used until you remove that cause and run approx.refresh_synopsis.")
            .warning();
        }
    }
}

fn rename(store: &mut Store, entry: &mut Entry, old: &str, new: &str) {
    let (after, parts) = (&store.table.columns, store.parts);
    let mut before = after.clone();
    let has = |name: &str| after.iter().any(|column| column.name == name);
    let Some(renamed) = before
        .iter_mut()
        .find(|column| column.name == new && !has(old))
    else {
        return;
    };
    renamed.name = old.to_owned();
    if store::may_displace(after, old) || store::may_displace(after, new) {
        entry.note(Changes::invalidation(Invalidation::Columns));
    }
    let (from, to) = (
        store::stored_name(&before, old),
        store::stored_name(after, new),
    );
    relations::rename_everywhere(&parts, [old, new], [&from, &to]);
}

/// New columns hold NULL, and queries that read them are exact, until the next refresh.
fn add(store: &mut Store, entry: &mut Entry) {
    let (table, layout) = (store.table, entry.metadata.layout.clone());
    let specification = Specification::of(table, entry, None);
    entry.metadata.layout.chosen_measures =
        store.prepare_keeping_rows(specification.contents(table, &layout.key), layout.columns);
}

/// Returns whether the stored rows had to be deleted, because the command computed new values, or
/// changed the meaning of a measure, a group or a key.
fn retype(
    extension: &Extension,
    store: &mut Store,
    entry: &mut Entry,
    names: &[String],
    is_rewritten: bool,
) -> bool {
    let (table, stored) = (store.table, store::stored_columns(store.parts.stored));
    let position = |column: &Column| {
        stored
            .iter()
            .position(|held| held.name == store.stored_name(column))
    };
    let retyped = table
        .columns
        .iter()
        .filter(|column| names.contains(&column.name));
    let retyped: Vec<(usize, &Column)> = retyped
        .filter_map(|column| Some((position(column)?, column)))
        .collect();
    if retyped.is_empty() {
        return false;
    }
    let layout = &entry.metadata.layout;
    let expressions =
        Expressions::read(&entry.parts, layout).unwrap_or_else(|| specification::damaged(table));
    let changes_meaning = |&(at, column): &(usize, &Column)| {
        let is_read =
            expressions.read_column(stored[at].number) || layout.distinct_on.contains(&Some(at));
        let stays_whole = || {
            Codec::of(column.type_oid)
                .is_some_and(|codec| codec.has_bitwise_equality(column.collation))
        };
        !function::compares_alike(&stored[at], column)
            && (is_read || layout.whole_bit(at) != 0 && !stays_whole())
    };
    let is_emptied = retyped.iter().any(|retyped| {
        retyped.0 < layout.columns
            && (is_rewritten || entry.has_shards() || changes_meaning(retyped))
    });
    if is_emptied {
        entry.note(Changes::invalidation(Invalidation::Columns));
        store::clear(&entry.parts);
    }
    let outdated = Vec::from_iter(
        retyped
            .iter()
            .filter(|_| is_emptied)
            .map(|&(at, _)| stored[at].clone()),
    );
    let (blobs, filled) = (entry.blobs(extension), layout.columns);
    alter_without_views(store, entry, 0, &outdated, |store| {
        for &(at, column) in &retyped {
            let (name, declaration) = (
                quote_name(&stored[at].name),
                relations::type_declaration(column),
            );
            let value = match is_emptied || at >= filled {
                true => "NULL".to_owned(),
                false => format!(
                    "{name}::{}",
                    relation::type_sql(column.type_oid, column.typmod)
                ),
            };
            relations::alter(
                store.parts.stored,
                &format!("ALTER {name} TYPE {declaration} USING {value}"),
            );
            summary::retype(&blobs, stored[at].number, column.type_oid);
            segments::write::retype(&blobs, stored[at].number, column.type_oid);
        }
    });
    if Definition::read(entry).is_none() {
        specification::damaged(table);
    }
    is_emptied
}

/// Puts NULL in place of each measure that a build chose and that reads one of `columns`. The sample stays valid,
/// the other measures keep their positions, and the next build chooses again.
fn forgo_chosen_measures(entry: &Entry, expressions: &mut Expressions, columns: &[Column]) {
    for measure in expressions
        .measures
        .iter_mut()
        .filter(|_| entry.metadata.options.choose_measures)
    {
        if columns
            .iter()
            .any(|column| measure.columns().contains(&column.number))
        {
            *measure = Expression::null();
        }
    }
}

fn drop(store: &mut Store, entry: &mut Entry, dropped: &[Column]) {
    let stored = store::stored_columns(store.parts.stored);
    let is_dropped = |at: usize| dropped.contains(&stored[at]);
    let dropped_before = |end: usize| {
        (0..end.min(stored.len()))
            .filter(|&at| is_dropped(at))
            .count()
    };
    if entry.metadata.layout.key.iter().any(|&at| is_dropped(at)) {
        super::members::stop_following(entry, Invalidation::Key);
        indexes::drop_former_key(&store.parts, &[]);
        (entry.metadata.follows, entry.metadata.layout.key) = (Follows::Inserts, Vec::new());
    }
    let layout = &mut entry.metadata.layout;
    layout
        .key
        .iter_mut()
        .for_each(|at| *at -= dropped_before(*at));
    for position in layout
        .whole_columns
        .iter_mut()
        .chain(&mut layout.distinct_on)
    {
        *position = position
            .filter(|&at| !is_dropped(at))
            .map(|at| at - dropped_before(at));
    }
    layout.columns -= dropped_before(layout.columns);
    layout.shown_columns -= dropped_before(layout.shown_columns);
    layout.dropped_columns += dropped.len() as u32;
    let hidden = dropped_before(views::shown_columns(&store.parts));
    alter_without_views(store, entry, hidden, dropped, |store| {
        for column in dropped {
            relations::alter(
                store.parts.stored,
                &format!("DROP COLUMN {}", quote_name(&column.name)),
            );
        }
    });
}

/// Drops the views around `alter`, which takes `hidden` columns from those that users see, and leaves
/// nothing of the values in `outdated`.
fn alter_without_views(
    store: &mut Store,
    entry: &mut Entry,
    hidden: usize,
    outdated: &[Column],
    alter: impl FnOnce(&Store),
) {
    let mut expressions = Expressions::read(&entry.parts, &entry.metadata.layout)
        .unwrap_or_else(|| specification::damaged(store.table));
    forgo_chosen_measures(entry, &mut expressions, outdated);
    let shown = views::shown_columns(&store.parts) - hidden;
    let dropped = views::drop(&mut store.parts);
    let stored = || Table::open(entry.parts.stored, Lock::AccessShare);
    let sources = |expressions: &[Expression]| {
        Vec::from_iter(
            expressions
                .iter()
                .map(|expression| expression.sql(&stored())),
        )
    };
    let (measures, groups) = (sources(&expressions.measures), sources(&expressions.groups));
    alter(store);
    // An expression takes the new types of its columns, as that of an index does. NULL stands for one that cannot.
    let parse = |what: &str, source: &String, parse: fn(&Table, &str, &str) -> Expression| {
        report::attempt(|| parse(&stored(), source, "pg_catalog")).unwrap_or_else(|error| {
            Report::remark(format!(
                "the synopsis of {} loses the {what} \"{source}\"",
                store.table.name
            ))
            .detail(format!("It is no longer valid: {}.", error.message))
            .notice();
            Expression::null()
        })
    };
    let count = |groups: &[Expression]| groups.iter().filter(|group| !group.is_null()).count();
    let groups_before = count(&expressions.groups);
    expressions = Expressions {
        measures: Vec::from_iter(
            measures
                .iter()
                .map(|source| parse("measure", source, specification::parse_measure)),
        ),
        groups: Vec::from_iter(
            groups
                .iter()
                .map(|source| parse("group_by entry", source, specification::parse_group)),
        ),
    };
    if count(&expressions.groups) < groups_before {
        entry.note(Changes::invalidation(Invalidation::Columns));
        store::clear(&entry.parts);
    }
    let are_chosen = entry.metadata.options.choose_measures;
    entry.metadata.layout.chosen_measures =
        views::prepare(store, &dropped, shown, &expressions, are_chosen);
    entry.parts = store.parts;
    indexes::create_key(store, &entry.metadata.layout.key);
    outlier_view::populate(&store.parts);
}
