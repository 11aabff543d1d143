//! The parents of a partition, and its constraint.

use pgrx::PgList;
use pgrx::pg_sys::{self, ffi::pg_guard_ffi_boundary};

use crate::pg::catalog::relation;
use crate::pg::data::text;
use crate::pg::data::value::Value;
use crate::pg::execution::spi::{self, Arg};
use crate::pg::storage::scan::{self, Key};
use crate::pg::tree::{Node, Step};

unsafe extern "C-unwind" {
    fn get_partition_ancestors(partition: pg_sys::Oid) -> *mut pg_sys::List;
}

/// `pg_inherits` and its index by child, the same in all versions.
const INHERITS: (u32, u32) = (2611, 2680);

/// Visits each parent of `table`, with whether a concurrent detach from it has begun. Locks neither.
fn each_parent(table: pg_sys::Oid, mut visit: impl FnMut(pg_sys::Oid, bool)) {
    let (catalog, index) = INHERITS;
    scan::by_key(catalog.into(), &Key::oid(index, 1, table), None, |row| {
        visit(row.get(1).unwrap_or_default(), row.get(3) == Some(true));
    });
}

/// The tables that `table` directly inherits from, or is a partition of.
pub fn parents(table: pg_sys::Oid) -> Vec<pg_sys::Oid> {
    let mut parents = Vec::new();
    each_parent(table, |parent, _| parents.push(parent));
    parents
}

/// Whether `table` is a partition that some snapshots see as attached, and others do not.
pub fn is_being_detached(table: pg_sys::Oid) -> bool {
    let mut found = false;
    each_parent(table, |_, is_pending| found |= is_pending);
    found
}

/// The tables above `partition`, whose keys make up its constraint. Locks none of them.
pub fn ancestors(partition: pg_sys::Oid) -> Vec<pg_sys::Oid> {
    // SAFETY: returns a new list of OIDs.
    unsafe {
        let list = pg_guard_ffi_boundary(|| get_partition_ancestors(partition));
        PgList::<pg_sys::Oid>::from_pg(list).iter_oid().collect()
    }
}

/// The partition's constraint as SQL over its columns. It locks the partition and its [`ancestors`], and may run
/// the functions of their keys as the current role.
pub fn constraint(partition: pg_sys::Oid) -> Option<String> {
    let sql = "SELECT coalesce(pg_get_partition_constraintdef(oid), 'true') FROM pg_class WHERE oid = $1 AND relispartition";
    spi::texts(sql, &[Arg::of(partition)]).pop()
}

/// The names of the columns that the partition keys of `tables` read, the leading one of each key first.
pub fn key_columns(tables: &[pg_sys::Oid]) -> Vec<String> {
    let sql = "SELECT attname FROM pg_partitioned_table \
               JOIN pg_depend ON (classid, objid, refobjid, deptype) = ('pg_class'::regclass, partrelid, partrelid, 'i') \
               JOIN pg_attribute ON (attrelid, attnum) = (partrelid, objsubid) \
               WHERE partrelid = ANY ($1) \
               GROUP BY attname ORDER BY min(array_position($1, partrelid)), bool_or(attnum = partattrs[0]) DESC, attname";
    spi::texts(sql, &[Arg::of(tables.to_vec())])
}

/// Sets to NULL each `regclass` constant for `relation` in the partition key of `table`, and removes the
/// dependency on `relation`. No SQL command does this. The key must give the same result afterwards.
pub fn forget_relation_in_key(table: pg_sys::Oid, relation: pg_sys::Oid) {
    let sql = "SELECT partexprs::text FROM pg_partitioned_table WHERE partrelid = $1";
    let Some(Some(written)) = spi::query(sql, &[Arg::of(table)], |row| row.text(0)).pop() else {
        return;
    };
    // SAFETY: the text is a tree that the server wrote.
    let key = Node::of(unsafe { pg_sys::stringToNode(text::palloc(&written)) }.cast());
    key.walk(|node, _| {
        let constant = node.cast::<pg_sys::Const>().filter(|constant| {
            constant.consttype == pg_sys::REGCLASSOID
                && constant.constvalue == pg_sys::Datum::from(relation)
        });
        if let Some(constant) = constant {
            constant
                .edit(|constant| (constant.constisnull, constant.constvalue) = (true, 0.into()));
        }
        Step::Descend
    });
    // SAFETY: the tree is live, and the type is stored as text.
    let tree = unsafe {
        let printed = pg_sys::cstring_to_text(pg_sys::nodeToString(key.raw().cast()));
        Value::new(pg_sys::PG_NODE_TREEOID, Some(printed.into()))
    };
    let sql = "UPDATE pg_partitioned_table SET partexprs = $2 WHERE partrelid = $1";
    spi::run(sql, &[Arg::of(table), Arg::value(tree)]);
    let (class, normal) = (
        pg_sys::RelationRelationId,
        pg_sys::DependencyType::DEPENDENCY_NORMAL,
    );
    // SAFETY: only deletes rows of `pg_depend`.
    unsafe {
        pg_sys::deleteDependencyRecordsForSpecific(class, table, normal as _, class, relation)
    };
    relation::invalidate_plans(table);
}
