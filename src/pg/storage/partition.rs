//! The parents of a partition, and testing values against its constraint.

use pgrx::PgList;
use pgrx::pg_sys::{self, ffi::pg_guard_ffi_boundary};

use crate::pg::catalog::relation::{self, Open};
use crate::pg::data::value::Value;
use crate::pg::data::{row, text};
use crate::pg::execution::expression::Expression;
use crate::pg::execution::spi::{self, Arg};
use crate::pg::storage::scan::{self, Key};
use crate::pg::tree::{Node, Step};

unsafe extern "C-unwind" {
    fn RelationGetPartitionQual(partition: pg_sys::Relation) -> *mut pg_sys::List;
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
pub fn ancestors(partition: &Open) -> Vec<pg_sys::Oid> {
    let partition = partition.class().oid;
    // SAFETY: returns a new list of OIDs.
    unsafe {
        let list = pg_guard_ffi_boundary(|| get_partition_ancestors(partition));
        PgList::<pg_sys::Oid>::from_pg(list).iter_oid().collect()
    }
}

/// A compiled partition constraint. It lives in the current memory context, and runs the functions
/// of the partition keys as the current role.
pub struct Constraint<'a> {
    partition: &'a Open,
    columns: Vec<i16>,
    test: *mut pg_sys::ExprState,
    state: *mut pg_sys::EState,
    context: *mut pg_sys::ExprContext,
}

impl<'a> Constraint<'a> {
    /// Compiles the constraint, which may lock the partition's [`ancestors`].
    pub fn of(partition: &'a Open) -> Self {
        // SAFETY: the list is a copy, and holds conditions on the partition's own attributes.
        unsafe {
            let conditions = pg_guard_ffi_boundary(|| RelationGetPartitionQual(partition.as_ptr()));
            let columns = Node::new(conditions.cast()).map(|list| Expression::from(list).columns());
            let state = pg_sys::CreateExecutorState();
            let context = pg_sys::CreateExprContext(state);
            (*context).ecxt_scantuple = row::empty_slot(&partition.columns());
            Self {
                partition,
                columns: columns.unwrap_or_default(),
                test: pg_sys::ExecPrepareCheck(conditions, state),
                state,
                context,
            }
        }
    }

    /// The partition's attributes that the constraint reads.
    pub fn columns(&self) -> &[i16] {
        &self.columns
    }

    /// Whether a row belongs in the partition, given a value for each position of [`Self::columns`].
    pub fn admits<'v>(&self, value: impl Fn(usize) -> Value<'v>) -> bool {
        let descriptor = self.partition.descriptor();
        for (position, &number) in self.columns.iter().enumerate() {
            let at = number as usize - 1;
            let attribute = descriptor
                .get(at)
                .expect("a partition key reads only plain columns");
            let datum = value(position).datum_of(attribute.atttypid);
            // SAFETY: the slot has the partition's attributes, and the type has been checked.
            unsafe {
                let slot = (*self.context).ecxt_scantuple;
                *(*slot).tts_values.add(at) = datum.unwrap_or(0.into());
                *(*slot).tts_isnull.add(at) = datum.is_none();
            }
        }
        // SAFETY: all that the test reads has been filled. A null test always passes.
        unsafe {
            pg_sys::MemoryContextReset((*self.context).ecxt_per_tuple_memory);
            pg_sys::ExecCheck(self.test, self.context)
        }
    }
}

impl Drop for Constraint<'_> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: made at creation. After an error, the abort frees it.
            unsafe { pg_sys::FreeExecutorState(self.state) };
        }
    }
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
