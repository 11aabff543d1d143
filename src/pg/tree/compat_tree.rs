//! How query trees, plans and the executor differ between PostgreSQL 15 and 18.
//!
//! In 16 the privileges that a query needs moved from the range table to a
//! list of their own. In 18 GROUP BY got a range table entry.

use std::ffi::c_void;

use pgrx::pg_sys::{self, Oid};

use crate::pg::tree::{Node, Plan, Ptr, Query, Rte};

/// The columns of a relation that a query needs SELECT on, and the role that is checked.
pub(in crate::pg) struct Access {
    pub columns: *mut pg_sys::Bitmapset,
    /// Invalid for the current user.
    pub role: Oid,
}

#[cfg(feature = "pg15")]
fn permissions(_query: Query, rte: Rte) -> Rte {
    rte
}

#[cfg(not(feature = "pg15"))]
fn permissions(query: Query, rte: Rte) -> Ptr<pg_sys::RTEPermissionInfo> {
    // SAFETY: both are live; an entry without privileges raises an error.
    Ptr::of(unsafe { pg_sys::getRTEPermissionInfo(query.rteperminfos, rte.raw()) })
}

pub(in crate::pg) fn access(query: Query, rte: Rte) -> Access {
    let needed = permissions(query, rte);
    Access {
        columns: needed.selectedCols,
        role: needed.checkAsUser,
    }
}

/// Makes `query` check privileges as `role` on its one relation, `rte`, which was made in `_state`.
pub(in crate::pg) fn check_access_as(
    query: Query,
    rte: Rte,
    _state: Ptr<pg_sys::ParseState>,
    role: Oid,
) {
    #[cfg(not(feature = "pg15"))]
    query.edit(|query| query.rteperminfos = _state.p_rteperminfos);
    permissions(query, rte).edit(|needed| needed.checkAsUser = role);
}

/// What `query` requires on `rte`, where that is not in the entry itself.
pub(in crate::pg) fn copy_privileges(query: Query, rte: Rte) -> Option<Node> {
    cfg!(not(feature = "pg15")).then(|| permissions(query, rte).copy().node())
}

/// Makes `rte` stand for another table, on which it requires nothing.
pub(in crate::pg) fn set_relation(query: Query, rte: Rte, table: Oid) {
    permissions(query, rte).edit(|needed| (needed.relid, needed.requiredPerms) = (table, 0));
    rte.edit(|rte| (rte.relid, rte.relkind) = (table, pg_sys::RELKIND_RELATION as _));
}

/// Adds the result of [`copy_privileges`] to a finished plan, for its entry `_rte`.
pub(in crate::pg) fn add_privileges(_plan: Plan, _rte: Rte, _privileges: Option<Node>) {
    #[cfg(not(feature = "pg15"))]
    if let Some(privileges) = _privileges {
        _plan.edit(|plan| plan.permInfos = super::append(plan.permInfos, privileges));
        _rte.edit(|rte| rte.perminfoindex = super::length(_plan.permInfos) as u32);
    }
}

pub(in crate::pg) fn check_privileges(plan: Plan) {
    // SAFETY: the lists are those of a finished plan.
    unsafe {
        #[cfg(feature = "pg15")]
        pg_sys::ExecCheckRTPerms(plan.rtable, true);
        #[cfg(not(feature = "pg15"))]
        pg_sys::ExecCheckPermissions(plan.rtable, plan.permInfos, true);
    }
}

/// The GROUP BY expressions, if this is their range table entry.
pub(in crate::pg) fn group_expressions(_rte: Rte) -> *mut pg_sys::List {
    #[cfg(feature = "pg18")]
    return _rte.groupexprs;
    #[cfg(not(feature = "pg18"))]
    std::ptr::null_mut()
}

type Mutator = unsafe extern "C-unwind" fn(*mut pg_sys::Node, *mut c_void) -> *mut pg_sys::Node;

/// `expression_tree_mutator`.
///
/// # Safety
/// `node` is live or null, and `mutator` understands `context`.
pub(in crate::pg) unsafe fn mutate_children(
    node: *mut pg_sys::Node,
    mutator: Mutator,
    context: *mut c_void,
) -> *mut pg_sys::Node {
    // SAFETY: version 15 declares the callback without its arguments, but passes the same ones.
    #[cfg(feature = "pg15")]
    let mutator = unsafe {
        std::mem::transmute::<Mutator, unsafe extern "C-unwind" fn() -> *mut pg_sys::Node>(mutator)
    };
    #[cfg(feature = "pg15")]
    use pg_sys::expression_tree_mutator;
    #[cfg(not(feature = "pg15"))]
    use pg_sys::expression_tree_mutator_impl as expression_tree_mutator;
    // SAFETY: the caller's promise.
    unsafe { expression_tree_mutator(node, Some(mutator), context) }
}

/// Runs a started plan to its end.
///
/// # Safety
/// `ExecutorStart` has been called on `execution`, and nothing since.
pub(in crate::pg) unsafe fn run_to_end(execution: *mut pg_sys::QueryDesc) {
    // Declared here without pgrx's guard; see `pg::error::copy_on_return`.
    unsafe extern "C-unwind" {
        #[cfg(feature = "pg18")]
        fn ExecutorRun(
            execution: *mut pg_sys::QueryDesc,
            direction: pg_sys::ScanDirection::Type,
            count: u64,
        );
        #[cfg(not(feature = "pg18"))]
        fn ExecutorRun(
            execution: *mut pg_sys::QueryDesc,
            direction: pg_sys::ScanDirection::Type,
            count: u64,
            once: bool,
        );
    }
    let forward = pg_sys::ScanDirection::ForwardScanDirection;
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(feature = "pg18")]
        crate::pg::error::copy_on_return::forward(|| ExecutorRun(execution, forward, 0));
        #[cfg(not(feature = "pg18"))]
        crate::pg::error::copy_on_return::forward(|| ExecutorRun(execution, forward, 0, true));
    }
}
