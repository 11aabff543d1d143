//! User mappings: which remote user a role connects as when it reads a foreign table.

use pgrx::pg_sys::{self, Oid};

use crate::pg::data::text;
use crate::pg::tree::members;

/// Whether `role` reaches `foreign_table` as the same remote user as `other` does.
///
/// A mapping that names no user stands for each role's own name. And `postgres_fdw` refuses a role
/// that is no superuser unless the mapping has a password, or waives it.
pub fn is_shared(role: Oid, other: Oid, foreign_table: Oid) -> bool {
    if role == other {
        return true;
    }
    // SAFETY: catalog lookups.
    let (server, is_superuser) = unsafe {
        (
            pg_sys::GetForeignServerIdByRelId(foreign_table),
            pg_sys::superuser_arg(role),
        )
    };
    let Some(options) =
        options_of(role, server).filter(|own| options_of(other, server).as_ref() == Some(own))
    else {
        return false;
    };
    let value = |wanted: &str| {
        options
            .iter()
            .find(|(name, _)| name == wanted)
            .map(|(_, value)| value)
    };
    let is_false = |word: &String| ["false", "off"].contains(&&*word.to_lowercase());
    value("user").is_some()
        && (is_superuser
            || value("password").is_some()
            || value("password_required").is_some_and(is_false))
}

/// The options of the mapping that applies to `role`, in order of name. `None` if there is no mapping.
fn options_of(role: Oid, server: Oid) -> Option<Vec<(String, String)>> {
    let (cache, unused) = (
        pg_sys::SysCacheIdentifier::USERMAPPINGUSERSERVER as i32,
        pg_sys::Datum::null(),
    );
    // SAFETY: the keys are those of this cache. The invalid OID stands for PUBLIC.
    let exists = |user: Oid| unsafe {
        pg_sys::SearchSysCacheExists(cache, user.into(), server.into(), unused, unused)
    };
    if !exists(role) && !exists(Oid::INVALID) {
        return None;
    }
    // SAFETY: the mapping exists, and its options are `DefElem` nodes with string values.
    let mut options: Vec<_> = unsafe {
        members::<pg_sys::DefElem>((*pg_sys::GetUserMapping(role, server)).options)
            .map(|option| {
                (
                    text::from_cstr(option.defname),
                    text::from_cstr(pg_sys::defGetString(option.raw())),
                )
            })
            .collect()
    };
    options.sort_unstable();
    Some(options)
}
