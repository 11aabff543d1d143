//! What the planner hook asks about a relation that it has not opened.

use pgrx::pg_sys::AclResult::ACLCHECK_OK;
use pgrx::pg_sys::{self, Oid};

use crate::pg::backend::role;
use crate::pg::data::text;
use crate::pg::execution::spi::{self, Arg};

/// Takes `AccessShareLock` on `relation` unless that would mean waiting.
pub fn try_lock(relation: Oid) -> bool {
    // SAFETY: any OID can be locked.
    unsafe { pg_sys::ConditionalLockRelationOid(relation, pg_sys::AccessShareLock as i32) }
}

/// Whether `role` may read all of `relation`, and not just some of its columns.
pub fn may_select(role: Oid, relation: Oid) -> bool {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::pg_class_aclcheck(relation, role, pg_sys::ACL_SELECT as _) == ACLCHECK_OK }
}

/// Whether `role` may read a column of `relation`. 0 is the whole row.
pub fn may_select_column(role: Oid, relation: Oid, column: i16) -> bool {
    // SAFETY: a catalog lookup.
    let of_column = || unsafe {
        pg_sys::pg_attribute_aclcheck(relation, column, role, pg_sys::ACL_SELECT as _)
    };
    may_select(role, relation) || column != 0 && of_column() == ACLCHECK_OK
}

/// The name of a locked relation as SQL writes it, with its schema if the search path lacks that.
pub fn visible_name(relation: Oid) -> String {
    // SAFETY: an OID is a valid regclass.
    unsafe { crate::pg::data::row::print(relation.into(), pg_sys::REGCLASSOID) }
}

/// The name of a column of a locked relation.
pub fn column_name(relation: Oid, column: i16) -> String {
    // SAFETY: returns a new C string, or raises an error for an unknown column.
    unsafe { text::from_cstr(pg_sys::get_attname(relation, column, false)) }
}

/// Raises an error if a recursion has used up the stack, or the statement was cancelled.
pub fn check_depth() {
    pgrx::check_for_interrupts!();
    // SAFETY: only compares addresses.
    unsafe { pg_sys::check_stack_depth() };
}

/// Whether row security hides rows of `relation` from `role`.
pub fn has_row_security(role: Oid, relation: Oid) -> bool {
    // SAFETY: a catalog lookup, which is told to raise no error.
    let state = unsafe { pg_sys::check_enable_rls(relation, role, true) };
    state == pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
}

pub fn may_use_schema(role: Oid, schema: Oid) -> bool {
    let sql = "SELECT has_schema_privilege($1, $2, 'USAGE')::int::int8";
    role::with_fixed_settings(|| spi::number(sql, &[Arg::of(role), Arg::of(schema)])) == 1
}
