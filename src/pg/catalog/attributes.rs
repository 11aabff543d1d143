//! The columns of a relation, read from the latest `pg_attribute` rows without locking the relation.

use pgrx::pg_sys::{self, FormData_pg_attribute, Oid};

use crate::pg::catalog::relation::Column;
use crate::pg::storage::scan::{self, Key};

/// The columns that have not been dropped, in order.
pub fn columns(relation: Oid) -> Vec<Column> {
    let mut columns = Vec::new();
    each(relation, |attribute| columns.push(Column::of(attribute)));
    columns
}

pub fn has_virtual_column(relation: Oid) -> bool {
    let mut found = false;
    each(relation, |attribute| {
        found |= attribute.attgenerated as u8 == b'v'
    });
    found
}

fn each(relation: Oid, mut visit: impl FnMut(&FormData_pg_attribute)) {
    let column = pg_sys::Anum_pg_attribute_attrelid;
    let key = Key::oid(pg_sys::AttributeRelidNumIndexId, column, relation);
    scan::by_key(pg_sys::AttributeRelationId, &key, None, |row| {
        // SAFETY: the slot holds a row of this catalog, which it gives out without a copy.
        let attribute: &FormData_pg_attribute = unsafe {
            let tuple = pg_sys::ExecFetchSlotHeapTuple(row.slot(), false, std::ptr::null_mut());
            &*pg_sys::heap_tuple_get_struct(tuple)
        };
        if attribute.attnum > 0 && !attribute.attisdropped {
            visit(attribute);
        }
    });
}
