//! Identifying a group by a 64-bit hash of its value.

use std::hash::Hasher;

use pgrx::pg_sys;

use crate::pg::data::numeric::NumberType;
use crate::pg::data::row;
use crate::pg::data::value::Value;
use stats::poisson::scramble;

/// The hash of the group of NULLs.
pub const NULL_GROUP: u64 = 0x9e37_79b9_7f4a_7c15;

/// Types that are passed by value, and whose values are equal only if their bits are.
/// The server's own hash would fold the long ones to 32 bits.
const WORD_TYPES: [pg_sys::Oid; 6] = [
    pg_sys::INT2OID,
    pg_sys::INT4OID,
    pg_sys::INT8OID,
    pg_sys::DATEOID,
    pg_sys::TIMESTAMPOID,
    pg_sys::TIMESTAMPTZOID,
];

#[derive(Clone, Copy)]
enum HashMethod {
    /// The value itself, less this many high bits that are not part of it.
    Word(u32),
    /// Owned by the type cache, whose entries are never freed.
    Function(*mut pg_sys::FmgrInfo),
    Text,
}

/// Hashes values of one type so that equal values get equal hashes.
#[derive(Clone, Copy)]
pub struct GroupHasher {
    type_oid: pg_sys::Oid,
    collation: pg_sys::Oid,
    method: HashMethod,
    is_numeric: bool,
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
        let method = if entry.typbyval && WORD_TYPES.contains(&entry.type_id) {
            HashMethod::Word(u64::BITS - 8 * entry.typlen as u32)
        } else if hashable {
            HashMethod::Function(&raw mut entry.hash_extended_proc_finfo)
        } else {
            HashMethod::Text
        };
        (entry.eq_opr != pg_sys::InvalidOid).then_some(Self {
            type_oid,
            collation,
            method,
            is_numeric: entry.type_id == pg_sys::NUMERICOID,
        })
    }

    /// Whether a value's hash can never change. An enum label can be renamed, and a
    /// container may hold enums, which hash by an OID that a restore changes.
    pub fn is_lasting(&self) -> bool {
        // SAFETY: catalog lookups.
        let is_plain = unsafe {
            let base = pg_sys::getBaseType(self.type_oid);
            pg_sys::get_typtype(base) as u8 == pg_sys::TYPTYPE_BASE
                && pg_sys::get_element_type(base) == pg_sys::InvalidOid
        };
        is_plain && !matches!(self.method, HashMethod::Text)
    }

    /// The hash of `value`, which must be of the hasher's type.
    pub fn hash_value(&self, value: Value) -> u64 {
        // SAFETY: the type is checked.
        unsafe { self.hash(value.datum_of(self.type_oid)) }
    }

    /// The hash of a column of `row`, which must be of the hasher's type.
    pub fn hash_column(&self, row: &row::Row, column: usize) -> u64 {
        assert_eq!(row.type_of(column), self.type_oid);
        // SAFETY: the type has been checked.
        unsafe { self.hash(row.datum(column)) }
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
            match self.method {
                HashMethod::Word(spare) => scramble(value.value() as u64 & u64::MAX >> spare),
                HashMethod::Function(function) => {
                    let hash =
                        pg_sys::FunctionCall2Coll(function, self.collation, value, 0i64.into());
                    // The server's hash of a numeric leaves out its sign.
                    let negative =
                        self.is_numeric && NumberType::Numeric.read_f64(value).is_sign_negative();
                    hash.value() as u64 ^ u64::from(negative)
                }
                HashMethod::Text => {
                    let mut hasher = rustc_hash::FxHasher::default();
                    hasher.write(row::print(value, self.type_oid).as_bytes());
                    hasher.finish()
                }
            }
        }
    }
}
