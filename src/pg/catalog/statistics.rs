//! What ANALYZE found in a column.

use pgrx::pg_sys::{self, Datum, Oid};

/// Visits each most common value and histogram bound, with its type. The datum is valid only during the visit.
///
/// # Safety
/// `row` is a row of `pg_statistic`.
pub(in crate::pg) unsafe fn for_each_listed(
    row: pg_sys::HeapTuple,
    mut visit: impl FnMut(Datum, Oid),
) {
    for kind in [pg_sys::STATISTIC_KIND_MCV, pg_sys::STATISTIC_KIND_HISTOGRAM] {
        let (mut slot, wanted) = (
            pg_sys::AttStatsSlot::default(),
            pg_sys::ATTSTATSSLOT_VALUES as i32,
        );
        // SAFETY: the caller's promise. The values are read before the slot is freed.
        unsafe {
            if pg_sys::get_attstatsslot(&mut slot, row, kind as i32, Oid::INVALID, wanted) {
                for index in 0..slot.nvalues as usize {
                    visit(*slot.values.add(index), slot.valuetype);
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
