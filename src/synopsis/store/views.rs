//! The three views of a synopsis: `t_synopsis`, `t_outliers` and `t_definition`.

use pgrx::pg_sys::{InvalidOid, Oid};

use super::expressions::{self, Expressions, Written};
use super::parts::Parts;
use super::relations::{self, Store};
use super::{PROBABILITY, run, source_column, stored_columns};
use crate::pg::catalog::relation::{self, Column, Lock, Table};
use crate::pg::catalog::{attributes, view};
use crate::pg::data::text::{quote_literal, quote_name};
use crate::pg::execution::spi::{self, Arg};

/// What a view had before it was dropped, and gets again when it is created.
#[derive(Default)]
struct Former {
    name: Option<(Oid, String)>,
    /// GRANT commands.
    grants: Vec<String>,
}

#[derive(Default)]
pub struct Dropped {
    synopsis: Former,
    outliers: Former,
    definition: Former,
}

/// Drops the views, so that columns of `t_stored` can change. It fails if a user's object depends on one.
pub fn drop(parts: &mut Parts) -> Dropped {
    Dropped {
        synopsis: drop_view(&mut parts.synopsis),
        outliers: drop_view(&mut parts.outliers),
        definition: drop_view(&mut parts.definition),
    }
}

/// The stored columns that `t_synopsis` shows.
pub fn shown_columns(parts: &Parts) -> usize {
    attributes::columns(parts.synopsis).len().saturating_sub(1)
}

/// Creates the views that are missing, and brings the others up to date.
/// Returns the SQL of the measures that the definition view does not hold.
pub fn prepare(
    store: &mut Store,
    dropped: &Dropped,
    shown: usize,
    expressions: &Expressions,
    are_measures_chosen: bool,
) -> Vec<Option<String>> {
    if store.parts.outliers == InvalidOid {
        let body = format!("AS {} WITH NO DATA", outliers_query(store, shown));
        store.parts.outliers = create(
            store,
            "MATERIALIZED VIEW",
            "_outliers",
            &dropped.outliers,
            &body,
            "the outlier index",
        );
        let name = relation::sql_name(store.parts.outliers);
        run(&format!(
            "ALTER MATERIALIZED VIEW {name} DEPENDS ON EXTENSION pg_approx"
        ));
    }
    if store.parts.synopsis == InvalidOid {
        let body = format!("AS {}", synopsis_query(&store.parts, shown, shown));
        let purpose = "outliers and sample with their probabilities";
        store.parts.synopsis = create(
            store,
            "VIEW",
            "_synopsis",
            &dropped.synopsis,
            &body,
            purpose,
        );
    } else if shown_columns(&store.parts) < shown {
        extend_synopsis(store, shown);
    }

    let stored = Table::open(store.parts.stored, Lock::AccessShare);
    let written = expressions.write(&stored, are_measures_chosen);
    if store.parts.definition == InvalidOid {
        create_definition(store, &dropped.definition, &stored, &written);
    } else if !holds(store.parts.definition, &stored, &written) {
        let former = drop_view(&mut store.parts.definition);
        create_definition(store, &former, &stored, &written);
    }
    written.chosen_measures
}

/// Whether [`prepare`] would change no view.
pub fn are_ready(
    store: &Store,
    shown: usize,
    expressions: &Expressions,
    are_measures_chosen: bool,
) -> bool {
    let stored = Table::open(store.parts.stored, Lock::AccessShare);
    shown_columns(&store.parts) == shown
        && relation::class(store.parts.outliers, |class| class.relispopulated) == Some(true)
        && holds(
            store.parts.definition,
            &stored,
            &expressions.write(&stored, are_measures_chosen),
        )
}

/// The query of `t_outliers`, with the first `count` stored columns under the table's names.
/// It names neither those columns nor their table's row type, which would keep them and their domains from being altered.
pub(super) fn outliers_query(store: &Store, count: usize) -> String {
    let declaration = |column: &Column| {
        let source = source_column(&store.table.columns, &column.name).unwrap_or(column);
        format!(
            "{} {}",
            quote_name(&source.name),
            relations::type_declaration(column)
        )
    };
    let stored = stored_columns(store.parts.stored);
    let columns: Vec<String> = stored.iter().take(count).map(declaration).collect();
    let live = quote_literal(&relation::sql_name(store.parts.live_outliers));
    match columns.join(", ").as_str() {
        "" => format!("SELECT WHERE {live}::regclass IS NULL"),
        columns => format!(
            "SELECT * FROM approx.unrestricted_rows({live}::regclass) AS outliers ({columns})"
        ),
    }
}

/// The query of `t_synopsis`, whose probability follows the first `before` columns.
fn synopsis_query(parts: &Parts, shown: usize, before: usize) -> String {
    let stored = stored_columns(parts.stored);
    let mut columns: Vec<String> = stored
        .iter()
        .take(shown)
        .map(|column| quote_name(&column.name))
        .collect();
    columns.insert(before, PROBABILITY.to_owned());
    format!(
        "SELECT {} FROM {}",
        columns.join(", "),
        relation::sql_name(parts.stored)
    )
}

/// A view can only gain columns at its end, so the probability stays where it is.
fn extend_synopsis(store: &Store, shown: usize) {
    let view = Table::open(store.parts.synopsis, Lock::AccessShare);
    let before = view
        .columns
        .iter()
        .position(|column| column.name == PROBABILITY)
        .unwrap_or(shown);
    let query = synopsis_query(&store.parts, shown, before);
    // This also resets the view's options, which `privileges::restrict` sets again.
    store.run_as_creator(&format!("CREATE OR REPLACE VIEW {} AS {query}", view.sql()));
}

fn holds(definition: Oid, stored: &Table, written: &Written) -> bool {
    expressions::outputs_of(definition, stored.oid).is_some_and(|outputs| {
        let wanted = written
            .outputs
            .iter()
            .map(|(_, expression)| expression.sql(stored));
        outputs.iter().map(|output| output.sql(stored)).eq(wanted)
    })
}

/// The creator makes an empty shell, and the owner sets its query.
fn create_definition(store: &mut Store, former: &Former, stored: &Table, written: &Written) {
    let (mut shell, mut outputs) = (Vec::new(), Vec::new());
    for (name, expression) in &written.outputs {
        let type_name = relation::type_sql(expression.type_oid(), expression.typmod());
        shell.push(format!("NULL::{type_name} AS {name}"));
        outputs.push(format!("{} AS {name}", expression.sql(stored)));
    }
    let body = format!("AS SELECT {}", shell.join(", "));
    store.parts.definition = create(
        store,
        "VIEW",
        "_definition",
        former,
        &body,
        "the measures and groups",
    );
    let query = format!(
        "SELECT {} FROM {} WHERE false",
        outputs.join(", "),
        stored.sql()
    );
    view::set_query(store.parts.definition, &query);
}

fn create(
    store: &Store,
    kind: &str,
    suffix: &str,
    former: &Former,
    body: &str,
    purpose: &str,
) -> Oid {
    let name = former
        .name
        .clone()
        .unwrap_or_else(|| store.free_name(suffix));
    let view = store.add(kind, name, body, purpose);
    former.grants.iter().for_each(|grant| run(grant));
    view
}

fn drop_view(view: &mut Oid) -> Former {
    let sql = "SELECT format('GRANT %s ON %s TO %s %s', privilege_type, oid::regclass, \
                   CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END, \
                   CASE WHEN is_grantable THEN 'WITH GRANT OPTION' END) \
               FROM pg_class, aclexplode(relacl) WHERE oid = $1 AND grantee <> relowner";
    let former = Former {
        name: Table::find(*view, Lock::AccessExclusive).map(|view| (view.namespace, view.name)),
        grants: spi::texts(sql, &[Arg::of(*view)]),
    };
    relations::drop_relation(std::mem::take(view));
    former
}
