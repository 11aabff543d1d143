//! Indexes on the stored rows, for maintenance and for selective queries and joins.

use super::objects::Objects;
use crate::pg::relation;
use crate::pg::spi::{self, Arg};
use crate::pg::text::quote_name;
use crate::synopsis::definition::FIRST_STORED_COLUMN;

/// The most indexes made beside the key's. Each one slows maintenance.
const MAX_COPIED_INDEXES: usize = 8;

/// Indexes the key, and each column that leads one of the table's own B-tree indexes.
pub fn create_missing(objects: &Objects, key: &[usize]) {
    let leading = spi::query(
        "SELECT indkey[0] FROM pg_index \
         JOIN pg_opclass AS class ON class.oid = indclass[0] JOIN pg_am ON pg_am.oid = opcmethod \
         WHERE indrelid = $1 AND indisvalid AND indpred IS NULL AND opcdefault AND amname = 'btree' \
         GROUP BY 1 ORDER BY min(indexrelid)",
        &[Arg::of(objects.table.oid)],
        |row| row.get::<i16>(0),
    );
    let position = |number: i16| {
        objects
            .columns
            .iter()
            .position(|column| column.0.number == number)
    };
    let copied = leading
        .into_iter()
        .flatten()
        .filter_map(position)
        .filter(|at| key.first() != Some(at));
    let copied = copied.take(MAX_COPIED_INDEXES).map(|at| vec![at]);

    let existing = spi::query(
        "SELECT ARRAY(SELECT unnest(indkey)) FROM pg_index WHERE indrelid = $1 AND indpred IS NULL",
        &[Arg::of(objects.parts.stored)],
        |row| row.get::<Vec<i16>>(0).unwrap_or_default(),
    );
    for positions in copied
        .chain([key.to_vec()])
        .filter(|positions| !positions.is_empty())
    {
        let numbers: Vec<i16> = positions
            .iter()
            .map(|&at| FIRST_STORED_COLUMN + at as i16)
            .collect();
        if !existing.contains(&numbers) {
            let names: Vec<String> = positions
                .iter()
                .map(|&at| quote_name(&objects.columns[at].1))
                .collect();
            let stored = relation::sql_name(objects.parts.stored);
            objects.run_as_creator(&format!("CREATE INDEX ON {stored} ({})", names.join(", ")));
        }
    }
}
