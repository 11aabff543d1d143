//! Creating, refreshing and dropping a synopsis.
//!
//! A build scans the table once, plans from what the scan kept, and fetches the
//! chosen rows by their location. It changes nothing until then. A refresh deletes
//! and inserts rows like any other transaction, so readers keep the old synopsis
//! until it commits.

mod indexes;
mod objects;
mod outlier_index;
mod scan;
mod shards;
mod store;

use pgrx::{PgSqlErrorCode, pg_sys::Oid};

use super::catalog::Entry;
use super::design::{Design, FORMAT, Follows, Layout, Method, Options};
use super::progress::Progress;
use super::recipe::{Recipe, Wishes};
use super::source::{self, Source};
use super::{limits, maintain};
use crate::pg::expression::Expression;
use crate::pg::extension::Extension;
use crate::pg::hash::GroupHasher;
use crate::pg::relation::{self, Lock, Table};
use crate::pg::report::Report;
use crate::pg::snapshot::Snapshot;
use crate::pg::{role, session};
use crate::stats::plan::{self, Plan, Shortfall, Step};
use crate::workload::Workload;
use objects::Objects;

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
    build(&extension, table, None, |table| {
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
    build(&extension, table, Some(&old), |table| {
        Recipe::of(table, &old, seed)
    })
}

pub fn drop(relation: Oid, if_exists: bool) {
    let extension = Extension::require();
    let lock = match Entry::of_table(&extension, relation, None) {
        Some(_) => Lock::AccessExclusive,
        None => Lock::ShareUpdateExclusive,
    };
    let table = source::lock_as_owner(relation, lock);
    match Entry::of_table(&extension, relation, None) {
        None if if_exists => {
            Report::remark(format!("{} has no synopsis, skipping", table.name)).notice()
        }
        None => absent(&table).raise(),
        Some(entry) => role::with_fixed_settings(|| {
            maintain::uninstall(&entry);
            Entry::remove(&extension, relation);
            objects::drop(&entry.parts);
            relation::invalidate_plans(relation);
        }),
    }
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
    table: Table,
    old: Option<&Entry>,
    recipe: impl FnOnce(&Table) -> Recipe,
) -> Oid {
    let source = Source::new(table);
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
        let id = old.map_or_else(|| (session::random_bits() >> 33) as i32, |old| old.id);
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
            let (table_rows, plan) = workload.tolerate(table, |workload, has_scanned| {
                progress.enter("scanning the table");
                let scanned = scan::scan(&source, &recipe, workload, seed, &progress);
                *has_scanned = true;
                make_plan(&source, &recipe, scanned, seed, old.is_none(), &progress)
            });

            progress.enter("storing rows");
            let objects = Objects::prepare(&source, &recipe, old.map(|old| old.parts), creator);
            let (outlier_rows, sample_rows) =
                store::replace_rows(&source, &objects, &plan.picks, &progress);
            progress.enter("indexing");
            indexes::create_missing(&objects, &key);
            outlier_index::rebuild(&objects, &plan.admission);
            progress.enter("analysing");
            objects.analyse();

            let definition = &recipe.definition;
            let design = Design {
                format: FORMAT,
                layout: Layout {
                    measures: definition.measures.len(),
                    groups: definition.groups.len(),
                    columns: definition.columns.len(),
                    shown_columns: recipe.shown_columns,
                    key,
                },
                options: recipe.options.clone(),
                follows,
                table_rows,
                outlier_rows,
                sample_rows,
                unseen_rows: plan.unseen_rows,
                unseen_values: plan.unseen_values,
                whole_groups_of: plan
                    .whole_groups_of
                    .filter(|&at| stays_whole(definition.groups[at], follows)),
            };
            let (relation, members) = (table.oid, source.members.clone());
            let entry = Entry {
                relation,
                id,
                parts: objects.parts,
                members,
                built_at: 0,
                design,
            };
            entry.save(extension, &plan.admission);
            objects.finish();
            maintain::after_store(watch, &entry, &snapshot);
            entry.parts.synopsis
        })
    };
    role::run_as_owner(table, || role::with_settings(&SCAN_SETTINGS, run))
}

/// Whether each later row of a group that is stored whole will be known as one of it.
fn stays_whole(group: Expression, follows: Follows) -> bool {
    let hasher = GroupHasher::new(group.type_oid(), group.collation());
    group.is_immutable() && (follows == Follows::Nothing || hasher.is_some_and(|h| h.is_lasting()))
}

/// Returns the scanned table's number of rows and the plan of its synopsis.
fn make_plan(
    source: &Source,
    recipe: &Recipe,
    mut scanned: scan::Scanned,
    seed: u64,
    first: bool,
    progress: &Progress,
) -> (u64, Plan) {
    let (options, definition) = (&recipe.options, &recipe.definition);
    let measures = definition.measures.len();
    let table_rows = scanned.table_rows;
    let budget = options.budget.rows(table_rows);
    if first {
        options.require_outliers_fit(budget);
    }
    if table_rows <= budget {
        return (table_rows, Plan::whole(measures, seed));
    }

    let (budget, outlier_cap) = (
        budget as usize,
        options.outlier_rows.map(|cap| cap.min(budget) as usize),
    );
    limits::require_at_most(budget, limits::MAX_BUDGET, "rows in the budget");
    let for_outliers = outlier_cap.unwrap_or(0) * measures * plan::BYTES_PER_OUTLIER;
    limits::require_memory(for_outliers.max(budget * plan::BYTES_PER_ROW), "the budget");
    if options.method == Method::Usage && scanned.usage.terms.is_empty() {
        Report::remark(format!(
            "{} has no workload, so its sample is uniform",
            source.table.name
        ))
        .hint("Add queries with approx.add_workload, then call approx.refresh_synopsis.")
        .warning();
    }
    let request = plan::Request {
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
    let plan = plan::make(&request, &mut scanned.records, |step| {
        progress.enter(match step {
            Step::FindOutliers => "finding outliers",
            Step::Weigh => "weighing rows",
            Step::Draw => "drawing the sample",
        });
    });
    for shortfall in &plan.shortfalls {
        describe(shortfall, &source.table, recipe, budget).warning();
    }
    (table_rows, plan)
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
