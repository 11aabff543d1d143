//! Copying the chosen rows from the table into the synopsis.

use super::scan::LEAF_SHIFT;
use crate::pg::backend::role;
use crate::pg::catalog::relation::{self, Column, Table};
use crate::pg::data::columns;
use crate::pg::data::text::quote_name;
use crate::pg::error::report::Report;
use crate::pg::execution::spi::{self, Arg};
use crate::synopsis::progress::Progress;
use crate::synopsis::source::{self, Source};
use crate::synopsis::store::parts::Parts;
use crate::synopsis::store::rows::Appender;
use pgrx::PgSqlErrorCode;

use stats::design::Draw;
use stats::draw_mark;
use stats::spool::Host;

/// The rows that one statement fetches.
const BATCH: usize = 10_000;
/// Rows keep the table's order, except that among this many those of a stratum lie together.
/// Runs of like rows make a grouped query quicker, as the processor predicts its branches.
const RUN: usize = 2_000;
/// Settings under which a batch is one lookup by `ctid`, or one request to a shard.
const ONE_LOOKUP: [(&std::ffi::CStr, &str); 2] =
    [(c"enable_seqscan", "off"), (c"enable_nestloop", "off")];

/// Stores the `columns` of `draws`, or of the whole table if there are none. The relations are empty unless
/// `has_old_rows` is set. Returns the numbers of outliers and of sampled rows.
pub fn store(
    source: &Source,
    parts: &Parts,
    columns: &[&Column],
    draws: &[Draw],
    has_old_rows: bool,
    progress: &Progress,
) -> (u64, u64) {
    let appender = has_old_rows.then(|| Appender::open(parts));
    let insert = |select: &str, args: &[Arg]| {
        let Some(appender) = &appender else {
            return spi::run(
                &format!("INSERT INTO {} {select}", relation::sql_name(parts.stored)),
                args,
            );
        };
        let mut rows = 0;
        spi::for_each(select, args, |row| {
            appender.add(row, columns.len());
            rows += 1;
        });
        rows
    };
    let values: String = columns
        .iter()
        .map(|column| format!(", t.{}", quote_name(&column.name)))
        .collect();
    if draws.is_empty() {
        let (mark, table) = (draw_mark::certain(false, 0), source.table.sql());
        return (
            0,
            insert(
                &format!("SELECT 1::float8, {mark}{values} FROM {table} AS t"),
                &[],
            ),
        );
    }

    let mut done = 0;
    for same_leaf in draws.chunk_by(|a, b| a.location >> LEAF_SHIFT == b.location >> LEAF_SHIFT) {
        let leaf = &source.leaves[(same_leaf[0].location >> LEAF_SHIFT) as usize];
        // The table's owner may read another role's partition only through the table.
        let rows = match leaf.owner == source.table.owner || source::is_remote(leaf.oid) {
            true => format!("ONLY {} AS t WHERE", leaf.sql()),
            false => format!(
                "{} AS t WHERE t.tableoid = '{}' AND",
                source.table.sql(),
                leaf.oid.to_u32()
            ),
        };
        let sql = format!(
            "SELECT draw.probability, draw.mark{values} \
             FROM (SELECT t.ctid{values} FROM {rows} t.ctid = ANY ($1) OFFSET 0) AS t \
             JOIN unnest($1, $2, $3) WITH ORDINALITY AS draw (location, probability, mark, place) \
                  ON t.ctid = draw.location \
             ORDER BY draw.place / {RUN}, draw.mark, draw.place"
        );
        for batch in same_leaf.chunks(BATCH) {
            let args = [
                Arg::of(
                    batch
                        .iter()
                        .map(|draw| columns::tid(draw.location))
                        .collect::<Vec<_>>(),
                ),
                Arg::of(
                    batch
                        .iter()
                        .map(|draw| draw.probability)
                        .collect::<Vec<_>>(),
                ),
                Arg::of(batch.iter().map(|draw| draw.mark).collect::<Vec<_>>()),
            ];
            if role::with_settings(&ONE_LOOKUP, || insert(&sql, &args)) != batch.len() as u64 {
                unlocatable(leaf);
            }
            done += batch.len();
            progress.tick(done as f64 / draws.len() as f64);
        }
    }
    let outliers = draws
        .iter()
        .filter(|draw| draw_mark::is_outlier(draw.mark))
        .count() as u64;
    (outliers, draws.len() as u64 - outliers)
}

fn unlocatable(leaf: &Table) -> ! {
    Report::new(
        PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED,
        format!(
            "the rows of {} cannot be told apart by their ctid",
            leaf.name
        ),
    )
    .detail("A foreign partition must stand for one plain table of a PostgreSQL server.")
    .raise()
}
