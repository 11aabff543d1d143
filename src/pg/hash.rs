//! Naming a group by a 64-bit hash of its value.

use std::hash::Hasher;

use pgrx::pg_sys;

use super::row;

/// The name of the group of NULLs.
const NULL_GROUP: u64 = 0x9e37_79b9_7f4a_7c15;

/// Hashes values of one type so that equal values get equal hashes.
#[derive(Clone, Copy)]
pub struct GroupHasher {
    type_oid: pg_sys::Oid,
    collation: pg_sys::Oid,
    /// Owned by the type cache, whose entries are never freed.
    function: Option<*mut pg_sys::FmgrInfo>,
}

impl GroupHasher {
    /// `None` if GROUP BY cannot take the type.
    pub fn new(type_oid: pg_sys::Oid, collation: pg_sys::Oid) -> Option<Self> {
        let wanted = pg_sys::TYPECACHE_EQ_OPR | pg_sys::TYPECACHE_HASH_EXTENDED_PROC_FINFO;
        // SAFETY: returns an entry that lasts as long as the session.
        let (entry, is_enum) = unsafe {
            let base = pg_sys::getBaseType(type_oid);
            (
                &mut *pg_sys::lookup_type_cache(base, wanted as i32),
                pg_sys::type_is_enum(base),
            )
        };
        // An enum hashes by OID, which a restore changes. Its label is stable.
        let hashable = entry.hash_extended_proc != pg_sys::InvalidOid && !is_enum;
        (entry.eq_opr != pg_sys::InvalidOid).then(|| Self {
            type_oid,
            collation,
            function: hashable.then_some(&raw mut entry.hash_extended_proc_finfo),
        })
    }

    /// # Safety
    /// `value` is of the hasher's type.
    #[inline]
    pub unsafe fn hash(&self, value: Option<pg_sys::Datum>) -> u64 {
        let Some(value) = value else {
            return NULL_GROUP;
        };
        // SAFETY: the caller's promise; the second argument is the bigint seed.
        unsafe {
            match self.function {
                Some(function) => {
                    pg_sys::FunctionCall2Coll(function, self.collation, value, 0i64.into()).value()
                        as u64
                }
                None => {
                    let mut hasher = rustc_hash::FxHasher::default();
                    hasher.write(row::print(value, self.type_oid).as_bytes());
                    hasher.finish()
                }
            }
        }
    }
}
