//! The stored workload, in `approx.workload_catalog`. Callers check that the user owns the table.

use std::cell::Cell;

use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;

use super::capture;
use crate::pg::backend::{role, session};
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{Lock, Open, Table};
use crate::pg::error::report::Report;
use crate::pg::execution::spi::{self, Arg};
use crate::pg::storage::heap::Version;
use crate::pg::storage::scan::Key;

/// The most queries that one table's workload holds.
const MAX_QUERIES: i64 = 20_000;

thread_local! {
    /// The table last counted, and the first id by which its workload could be full.
    static ROOM: Cell<(Oid, i64)> = const { Cell::new((Oid::INVALID, 0)) };
}

pub struct StoredQuery {
    pub id: i64,
    pub text: String,
    pub weight: f64,
    pub role: String,
    pub search_path: String,
    pub is_captured: bool,
}

/// Stores a query of the current role and search path, and returns its id.
pub fn add(extension: &Extension, table: &Table, query: &str, weight: f64) -> i64 {
    let (author, search_path) = (role::name(role::current()), session::search_path());
    extension.run_as_owner(|| {
        let id = spi::number("SELECT nextval('approx.workload_catalog_id_seq')", &[]);
        require_room(table, id);
        spi::run(
            "INSERT INTO approx.workload_catalog (id, relation, query, weight, role, search_path)
             VALUES ($1, $2, $3, $4, $5, $6)",
            &[
                Arg::of(id),
                Arg::of(table.oid),
                Arg::text(query),
                Arg::of(weight),
                Arg::text(&author),
                Arg::text(&search_path),
            ],
        );
        id
    })
}

/// Raises an error unless the table's workload has room for the query that has been given `id`.
fn require_room(table: &Table, id: i64) {
    // Counting every time is slow. Each query takes a new id, so ids bound the growth since the last count.
    let (counted_table, room_until) = ROOM.get();
    if id <= MAX_QUERIES || counted_table == table.oid && id < room_until {
        return;
    }
    let count = "SELECT count(*) FROM approx.workload_catalog WHERE relation = $1";
    let room = MAX_QUERIES - spi::number(count, &[Arg::of(table.oid)]);
    if room <= 0 {
        let message = format!("the workload of table {} is full", table.name);
        Report::new(PgSqlErrorCode::ERRCODE_PROGRAM_LIMIT_EXCEEDED, message)
            .detail(format!("A workload holds at most {MAX_QUERIES} queries."))
            .hint("Start again with approx.clear_workload, and give a repeated query a weight.")
            .raise();
    }
    ROOM.set((table.oid, id + room));
}

/// Removes the stored and the captured queries of a table, and returns how many there were.
pub fn clear(extension: &Extension, table: Oid) -> i64 {
    let table_arg = [Arg::of(table)];
    let removed = extension.run_as_owner(|| {
        let removed = spi::number(
            "SELECT count(*) FROM approx.workload WHERE relation = $1",
            &table_arg,
        );
        spi::run(
            "DELETE FROM approx.workload_catalog WHERE relation = $1",
            &table_arg,
        );
        removed
    });
    capture::forget(table);
    removed
}

/// Removes the stored queries of a table that has been dropped. It uses no SQL, whose predicate
/// locks would cause serialization failures between transactions.
pub fn forget(extension: &Extension, table: Oid) {
    let names = (
        "workload_catalog",
        "workload_catalog_relation_fingerprint_key",
    );
    let mut versions = Vec::new();
    extension.find_rows(
        names,
        |index| Key::oid(index, 2, table),
        None,
        |row| versions.push(Version::of(row)),
    );
    for version in versions {
        let catalog = extension
            .relation(names.0)
            .and_then(|catalog| Open::new(catalog, Lock::RowExclusive));
        catalog.inspect(|catalog| _ = version.delete(catalog));
    }
}

/// The stored queries that `dumper` may see, each as the name of its table and a JSON object.
/// The caller is the extension's owner.
pub fn dump(dumper: Oid) -> Vec<(String, String)> {
    let sql = "
        SELECT w.relation, to_jsonb(w) - 'relation'
        FROM approx.workload_catalog AS w JOIN pg_class AS c ON c.oid = w.relation AND c.relpersistence <> 't'
        WHERE pg_has_role($1, c.relowner, 'USAGE') OR has_table_privilege($1, 'approx.workload_catalog', 'SELECT')
        ORDER BY w.id";
    let rows = spi::query(sql, &[Arg::of(dumper)], |row| row.text(0).zip(row.text(1)));
    rows.into_iter().flatten().collect()
}

/// Stores the queries in `approx.dump` whose tables `restorer` owns. The caller is the extension's owner.
/// They keep their ids only for a superuser, since a large one would use up the sequence.
pub fn restore(restorer: Oid) {
    let dumped = "
        WITH dumped AS (
            SELECT c.oid, q.*, (SELECT rolsuper FROM pg_roles WHERE oid = $1) AS keeps_id
            FROM approx.dump AS d
            JOIN pg_class AS c ON c.oid = to_regclass(d.relation) AND pg_has_role($1, c.relowner, 'USAGE'),
            jsonb_to_record(d.query::jsonb) AS q (id bigint, query text, weight float8, role name, search_path text,
                                           fingerprint bytea, counted_since bigint, counted_calls bigint)
            WHERE q.weight > 0 AND q.weight < 'Infinity')";
    let advance = "
        SELECT setval('approx.workload_catalog_id_seq', max(id)) FROM dumped WHERE keeps_id
        HAVING max(id) >= (SELECT last_value FROM approx.workload_catalog_id_seq)";
    let insert = "
        INSERT INTO approx.workload_catalog
        SELECT CASE WHEN keeps_id AND holder.id IS NULL THEN d.id ELSE nextval('approx.workload_catalog_id_seq') END,
               d.oid, d.query, d.weight, d.role, d.search_path, d.fingerprint, d.counted_since, d.counted_calls
        FROM dumped AS d LEFT JOIN approx.workload_catalog AS holder USING (id)
        WHERE (holder.relation::oid, holder.query) IS DISTINCT FROM (d.oid, d.query)
        ORDER BY d.id
        ON CONFLICT DO NOTHING";
    for statement in [advance, insert] {
        spi::run(&format!("{dumped} {statement}"), &[Arg::of(restorer)]);
    }
}

/// Stores the calls of a table's captured queries that are not stored yet, and
/// returns how many queries had any. If the workload is full, the oldest captured queries are deleted.
pub fn save_captured(extension: &Extension, table: Oid) -> u64 {
    if !capture::held().any(|captured| captured.relation == table.to_u32()) {
        return 0;
    }
    extension.run_as_owner(|| {
        let saved = spi::run(
            "INSERT INTO approx.workload_catalog AS stored
                 (relation, query, weight, role, search_path, fingerprint, counted_since, counted_calls)
             SELECT relation, query, calls, role, search_path, fingerprint, since, calls
             FROM approx.workload_buffer WHERE relation = $1 ORDER BY since, fingerprint
             ON CONFLICT (relation, fingerprint) DO UPDATE
             SET weight = stored.weight + excluded.counted_calls
                     - CASE WHEN stored.counted_since = excluded.counted_since THEN stored.counted_calls ELSE 0 END,
                 counted_since = excluded.counted_since, counted_calls = excluded.counted_calls
             WHERE stored.counted_since <> excluded.counted_since OR stored.counted_calls < excluded.counted_calls",
            &[Arg::of(table)],
        );
        spi::run(
            "DELETE FROM approx.workload_catalog WHERE fingerprint IS NOT NULL AND id IN (
                 SELECT id FROM approx.workload_catalog WHERE relation = $1
                 ORDER BY counted_since DESC NULLS FIRST OFFSET $2)",
            &[Arg::of(table), Arg::of(MAX_QUERIES)],
        );
        saved
    })
}

/// Whether some captured query of a table has never been stored.
pub fn has_new_queries(extension: &Extension, table: Oid) -> bool {
    let sql = "SELECT count(*) FROM approx.workload_buffer LEFT JOIN approx.workload_catalog USING (relation, fingerprint)
               WHERE relation = $1 AND id IS NULL";
    extension.run_as_owner(|| spi::number(sql, &[Arg::of(table)])) > 0
}

/// The stored queries of a table, heaviest first.
pub fn read(extension: &Extension, table: Oid) -> Vec<StoredQuery> {
    let select = "SELECT id, query, weight, role, search_path, fingerprint IS NOT NULL FROM approx.workload_catalog
                  WHERE relation = $1 ORDER BY weight DESC, id";
    let rows = extension.run_as_owner(|| {
        spi::query(select, &[Arg::of(table)], |row| {
            Some(StoredQuery {
                id: row.get(0)?,
                text: row.text(1)?,
                weight: row.get(2)?,
                role: row.text(3)?,
                search_path: row.text(4)?,
                is_captured: row.get(5)?,
            })
        })
    });
    rows.into_iter().flatten().collect()
}
