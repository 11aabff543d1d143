//! Which expressions are known to compute a value from their inputs and do nothing else.
//!
//! A *pure* expression gives every role the same answer and runs no code of a user's, so one role
//! can evaluate what another wrote. Being built in and IMMUTABLE is not enough for that:
//! `satisfies_hash_partition` runs a partition key, and `to_json` a cast. So purity is
//! decided by the allow-lists in this file, and anything that is not listed is impure.

use std::ffi::c_void;

use pgrx::pg_sys::{self, CoercionForm, NodeTag, Oid, RTEKind};

use super::{Node, Ptr, Step};
use crate::pg::catalog::function;

const TIME_TYPES: [Oid; 6] = [
    pg_sys::DATEOID,
    pg_sys::TIMEOID,
    pg_sys::TIMETZOID,
    pg_sys::TIMESTAMPOID,
    pg_sys::TIMESTAMPTZOID,
    pg_sys::INTERVALOID,
];

/// The types whose text form depends on no setting.
const FIXED_TEXT_TYPES: [Oid; 11] = [
    pg_sys::BOOLOID,
    pg_sys::INT2OID,
    pg_sys::INT4OID,
    pg_sys::INT8OID,
    pg_sys::NUMERICOID,
    pg_sys::TEXTOID,
    pg_sys::VARCHAROID,
    pg_sys::BPCHAROID,
    pg_sys::UUIDOID,
    pg_sys::JSONOID,
    pg_sys::JSONBOID,
];

const OTHER_DATA_TYPES: [Oid; 16] = [
    pg_sys::FLOAT4OID,
    pg_sys::FLOAT8OID,
    pg_sys::MONEYOID,
    pg_sys::BYTEAOID,
    pg_sys::CHAROID,
    pg_sys::INETOID,
    pg_sys::CIDROID,
    pg_sys::MACADDROID,
    pg_sys::BITOID,
    pg_sys::VARBITOID,
    pg_sys::INT4RANGEOID,
    pg_sys::INT8RANGEOID,
    pg_sys::NUMRANGEOID,
    pg_sys::DATERANGEOID,
    pg_sys::TSRANGEOID,
    pg_sys::TSTZRANGEOID,
];

/// The built-in functions and aggregates that are pure on data types, beside operators and casts.
const FUNCTIONS: &str = "
    abs cbrt ceil ceiling div exp floor ln log log10 mod pow power round sign sqrt trunc width_bucket
    acos asin atan atan2 cos degrees pi radians sin tan
    float4 float8 int2 int4 int8 numeric text date time timestamp timestamptz
    ascii btrim char_length character_length initcap left length like_escape lower lpad ltrim md5 octet_length
    position regexp_like regexp_match regexp_replace regexp_substr replace reverse right rpad rtrim similar_to_escape
    split_part starts_with string_to_array strpos substr substring translate upper
    age date_bin date_part date_trunc extract isfinite make_date make_interval make_time make_timestamp now
    overlaps statement_timestamp timezone to_char to_date to_timestamp transaction_timestamp
    array_length array_position cardinality
    json_array_length json_extract_path json_extract_path_text json_typeof
    jsonb_array_length jsonb_extract_path jsonb_extract_path_text jsonb_typeof
    daterange int4range int8range isempty numrange tsrange tstzrange
    family host masklen network set_masklen
    avg bool_and bool_or count max min sum";

impl Node {
    /// Whether this expression is pure. It may depend on the clock and on settings such as the time zone.
    /// The relations that its subqueries read are for the caller to check.
    pub fn is_pure(self) -> bool {
        !self.any(|node, _| !is_pure(node))
    }

    /// Whether it is pure, and gives the same value for the same row in every session and at all times.
    pub fn is_deterministic(self) -> bool {
        let prints_by_setting = |node: Node| {
            let cast = node.cast::<pg_sys::CoerceViaIO>();
            cast.is_some_and(|cast| {
                !FIXED_TEXT_TYPES.contains(&base_type(Ptr::of(cast.arg).node().type_oid()))
            })
        };
        // SAFETY: the node is live.
        self.is_pure()
            && !unsafe { pg_sys::contain_mutable_functions(self.raw()) }
            && !self.any(|node, _| prints_by_setting(node))
    }

    /// The types that SQL for this pure expression names, and that did not come with PostgreSQL.
    pub fn user_types(self) -> Vec<Oid> {
        let mut types = Vec::new();
        self.walk(|node, _| {
            if is_computation(node) {
                types.push(node.type_oid());
            }
            Step::Descend
        });
        types.retain(|&type_oid| !function::is_built_in(type_oid));
        types
    }

    /// Whether it calls a function that `CREATE OR REPLACE FUNCTION` by its owner could give another meaning.
    pub fn calls_replaceable_function(self) -> bool {
        self.any(|node, _| functions_of(node).into_iter().any(function::is_replaceable))
    }
}

fn is_pure(node: Node) -> bool {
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
        _ => is_computation(node) && is_data_type(node.type_oid()) && has_pure_calls(node),
    }
}

/// Whether the node is one of the kinds that make a value out of the values below it.
fn is_computation(node: Node) -> bool {
    use NodeTag::*;
    matches!(
        node.type_,
        T_Const
            | T_FuncExpr
            | T_OpExpr
            | T_DistinctExpr
            | T_NullIfExpr
            | T_ScalarArrayOpExpr
            | T_BoolExpr
            | T_NullTest
            | T_BooleanTest
            | T_CaseExpr
            | T_CoalesceExpr
            | T_MinMaxExpr
            | T_ArrayExpr
            | T_ArrayCoerceExpr
            | T_SubscriptingRef
            | T_RelabelType
            | T_CoerceViaIO
            | T_CollateExpr
            | T_RowCompareExpr
            | T_SQLValueFunction
            | T_Aggref
    )
}

/// Whether the functions that this very node calls are pure on its arguments.
fn has_pure_calls(node: Node) -> bool {
    let functions = functions_of(node);
    if functions.is_empty() {
        return true;
    }
    let is_cast = |call: Ptr<pg_sys::FuncExpr>| {
        [
            CoercionForm::COERCE_EXPLICIT_CAST,
            CoercionForm::COERCE_IMPLICIT_CAST,
        ]
        .contains(&call.funcformat)
    };
    let is_called_by_name =
        node.is::<pg_sys::Aggref>() || node.cast().is_some_and(|call| !is_cast(call));
    let is_known = |&called: &Oid| {
        let name = function::name(called);
        !is_called_by_name || FUNCTIONS.split_whitespace().any(|known| known == name)
    };
    let is_data = |argument: Node| {
        let value = argument
            .cast::<pg_sys::TargetEntry>()
            .map_or(argument, |entry| entry.expr());
        is_data_type(value.type_oid())
    };
    (!node.calls_user_code() && functions.iter().all(is_known) || node.is_time_bucket())
        && (node.is::<pg_sys::CoerceViaIO>() || functions.into_iter().all(is_stable_enough))
        && node.children().into_iter().all(is_data)
}

fn functions_of(node: Node) -> Vec<Oid> {
    unsafe extern "C-unwind" fn append(function: Oid, functions: *mut c_void) -> bool {
        // SAFETY: the context is the vector below.
        unsafe { &mut *functions.cast::<Vec<Oid>>() }.push(function);
        false
    }
    let mut functions = Vec::new();
    // SAFETY: the node is live, and `append` casts the context back to the vector that it is.
    unsafe {
        pg_sys::check_functions_in_node(node.raw(), Some(append), (&raw mut functions).cast())
    };
    functions
}

/// Whether a function is immutable, or is stable and works on times.
fn is_stable_enough(function: Oid) -> bool {
    // SAFETY: catalog lookups.
    let (volatility, result) = unsafe {
        (
            pg_sys::func_volatile(function) as u8,
            pg_sys::get_func_rettype(function),
        )
    };
    let works_on_times = || {
        let mut types = function::argument_types(function)
            .into_iter()
            .chain([result]);
        types.any(|type_oid| TIME_TYPES.contains(&type_oid))
    };
    volatility == pg_sys::PROVOLATILE_IMMUTABLE
        || volatility == pg_sys::PROVOLATILE_STABLE && works_on_times()
}

/// Whether values of the type are plain data: they name no object, and reading one runs no constraint.
/// A column may be of a domain over such a type, since its values were checked when they were stored.
fn is_data_type(type_oid: Oid) -> bool {
    let base = base_type(type_oid);
    // SAFETY: a catalog lookup.
    let element =
        Some(unsafe { pg_sys::get_element_type(base) }).filter(|&element| element != Oid::INVALID);
    let scalar = element.unwrap_or(base);
    [&TIME_TYPES[..], &FIXED_TEXT_TYPES, &OTHER_DATA_TYPES].iter().any(|types| types.contains(&scalar))
        // SAFETY: a catalog lookup.
        || unsafe { pg_sys::type_is_enum(scalar) }
}

fn base_type(type_oid: Oid) -> Oid {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::getBaseType(type_oid) }
}
