//! Writing a row on behalf of a statement that must not fail because of it.
//!
//! Most rows cannot fail, and are written as they are. One that might is written in a
//! subtransaction, and as the table's owner, since an index may run the owner's expressions.

use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};

use crate::pg::backend::role;
use crate::pg::catalog::cache::Cache;
use crate::pg::catalog::relation::Open;
use crate::pg::data::value::Value;
use crate::pg::error::report;
use crate::pg::storage::heap::{self, Version};
use crate::pg::storage::index::{self, Demands};

/// The bytes of values that surely fit in an index entry, whose limit is a third of a page.
const SAFE_ENTRY_BYTES: usize = 1000;
/// The bytes of values that surely fit on a page, beside the headers of the page and the row.
const SAFE_ROW_BYTES: usize = pg_sys::BLCKSZ as usize - 400;
/// The most that a value takes in its row once it has been TOASTed.
const TOASTED_BYTES: usize = 24;

thread_local! {
    static DEMANDS: Cache<Oid, Rc<Demands>> = Cache::default();
}

/// Inserts `values`, or with `replaced` updates that version to them. Returns the address of the new row.
/// It returns `None` and changes nothing if they do not fit the table's columns, a page or an index.
#[must_use]
pub fn try_write(table: &Open, values: &[Value], replaced: Option<Version>) -> Option<u64> {
    let oid = table.class().oid;
    let demands = DEMANDS.with(|cache| {
        cache.get(oid, |validity| {
            validity.depend_on([oid]);
            Rc::new(index::demands(table))
        })
    });
    let descriptor = table.descriptor();
    let columns = descriptor
        .iter()
        .filter(|attribute| !attribute.attisdropped);
    let (mut row_bytes, mut entry_bytes) = (0, 0);
    for (value, attribute) in values.iter().zip(columns) {
        if value.type_oid() != attribute.atttypid {
            return None;
        }
        let Some(datum) = value.datum_of(attribute.atttypid) else {
            continue;
        };
        // SAFETY: the datum is of the attribute's type, which has a variable length.
        let bytes = usize::try_from(attribute.attlen)
            .unwrap_or_else(|_| unsafe { pg_sys::toast_raw_datum_size(datum) });
        let can_shrink = attribute.attstorage as u8 != pg_sys::TYPSTORAGE_PLAIN;
        row_bytes += if can_shrink {
            bytes.min(TOASTED_BYTES)
        } else {
            bytes
        }
        .next_multiple_of(8);
        if demands.columns.contains(&attribute.attnum) {
            entry_bytes += bytes;
        }
    }
    let write = || heap::write(table, values, replaced);
    // Whether large values fit after compression is known only by trying the write.
    match demands.may_refuse || row_bytes > SAFE_ROW_BYTES || entry_bytes > SAFE_ENTRY_BYTES {
        true => report::attempt(|| role::run_as(table.class().relowner, write)).unwrap_or(None),
        false => write(),
    }
}
