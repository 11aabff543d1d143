//! Rows on which a measure or a `group_by` entry raises an error.
//!
//! A write stores such a row for certain, and so does a refresh. Its scan takes all that it computes of the row as NULL.

use pgrx::PgSqlErrorCode;

use super::scan::LEAF_SHIFT;
use crate::pg::data::columns::TidColumn;
use crate::pg::data::text::quote_name;
use crate::pg::data::value::Value;
use crate::pg::error::report::Report;
use crate::pg::execution::evaluate::{Evaluator, Features};
use crate::pg::execution::spi;
use crate::synopsis::progress::Progress;
use crate::synopsis::source::Source;
use crate::synopsis::specification::Specification;
use stats::design::Draw;
use stats::draw_mark;
use stats::spool::Host;

/// With more of them than this, it is the expression that needs mending.
const MAX_ROWS: usize = 100_000;

#[derive(Default)]
pub struct FailingRows {
    /// In order.
    locations: Vec<u64>,
    /// SQL that holds for just these rows of `t`.
    condition: String,
}

impl FailingRows {
    /// Whether there can be any, and they could be found.
    pub fn are_possible(source: &Source, Specification { definition, .. }: &Specification) -> bool {
        source.has_addresses()
            && definition
                .measures
                .iter()
                .chain(&definition.groups)
                .any(|e| e.as_column().is_none())
    }

    /// Reads the table to find them, and warns of them. `None` if there are none.
    pub fn find(
        source: &Source,
        Specification { definition, .. }: &Specification,
        progress: &Progress,
    ) -> Option<Self> {
        let table = &source.table;
        let mut evaluator = Evaluator::new(
            &table.columns,
            table.owner,
            &definition.measures,
            &definition.groups,
        )?;
        let inputs: String = evaluator
            .inputs()
            .iter()
            .map(|column| format!(", {}", quote_name(&column.name)))
            .collect();
        let (mut features, mut addresses, mut rows) =
            (Features::default(), TidColumn::default(), Vec::new());
        progress.enter("scanning the table");
        spi::for_each(
            &format!("SELECT ctid, tableoid{inputs} FROM {}", table.sql()),
            &[],
            |row| {
                if !evaluator.evaluate(|at| Value::in_row(row, at as i16 + 3), &mut features) {
                    let leaf = source
                        .leaves
                        .iter()
                        .position(|leaf| Some(leaf.oid) == row.get(1));
                    rows.extend(leaf.map(|leaf| (leaf, addresses.read(row))));
                    progress.tick(0.0);
                }
                if rows.len() > MAX_ROWS {
                    let message = format!(
                        "a measure or group_by entry of {} fails on more than {MAX_ROWS} rows",
                        table.name
                    );
                    Report::new(PgSqlErrorCode::ERRCODE_PROGRAM_LIMIT_EXCEEDED, message)
                    .hint("Correct the rows, or create the synopsis again with an expression that takes them.")
                    .raise();
                }
            },
        );
        rows.sort_unstable();
        let ctid =
            |&(_, address): &(usize, u64)| format!("({},{})", address >> 16, address & 0xffff);
        let first = rows.first()?;
        Report::remark(format!(
            "a measure or group_by entry fails on {} of the rows of {}",
            rows.len(),
            table.name
        ))
        .detail(format!(
            "They are stored for certain. The first is at ctid {} of {}.",
            ctid(first),
            source.leaves[first.0].name
        ))
        .warning();
        let in_leaf = |rows: &[(usize, u64)]| {
            let list =
                Vec::from_iter(rows.iter().map(|row| format!("\"{}\"", ctid(row)))).join(",");
            format!(
                "t.tableoid = '{}' AND t.ctid = ANY ('{{{list}}}')",
                source.leaves[rows[0].0].oid.to_u32()
            )
        };
        Some(Self {
            condition: Vec::from_iter(rows.chunk_by(|a, b| a.0 == b.0).map(in_leaf)).join(" OR "),
            locations: rows
                .iter()
                .map(|&(leaf, address)| (leaf as u64) << LEAF_SHIFT | address)
                .collect(),
        })
    }

    /// Makes an expression of the scan NULL for these rows.
    pub fn skip_in(&self, sql: &mut String) {
        if !self.locations.is_empty() {
            *sql = format!("CASE WHEN {} THEN NULL ELSE {sql} END", self.condition);
        }
    }

    /// Makes these rows certain among `draws`, unless those are empty because every row is stored.
    pub fn add_to(&self, draws: &mut Vec<Draw>) {
        if draws.is_empty() || self.locations.is_empty() {
            return;
        }
        let mut wholes = vec![0; self.locations.len()];
        draws.retain(|draw| {
            let found = self.locations.binary_search(&draw.location);
            found
                .inspect(|&at| {
                    wholes[at] = if draw.probability < 1.0 {
                        0
                    } else {
                        draw_mark::whole_groups(draw.mark)
                    }
                })
                .is_err()
        });
        let certain = |(&location, whole)| Draw {
            location,
            probability: 1.0,
            mark: draw_mark::certain(false, whole),
        };
        draws.extend(self.locations.iter().zip(wholes).map(certain));
        draws.sort_by_key(|draw| draw.location);
    }
}
