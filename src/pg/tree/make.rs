//! Making the expressions of a HAVING clause.

use pgrx::pg_sys::{self, CoercionContext, CoercionForm, FLOAT8OID, Oid};

use super::{Aggref, Node, Ptr, Query, list_of};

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

    pub fn float8_array(elements: impl IntoIterator<Item = Node>) -> Node {
        let elements = list_of(elements);
        let array = Ptr::<pg_sys::ArrayExpr>::make().edit(|array| {
            (array.array_typeid, array.element_typeid) = (pg_sys::FLOAT8ARRAYOID, FLOAT8OID);
            (array.elements, array.location) = (elements, -1);
        });
        array.node()
    }

    /// A call of `function`, which returns a boolean and ignores collations.
    pub fn predicate_call(function: Oid, arguments: [Node; 2]) -> Node {
        let (none, form) = (Oid::INVALID, CoercionForm::COERCE_EXPLICIT_CALL);
        // SAFETY: only fills in a new node.
        Ptr::of(unsafe {
            pg_sys::makeFuncExpr(
                function,
                pg_sys::BOOLOID,
                list_of(arguments),
                none,
                none,
                form,
            )
        })
        .node()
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
}

impl Query {
    pub fn set_having(self, condition: Node) {
        self.edit(|query| query.havingQual = condition.raw());
    }
}
