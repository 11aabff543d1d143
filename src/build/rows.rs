//! Copying the chosen rows from the table into the synopsis.

use pgrx::PgSqlErrorCode;

use super::scan::LEAF_SHIFT;
use crate::pg::backend::{role, session};
use crate::pg::catalog::relation::{self, Column, Table};
use crate::pg::data::columns;
use crate::pg::data::text::quote_name;
use crate::pg::data::value::Value;
use crate::pg::error::report::Report;
use crate::pg::execution::result::HeldRows;
use crate::pg::execution::spi::{self, Arg};
use crate::synopsis::progress::Progress;
use crate::synopsis::source::kind::Locator;
use crate::synopsis::source::{self, Source};
use crate::synopsis::store::parts::Parts;
use crate::synopsis::store::rows::{Appender, Inclusion};
use stats::design::Draw;
use stats::draw_mark;
use stats::spool::Host;

/// The rows that one statement fetches.
const BATCH: usize = 10_000;
/// The same where each statement scans the whole leaf.
const MAX_POSITIONS: usize = 4_000_000;
/// Rows keep the table's order, except that among this many those of a stratum lie together.
/// Runs of like rows make a grouped query quicker, as the processor predicts its branches.
const RUN: usize = 2_000;
/// Settings under which a batch is one lookup by `ctid`, or one request to a shard.
const ONE_LOOKUP: [(&std::ffi::CStr, &str); 2] =
    [(c"enable_seqscan", "off"), (c"enable_nestloop", "off")];

pub struct Copier<'a> {
    pub source: &'a Source,
    pub parts: &'a Parts,
    pub columns: &'a [&'a Column],
    /// Whether the relations still have the rows of the build before.
    pub has_old_rows: bool,
    pub progress: &'a Progress,
}

impl Copier<'_> {
    /// Stores `draws`, or the whole table if there are none. `held` are the rows of the scan, if it kept them.
    /// Returns the numbers of outliers and of sampled rows.
    pub fn store(&self, draws: &[Draw], held: Option<HeldRows>) -> (u64, u64) {
        let stored = match held {
            Some(held) => self.store_held(draws, held),
            None if draws.is_empty() => {
                let (mark, table) = (draw_mark::certain(false, 0), self.source.table.sql());
                self.insert(
                    &format!(
                        "SELECT 1::float8, {mark}{} FROM {table} AS t",
                        self.values()
                    ),
                    &[],
                )
            }
            None => self.fetch(draws),
        };
        let outliers = draws
            .iter()
            .filter(|draw| draw_mark::is_outlier(draw.mark))
            .count() as u64;
        (outliers, stored - outliers)
    }

    fn store_held(&self, draws: &[Draw], held: HeldRows) -> u64 {
        let (appender, mut position, mut stored) = (Appender::open(self.parts), 0, 0);
        held.for_each(|row| {
            let inclusion = match draws.get(stored) {
                Some(&Draw {
                    location,
                    probability,
                    mark,
                }) => (location == position).then_some(Inclusion { probability, mark }),
                None => draws.is_empty().then(|| Inclusion {
                    probability: 1.0,
                    mark: draw_mark::certain(false, 0),
                }),
            };
            if let Some(inclusion) = inclusion {
                let values =
                    (1..=self.columns.len() as i16).map(|number| Value::in_row(row, number));
                session::in_scratch_memory(|| appender.add(inclusion, values));
                stored += 1;
            }
            position += 1;
        });
        assert!(
            stored >= draws.len(),
            "the draws are in the order of the scan"
        );
        stored as u64
    }

    fn fetch(&self, draws: &[Draw]) -> u64 {
        let (source, values, mut done) = (self.source, self.values(), 0);
        for same_leaf in draws.chunk_by(|a, b| a.location >> LEAF_SHIFT == b.location >> LEAF_SHIFT)
        {
            let at = (same_leaf[0].location >> LEAF_SHIFT) as usize;
            let (leaf, locator) = (&source.leaves[at], source.locators[at]);
            let rows = match locator {
                Locator::Position => format!("{} AS t", locator.rows_of(leaf)),
                _ if leaf.owner == source.table.owner || source::is_remote(leaf.oid) => {
                    format!("ONLY {} AS t WHERE t.ctid = ANY ($1)", leaf.sql())
                }
                // The table's owner may read another role's partition only through the table.
                _ => format!(
                    "{} AS t WHERE t.tableoid = '{}' AND t.ctid = ANY ($1)",
                    source.table.sql(),
                    leaf.oid.to_u32()
                ),
            };
            let sql = format!(
                "SELECT draw.probability, draw.mark{values} FROM (SELECT t.ctid{values} FROM {rows} OFFSET 0) AS t \
                 JOIN unnest($1, $2, $3) WITH ORDINALITY AS draw (location, probability, mark, place) ON t.ctid = draw.location \
                 ORDER BY draw.place / {RUN}, draw.mark, draw.place"
            );
            let (batch_size, settings) = match locator {
                Locator::Position => (MAX_POSITIONS, &ONE_LOOKUP[1..]),
                _ => (BATCH, &ONE_LOOKUP[..]),
            };
            for batch in same_leaf.chunks(batch_size) {
                let locations = batch
                    .iter()
                    .map(|draw| draw.location & ((1 << LEAF_SHIFT) - 1));
                // The arrays take about 120 bytes for each row, so those of one batch are freed before the next.
                let stored = session::in_scratch_memory(|| {
                    let args = [
                        match locator {
                            Locator::Position => {
                                Arg::of(Vec::from_iter(locations.map(|position| position as i64)))
                            }
                            _ => Arg::of(Vec::from_iter(locations.map(columns::tid))),
                        },
                        Arg::of(Vec::from_iter(batch.iter().map(|draw| draw.probability))),
                        Arg::of(Vec::from_iter(batch.iter().map(|draw| draw.mark))),
                    ];
                    role::with_settings(settings, || self.insert(&sql, &args))
                });
                if stored != batch.len() as u64 {
                    unlocatable(leaf);
                }
                done += batch.len();
                self.progress.tick(done as f64 / draws.len() as f64);
            }
        }
        done as u64
    }

    /// Stores the result of `select`: a probability, a mark and the columns.
    fn insert(&self, select: &str, args: &[Arg]) -> u64 {
        if !self.has_old_rows {
            return spi::run(
                &format!(
                    "INSERT INTO {} {select}",
                    relation::sql_name(self.parts.stored)
                ),
                args,
            );
        }
        let (appender, mut rows) = (Appender::open(self.parts), 0);
        spi::for_each(select, args, |row| {
            let values = (3..)
                .take(self.columns.len())
                .map(|number| Value::in_row(row, number));
            appender.add(
                Inclusion::read(row).expect("the query starts with it"),
                values,
            );
            rows += 1;
        });
        rows
    }

    fn values(&self) -> String {
        self.columns
            .iter()
            .map(|column| format!(", t.{}", quote_name(&column.name)))
            .collect()
    }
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
