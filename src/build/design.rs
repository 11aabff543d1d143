//! Choosing the rows to store, from the records of the scan.

use std::collections::BTreeSet;

use super::scan;
use crate::pg::backend::session;
use crate::pg::catalog::relation::Table;
use crate::pg::error::report::Report;
use crate::pg::execution::spi;
use crate::synopsis::limits;
use crate::synopsis::metadata::{Budget, Method};
use crate::synopsis::progress::Progress;
use crate::synopsis::source::Source;
use crate::synopsis::specification::Specification;
use crate::synopsis::summary::collect::Summariser;
use stats::design::{self, SampleDesign, Shortfall, Step};
use stats::usage::{Panel, Usage};

/// The outcome of a scan.
pub struct Chosen {
    pub table_rows: u64,
    pub sample: SampleDesign,
    /// `None` if the table has shards, or if every row is stored.
    pub summariser: Option<Summariser>,
}

pub fn choose_rows(
    source: &Source,
    specification: &Specification,
    mut scanned: scan::Scanned,
    seed: u64,
    first: bool,
    progress: &Progress,
) -> Chosen {
    let (options, definition) = (&specification.options, &specification.definition);
    let measures = definition.measures.len();
    let table_rows = scanned.table_rows;
    let budget = affordable(options.budget, table_rows);
    if first {
        options.require_outliers_fit(budget);
    }
    if table_rows <= budget {
        return Chosen {
            table_rows,
            sample: SampleDesign::whole(measures, specification.distinct_on.len(), seed),
            summariser: None,
        };
    }

    let (budget, outlier_cap) = (
        budget as usize,
        options.outlier_rows.map(|cap| cap.min(budget) as usize),
    );
    require_affordable(budget, outlier_cap.unwrap_or(0) * measures);
    if options.method == Method::Usage && scanned.usage.terms.is_empty() {
        Report::remark(format!(
            "{} has no workload, so its sample is uniform",
            source.table.name
        ))
        .hint("Add queries with approx.add_workload, then call approx.refresh_synopsis.")
        .warning();
    }
    let groups = scanned.summary.groups[..definition.groups.len()]
        .iter()
        .map(|groups| groups.numbers.len());
    let groups = groups.sum();
    let (keys, key_rows) = scanned.keys.finish(budget.saturating_sub(groups));
    let room = design::Request::room_for_rare_rows(budget, groups);
    let mut summariser = (scanned.summariser.as_mut()).filter(|_| options.method == Method::Auto);
    let (mut rare_rows, mut whole_bits) = Default::default();
    if let Some(summariser) = &mut summariser {
        let columns = grouped_columns(&scanned.usage, &definition.columns);
        for &(_, position) in &columns {
            summariser.reserve_bit(position);
        }
        rare_rows = summariser.choose_rare_rows(table_rows, room);
        let bit = |(grouping, position)| Some((grouping, summariser.reserved_bit(position)?));
        whole_bits = Vec::from_iter(columns.into_iter().filter_map(bit));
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
        rare_rows: &rare_rows,
        whole_bits: &whole_bits,
        keys: &keys,
        key_rows: &key_rows,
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
    if let Some(summariser) = summariser {
        summariser.add_small_groups(sample.whole_bits);
    }
    for shortfall in &sample.shortfalls {
        describe(shortfall, &source.table, specification, budget).warning();
    }
    Chosen {
        table_rows,
        sample,
        summariser: scanned.summariser,
    }
}

/// The workload's groupings that are by just one of the `stored` columns, each with the position of that column.
fn grouped_columns(usage: &Usage, stored: &[i16]) -> BTreeSet<(usize, usize)> {
    let grouped = |panel: &Panel| {
        let position = stored
            .iter()
            .position(|&number| Some(number) == panel.column)?;
        Some((panel.grouping?, position))
    };
    usage.panels.iter().filter_map(grouped).collect()
}

/// Refuses before the scan a budget that is too large for its limit or for the memory. The table is counted only
/// if the planner's estimate suggests so.
pub fn refuse_unaffordable(source: &Source, specification: &Specification) {
    let (options, budget) = (&specification.options, specification.options.budget);
    let most = limits::MAX_BUDGET.min(session::maintenance_memory() / design::BYTES_PER_ROW) as u64;
    let is_too_large = |rows: u64| (most + 1..rows).contains(&budget.rows(rows));
    let count = || spi::number(&format!("SELECT count(*) FROM {}", source.table.sql()), &[]) as u64;
    if budget != Budget::Tenth
        && is_too_large(scan::estimated_rows(source) as u64)
        && let Some(rows) = Some(count()).filter(|&rows| is_too_large(rows))
    {
        let outliers = options.outlier_rows.unwrap_or(0).min(budget.rows(rows)) as usize;
        require_affordable(
            budget.rows(rows) as usize,
            outliers * specification.definition.measures.len(),
        );
    }
}

fn require_affordable(budget: usize, outliers: usize) {
    limits::require_at_most(budget, limits::MAX_BUDGET, "rows in the budget");
    limits::require_memory(
        (outliers * design::BYTES_PER_OUTLIER).max(budget * design::BYTES_PER_ROW),
        "the budget",
    );
}

/// The rows of `budget`. The default is lowered to what `maintenance_work_mem` allows, and any other is the user's choice.
fn affordable(budget: Budget, table_rows: u64) -> u64 {
    let (rows, most) = (
        budget.rows(table_rows),
        (session::maintenance_memory() / design::BYTES_PER_ROW) as u64,
    );
    if budget != Budget::Tenth || rows <= most {
        return rows;
    }
    let megabytes = (rows as usize * design::BYTES_PER_ROW).div_ceil(1 << 20);
    Report::remark(format!(
        "maintenance_work_mem limits the synopsis to {most} rows"
    ))
    .hint(format!(
        "For {rows} rows, run SET maintenance_work_mem = '{megabytes}MB' and refresh it."
    ))
    .notice();
    most
}

fn describe(
    shortfall: &Shortfall,
    table: &Table,
    specification: &Specification,
    budget: usize,
) -> Report {
    match *shortfall {
        Shortfall::Groups { entry, needed, exact } => {
            let name = specification.definition.groups[entry].sql(table);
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
