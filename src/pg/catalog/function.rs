//! Looking up functions by their exact signature, whatever the search path.

use pgrx::pg_catalog::pg_proc::PgProc;
use pgrx::pg_sys::{self, Datum, Oid};

use crate::pg::catalog::relation::Column;
use crate::pg::data::text;

/// The schema `pg_catalog`.
pub const CATALOG: Oid = Oid::from_u32(pg_sys::PG_CATALOG_NAMESPACE);

const INTERNAL_LANGUAGE: u32 = 12;
const C_LANGUAGE: u32 = 13;

/// Whether an object came with PostgreSQL.
pub fn is_built_in(object: Oid) -> bool {
    object.to_u32() < pg_sys::FirstNormalObjectId
}

/// The name of `function`, without its schema; empty if it does not exist.
pub fn name(function: Oid) -> String {
    // SAFETY: a catalog lookup, which returns null or a new C string.
    unsafe {
        let name = pg_sys::get_func_name(function);
        if name.is_null() {
            String::new()
        } else {
            text::from_cstr(name)
        }
    }
}

pub fn schema(function: Oid) -> Oid {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::get_func_namespace(function) }
}

/// The declared types of its arguments.
pub fn argument_types(function: Oid) -> Vec<Oid> {
    let (mut types, mut count) = (std::ptr::null_mut(), 0);
    // SAFETY: the server returns a new array of `count` types, or raises an error.
    unsafe {
        pg_sys::get_func_signature(function, &mut types, &mut count);
        std::slice::from_raw_parts(types, count as usize).to_vec()
    }
}

pub fn find(schema: Oid, name: &str, argument_types: &[Oid]) -> Option<Oid> {
    let name = text::to_server(name);
    // SAFETY: the keys are those of this cache: a name, a vector of types and a schema.
    let found = unsafe {
        let types = pg_sys::buildoidvector(argument_types.as_ptr(), argument_types.len() as i32);
        pg_sys::GetSysCacheOid(
            pg_sys::SysCacheIdentifier::PROCNAMEARGSNSP as i32,
            pg_sys::Anum_pg_proc_oid as i16,
            name.as_ptr().into(),
            types.into(),
            schema.into(),
            Datum::null(),
        )
    };
    (found != Oid::INVALID).then_some(found)
}

/// Whether `operator` is the equality by which GROUP BY compares values of a type.
pub fn is_equality(operator: Oid, type_oid: Oid) -> bool {
    // SAFETY: the type cache returns an entry that lives for ever, or raises an error.
    unsafe {
        (*pg_sys::lookup_type_cache(type_oid, pg_sys::TYPECACHE_EQ_OPR as i32)).eq_opr == operator
    }
}

/// Whether `function` is written in SQL or a procedural language, and did not come with PostgreSQL.
pub fn is_replaceable(function: Oid) -> bool {
    let compiled = [INTERNAL_LANGUAGE, C_LANGUAGE];
    !is_built_in(function)
        && PgProc::new(function).is_none_or(|proc| !compiled.contains(&proc.prolang().to_u32()))
}

/// The owner of a type, if it exists.
pub fn type_owner(type_oid: Oid) -> Option<Oid> {
    let (cache, unused) = (pg_sys::SysCacheIdentifier::TYPEOID as i32, Datum::null());
    let column = pg_sys::Anum_pg_type_typowner as i16;
    // SAFETY: the cache has one key, and the column is an OID.
    let owner =
        unsafe { pg_sys::GetSysCacheOid(cache, column, type_oid.into(), unused, unused, unused) };
    (owner != Oid::INVALID).then_some(owner)
}

pub fn is_constrained_domain(type_oid: Oid) -> bool {
    // SAFETY: a catalog lookup. Loading a constraint simplifies it, which runs its immutable functions.
    unsafe { pg_sys::DomainHasConstraints(type_oid) }
}

/// Whether a column of this type can have a B-tree index, and all its values fit in one.
pub fn suits_btree(type_oid: Oid) -> bool {
    // SAFETY: catalog lookups.
    unsafe {
        pg_sys::get_typlen(type_oid) > 0
            && pg_sys::GetDefaultOpClass(type_oid, pg_sys::BTREE_AM_OID) != Oid::INVALID
    }
}

/// Whether the same bytes mean the same in both columns: only a length, a precision or a domain differs.
pub fn compares_alike(one: &Column, other: &Column) -> bool {
    // SAFETY: a catalog lookup.
    let base = |column: &Column| match unsafe { pg_sys::getBaseType(column.type_oid) } {
        pg_sys::VARCHAROID => pg_sys::TEXTOID,
        base => base,
    };
    (base(one), one.collation) == (base(other), other.collation)
}

/// Whether `function` came with the extension of this name, and has one of `names`.
pub fn is_of_extension(function: Oid, extension: &std::ffi::CStr, names: &[&str]) -> bool {
    // SAFETY: catalog lookups.
    let is_member = || unsafe {
        let owner = pg_sys::getExtensionOfObject(pg_sys::ProcedureRelationId, function);
        owner != Oid::INVALID && owner == pg_sys::get_extension_oid(extension.as_ptr(), true)
    };
    !is_built_in(function) && names.contains(&&*name(function)) && is_member()
}
