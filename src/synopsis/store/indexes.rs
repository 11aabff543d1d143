//! Indexes on the stored rows, for maintenance and for selective queries and joins.
//!
//! The index on the key is unique in each partition, and is its replica identity. Under the
//! identity FULL, logical decoding would have every update and delete copy the row's TOASTed values.

use pgrx::pg_sys::Oid;

use super::parts::Parts;
use super::relations::{Store, alter};
use super::{run, stored_columns};
use crate::pg::catalog::relation::{self, Column};
use crate::pg::catalog::{attributes, function, replication};
use crate::pg::data::text::quote_name;
use crate::pg::execution::spi::{self, Arg};

/// The most indexes made beside the key's. Each one slows maintenance.
const MAX_COPIED_INDEXES: usize = 8;

/// The value of `pg_class.relreplident` for the identity FULL.
const FULL_IDENTITY: u8 = b'f';

/// Drops the index on any other key than the columns at the positions `key`, which new rows might violate.
pub fn drop_former_key(parts: &Parts, key: &[usize]) {
    for partition in parts.partitions() {
        let columns = stored_columns(partition);
        let identity = find(partition, "indisreplident").pop();
        let is_full =
            relation::class(partition, |class| class.relreplident as u8) == Some(FULL_IDENTITY);
        let is_stored = key.iter().all(|&at| at < columns.len());
        if is_full
            || identity
                .as_ref()
                .is_some_and(|(_, numbers)| is_stored && *numbers == numbers_at(&columns, key))
        {
            continue;
        }
        alter(partition, "REPLICA IDENTITY FULL");
        if let Some((index, _)) = identity {
            run(&format!("DROP INDEX {}", relation::sql_name(index)));
        }
        let sql = "SELECT quote_ident(attname) FROM pg_attribute WHERE attrelid = $1 AND attnum > 2 AND attnotnull";
        for name in spi::texts(sql, &[Arg::of(partition)]) {
            alter(partition, &format!("ALTER {name} DROP NOT NULL"));
        }
    }
}

/// Whether a transaction may add rows whose `key` other rows have, and delete those afterwards.
/// A unique index of a user's would refuse them, and so would a subscriber's copy of the index on the key.
pub fn allow_two_builds(parts: &Parts, key: &[usize]) -> bool {
    let has_key = |partition| key.is_empty() == find(partition, "indisreplident").is_empty();
    let refuses = |part| {
        !find(
            part,
            "(indisunique OR indisexclusion) AND NOT indisreplident",
        )
        .is_empty()
    };
    parts.partitions().into_iter().all(has_key)
        && !parts.all().into_iter().any(refuses)
        && (key.is_empty() || replication::publications_of(&parts.tables()).is_empty())
}

/// Indexes the key, the attribute `partitioned_by`, and each column that leads one of the table's own B-tree
/// indexes. `sources` are the table's attribute numbers, in stored order.
pub fn create_missing(store: &Store, sources: &[i16], key: &[usize], partitioned_by: Option<i16>) {
    let leading = spi::query(
        "SELECT indkey[0] FROM pg_index \
         JOIN pg_opclass AS class ON class.oid = indclass[0] JOIN pg_am ON pg_am.oid = opcmethod \
         WHERE indrelid = $1 AND indisvalid AND indpred IS NULL AND opcdefault AND amname = 'btree' \
         GROUP BY 1 ORDER BY min(indexrelid)",
        &[Arg::of(store.table.oid)],
        |row| row.get::<i16>(0),
    );
    let position = |number: i16| sources.iter().position(|&source| source == number);
    let is_sortable = |number: &i16| {
        store
            .table
            .column(*number)
            .is_some_and(|column| function::suits_btree(column.type_oid))
    };
    let partitioned_by = partitioned_by
        .filter(is_sortable)
        .filter(|number| !leading.contains(&Some(*number)));
    let copied = partitioned_by
        .into_iter()
        .chain(leading.into_iter().flatten())
        .filter_map(position)
        .filter(|at| key.first() != Some(at));
    let stored = store.parts.stored;
    for at in copied.take(MAX_COPIED_INDEXES) {
        create(store, "INDEX", stored, &stored_columns(stored), &[at]);
    }
    create_key(store, key);
}

/// Indexes the columns at the positions `key`, in each relation that holds rows and has them all.
pub fn create_key(store: &Store, key: &[usize]) {
    if key.is_empty() {
        return;
    }
    for partition in store.parts.partitions() {
        if find(partition, "indisreplident").is_empty() {
            let columns = stored_columns(partition);
            for &at in key {
                alter(
                    partition,
                    &format!("ALTER {} SET NOT NULL", quote_name(&columns[at].name)),
                );
            }
            let index = create(store, "UNIQUE INDEX", partition, &columns, key);
            let (name, _) = relation::names(index).expect("the index has just been found");
            alter(
                partition,
                &format!("REPLICA IDENTITY USING INDEX {}", quote_name(&name)),
            );
        }
    }
    let columns = attributes::columns(store.parts.outliers);
    if key.iter().all(|&at| at < columns.len()) {
        create(store, "INDEX", store.parts.outliers, &columns, key);
    }
}

/// The index of this kind on the `columns` of `relation` at `positions`, which is created if it is missing.
fn create(
    store: &Store,
    kind: &str,
    relation: Oid,
    columns: &[Column],
    positions: &[usize],
) -> Oid {
    let condition = if kind == "INDEX" {
        "true"
    } else {
        "indisunique"
    };
    let existing = || {
        let is_wanted = |(_, numbers): &(Oid, Vec<i16>)| *numbers == numbers_at(columns, positions);
        find(relation, condition)
            .into_iter()
            .find(is_wanted)
            .map(|(index, _)| index)
    };
    existing().unwrap_or_else(|| {
        let names: Vec<String> = positions
            .iter()
            .map(|&at| quote_name(&columns[at].name))
            .collect();
        store.run_as_creator(&format!(
            "CREATE {kind} ON {} ({})",
            relation::sql_name(relation),
            names.join(", ")
        ));
        existing().expect("the index has just been created")
    })
}

/// The indexes on all rows of `relation` that meet a condition on `pg_index`, each with its attributes.
fn find(relation: Oid, condition: &str) -> Vec<(Oid, Vec<i16>)> {
    let sql = format!(
        "SELECT indexrelid, ARRAY(SELECT unnest(indkey)) FROM pg_index \
         WHERE indrelid = $1 AND indpred IS NULL AND {condition}"
    );
    let rows = spi::query(&sql, &[Arg::of(relation)], |row| row.get(0).zip(row.get(1)));
    rows.into_iter().flatten().collect()
}

fn numbers_at(columns: &[Column], positions: &[usize]) -> Vec<i16> {
    positions.iter().map(|&at| columns[at].number).collect()
}
