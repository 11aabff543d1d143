//! The build's one scan of the table.

use rustc_hash::FxHashMap;

use super::shards;
use crate::pg::columns::{NumberColumn, TidColumn};
use crate::pg::session;
use crate::pg::spi::{self, Arg};
use crate::synopsis::progress::Progress;
use crate::synopsis::recipe::Recipe;
use crate::synopsis::source::Source;
use crate::workload::{Trace, Workload};
use stats::records::{Layout, Observation, RecordWriter, Records, Summary};
use stats::spool::Host;
use stats::usage::Usage;

/// A row's location is the number of its leaf above the bits of its `ctid`.
pub const LEAF_SHIFT: u32 = 48;
/// The bytes that planning spends on each group.
const BYTES_PER_GROUP: usize = 256;

pub struct Scanned<'h> {
    pub table_rows: u64,
    pub summary: Summary,
    pub records: Records<'h>,
    pub usage: Usage,
}

/// One query of the scan. The table's alias is `t`.
pub struct Part {
    pub from: String,
    /// The leaf that it reads, or `None` for the whole table.
    pub leaf: Option<usize>,
    /// A condition that passes only some rows, and the probability that a row passes.
    pub thinning: Option<(String, String)>,
}

pub fn scan<'h>(
    source: &Source,
    recipe: &Recipe,
    workload: &Workload,
    seed: u64,
    progress: &'h Progress,
) -> Scanned<'h> {
    let (table, definition) = (&source.table, &recipe.definition);
    let (counted, parts) = if source.has_shards() {
        let (rows, parts) = shards::parts(source, recipe, seed);
        (Some(rows), parts)
    } else {
        let leaf = (source.leaves.len() == 1).then_some(0);
        (
            None,
            vec![Part {
                from: table.sql(),
                leaf,
                thinning: None,
            }],
        )
    };
    let expected = counted.map_or_else(|| estimated_rows(source), |rows| rows as f64);
    let leaves: FxHashMap<usize, usize> = source
        .leaves
        .iter()
        .map(|leaf| leaf.oid.to_u32() as usize)
        .zip(0..)
        .collect();

    let mut trace = Trace::new(
        workload,
        table,
        &definition.measures,
        &definition.groups,
        "t.ctid",
    );
    let (measures, groups) = (trace.row.measures.len(), trace.row.groups.len());
    let thinned = parts.iter().any(|part| part.thinning.is_some());
    let layout = Layout::new(measures, groups, &trace.usage.expressions, thinned);
    // However many groupings the workload has, those of `group_by` keep half of the room.
    let own = definition.groups.len();
    let room = session::maintenance_memory()
        / BYTES_PER_GROUP
        / if (1..groups).contains(&own) { 2 } else { 1 };
    let max_groups = (0..groups)
        .map(|at| room / if at < own { own } else { groups - own })
        .collect();
    let mut writer = RecordWriter::new(progress, layout, max_groups);
    let mut seen = 0u64;
    for part in parts {
        let mut columns = trace.columns.clone();
        let mut add = |sql: String| {
            columns.push(sql);
            columns.len() - 1
        };
        let leaf_column = if part.leaf.is_none() {
            add("t.tableoid".to_owned())
        } else {
            0
        };
        let (filter, prior) = part.thinning.unzip();
        let mut prior_column = prior.map(|prior| NumberColumn::new(add(prior)));
        let filter = filter.unwrap_or_else(|| "true".to_owned());
        let sql = format!(
            "SELECT {} FROM {} AS t{} WHERE {filter}",
            columns.join(", "),
            part.from,
            trace.joins
        );

        let mut tid_column = TidColumn::default();
        spi::for_each(&sql, &[], |row| {
            let traced = trace.read(row);
            let leaf = part
                .leaf
                .unwrap_or_else(|| leaves[&row.datum(leaf_column).map_or(0, |oid| oid.value())]);
            writer.push(&Observation {
                location: (leaf as u64) << LEAF_SHIFT | tid_column.read(row),
                measures: &traced.measures,
                groups: &traced.groups,
                buckets: &traced.buckets,
                prior: prior_column
                    .as_mut()
                    .and_then(|column| column.read_f64(row))
                    .unwrap_or(1.0),
            });
            seen += 1;
            if seen.is_multiple_of(1 << 14) {
                progress.tick(seen as f64 / expected);
            }
        });
    }
    let (summary, records) = writer.finish();
    Scanned {
        table_rows: counted.unwrap_or(summary.rows),
        summary,
        records,
        usage: trace.usage,
    }
}

/// The statistics' idea of the table's size, for progress reports.
fn estimated_rows(source: &Source) -> f64 {
    let leaves: Vec<_> = source.leaves.iter().map(|leaf| leaf.oid).collect();
    let sql = "SELECT sum(pg_relation_size(oid) / current_setting('block_size')::float8 \
                          * CASE WHEN relpages > 0 AND reltuples > 0 THEN reltuples / relpages ELSE 100 END) \
               FROM pg_class WHERE oid = ANY ($1)";
    spi::query(sql, &[Arg::of(leaves)], |row| row.get::<f64>(0))[0]
        .unwrap_or(0.0)
        .max(1.0)
}
