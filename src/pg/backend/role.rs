//! Running code as another role, with settings that the session cannot influence.

use std::ffi::CStr;

use pgrx::{PgSqlErrorCode, pg_sys};

use crate::pg::catalog::relation::Table;
use crate::pg::data::text;
use crate::pg::error::report::Report;

/// Settings under which our generated SQL always parses the same way, and values print exactly.
const FIXED_SETTINGS: [(&CStr, &str); 7] = [
    (c"search_path", "pg_catalog, pg_temp"),
    (c"standard_conforming_strings", "on"),
    (c"extra_float_digits", "3"),
    (c"DateStyle", "ISO"),
    (c"IntervalStyle", "postgres"),
    (c"quote_all_identifiers", "off"),
    (c"transform_null_equals", "off"),
];

pub fn current() -> pg_sys::Oid {
    // SAFETY: reads the session's state.
    unsafe { pg_sys::GetUserId() }
}

pub fn name(role: pg_sys::Oid) -> String {
    // SAFETY: returns a new C string, or raises an error for an unknown role.
    unsafe { text::from_cstr(pg_sys::GetUserNameFromId(role, false)) }
}

/// The role with this name.
pub fn find(name: &str) -> Option<pg_sys::Oid> {
    // SAFETY: a catalog lookup.
    let role = unsafe { pg_sys::get_role_oid(text::to_server(name).as_ptr(), true) };
    (role != pg_sys::InvalidOid).then_some(role)
}

/// Whether `role` is `owner`, inherits from it, or is a superuser.
pub fn inherits(role: pg_sys::Oid, owner: pg_sys::Oid) -> bool {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::has_privs_of_role(role, owner) }
}

/// Whether the current role is `owner`, inherits from it, or is a superuser.
pub fn has_rights_of(owner: pg_sys::Oid) -> bool {
    inherits(current(), owner)
}

/// Raises PostgreSQL's usual error unless the current role owns `table`.
pub fn require_owner(table: &Table) {
    if !has_rights_of(table.owner) {
        Report::new(
            PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE,
            format!("must be owner of table {}", table.name),
        )
        .raise();
    }
}

/// Runs `work` as `role`, in a security-restricted operation with fixed settings.
pub fn run_as<T>(role: pg_sys::Oid, work: impl FnOnce() -> T) -> T {
    switch(role, pg_sys::SECURITY_RESTRICTED_OPERATION, work)
}

/// As [`run_as`] for a table's owner, who then sees every row of the table even
/// where row security is forced: a synopsis must stand for all of them.
pub fn run_as_owner<T>(table: &Table, work: impl FnOnce() -> T) -> T {
    let flags = pg_sys::SECURITY_RESTRICTED_OPERATION | pg_sys::SECURITY_NOFORCE_RLS;
    switch(table.owner, flags, work)
}

/// Runs `work` as the current role, with fixed settings.
pub fn with_fixed_settings<T>(work: impl FnOnce() -> T) -> T {
    with_settings(&FIXED_SETTINGS, work)
}

/// Runs `work` with `settings`, then undoes every change to a setting.
pub fn with_settings<T>(settings: &[(&CStr, &str)], work: impl FnOnce() -> T) -> T {
    // SAFETY: the nesting level is closed below, or by the abort after an error.
    unsafe {
        let level = pg_sys::NewGUCNestLevel();
        for (name, value) in settings {
            pg_sys::set_config_option(
                name.as_ptr(),
                text::to_server(value).as_ptr(),
                pg_sys::GucContext::PGC_SUSET,
                pg_sys::GucSource::PGC_S_SESSION,
                pg_sys::GucAction::GUC_ACTION_SAVE,
                true,
                0,
                false,
            );
        }
        let result = work();
        pg_sys::AtEOXact_GUC(false, level);
        result
    }
}

/// The value of one of PostgreSQL's own settings.
pub fn setting(name: &CStr) -> String {
    // SAFETY: returns a C string, or raises an error for an unknown name.
    unsafe { text::from_cstr(pg_sys::GetConfigOption(name.as_ptr(), false, false)) }
}

pub fn has_setting(name: &CStr) -> bool {
    // SAFETY: returns null for an unknown name.
    !unsafe { pg_sys::GetConfigOption(name.as_ptr(), true, false) }.is_null()
}

fn switch<T>(role: pg_sys::Oid, flags: u32, work: impl FnOnce() -> T) -> T {
    let (mut outer_role, mut outer_flags) = (pg_sys::InvalidOid, 0);
    // SAFETY: the identity is put back below, or by the abort after an error.
    unsafe {
        pg_sys::GetUserIdAndSecContext(&mut outer_role, &mut outer_flags);
        let inherited = outer_flags & !(pg_sys::SECURITY_NOFORCE_RLS as i32);
        let flags = (flags | pg_sys::SECURITY_LOCAL_USERID_CHANGE) as i32;
        pg_sys::SetUserIdAndSecContext(role, inherited | flags);
        let result = with_fixed_settings(work);
        pg_sys::SetUserIdAndSecContext(outer_role, outer_flags);
        result
    }
}

/// Whether the current role has a privilege (an `ACL_` mode) on `table` or on any column of it.
pub fn has_privilege(table: pg_sys::Oid, mode: u32) -> bool {
    let (granted, any) = (
        pg_sys::AclResult::ACLCHECK_OK,
        pg_sys::AclMaskHow::ACLMASK_ANY,
    );
    let (role, mode) = (current(), pg_sys::AclMode::from(mode));
    // SAFETY: catalog lookups, which raise an error for an unknown table.
    unsafe {
        pg_sys::pg_class_aclcheck(table, role, mode) == granted
            || pg_sys::pg_attribute_aclcheck_all(table, role, mode, any) == granted
    }
}
