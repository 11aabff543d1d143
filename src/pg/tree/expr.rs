//! Reading and making expressions.

use std::ffi::c_void;

use pgrx::pg_sys::{self, BoolExprType, Datum, NodeTag, Oid};
use pgrx::{IntoDatum, pg_guard};

use super::{Aggref, Node, Ptr, Query, Target, Var, append, list_of, members};
use crate::pg::data::image::Codec;
use crate::pg::data::row;
use crate::pg::data::value::Value;
use crate::pg::execution::expression::Expression;

/// The operators `=` and `<` on double precision.
const FLOAT8_EQUAL: Oid = Oid::from_u32(670);
const FLOAT8_LESS: Oid = Oid::from_u32(672);

impl Node {
    pub fn float8(value: f64) -> Node {
        Node::constant(value, 8)
    }

    pub fn int4(value: i32) -> Node {
        Node::constant(value, 4)
    }

    pub fn boolean(value: bool) -> Node {
        Node::constant(value, 1)
    }

    fn constant<T: IntoDatum>(value: T, length: i32) -> Node {
        let datum = value.into_datum().unwrap_or(Datum::null());
        // SAFETY: the callers' types are passed by value and have the given length.
        Ptr::of(unsafe {
            pg_sys::makeConst(T::type_oid(), -1, Oid::INVALID, length, datum, false, true)
        })
        .node()
    }

    pub fn null(type_oid: Oid, typmod: i32, collation: Oid) -> Node {
        // SAFETY: an unknown type raises an error.
        Ptr::of(unsafe { pg_sys::makeNullConst(type_oid, typmod, collation) }).node()
    }

    /// Column `column` of the range table entry at `index`.
    pub fn column(index: usize, column: i16, type_oid: Oid, typmod: i32, collation: Oid) -> Node {
        // SAFETY: only fills in a new node.
        Ptr::of(unsafe { pg_sys::makeVar(index as i32, column, type_oid, typmod, collation, 0) })
            .node()
    }

    /// A column that has the type of this expression.
    pub fn column_like(self, index: usize, column: i16) -> Node {
        // SAFETY: the node is live; one that is no expression raises an error.
        let (typmod, collation) = unsafe {
            (
                pg_sys::exprTypmod(self.raw()),
                pg_sys::exprCollation(self.raw()),
            )
        };
        Node::column(index, column, self.type_oid(), typmod, collation)
    }

    pub fn type_oid(self) -> Oid {
        // SAFETY: the node is live; one that is no expression raises an error.
        unsafe { pg_sys::exprType(self.raw()) }
    }

    pub fn without_implicit_casts(self) -> Node {
        // SAFETY: the node is live.
        Ptr::of(unsafe { pg_sys::strip_implicit_coercions(self.raw()) })
    }

    /// This expression without the casts around it that leave a value as it is.
    pub fn without_relabelling(self) -> Node {
        self.cast::<pg_sys::RelabelType>()
            .map_or(self, |cast| Ptr::of(cast.arg).node().without_relabelling())
    }

    /// The two sides of a condition that holds just if they are not NULL and have the same image.
    pub fn equality_of_images(self) -> Option<[Node; 2]> {
        let operator = self.cast::<pg_sys::OpExpr>()?;
        let sides = <[Node; 2]>::try_from(self.children())
            .ok()?
            .map(Node::without_relabelling);
        let [this, that] = [
            Codec::of(sides[0].type_oid())?,
            Codec::of(sides[1].type_oid())?,
        ];
        let are_among =
            |types: &[Oid]| types.contains(&this.base_type) && types.contains(&that.base_type);
        let is_alike = this.base_type == that.base_type
            || are_among(&[pg_sys::INT2OID, pg_sys::INT4OID, pg_sys::INT8OID])
            || are_among(&[pg_sys::TEXTOID, pg_sys::VARCHAROID]);
        let name = self.built_in_name();
        (is_alike
            && name.ends_with("eq")
            && name != "bpchareq"
            && this.has_bitwise_equality(operator.inputcollid))
        .then_some(sides)
    }

    /// Whether this expression or query calls a volatile function.
    pub fn is_volatile(self) -> bool {
        // SAFETY: the node is live.
        unsafe { pg_sys::contain_volatile_functions(self.raw()) }
    }

    /// Whether this very node calls a function or operator that did not come with PostgreSQL.
    pub fn calls_user_code(self) -> bool {
        #[pg_guard]
        unsafe extern "C-unwind" fn check(function: Oid, _context: *mut c_void) -> bool {
            !crate::pg::catalog::function::is_built_in(function)
        }
        let operator = match self.type_ {
            // All three are the same struct.
            NodeTag::T_OpExpr | NodeTag::T_DistinctExpr | NodeTag::T_NullIfExpr => {
                Some(Ptr::of(self.raw().cast::<pg_sys::OpExpr>()).opno)
            }
            _ => (self.cast::<pg_sys::ScalarArrayOpExpr>()).map(|call| call.opno),
        };
        operator.is_some_and(|operator| !crate::pg::catalog::function::is_built_in(operator))
            // SAFETY: the node is live, and `check` needs no context.
            || unsafe { pg_sys::check_functions_in_node(self.raw(), Some(check), std::ptr::null_mut()) }
    }

    /// The function that this node calls, by name or as an operator.
    pub fn function(self) -> Option<Oid> {
        (self.cast::<pg_sys::FuncExpr>().map(|call| call.funcid))
            .or(self.cast::<pg_sys::OpExpr>().map(|call| call.opfuncid))
    }

    /// The parts of a condition that are joined by AND.
    pub fn conjuncts(self) -> Vec<Node> {
        match self.cast::<pg_sys::BoolExpr>() {
            Some(and) if and.boolop == BoolExprType::AND_EXPR => {
                members(and.args).flat_map(Node::conjuncts).collect()
            }
            // The planner turns such a condition into a list.
            _ if self.is::<pg_sys::List>() => self
                .children()
                .into_iter()
                .flat_map(Node::conjuncts)
                .collect(),
            _ => vec![self],
        }
    }

    /// This node as a call of an aggregate, plain or over a window.
    pub fn as_call(self) -> Option<AggregateCall> {
        (self.cast().map(AggregateCall::Aggregate)).or(self.cast().map(AggregateCall::Window))
    }
}

impl From<Expression> for Node {
    fn from(expression: Expression) -> Node {
        Ptr::of(expression.as_ptr())
    }
}

impl Ptr<pg_sys::SubLink> {
    pub fn query(self) -> Query {
        Ptr::of(self.subselect.cast())
    }
}

impl Ptr<pg_sys::CaseExpr> {
    /// The expressions after WHEN. `None` for the form `CASE x WHEN`.
    pub fn conditions(self) -> Option<Vec<Node>> {
        let branches = members::<pg_sys::CaseWhen>(self.args);
        self.arg
            .is_null()
            .then(|| branches.map(|branch| Ptr::of(branch.expr).node()).collect())
    }

    /// The expressions after THEN and ELSE.
    pub fn results(self) -> Vec<Node> {
        let branches = members::<pg_sys::CaseWhen>(self.args).map(|branch| branch.result);
        branches
            .chain([self.defresult])
            .filter_map(|result| Ptr::new(result.cast()))
            .collect()
    }
}

impl Ptr<pg_sys::Const> {
    pub fn value<'a>(self) -> Value<'a> {
        // SAFETY: a constant's datum is of its type, and lasts as long as its tree.
        unsafe {
            Value::new(
                self.consttype,
                (!self.constisnull).then_some(self.constvalue),
            )
        }
    }

    /// The value as its type prints it; none for NULL.
    pub fn text(self) -> Option<String> {
        self.value().text()
    }

    /// See [`magnitude`].
    pub fn magnitude(self) -> Option<f64> {
        // SAFETY: a constant's datum is of its type.
        (!self.constisnull).then(|| unsafe { magnitude(self.constvalue, self.consttype) })?
    }
}

/// A number as itself, and a date, timestamp or interval in seconds. None for other types.
///
/// # Safety
/// `datum` is a value of type `type_oid`.
pub(in crate::pg) unsafe fn magnitude(datum: Datum, type_oid: Oid) -> Option<f64> {
    const DAY: f64 = 86_400.0;
    match type_oid {
        pg_sys::DATEOID => Some(f64::from(datum.value() as i32) * DAY),
        pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID => Some(datum.value() as i64 as f64 / 1e6),
        pg_sys::INTERVALOID => {
            // SAFETY: the caller's promise.
            let interval = unsafe { &*datum.cast_mut_ptr::<pg_sys::Interval>() };
            Some(
                interval.time as f64 / 1e6
                    + (f64::from(interval.day) + 30.0 * f64::from(interval.month)) * DAY,
            )
        }
        pg_sys::INT2OID
        | pg_sys::INT4OID
        | pg_sys::INT8OID
        | pg_sys::FLOAT4OID
        | pg_sys::FLOAT8OID
        | pg_sys::NUMERICOID => {
            // SAFETY: the caller's promise.
            unsafe { row::print(datum, type_oid) }.parse().ok()
        }
        _ => None,
    }
}

impl Node {
    /// For a reference to a whole row: the bare reference, and the table of that row.
    pub fn whole_row(self) -> Option<(Var, Oid)> {
        let inner = self
            .cast::<pg_sys::ConvertRowtypeExpr>()
            .map_or(self, |cast| Ptr::of(cast.arg).node());
        let Some(var) = inner.cast::<pg_sys::Var>().filter(|var| var.varattno == 0) else {
            return (inner != self).then(|| inner.whole_row())?;
        };
        // SAFETY: a catalog lookup.
        Some((var, unsafe { pg_sys::get_typ_typrelid(var.vartype) }))
    }

    /// The node as the result of a function that returns `internal`.
    pub fn into_datum(self) -> Datum {
        self.raw().into()
    }
}

impl Var {
    /// For a reference to a whole row: one to its attribute `number`, which has the type of `like`.
    pub fn narrowed(self, number: i16, like: &crate::pg::catalog::relation::Column) -> Node {
        let narrow = |var: &mut pg_sys::Var| {
            (var.varattno, var.varattnosyn) = (number, number);
            (var.vartype, var.vartypmod, var.varcollid) =
                (like.type_oid, like.typmod, like.collation);
        };
        self.copy().edit(narrow).node()
    }

    /// Makes this a reference to `column`, from as many query levels down as before.
    pub fn point_at(self, column: Var) {
        let varlevelsup = self.varlevelsup;
        self.edit(|var| {
            *var = pg_sys::Var {
                varlevelsup,
                ..*column
            }
        });
    }

    /// The position of its relation in the range table, from 1.
    pub fn index(self) -> usize {
        self.varno as usize
    }
}

impl Target {
    pub(in crate::pg) fn entry(expr: Node, number: usize, name: *mut std::ffi::c_char) -> Target {
        // SAFETY: only fills in a new node.
        Ptr::of(unsafe { pg_sys::makeTargetEntry(expr.raw().cast(), number as i16, name, false) })
    }
}

/// Inserts `extra` after the last target list entry that is not `resjunk`. Returns the new list and entries.
pub(super) fn extend_targets(
    list: *mut pg_sys::List,
    extra: &[Node],
) -> (*mut pg_sys::List, Vec<Target>) {
    let (junk, kept): (Vec<Target>, Vec<Target>) =
        members(list).partition(|target: &Target| target.resjunk);
    let added: Vec<Target> = extra
        .iter()
        .map(|&expr| Target::entry(expr, 0, std::ptr::null_mut()))
        .collect();
    let all = kept.into_iter().chain(added.iter().copied()).chain(junk);
    let numbered = all
        .zip(1..)
        .map(|(target, number)| target.edit(|target| target.resno = number));
    (list_of(numbered), added)
}

/// A call of an aggregate function.
#[derive(Clone, Copy)]
pub enum AggregateCall {
    Aggregate(Aggref),
    Window(Ptr<pg_sys::WindowFunc>),
}

impl AggregateCall {
    pub fn function(self) -> Oid {
        match self {
            AggregateCall::Aggregate(call) => call.aggfnoid,
            AggregateCall::Window(call) => call.winfnoid,
        }
    }

    /// Calls `function` instead, with `extra` after the present arguments. It must have the same result type.
    pub fn redirect(self, function: Oid, extra: &[Node]) {
        match self {
            AggregateCall::Aggregate(call) => call.redirect(function, extra),
            AggregateCall::Window(call) => {
                call.edit(|call| {
                    call.winfnoid = function;
                    call.winstar &= extra.is_empty();
                    call.args = extra.iter().copied().fold(call.args, append);
                });
            }
        }
    }
}

impl Aggref {
    /// The first argument; none for `count(*)`.
    pub fn argument(self) -> Option<Node> {
        members(self.args).next().map(Target::expr)
    }

    pub fn arguments(self) -> Vec<Node> {
        members(self.args).map(Target::expr).collect()
    }

    /// The FILTER clause.
    pub fn filter(self) -> Option<Node> {
        Ptr::new(self.aggfilter).map(Ptr::node)
    }

    pub fn has_distinct(self) -> bool {
        !self.aggdistinct.is_null()
    }

    pub fn has_order(self) -> bool {
        !self.aggorder.is_null()
    }

    /// The argument before WITHIN GROUP.
    pub fn direct_argument(self) -> Option<Node> {
        members(self.aggdirectargs).next()
    }

    /// Makes this a call of an ordinary aggregate, with `extra` after the aggregated argument.
    pub fn redirect_unordered(self, function: Oid, extra: &[Node]) {
        members(self.args)
            .for_each(|target: Target| _ = target.edit(|target| target.ressortgroupref = 0));
        // SAFETY: it makes a list of OIDs.
        let types = self
            .arguments()
            .iter()
            .fold(std::ptr::null_mut(), |types, arg| unsafe {
                pg_sys::lappend_oid(types, arg.type_oid())
            });
        self.edit(|call| {
            (call.aggkind, call.aggargtypes) = (b'n' as _, types);
            call.aggdistinct = std::ptr::null_mut();
            (call.aggdirectargs, call.aggorder) = (std::ptr::null_mut(), std::ptr::null_mut());
        });
        self.redirect(function, extra);
    }

    /// The function of the operator by which WITHIN GROUP sorts.
    pub fn sort_function(self) -> Option<Oid> {
        // SAFETY: a catalog lookup.
        members::<pg_sys::SortGroupClause>(self.aggorder)
            .next()
            .map(|clause| unsafe { pg_sys::get_opcode(clause.sortop) })
    }

    fn redirect(self, function: Oid, extra: &[Node]) {
        let (args, added) = extend_targets(self.args, extra);
        let mut distinct = self.aggdistinct;
        if self.has_distinct() {
            // DISTINCT must list every argument. Only probabilities are added to such a call.
            for target in added {
                let reference = 1 + members(args)
                    .map(|arg: Target| arg.ressortgroupref)
                    .max()
                    .unwrap_or(0);
                target.edit(|target| target.ressortgroupref = reference);
                let clause = Ptr::<pg_sys::SortGroupClause>::make().edit(|clause| {
                    (clause.tleSortGroupRef, clause.eqop, clause.sortop) =
                        (reference, FLOAT8_EQUAL, FLOAT8_LESS);
                });
                distinct = append(distinct, clause);
            }
        }
        // SAFETY: `aggargtypes` is a list of OIDs.
        let types = extra.iter().fold(self.aggargtypes, |types, arg| unsafe {
            pg_sys::lappend_oid(types, arg.type_oid())
        });
        self.edit(|call| {
            call.aggfnoid = function;
            call.aggstar &= extra.is_empty();
            (call.args, call.aggargtypes, call.aggdistinct) = (args, types, distinct);
        });
    }
}
