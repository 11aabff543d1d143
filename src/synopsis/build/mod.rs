//! Creating, refreshing and dropping a synopsis.
//!
//! A build scans the table once, plans from what the scan kept, and fetches the
//! chosen rows by their location. It changes nothing until then. A refresh deletes
//! and inserts rows like any other transaction, so readers keep the old synopsis
//! until it commits.

mod rows;
mod scan;
mod shards;

use pgrx::{PgSqlErrorCode, pg_sys::Oid};

use super::catalog::{Entry, Parts};
use super::ddl::Quiet;
use super::design::{Design, FORMAT, Follows, Layout, Method, Options};
use super::leftovers::Leftovers;
use super::progress::Progress;
use super::recipe::{Recipe, Wishes};
use super::source::{self, Source};
use super::store::relations::{self, Store};
use super::store::{indexes, outlier_view, privileges};
use super::{limits, maintain};
use crate::pg::expression::Expression;
use crate::pg::extension::Extension;
use crate::pg::hash::GroupHasher;
use crate::pg::relation::{self, Lock, Table};
use crate::pg::report::Report;
use crate::pg::snapshot::Snapshot;
use crate::pg::tree::Node;
use crate::pg::{role, session, spi};
use crate::workload::Workload;
use stats::design::{self, SampleDesign, Shortfall, Step};

/// Settings that make a scan read the same rows in the same order every time.
const SCAN_SETTINGS: [(&std::ffi::CStr, &str); 3] = [
    (c"synchronize_seqscans", "off"),
    (c"row_security", "off"),
    (c"jit", "off"),
];

/// Builds the first synopsis of a table, and returns its view.
pub fn create(relation: Oid, options: Options, wishes: &Wishes) -> Oid {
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
        let _quiet = Quiet::new();
        Snapshot::latest().apply(|| {
            Leftovers::of(&extension, &source.table).clear(&extension, &source.table, true)
        })
    });
    build(&extension, &source, None, adopted, |table| {
        Recipe::new(table, options, wishes)
    })
}

/// Builds a table's synopsis again with the same options, and returns its view.
pub fn refresh(relation: Oid, seed: Option<i64>) -> Oid {
    let extension = Extension::require();
    let stops_writers = |Entry { design, .. }| {
        design.follows != Follows::Nothing
            || source::would_follow(relation, design.options.maintain)
    };
    let stops_writers = Entry::of_table(&extension, relation, None).is_some_and(stops_writers);
    let table = source::lock_as_owner(relation, build_lock(stops_writers));
    let old = Entry::of_table(&extension, relation, None).unwrap_or_else(|| absent(&table).raise());
    build(
        &extension,
        &Source::new(table),
        Some(&old),
        Some(old.parts),
        |table| Recipe::of(table, &old, seed),
    )
}

pub fn drop(relation: Oid, if_exists: bool) {
    let extension = Extension::require();
    let lock = match Entry::of_table(&extension, relation, None) {
        Some(_) => Lock::AccessExclusive,
        None => Lock::ShareUpdateExclusive,
    };
    let table = source::lock_as_owner(relation, lock);
    let _quiet = Quiet::new();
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

fn build(
    extension: &Extension,
    source: &Source,
    old: Option<&Entry>,
    parts: Option<Parts>,
    recipe: impl FnOnce(&Table) -> Recipe,
) -> Oid {
    let table = &source.table;
    // A superuser may build for an owner who cannot create tables in the schema.
    let creator = if session::is_superuser() {
        role::current()
    } else {
        table.owner
    };
    let progress = Progress::new(Some(table.sql()));
    let run = || {
        let mut recipe = recipe(table);
        let (follows, key) = source.follows(recipe.options.maintain);
        let id = old.map_or_else(
            || maintain::triggers::free_id(extension, table),
            |old| old.id,
        );
        let seed = recipe
            .options
            .seed
            .map_or_else(session::random_bits, |seed| seed as u64);
        progress.enter("waiting for writers");
        let watch = maintain::before_scan(table, id, follows);
        let snapshot = Snapshot::latest();
        snapshot.apply(|| {
            let mut workload = Workload::load(extension, table);
            if recipe.options.choose_measures {
                recipe.choose_measures(table, &workload.measures(table));
            }
            if recipe.options.method == Method::Uniform {
                workload = Workload::default();
            }
            let key = recipe.store(key);
            let (table_rows, sample) = workload.tolerate(table, |workload, has_scanned| {
                progress.enter("scanning the table");
                let scanned = scan::scan(source, &recipe, workload, seed, &progress);
                *has_scanned = true;
                make_plan(source, &recipe, scanned, seed, old.is_none(), &progress)
            });

            progress.enter("storing rows");
            let parts = parts.unwrap_or_default();
            let mut store = Store {
                table,
                parts,
                creator,
            };
            let old_layout = old.map(|old| &old.design.layout);
            if parts != Parts::default() {
                indexes::drop_former_key(&parts, &key);
                spi::run(
                    &format!("DELETE FROM {}", relation::sql_name(parts.stored)),
                    &[],
                );
            }
            let contents = recipe.contents(table, old_layout.map_or(&[], |layout| &layout.key));
            let chosen_measures = store.prepare(&contents);
            store.set_unlogged(source.is_unlogged());
            let (outlier_rows, sample_rows) = rows::store(
                source,
                store.parts.stored,
                &contents.columns,
                &sample.draws,
                &progress,
            );
            progress.enter("indexing");
            indexes::create_missing(&store, &recipe.definition.columns, &key);
            progress.enter("analysing");
            spi::run(
                &format!("ANALYZE {}", relation::sql_name(store.parts.stored)),
                &[],
            );

            let definition = &recipe.definition;
            let design = Design {
                format: FORMAT,
                layout: Layout {
                    measures: definition.measures.len(),
                    groups: definition.groups.len(),
                    columns: definition.columns.len(),
                    shown_columns: recipe.shown_columns,
                    key,
                    chosen_measures,
                    dropped_columns: old_layout.map_or(0, |layout| layout.dropped_columns),
                },
                options: recipe.options.clone(),
                follows,
                table_rows,
                outlier_rows,
                sample_rows,
                unseen_rows: sample.unseen_rows,
                unseen_values: sample.unseen_values,
                whole_groups_of: sample
                    .whole_groups_of
                    .filter(|&at| stays_whole(definition.groups[at], follows)),
                restoring: None,
                shard_reader: (source
                    .members
                    .iter()
                    .any(|&member| relation::Kind::of(member) == relation::Kind::Foreign))
                .then(|| role::name(table.owner)),
            };
            let (relation, members) = (table.oid, source.members.clone());
            let entry = Entry {
                relation,
                id,
                parts: store.parts,
                members,
                built_at: session::now(),
                design,
            };
            entry.save(extension, &sample.admission);
            privileges::restrict(&entry, true);
            if old.is_none_or(|old| old.design.format < FORMAT) {
                // Relations that a restore left behind may have grants that the table has lost since.
                privileges::revoke_from_former_readers(&entry, None);
                privileges::grant_to_readers(&entry);
            }
            outlier_view::populate(&entry.parts);
            maintain::after_store(watch, &entry, &snapshot);
            entry.parts.synopsis
        })
    };
    role::run_as_owner(table, || role::with_settings(&SCAN_SETTINGS, run))
}

/// Whether each later row of a group that is stored whole will be known as one of it.
fn stays_whole(group: Expression, follows: Follows) -> bool {
    let hasher = GroupHasher::new(group.type_oid(), group.collation());
    let ignores_settings = Node::from(group).is_deterministic()
        || !Node::from(group).is_pure() && group.is_immutable();
    ignores_settings && (follows == Follows::Nothing || hasher.is_some_and(|h| h.is_lasting()))
}

/// Returns the scanned table's number of rows and the plan of its synopsis.
fn make_plan(
    source: &Source,
    recipe: &Recipe,
    mut scanned: scan::Scanned,
    seed: u64,
    first: bool,
    progress: &Progress,
) -> (u64, SampleDesign) {
    let (options, definition) = (&recipe.options, &recipe.definition);
    let measures = definition.measures.len();
    let table_rows = scanned.table_rows;
    let budget = options.budget.rows(table_rows);
    if first {
        options.require_outliers_fit(budget);
    }
    if table_rows <= budget {
        return (table_rows, SampleDesign::whole(measures, seed));
    }

    let (budget, outlier_cap) = (
        budget as usize,
        options.outlier_rows.map(|cap| cap.min(budget) as usize),
    );
    limits::require_at_most(budget, limits::MAX_BUDGET, "rows in the budget");
    let for_outliers = outlier_cap.unwrap_or(0) * measures * design::BYTES_PER_OUTLIER;
    limits::require_memory(
        for_outliers.max(budget * design::BYTES_PER_ROW),
        "the budget",
    );
    if options.method == Method::Usage && scanned.usage.terms.is_empty() {
        Report::remark(format!(
            "{} has no workload, so its sample is uniform",
            source.table.name
        ))
        .hint("Add queries with approx.add_workload, then call approx.refresh_synopsis.")
        .warning();
    }
    let request = design::Request {
        host: progress,
        summary: &scanned.summary,
        usage: &scanned.usage,
        method: options.method,
        budget,
        outlier_cap,
        measures,
        group_by: definition.groups.len(),
        seed,
        memory: session::maintenance_memory() / 2,
    };
    let sample = design::make(&request, &mut scanned.records, |step| {
        progress.enter(match step {
            Step::FindOutliers => "finding outliers",
            Step::Weigh => "weighing rows",
            Step::Draw => "drawing the sample",
        });
    });
    for shortfall in &sample.shortfalls {
        describe(shortfall, &source.table, recipe, budget).warning();
    }
    (table_rows, sample)
}

fn describe(shortfall: &Shortfall, table: &Table, recipe: &Recipe, budget: usize) -> Report {
    match *shortfall {
        Shortfall::Groups { entry, needed, exact } => {
            let name = recipe.definition.groups[entry].sql(table);
            let (needed, also) = match exact {
                true => (needed.to_string(), ""),
                false => (format!("more than {needed}"), " Raise maintenance_work_mem too."),
            };
            Report::remark(format!("the budget is too small to hold every group of {name}"))
                .detail(format!("One row for each group takes {needed} rows, and the budget is {budget}."))
                .hint(format!("Give max_rows of {needed} at least, and about 30 times that for usable estimates.{also}"))
        }
        Shortfall::NotFinite(rows) => {
            Report::remark(format!("{rows} rows of {} have a measure that is NaN or infinite", table.name))
                .detail("They do not all fit the budget, so an estimate may be finite where the exact sum is not.")
                .hint(format!("Give max_rows of {} at least.", 2 * rows + 2))
        }
    }
}
