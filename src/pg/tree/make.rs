//! Making the expressions of WHERE and HAVING clauses.

use pgrx::pg_sys::{self, CoercionContext, CoercionForm, FLOAT8OID, Oid};

use super::{Aggref, Node, Ptr, Query, Target, Var, list_of, member};
use crate::pg::data::image::Codec;
use crate::pg::data::value::Value;

impl Node {
    /// The double precision field `number`, from 1, of this composite value.
    pub fn float8_field(self, number: i16) -> Node {
        let field = Ptr::<pg_sys::FieldSelect>::make().edit(|field| {
            (field.arg, field.fieldnum) = (self.raw().cast(), number);
            (field.resulttype, field.resulttypmod) = (FLOAT8OID, -1);
        });
        field.node()
    }

    /// This number as a double precision.
    pub fn cast_to_float8(self) -> Node {
        let (context, form) = (
            CoercionContext::COERCION_IMPLICIT,
            CoercionForm::COERCE_IMPLICIT_CAST,
        );
        // SAFETY: the node is live, and a cast between numbers needs no parse state.
        Ptr::of(unsafe {
            pg_sys::coerce_to_target_type(
                std::ptr::null_mut(),
                self.raw(),
                self.type_oid(),
                FLOAT8OID,
                -1,
                context,
                form,
                -1,
            )
        })
    }

    /// `COALESCE(self, 0)`, for a double precision.
    pub fn or_zero(self) -> Node {
        let arguments = list_of([self, Node::float8(0.0)]);
        let choice = Ptr::<pg_sys::CoalesceExpr>::make().edit(|choice| {
            (choice.coalescetype, choice.args, choice.location) = (FLOAT8OID, arguments, -1);
        });
        choice.node()
    }

    pub fn float8_array(elements: impl IntoIterator<Item = Node>) -> Node {
        let elements = list_of(elements);
        let array = Ptr::<pg_sys::ArrayExpr>::make().edit(|array| {
            (array.array_typeid, array.element_typeid) = (pg_sys::FLOAT8ARRAYOID, FLOAT8OID);
            (array.elements, array.location) = (elements, -1);
        });
        array.node()
    }

    /// A call of `function`, which returns a boolean and ignores collations.
    pub fn predicate_call(function: Oid, arguments: Vec<Node>) -> Node {
        Node::call(function, pg_sys::BOOLOID, arguments, Oid::INVALID)
    }

    /// A call of `function`, whose result has no collation. `collation` is that of its arguments.
    pub fn call(function: Oid, result: Oid, arguments: Vec<Node>, collation: Oid) -> Node {
        let form = CoercionForm::COERCE_EXPLICIT_CALL;
        // SAFETY: only fills in a new node.
        Ptr::of(unsafe {
            pg_sys::makeFuncExpr(
                function,
                result,
                list_of(arguments),
                Oid::INVALID,
                collation,
                form,
            )
        })
        .node()
    }

    /// The hash of this value, and whether it equals `other`, by the operator class that GROUP BY uses.
    /// `None` unless the type is a scalar that can be hashed.
    pub fn hash_and_equality(self, other: Node) -> Option<[Node; 2]> {
        let wanted = pg_sys::TYPECACHE_EQ_OPR | pg_sys::TYPECACHE_HASH_PROC;
        // SAFETY: catalog lookups. Both functions take values that are binary compatible with the type.
        let (hash, equal) = unsafe {
            let entry =
                &*pg_sys::lookup_type_cache(pg_sys::getBaseType(self.type_oid()), wanted as i32);
            (entry.hash_proc, pg_sys::get_opcode(entry.eq_opr))
        };
        let call =
            |function, result, arguments| Node::call(function, result, arguments, self.collation());
        (hash != Oid::INVALID && Codec::of(self.type_oid())?.is_scalar()).then(|| {
            [
                call(hash, pg_sys::INT4OID, vec![self]),
                call(equal, pg_sys::BOOLOID, vec![self, other]),
            ]
        })
    }

    /// A constant that shares the memory of `value`.
    pub fn of_value(value: Value, collation: Oid) -> Node {
        let (mut length, mut by_value) = (0, false);
        // SAFETY: the datum is of the type that is looked up.
        Ptr::of(unsafe {
            pg_sys::get_typlenbyval(value.type_oid, &mut length, &mut by_value);
            let (datum, is_null) = (value.datum.unwrap_or(0.into()), value.datum.is_none());
            pg_sys::makeConst(
                value.type_oid,
                -1,
                collation,
                length.into(),
                datum,
                is_null,
                by_value,
            )
        })
        .node()
    }

    /// A copy in which each operator knows its function, which the planner leaves out of those that it makes.
    pub fn executable_copy(self) -> Node {
        let copy = self.copy();
        // SAFETY: the copy is live, and nothing else shares its nodes.
        unsafe { pg_sys::fix_opfuncids(copy.raw()) };
        copy
    }

    pub fn collation(self) -> Oid {
        // SAFETY: the node is live; one that is no expression raises an error.
        unsafe { pg_sys::exprCollation(self.raw()) }
    }

    /// `self IS NOT DISTINCT FROM value`, in a form that an index can serve. `None` if the type has no equality.
    pub fn is_same_as(self, value: Value) -> Option<Node> {
        if value.datum.is_none() {
            let test = Ptr::<pg_sys::NullTest>::make()
                .edit(|test| (test.arg, test.location) = (self.copy().raw().cast(), -1));
            return Some(test.node());
        }
        self.compared(value, |entry| entry.eq_opr)
    }

    /// `self BETWEEN low AND high`.
    pub fn is_between(self, low: Value, high: Value) -> Option<Node> {
        // SAFETY: a catalog lookup.
        let negated = |operator| unsafe { pg_sys::get_negator(operator) };
        let from = self.compared(low, |entry| negated(entry.lt_opr))?;
        Some(Node::all_of(vec![
            from,
            self.compared(high, |entry| negated(entry.gt_opr))?,
        ]))
    }

    fn compared(
        self,
        value: Value,
        choose: impl FnOnce(&pg_sys::TypeCacheEntry) -> Oid,
    ) -> Option<Node> {
        let (wanted, collation) = (
            pg_sys::TYPECACHE_EQ_OPR | pg_sys::TYPECACHE_LT_OPR | pg_sys::TYPECACHE_GT_OPR,
            self.collation(),
        );
        let (mut input, mut other) = (Oid::INVALID, Oid::INVALID);
        // SAFETY: catalog lookups. The operands get the operator's type, to which theirs is binary compatible.
        unsafe {
            let entry =
                pg_sys::lookup_type_cache(pg_sys::getBaseType(self.type_oid()), wanted as i32);
            let operator = Some(choose(&*entry)).filter(|&operator| operator != Oid::INVALID)?;
            pg_sys::op_input_types(operator, &mut input, &mut other);
            let operand = |node: Node| {
                pg_sys::canonicalize_ec_expression(node.raw().cast(), input, collation)
            };
            let (left, right) = (
                operand(self.copy()),
                operand(Node::of_value(value, collation)),
            );
            let call = pg_sys::make_opclause(
                operator,
                pg_sys::BOOLOID,
                false,
                left,
                right,
                Oid::INVALID,
                collation,
            );
            Some(Ptr::of(call).node())
        }
    }

    /// The OR of `conditions`, which is false if there are none.
    pub fn any_of(conditions: Vec<Node>) -> Node {
        match conditions[..] {
            [] => Node::boolean(false),
            [only] => only,
            // SAFETY: the members are live.
            _ => Ptr::of(unsafe { pg_sys::make_orclause(list_of(conditions)) }).node(),
        }
    }

    /// The AND of `conditions`, which is true if there are none.
    pub fn all_of(conditions: Vec<Node>) -> Node {
        // SAFETY: the members are live.
        Ptr::of(unsafe { pg_sys::make_ands_explicit(list_of(conditions)) }).node()
    }

    /// As AND, but the planner cannot change the order, and `next` is evaluated only if this condition is true.
    pub fn and_then(self, next: Node) -> Node {
        let branch = Ptr::<pg_sys::CaseWhen>::make().edit(|branch| {
            (branch.expr, branch.result, branch.location) =
                (self.raw().cast(), next.raw().cast(), -1);
        });
        let (branches, otherwise) = (list_of([branch]), Node::boolean(false));
        let case = Ptr::<pg_sys::CaseExpr>::make().edit(|case| {
            (case.casetype, case.location) = (pg_sys::BOOLOID, -1);
            (case.args, case.defresult) = (branches, otherwise.raw().cast());
        });
        case.node()
    }
}

impl Aggref {
    /// A call of another aggregate with the same arguments and filter.
    pub fn copy_as(self, aggregate: Oid) -> Aggref {
        // SAFETY: a catalog lookup.
        let result_type = unsafe { pg_sys::get_func_rettype(aggregate) };
        self.copy()
            .edit(|call| (call.aggfnoid, call.aggtype) = (aggregate, result_type))
    }

    /// As [`Self::copy_as`], with a double precision in the place of the one aggregated argument.
    pub fn copy_over(self, aggregate: Oid, argument: Node) -> Node {
        let call = self.copy_as(aggregate);
        let target: Target = member(call.args, 1).expect("the call has an argument");
        target.edit(|target| target.expr = argument.raw().cast());
        if !call.has_order() {
            // SAFETY: makes a list of OIDs.
            let types = unsafe { pg_sys::lappend_oid(std::ptr::null_mut(), FLOAT8OID) };
            call.edit(|call| call.aggargtypes = types);
        }
        call.node()
    }
}

impl Var {
    /// The double precision column `number` of the same FROM item, which the same outer joins make NULL.
    pub fn float8_beside(self, number: i16) -> Node {
        let column = self.copy().edit(|column| {
            (column.varattno, column.varnosyn, column.varattnosyn) =
                (number, column.varno as _, number);
            (column.vartype, column.vartypmod, column.varcollid) = (FLOAT8OID, -1, Oid::INVALID);
        });
        column.node()
    }
}

impl Query {
    /// Adds `condition` to WHERE.
    pub fn add_filter(self, condition: Node) {
        let all = Node::all_of(self.filter().into_iter().chain([condition]).collect());
        Ptr::of(self.jointree).edit(|from| from.quals = all.raw());
    }

    pub fn set_having(self, condition: Node) {
        self.edit(|query| query.havingQual = condition.raw());
    }
}
