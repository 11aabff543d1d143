//! Finding the relations of a synopsis that has no entry in the catalog.
//!
//! A dump without data leaves such relations, and so does emptying the catalog. They are told
//! from a user's by their partition key and their comments.

use pgrx::pg_sys::Oid;

use super::parts::Parts;
use super::relations::COMMENT;
use crate::pg::backend::role;
use crate::pg::catalog::relation::{self, Kind};
use crate::pg::execution::spi::{self, Arg};

/// The tables that are partitioned by `approx.is_outlier`.
const STORED_TABLES: &str = "
    SELECT objid FROM pg_depend JOIN pg_proc ON (refclassid, refobjid) = ('pg_proc'::regclass, pg_proc.oid)
    WHERE classid = 'pg_class'::regclass AND proname = 'is_outlier' AND pronamespace = 'approx'::regnamespace";

/// The views of the owner of `$1` that read one of `$2`, with their place in [`Parts::all`].
/// A restore may leave out comments, so the usual names count too.
const VIEWS: &str = "
    SELECT DISTINCT view.oid,
           CASE WHEN view.relkind = 'm' THEN 4
                WHEN EXISTS (SELECT FROM pg_attribute WHERE attrelid = view.oid AND attname = 'approx_probability') THEN 0
                ELSE 5 END
    FROM pg_class AS stored, pg_class AS source
    JOIN pg_depend AS link ON (link.refclassid, link.refobjid) = ('pg_class'::regclass, source.oid)
    JOIN pg_rewrite AS rule ON (link.classid, link.objid) = ('pg_rewrite'::regclass, rule.oid)
    JOIN pg_class AS view ON view.oid = rule.ev_class
    WHERE stored.oid = $1 AND source.oid = ANY ($2) AND view.relowner = stored.relowner
      AND (obj_description(view.oid, 'pg_class') ^@ $3
           OR regexp_replace(view.relname, '_(synopsis|definition|outliers)(_[0-9]+)?$', '_stored\\2') = stored.relname)
      AND (view.relkind = 'v' OR EXISTS (
           SELECT FROM pg_depend WHERE (classid, objid, deptype) = ('pg_class'::regclass, view.oid, 'x')))";

/// Every `t_stored` of the database, with or without an entry.
pub fn stored_tables() -> Vec<Oid> {
    role::with_fixed_settings(|| spi::oids(STORED_TABLES, &[]))
}

pub fn is_stored_table(table: Oid) -> bool {
    Kind::of(table) == Kind::Partitioned && stored_tables().contains(&table)
}

/// Whether `stored` names `table` in its partition key, as 0.1.0 had it.
pub fn depends_on(stored: Oid, table: Oid) -> bool {
    let sql = "SELECT count(*) FROM pg_depend WHERE (classid, objid, refclassid, refobjid) \
               = ('pg_class'::regclass, $1, 'pg_class'::regclass, $2)";
    spi::number(sql, &[Arg::of(stored), Arg::of(table)]) > 0
}

/// The relations that belong with `stored`, which may be the synopsis of `table`. Those that are missing have the invalid OID.
pub fn parts_around(stored: Oid, table: Oid) -> Parts {
    let partition = |outlier: bool| {
        let sql = "SELECT oid FROM pg_class JOIN pg_inherits ON inhrelid = oid \
                   WHERE inhparent = $1 AND pg_get_expr(relpartbound, oid) = $2";
        let bounds = Arg::text(&format!("FOR VALUES IN ({outlier})"));
        spi::oids(sql, &[Arg::of(stored), bounds])
            .pop()
            .unwrap_or_default()
    };
    let mut all = Parts {
        stored,
        sample: partition(false),
        live_outliers: partition(true),
        ..Parts::default()
    }
    .all();
    let mut sources = relation::unlocked_members(stored);
    sources.extend(depends_on(stored, table).then_some(table));
    let arguments = [Arg::of(stored), Arg::of(sources), Arg::text(COMMENT)];
    for (view, place) in spi::query(VIEWS, &arguments, |row| row.get(0).zip(row.get::<i32>(1)))
        .into_iter()
        .flatten()
    {
        all[place as usize] = view;
    }
    Parts::new(all)
}
