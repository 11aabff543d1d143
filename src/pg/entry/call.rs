//! Returning records and sets from SQL-callable functions.

use pgrx::callconv::{BoxRet, FcInfo};
use pgrx::{IntoDatum, PgTupleDesc, pg_sys};

use crate::pg::catalog::relation::Open;
use crate::pg::data::row::Row;
use crate::pg::data::text;
use crate::pg::data::value::Value;
use crate::pg::error::report::Report;

/// A call of one of our functions.
#[derive(Clone, Copy)]
pub struct FunctionCall(pg_sys::FunctionCallInfo);

impl FunctionCall {
    /// # Safety
    /// `info` is the current call's, and the result is used only during it.
    pub unsafe fn new(info: pg_sys::FunctionCallInfo) -> Self {
        Self(info)
    }

    /// The relation whose row type an argument has.
    pub fn relation_of_argument(self, argument: i32) -> Option<pg_sys::Oid> {
        // SAFETY: catalog lookups; an unknown type gives no relation.
        let relation = unsafe {
            pg_sys::get_typ_typrelid(pg_sys::get_fn_expr_argtype((*self.0).flinfo, argument))
        };
        (relation != pg_sys::InvalidOid).then_some(relation)
    }

    /// The function's OUT parameters, each read from text.
    pub fn record(self, fields: &[Option<String>]) -> Record {
        let text_of =
            |field: &Option<String>| field.as_deref().map_or(std::ptr::null_mut(), text::palloc);
        let mut fields: Vec<_> = fields.iter().map(text_of).collect();
        let mut descriptor = std::ptr::null_mut();
        // SAFETY: there is one C string or null for each of the result's attributes.
        unsafe {
            pg_sys::get_call_result_type(self.0, std::ptr::null_mut(), &mut descriptor);
            assert!(!descriptor.is_null() && (*descriptor).natts as usize == fields.len());
            let inputs = pg_sys::TupleDescGetAttInMetadata(descriptor);
            let tuple = pg_sys::BuildTupleFromCStrings(inputs, fields.as_mut_ptr());
            Record(pg_sys::HeapTupleHeaderGetDatum((*tuple).t_data))
        }
    }

    /// Returns the rows that `produce` passes on, cut to the caller's column definition list. They spill past `work_mem`.
    pub fn return_rows(self, produce: impl FnOnce(&mut dyn FnMut(&[Value]))) {
        // SAFETY: the server checks that the caller takes a set, and makes the store and its descriptor.
        let (result, descriptor) = unsafe {
            pg_sys::InitMaterializedSRF(self.0, 0);
            let result = &*(*self.0).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            (result, PgTupleDesc::from_pg_unchecked(result.setDesc))
        };
        let types: Vec<_> = descriptor.iter().map(|column| column.atttypid).collect();
        std::mem::forget(descriptor);
        produce(&mut |row| {
            let row = &row[..types.len().min(row.len())];
            if !row.iter().map(|value| &value.type_oid).eq(&types) {
                Report::invalid("the column definition list does not match the rows").raise();
            }
            let datums = row.iter().map(|value| value.datum);
            let mut nulls: Vec<bool> = datums.clone().map(|datum| datum.is_none()).collect();
            let mut values: Vec<_> = datums.map(|datum| datum.unwrap_or(0.into())).collect();
            // SAFETY: there is one value of the right type for each attribute.
            unsafe {
                pg_sys::tuplestore_putvalues(
                    result.setResult,
                    result.setDesc,
                    values.as_mut_ptr(),
                    nulls.as_mut_ptr(),
                );
            }
        });
    }

    /// Starts a result of pairs: a row of `relation`, and a double. It spills past `work_mem`.
    pub fn row_set(self, relation: &Open) -> RowSet<'_> {
        // SAFETY: the server checks that the caller takes a set, and makes the store.
        unsafe {
            pg_sys::InitMaterializedSRF(self.0, 0);
            RowSet {
                result: (*self.0).resultinfo.cast(),
                relation,
            }
        }
    }
}

/// The result of a function with OUT parameters.
pub struct Record(pg_sys::Datum);

// SAFETY: the datum is a record of the function's result type, in the caller's memory.
unsafe impl BoxRet for Record {
    unsafe fn box_into<'fcx>(self, info: &mut FcInfo<'fcx>) -> pgrx::datum::Datum<'fcx> {
        // SAFETY: as above.
        unsafe { info.return_raw_datum(self.0) }
    }
}

pgrx::impl_sql_translatable!(Record, "record");

pub struct RowSet<'a> {
    result: *mut pg_sys::ReturnSetInfo,
    relation: &'a Open,
}

impl RowSet<'_> {
    /// Adds the relation's row whose live columns are those of `row` from `first` on.
    pub fn push(&mut self, row: &Row, first: usize, number: f64) {
        let (mut values, mut nulls, mut next) = (Vec::new(), Vec::new(), first);
        for attribute in self.relation.descriptor().iter() {
            let mut value = None;
            if !attribute.attisdropped {
                assert_eq!(row.type_of(next), attribute.atttypid);
                (value, next) = (row.datum(next), next + 1);
            }
            values.push(value.unwrap_or(0.into()));
            nulls.push(value.is_none());
        }
        // SAFETY: the values have the types of the relation's attributes, and the
        // function is declared to return that row type and a double.
        unsafe {
            let descriptor = (*self.relation.as_ptr()).rd_att;
            let tuple =
                pg_sys::heap_form_tuple(descriptor, values.as_mut_ptr(), nulls.as_mut_ptr());
            let whole = pg_sys::heap_copy_tuple_as_datum(tuple, descriptor);
            let mut pair = [whole, number.into_datum().unwrap_or(0.into())];
            let result = &*self.result;
            pg_sys::tuplestore_putvalues(
                result.setResult,
                result.setDesc,
                pair.as_mut_ptr(),
                [false; 2].as_mut_ptr(),
            );
        }
    }
}
