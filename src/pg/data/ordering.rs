//! Comparing values as a btree index would, across the types of one operator family.

use std::cmp::Ordering;
use std::hash::BuildHasher;

use pgrx::pg_sys::{self, Datum, Oid};
use rustc_hash::FxBuildHasher;

use crate::pg::catalog::function;
use crate::pg::data::numeric::varlena_bytes;
use crate::pg::data::row::Row;

/// `BTORDER_PROC`: the number of a btree family's three-way comparison.
const COMPARISON_FUNCTION: i16 = 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Strategy {
    Less,
    LessOrEqual,
    Equal,
    GreaterOrEqual,
    Greater,
    NotEqual,
}

/// An operator of the default btree family of its left operand, or the negator of that family's `=`.
#[derive(Debug, Clone, Copy)]
pub struct Operator {
    pub strategy: Strategy,
    pub family: Oid,
    pub collation: Oid,
    /// The operator's declared input types, by which the family's support functions are looked up.
    pub left_type: Oid,
    pub right_type: Oid,
}

impl Operator {
    pub(in crate::pg) fn of(operator: Oid, left_operand: Oid, collation: Oid) -> Option<Self> {
        use Strategy::*;
        let (mut left_type, mut right_type) = (Oid::INVALID, Oid::INVALID);
        // SAFETY: catalog lookups. A type cache entry lasts as long as the session.
        let (family, number, opposite) = unsafe {
            let wanted = pg_sys::TYPECACHE_BTREE_OPFAMILY | pg_sys::TYPECACHE_CMP_PROC;
            let entry = &*pg_sys::lookup_type_cache(left_operand, wanted as i32);
            let lacks_collation = entry.typcollation != Oid::INVALID && collation == Oid::INVALID;
            if entry.cmp_proc == Oid::INVALID
                || lacks_collation
                || left_operand == pg_sys::RECORDOID
            {
                return None;
            }
            let family = entry.btree_opf;
            pg_sys::op_input_types(operator, &mut left_type, &mut right_type);
            let number = |operator| pg_sys::get_op_opfamily_strategy(operator, family) as usize;
            (
                family,
                number(operator),
                number(pg_sys::get_negator(operator)),
            )
        };
        let numbered = |number: usize| {
            [Less, LessOrEqual, Equal, GreaterOrEqual, Greater]
                .get(number.checked_sub(1)?)
                .copied()
        };
        let strategy =
            numbered(number).or((numbered(opposite) == Some(Equal)).then_some(NotEqual))?;
        // Only a built-in family is sure to compare every pair of its types.
        let complete = left_type == right_type || function::is_built_in(family);
        complete.then_some(Self {
            strategy,
            family,
            collation,
            left_type,
            right_type,
        })
    }

    pub(in crate::pg) fn commuted(self) -> Self {
        let strategy = match self.strategy {
            Strategy::Less => Strategy::Greater,
            Strategy::LessOrEqual => Strategy::GreaterOrEqual,
            Strategy::GreaterOrEqual => Strategy::LessOrEqual,
            Strategy::Greater => Strategy::Less,
            symmetric => symmetric,
        };
        Self {
            strategy,
            left_type: self.right_type,
            right_type: self.left_type,
            ..self
        }
    }

    /// Whether values that an index of this family and collation tells apart are unequal here too.
    pub fn agrees_with_index(self, family: Oid, collation: Oid) -> bool {
        // SAFETY: a catalog lookup, of a collation that exists.
        let bytewise = || unsafe { pg_sys::get_collation_isdeterministic(self.collation) };
        self.family == family
            && (self.collation == collation || self.collation != Oid::INVALID && bytewise())
    }
}

/// A value that is not NULL, and that outlives every memory context.
#[derive(Debug, Clone)]
pub struct Constant {
    type_oid: Oid,
    storage: Storage,
}

#[derive(Debug, Clone)]
enum Storage {
    ByValue(Datum),
    /// Stored as `u64` words, so that the value is aligned.
    ByReference(Box<[u64]>),
}

impl Constant {
    /// # Safety
    /// `datum` is a value of type `type_oid`.
    pub(in crate::pg) unsafe fn copy(mut datum: Datum, type_oid: Oid) -> Self {
        let (mut length, mut by_value) = (0, false);
        // SAFETY: the caller's promise. The words have room for the value's bytes.
        let storage = unsafe {
            pg_sys::get_typlenbyval(type_oid, &mut length, &mut by_value);
            if length == -1 {
                datum = pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).into();
            }
            if by_value {
                Storage::ByValue(datum)
            } else {
                let size = match length {
                    -1 => pgrx::varlena::varsize_any(datum.cast_mut_ptr()),
                    _ => usize::try_from(length).expect("a C string cannot be compared"),
                };
                let mut words = vec![0; size.div_ceil(size_of::<u64>())].into_boxed_slice();
                std::ptr::copy_nonoverlapping(
                    datum.cast_mut_ptr::<u8>(),
                    words.as_mut_ptr().cast(),
                    size,
                );
                Storage::ByReference(words)
            }
        };
        Self { type_oid, storage }
    }

    fn datum(&self) -> Datum {
        match &self.storage {
            Storage::ByValue(datum) => *datum,
            Storage::ByReference(words) => words.as_ptr().into(),
        }
    }

    /// The elements of an array. `None` is NULL.
    pub fn elements(&self) -> Vec<Option<Constant>> {
        let (mut values, mut nulls, mut count) = (std::ptr::null_mut(), std::ptr::null_mut(), 0);
        let (mut length, mut by_value, mut align) = (0, false, 0);
        // SAFETY: only an array type has an element type, and the array is detoasted.
        unsafe {
            let element = pg_sys::get_base_element_type(self.type_oid);
            assert!(element != Oid::INVALID, "the constant is not an array");
            pg_sys::get_typlenbyvalalign(element, &mut length, &mut by_value, &mut align);
            let array = self.datum().cast_mut_ptr();
            pg_sys::deconstruct_array(
                array,
                element,
                length.into(),
                by_value,
                align,
                &mut values,
                &mut nulls,
                &mut count,
            );
            (0..count as usize)
                .map(|index| (!*nulls.add(index)).then(|| Self::copy(*values.add(index), element)))
                .collect()
        }
    }

    /// The value as an integer that orders correctly against the integer form of `other_type`, if there is one.
    pub fn integer_among(&self, other_type: Oid) -> Option<i64> {
        let whole =
            |type_oid| [pg_sys::INT2OID, pg_sys::INT4OID, pg_sys::INT8OID].contains(&type_oid);
        let comparable = self.type_oid == other_type || whole(self.type_oid) && whole(other_type);
        integer(self.datum(), self.type_oid).filter(|_| comparable)
    }
}

/// The value of a type that is stored, and sorted, as a signed integer.
#[inline]
fn integer(datum: Datum, type_oid: Oid) -> Option<i64> {
    let bits = datum.value();
    match type_oid {
        pg_sys::INT2OID => Some((bits as i16).into()),
        pg_sys::INT4OID | pg_sys::DATEOID => Some((bits as i32).into()),
        pg_sys::INT8OID | pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID => Some(bits as i64),
        _ => None,
    }
}

/// Reads a column of a scan, whose type it checks once.
pub struct TypedColumn {
    position: usize,
    type_oid: Oid,
    length: i16,
    by_value: bool,
    checked: bool,
}

/// A value in a [`TypedColumn`].
#[derive(Clone, Copy)]
pub struct ColumnValue<'a> {
    datum: Datum,
    column: &'a TypedColumn,
}

impl TypedColumn {
    /// A reader for the rows of one query, in which the column has this type or a domain over it.
    pub fn new(position: usize, type_oid: Oid) -> Self {
        let (mut length, mut by_value) = (0, false);
        // SAFETY: a catalog lookup.
        unsafe { pg_sys::get_typlenbyval(type_oid, &mut length, &mut by_value) };
        Self {
            position,
            type_oid: base_type(type_oid),
            length,
            by_value,
            checked: false,
        }
    }

    /// `None` is NULL.
    #[inline]
    pub fn read<'a>(&'a mut self, row: &'a Row) -> Option<ColumnValue<'a>> {
        if !std::mem::replace(&mut self.checked, true) {
            assert_eq!(base_type(row.type_of(self.position)), self.type_oid);
        }
        Some(ColumnValue {
            datum: row.datum(self.position)?,
            column: self,
        })
    }
}

fn base_type(type_oid: Oid) -> Oid {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::getBaseType(type_oid) }
}

impl ColumnValue<'_> {
    /// See [`Constant::integer_among`].
    #[inline]
    pub fn integer(self) -> Option<i64> {
        integer(self.datum, self.column.type_oid)
    }

    #[inline]
    pub fn is_true(self) -> bool {
        self.datum.value() as u8 != 0
    }

    /// A hash of the value's bytes. Equal values, such as 1.0 and 1.00, may have different hashes.
    #[inline]
    pub fn fingerprint(self) -> u64 {
        // SAFETY: the column says how the datum is stored.
        let bytes = unsafe {
            match self.column.length {
                _ if self.column.by_value => return FxBuildHasher.hash_one(self.datum.value()),
                -1 => varlena_bytes(self.datum),
                length => {
                    let size = usize::try_from(length).expect("a column cannot hold C strings");
                    std::slice::from_raw_parts(self.datum.cast_mut_ptr(), size)
                }
            }
        };
        FxBuildHasher.hash_one(bytes)
    }
}

/// Compares the values of one column, and constants, with constants.
///
/// It must not outlive the memory context in which it was made.
pub struct Comparator {
    family: Oid,
    collation: Oid,
    context: pg_sys::MemoryContext,
    /// The comparison function of each pair of declared types that has been used so far.
    functions: Vec<((Oid, Oid), pg_sys::FmgrInfo)>,
}

impl Comparator {
    pub fn new(operator: Operator) -> Self {
        // SAFETY: reads the backend's state.
        let context = unsafe { pg_sys::CurrentMemoryContext };
        Self {
            family: operator.family,
            collation: operator.collation,
            context,
            functions: Vec::new(),
        }
    }

    /// Compares the right operands of two operators of this family.
    pub fn constants(
        &mut self,
        left: (Operator, &Constant),
        right: (Operator, &Constant),
    ) -> Ordering {
        self.call(
            (left.0.right_type, right.0.right_type),
            left.1.datum(),
            right.1.datum(),
        )
    }

    /// Compares the operands of `operator`.
    pub fn value(
        &mut self,
        value: ColumnValue,
        operator: Operator,
        constant: &Constant,
    ) -> Ordering {
        self.call(
            (operator.left_type, operator.right_type),
            value.datum,
            constant.datum(),
        )
    }

    fn call(&mut self, types: (Oid, Oid), left: Datum, right: Datum) -> Ordering {
        let known = self.functions.iter().position(|(pair, _)| *pair == types);
        // SAFETY: the function is the family's comparison for the types of the two values.
        unsafe {
            let index = known.unwrap_or_else(|| {
                let mut info = pg_sys::FmgrInfo::default();
                let function =
                    pg_sys::get_opfamily_proc(self.family, types.0, types.1, COMPARISON_FUNCTION);
                pg_sys::fmgr_info_cxt(function, &mut info, self.context);
                self.functions.push((types, info));
                self.functions.len() - 1
            });
            let sign = pg_sys::FunctionCall2Coll(
                &mut self.functions[index].1,
                self.collation,
                left,
                right,
            );
            (sign.value() as i32).cmp(&0)
        }
    }
}
