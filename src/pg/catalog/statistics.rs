//! What ANALYZE found in a column.

use pgrx::pg_sys::{self, Datum, Oid};

use crate::pg::data::value::Value;

/// A copy of a row of `pg_statistic`, in the memory context that was current when it was made.
pub struct Statistics(pg_sys::HeapTuple);

/// Which list of `pg_statistic` a value is in.
#[derive(Clone, Copy, PartialEq)]
pub enum Listed {
    /// The most common values.
    Common,
    /// The histogram bounds, which include the least and the greatest of the remaining values.
    Bound,
}

impl Statistics {
    /// The statistics of a column of `relation`, including its children, if it has been analysed.
    pub fn of(relation: Oid, column: i16) -> Option<Self> {
        let cache = pg_sys::SysCacheIdentifier::STATRELATTINH as i32;
        [true, false].into_iter().find_map(|with_children| {
            let (relation, column) = (relation.into(), column.into());
            // SAFETY: the keys are those of this cache.
            let row = unsafe {
                pg_sys::SearchSysCacheCopy(
                    cache,
                    relation,
                    column,
                    with_children.into(),
                    Datum::null(),
                )
            };
            (!row.is_null()).then_some(Self(row))
        })
    }

    fn form(&self) -> &pg_sys::FormData_pg_statistic {
        // SAFETY: the row is of that catalog.
        unsafe { &*pg_sys::heap_tuple_get_struct(self.0) }
    }

    /// The number of distinct values, if the relation has `rows` rows.
    pub fn distinct(&self, rows: u64) -> f64 {
        match f64::from(self.form().stadistinct) {
            share if share < 0.0 => -share * rows as f64,
            count => count,
        }
    }

    /// Visits the most common values, the histogram bounds and any NULL, if the column is of type `type_oid`.
    pub fn for_each_value(&self, type_oid: Oid, mut visit: impl FnMut(Value, Listed)) {
        // SAFETY: the row is of `pg_statistic`, and each datum's type is checked.
        unsafe {
            for_each_listed(self.0, |datum, its_type, listed| {
                if its_type == type_oid {
                    visit(Value::new(type_oid, Some(datum)), listed);
                }
            });
            if self.form().stanullfrac > 0.0 {
                visit(Value::new(type_oid, None), Listed::Common);
            }
        }
    }
}

/// Visits each most common value and histogram bound, with its type. The datum is valid only during the visit.
///
/// # Safety
/// `row` is a row of `pg_statistic`.
pub(in crate::pg) unsafe fn for_each_listed(
    row: pg_sys::HeapTuple,
    mut visit: impl FnMut(Datum, Oid, Listed),
) {
    for (kind, listed) in [
        (pg_sys::STATISTIC_KIND_MCV, Listed::Common),
        (pg_sys::STATISTIC_KIND_HISTOGRAM, Listed::Bound),
    ] {
        let (mut slot, wanted) = (
            pg_sys::AttStatsSlot::default(),
            pg_sys::ATTSTATSSLOT_VALUES as i32,
        );
        // SAFETY: the caller's promise. The values are read before the slot is freed.
        unsafe {
            if pg_sys::get_attstatsslot(&mut slot, row, kind as i32, Oid::INVALID, wanted) {
                for index in 0..slot.nvalues as usize {
                    visit(*slot.values.add(index), slot.valuetype, listed);
                }
                pg_sys::free_attstatsslot(&mut slot);
            }
        }
    }
}

/// Deletes the statistics of all columns of `relation`.
pub fn remove(relation: Oid) {
    // SAFETY: column 0 stands for all of them.
    unsafe { pg_sys::RemoveStatistics(relation, 0) };
}
