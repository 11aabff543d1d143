//! Reading the planner's row and group estimates for each aggregation, during planning.

use std::cell::Cell;
use std::ffi::c_void;
use std::ptr::NonNull;

use pgrx::pg_guard;
use pgrx::pg_sys::{self, Oid, RelOptKind};

use crate::pg::catalog::statistics;
use crate::pg::tree::{self, Node, Ptr, Query, Var, cells, list_of, members};

type Observer<'a> = &'a mut dyn FnMut(Grouping);

thread_local! {
    /// The [`Observer`] of the innermost [`observe`].
    static OBSERVER: Cell<Option<NonNull<c_void>>> = const { Cell::new(None) };
    static PREVIOUS: Cell<pg_sys::create_upper_paths_hook_type> = const { Cell::new(None) };
}

/// Installs the hook, during `_PG_init`.
pub fn install() {
    // SAFETY: hooks are set while the library loads.
    unsafe {
        PREVIOUS.set(pg_sys::create_upper_paths_hook);
        pg_sys::create_upper_paths_hook = Some(hook);
    }
}

/// Restores the previous observer when dropped.
struct ObserverGuard(Option<NonNull<c_void>>);

impl Drop for ObserverGuard {
    fn drop(&mut self) {
        OBSERVER.set(self.0);
    }
}

/// Runs `plan`, and calls `observer` for every query level with an aggregation that is planned.
pub fn observe<T>(mut observer: impl FnMut(Grouping), plan: impl FnOnce() -> T) -> T {
    let mut observer: Observer = &mut observer;
    let _guard = ObserverGuard(OBSERVER.replace(Some(NonNull::from(&mut observer).cast())));
    plan()
}

#[pg_guard]
unsafe extern "C-unwind" fn hook(
    root: *mut pg_sys::PlannerInfo,
    stage: pg_sys::UpperRelationKind::Type,
    input: *mut pg_sys::RelOptInfo,
    output: *mut pg_sys::RelOptInfo,
    extra: *mut c_void,
) {
    if let Some(previous) = PREVIOUS.get() {
        // SAFETY: the arguments are the planner's own, and the boundary turns an error into an unwind.
        unsafe {
            pg_sys::ffi::pg_guard_ffi_boundary(|| previous(root, stage, input, output, extra))
        };
    }
    if stage != pg_sys::UpperRelationKind::UPPERREL_GROUP_AGG
        || Ptr::of(output).reloptkind != RelOptKind::RELOPT_UPPER_REL
    {
        return;
    }
    let taken = ObserverGuard(OBSERVER.take());
    if let Some(observer) = taken.0 {
        let grouping = Grouping {
            root: Ptr::of(root),
            input: Ptr::of(input),
            output: Ptr::of(output),
            having: Ptr::new(extra.cast::<pg_sys::GroupPathExtraData>())
                .and_then(|extra| Ptr::new(extra.havingQual)),
        };
        // SAFETY: `observe` is still running, and nothing else can reach the observer while it is taken.
        unsafe { observer.cast::<Observer>().as_mut()(grouping) };
    }
}

/// A query level whose joins have been planned.
#[derive(Clone, Copy)]
pub struct Grouping {
    pub(super) root: Ptr<pg_sys::PlannerInfo>,
    input: Ptr<pg_sys::RelOptInfo>,
    pub(super) output: Ptr<pg_sys::RelOptInfo>,
    pub(super) having: Option<Node>,
}

impl Grouping {
    /// The level, with its subqueries merged in and its expressions simplified.
    pub fn query(self) -> Query {
        Ptr::of(self.root.parse)
    }

    /// The rows that reach the aggregates.
    pub fn input_rows(self) -> f64 {
        self.input.rows
    }

    pub(super) fn relation(self, index: usize) -> Option<Ptr<pg_sys::RelOptInfo>> {
        // SAFETY: the array has the stated size.
        (index < self.root.simple_rel_array_size as usize)
            .then(|| Ptr::new(unsafe { *self.root.simple_rel_array.add(index) }))?
    }

    /// The rows of `table` that pass their own filters, if this level scans it directly.
    pub fn rows_of(self, table: Oid) -> Option<f64> {
        let scans = self
            .query()
            .rtes()
            .zip(1..)
            .filter(|(rte, _)| rte.relid == table);
        scans
            .filter_map(|(_, index)| Some(self.relation(index)?.rows))
            .reduce(|sum, rows| sum + rows)
    }

    /// The keys of each grouping set; one set for a plain GROUP BY.
    pub fn key_sets(self) -> Vec<Vec<Node>> {
        let query = self.query();
        if !query.has_grouping_sets() {
            return vec![query.group_keys()];
        }
        // By now the planner has expanded the grouping sets into lists of sort/group references.
        let sets = members::<pg_sys::List>(query.groupingSets)
            .filter(|set| set.type_ == pg_sys::NodeTag::T_IntList);
        // SAFETY: the cells of an integer list hold integers.
        sets.map(|set| {
            cells(set.raw())
                .filter_map(|cell| query.sort_group_key(unsafe { cell.int_value } as u32))
                .collect()
        })
        .collect()
    }

    /// The number of groups that the planner expects for these keys.
    pub fn groups(self, keys: &[Node]) -> f64 {
        let (keys, none) = (
            list_of(keys.iter().copied()),
            std::ptr::null_mut::<c_void>(),
        );
        // SAFETY: the keys are expressions of this level; the last two arguments are optional.
        unsafe {
            pg_sys::estimate_num_groups(
                self.root.raw(),
                keys,
                self.input_rows(),
                none.cast(),
                none.cast(),
            )
        }
    }

    /// The rows of the smallest join that the planner considered with the table of `column` in it.
    pub fn fewest_rows(self, column: Var) -> f64 {
        let joins = members::<pg_sys::RelOptInfo>(self.root.join_rel_list);
        // SAFETY: the sets are the planner's own.
        let with_table =
            joins.filter(|join| unsafe { pg_sys::bms_is_member(column.varno, join.relids) });
        with_table
            .map(|join| join.rows)
            .fold(f64::INFINITY, f64::min)
    }

    /// The share of rows that pass the filters on `column` alone.
    pub fn share_kept(self, column: Var) -> f64 {
        let Some(relation) = self.relation(column.index()) else {
            return 1.0;
        };
        let filters = members::<pg_sys::RestrictInfo>(relation.baserestrictinfo).filter(|filter| {
            Ptr::of(filter.clause)
                .node()
                .vars()
                .iter()
                .all(|var| var.varattno == column.varattno)
        });
        // SAFETY: the filters are the planner's own, and none is a join.
        unsafe {
            pg_sys::clauselist_selectivity(
                self.root.raw(),
                list_of(filters),
                0,
                pg_sys::JoinType::JOIN_INNER,
                std::ptr::null_mut(),
            )
        }
    }

    /// The number of distinct values of `column`, and the distance from its least
    /// to its greatest (see [`tree::magnitude`]), as ANALYZE found them.
    pub fn spread(self, column: Var) -> (f64, Option<f64>) {
        let mut data = pg_sys::VariableStatData::default();
        let (mut least, mut greatest) = (f64::INFINITY, f64::NEG_INFINITY);
        // SAFETY: the values are of the slot's type, and are read before the slot and the statistics are released.
        let distinct = unsafe {
            pg_sys::examine_variable(self.root.raw(), column.node().raw(), 0, &mut data);
            let distinct = pg_sys::get_variable_numdistinct(&mut data, &mut false);
            if !data.statsTuple.is_null() {
                statistics::for_each_listed(data.statsTuple, |datum, type_oid| {
                    if let Some(value) = tree::magnitude(datum, type_oid) {
                        (least, greatest) = (least.min(value), greatest.max(value));
                    }
                });
                if let Some(release) = data.freefunc {
                    pg_sys::ffi::pg_guard_ffi_boundary(|| release(data.statsTuple));
                }
            }
            distinct
        };
        (distinct, (least <= greatest).then_some(greatest - least))
    }
}
