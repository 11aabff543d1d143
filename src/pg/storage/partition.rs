//! Testing values against the constraint of a partition.

use pgrx::PgList;
use pgrx::pg_sys::{self, ffi::pg_guard_ffi_boundary};

use crate::pg::expression::Expression;
use crate::pg::relation::Open;
use crate::pg::row;
use crate::pg::tree::Node;
use crate::pg::value::Value;

unsafe extern "C-unwind" {
    fn RelationGetPartitionQual(partition: pg_sys::Relation) -> *mut pg_sys::List;
    fn get_partition_ancestors(partition: pg_sys::Oid) -> *mut pg_sys::List;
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

/// It lives in the current memory context, and runs the functions of the partition keys as the current role.
pub struct Constraint<'a> {
    partition: &'a Open,
    columns: Vec<i16>,
    test: *mut pg_sys::ExprState,
    state: *mut pg_sys::EState,
    context: *mut pg_sys::ExprContext,
}

impl<'a> Constraint<'a> {
    /// It may lock the partition's [`ancestors`].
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

    /// The partition's attributes that it reads.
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
