//! Keeping one role's query from running code with another role's rights.

use std::cell::Cell;
use std::ffi::{c_int, c_void};

use pgrx::pg_sys::{self, NodeTag, Oid, RTEKind};
use pgrx::{PgSqlErrorCode, pg_guard};

use super::Formula;
use crate::pg::function;
use crate::pg::report::Report;
use crate::pg::tree::Node;

const DATE_TIME_TYPES: [Oid; 6] = [
    pg_sys::DATEOID,
    pg_sys::TIMEOID,
    pg_sys::TIMETZOID,
    pg_sys::TIMESTAMPOID,
    pg_sys::TIMESTAMPTZOID,
    pg_sys::INTERVALOID,
];

thread_local! {
    static OUTER_HOOK: Cell<pg_sys::object_access_hook_type> = const { Cell::new(None) };
}

/// Runs `analyse`, and raises an error if it is about to evaluate a function call.
///
/// Parse analysis reads literals, and reading one runs the CHECK constraints of
/// any domain within its type. Whoever owns that domain chose what they call.
pub fn without_running_code<T>(analyse: impl FnOnce() -> T) -> T {
    #[pg_guard]
    unsafe extern "C-unwind" fn refuse(
        access: pg_sys::ObjectAccessType::Type,
        class: Oid,
        object: Oid,
        part: c_int,
        argument: *mut c_void,
    ) {
        if access == pg_sys::ObjectAccessType::OAT_FUNCTION_EXECUTE {
            let message = format!("reading it would call function {}", function::name(object));
            Report::new(PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE, message).raise();
        }
        if let Some(outer) = OUTER_HOOK.get() {
            // SAFETY: the arguments are the server's own, and the boundary turns an error into an unwind.
            unsafe {
                pg_sys::ffi::pg_guard_ffi_boundary(|| outer(access, class, object, part, argument))
            }
        }
    }

    struct Restore;
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: puts back the hook that was there.
            unsafe { pg_sys::object_access_hook = OUTER_HOOK.get() };
        }
    }

    // SAFETY: no function runs while the hook is ours, so this is never nested.
    unsafe {
        OUTER_HOOK.set(pg_sys::object_access_hook);
        pg_sys::object_access_hook = Some(refuse);
    }
    let _restore = Restore;
    analyse()
}

impl Formula {
    /// Whether all that it can run is built in and gives every role the same answer.
    /// The relations that it reads are for the caller to judge.
    pub fn is_harmless(self) -> bool {
        !self.0.any(|node, _| !is_harmless(node))
    }
}

fn is_harmless(node: Node) -> bool {
    use NodeTag::*;
    match node.type_ {
        T_List | T_Var | T_Param | T_CaseWhen | T_CaseTestExpr | T_TargetEntry | T_FromExpr
        | T_JoinExpr | T_RangeTblRef | T_SubLink | T_SetOperationStmt | T_CommonTableExpr => true,
        T_Query => node
            .cast::<pg_sys::Query>()
            .is_some_and(|query| !query.hasRecursive && !query.hasTargetSRFs),
        T_RangeTblEntry => node.cast::<pg_sys::RangeTblEntry>().is_some_and(|rte| {
            !rte.has_tablesample()
                && ![RTEKind::RTE_FUNCTION, RTEKind::RTE_TABLEFUNC].contains(&rte.rtekind)
        }),
        T_Const | T_FuncExpr | T_OpExpr | T_DistinctExpr | T_NullIfExpr | T_ScalarArrayOpExpr
        | T_BoolExpr | T_NullTest | T_BooleanTest | T_CaseExpr | T_CoalesceExpr | T_MinMaxExpr
        | T_ArrayExpr | T_ArrayCoerceExpr | T_SubscriptingRef | T_RelabelType | T_CoerceViaIO
        | T_CollateExpr | T_RowCompareExpr | T_SQLValueFunction | T_Aggref => {
            // SAFETY: the node is live, and the callback needs no context.
            let calls_other = unsafe {
                pg_sys::check_functions_in_node(node.raw(), Some(is_suspect), std::ptr::null_mut())
            };
            is_plain_type(node.type_oid()) && !node.calls_user_code() && !calls_other
        }
        _ => false,
    }
}

/// Whether a value of the type can be read from text without running a user's code.
fn is_plain_type(type_oid: Oid) -> bool {
    // SAFETY: catalog lookups, which accept an invalid OID.
    function::is_built_in(type_oid)
        || unsafe {
            pg_sys::type_is_enum(type_oid)
                || pg_sys::type_is_enum(pg_sys::get_element_type(type_oid))
        }
}

/// Whether a function is neither immutable, nor stable only because of the clock or time zone.
#[pg_guard]
unsafe extern "C-unwind" fn is_suspect(function: Oid, _context: *mut c_void) -> bool {
    // SAFETY: catalog lookups.
    let (volatility, result) = unsafe {
        (
            pg_sys::func_volatile(function) as u8,
            pg_sys::get_func_rettype(function),
        )
    };
    let on_dates = || {
        let mut types = function::argument_types(function)
            .into_iter()
            .chain([result]);
        types.any(|type_oid| DATE_TIME_TYPES.contains(&type_oid))
            && !function::name(function).starts_with("pg_")
    };
    !(volatility == pg_sys::PROVOLATILE_IMMUTABLE
        || volatility == pg_sys::PROVOLATILE_STABLE && on_dates())
}

/// Whether row security hides rows of `relation` from `role`.
pub fn has_row_security(role: Oid, relation: Oid) -> bool {
    // SAFETY: a catalog lookup, which is told to raise no error.
    unsafe {
        pg_sys::check_enable_rls(relation, role, true)
            == pg_sys::CheckEnableRlsResult::RLS_ENABLED as c_int
    }
}
