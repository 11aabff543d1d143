//! The build's one scan of the table.

use rustc_hash::FxHashMap;

use super::failing::FailingRows;
use super::keys::KeySampler;
use crate::pg::backend::session;
use crate::pg::data::columns::{NumberColumn, TidColumn};
use crate::pg::data::row::Row;
use crate::pg::data::text::quote_name;
use crate::pg::data::value::Value;
use crate::pg::execution::result::HeldRows;
use crate::pg::execution::spi::{self, Arg};
use crate::synopsis::definition::Definition;
use crate::synopsis::progress::Progress;
use crate::synopsis::source::Source;
use crate::synopsis::source::kind::{ScanQuery, ScanRequest};
use crate::synopsis::specification::Specification;
use crate::synopsis::summary::collect::Summariser;
use crate::workload::{Trace, Workload};
use stats::records::{Layout, Observation, RecordWriter, Records, Summary};
use stats::spool::Host;
use stats::usage::Usage;

/// A row's location has its `ctid` in this many low bits, and the number of its leaf partition above them.
pub const LEAF_SHIFT: u32 = 48;
/// The memory that the sample design needs for each group.
const BYTES_PER_GROUP: usize = 256;

pub struct Scanned<'h> {
    pub table_rows: u64,
    pub summary: Summary,
    pub records: Records<'h>,
    pub usage: Usage,
    /// `None` if the table has foreign partitions.
    pub summariser: Option<Summariser>,
    pub keys: KeySampler,
}

/// Reads the table, and keeps a record of each row in a temporary file. `held` gets their stored columns, if it is there.
pub fn scan<'h>(
    source: &Source,
    specification: &Specification,
    workload: &Workload,
    failing: &FailingRows,
    held: &mut Option<HeldRows>,
    seed: u64,
    progress: &'h Progress,
) -> Scanned<'h> {
    let (
        table,
        Definition {
            measures, groups, ..
        },
    ) = (&source.table, &specification.definition);
    let (leaves, options) = (&source.leaves, &specification.options);
    let plan = source.kind.plan_scan(&ScanRequest {
        table,
        leaves,
        locators: &source.locators,
        definition: &specification.definition,
        options,
        seed,
    });
    let expected = plan
        .table_rows
        .map_or_else(|| estimated_rows(source), |rows| rows as f64);

    let mut trace = Trace::new(
        workload,
        table,
        measures,
        groups,
        if held.is_some() { "0::int8" } else { "t.ctid" },
    );
    trace.columns[1..]
        .iter_mut()
        .for_each(|sql| failing.skip_in(sql));
    let is_thinned = plan.queries.iter().any(|query| query.thinning.is_some());
    let layout = Layout::new(
        trace.row.measures.len(),
        trace.row.groups.len(),
        &trace.usage.expressions,
        is_thinned,
    );
    let mut writer = RecordWriter::new(
        progress,
        layout,
        max_groups(groups.len(), trace.row.groups.len()),
    );
    let mut summariser = plan.summariser;
    held.iter_mut().for_each(HeldRows::clear);
    let first_stored = trace.columns.len();
    let stored = specification
        .definition
        .columns
        .iter()
        .filter_map(|&number| table.column(number));
    trace.columns.extend(
        stored
            .filter(|_| summariser.is_some())
            .map(|column| format!("t.{}", quote_name(&column.name))),
    );
    let (mut keys, mut seen) = (KeySampler::new(table, specification, expected, seed), 0u64);
    for query in plan.queries {
        read(query, source, &mut trace, |mut observation, row| {
            if let Some(held) = held {
                held.push_from(row, first_stored);
                observation.location = seen;
            }
            writer.push(&observation);
            if let Some(summariser) = &mut summariser {
                let value = |at| Value::in_row(row, (first_stored + at + 1) as i16);
                keys.add(value, observation.location);
                summariser.add(value, observation.groups, observation.location);
            }
            seen += 1;
            if seen.is_multiple_of(1 << 14) {
                progress.tick(seen as f64 / expected);
            }
        });
    }
    let (summary, records) = writer.finish();
    Scanned {
        table_rows: plan.table_rows.unwrap_or(summary.rows),
        summary,
        records,
        usage: trace.usage,
        summariser,
        keys,
    }
}

/// How many groups fit in memory, for each of `all` groupings. The first `own` are those
/// of `group_by`, which keep half of the room however many the workload adds.
fn max_groups(own: usize, all: usize) -> Vec<usize> {
    let shares = if (1..all).contains(&own) { 2 } else { 1 };
    let room = session::maintenance_memory() / BYTES_PER_GROUP / shares;
    (0..all)
        .map(|at| room / if at < own { own } else { all - own })
        .collect()
}

/// Runs one query of the scan, with the columns that `trace` needs.
fn read(
    query: ScanQuery,
    source: &Source,
    trace: &mut Trace,
    mut visit: impl FnMut(Observation, &Row),
) {
    let oids = source.leaves.iter().map(|leaf| leaf.oid.to_u32() as usize);
    let leaves: FxHashMap<usize, usize> =
        oids.zip(0..).take_while(|_| query.leaf.is_none()).collect();
    let mut columns = trace.columns.clone();
    let leaf_column = columns.len();
    columns.extend(query.leaf.is_none().then(|| "t.tableoid".to_owned()));
    let (filter, prior) = query.thinning.unzip();
    let mut prior_column = prior.as_ref().map(|_| NumberColumn::new(columns.len()));
    columns.extend(prior);
    let filter = filter.as_deref().unwrap_or("true");
    let sql = format!(
        "SELECT {} FROM {} AS t{} WHERE {filter}",
        columns.join(", "),
        query.from,
        trace.joins
    );

    let mut tid_column = TidColumn::default();
    spi::for_each(&sql, &[], |row| {
        let traced = trace.read(row);
        let leaf = query
            .leaf
            .unwrap_or_else(|| leaves[&row.datum(leaf_column).map_or(0, |oid| oid.value())]);
        let prior = prior_column
            .as_mut()
            .and_then(|column| column.read_f64(row));
        visit(
            Observation {
                location: (leaf as u64) << LEAF_SHIFT | tid_column.read(row),
                measures: &traced.measures,
                groups: &traced.groups,
                buckets: &traced.buckets,
                prior: prior.unwrap_or(1.0),
            },
            row,
        );
    });
}

/// The planner's estimate of the table's rows.
pub fn estimated_rows(source: &Source) -> f64 {
    let leaves: Vec<_> = source.leaves.iter().map(|leaf| leaf.oid).collect();
    let sql = "SELECT sum(pg_relation_size(oid) / current_setting('block_size')::float8 \
                          * CASE WHEN relpages > 0 AND reltuples > 0 THEN reltuples / relpages ELSE 100 END) \
               FROM pg_class WHERE oid = ANY ($1)";
    spi::query(sql, &[Arg::of(leaves)], |row| row.get::<f64>(0))[0]
        .unwrap_or(0.0)
        .max(1.0)
}
