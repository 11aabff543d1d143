//! Analysing and printing expressions over the inputs of a flattened query level (`workload::block::Block`).

use pgrx::pg_sys::{self, BoolExprType, NullTestType, Oid, RTEKind};

use crate::pg::data::ordering::{Constant, Operator};
use crate::pg::data::text;
use crate::pg::tree::{Node, Ptr, Rte, Source, Step, list_of, members};

/// Something that a block reads rows from.
#[derive(Clone, Copy, PartialEq)]
pub enum Input {
    Table {
        relation: Oid,
        only: bool,
    },
    /// A function, or a subquery whose rows are not simply those of its inputs.
    Opaque,
}

/// An expression in which range table index `i + 1` is input `i` of its block.
#[derive(Clone, Copy)]
pub struct Formula(pub Node);

/// `left operator right`, for a btree operator or `<>`.
#[derive(Clone, Copy)]
pub struct Comparison {
    pub left: Formula,
    pub operator: Operator,
    pub right: Formula,
}

/// The outermost form of a condition. NOT is pushed inwards.
pub enum Predicate {
    And(Vec<Formula>),
    Or(Vec<Formula>),
    IsNull(Formula),
    IsNotNull(Formula),
    Compare(Comparison),
    /// The right side is an array.
    CompareAny(Comparison),
    CompareAll(Comparison),
    Other,
}

impl Comparison {
    fn of(operator: Oid, collation: Oid, arguments: *mut pg_sys::List) -> Option<Self> {
        let [left, right] = members(arguments).map(Formula).collect::<Vec<_>>()[..] else {
            return None;
        };
        let operator = Operator::of(operator, left.type_oid(), collation)?;
        Some(Self {
            left,
            operator,
            right,
        })
    }

    /// The comparison as written, and with its sides exchanged.
    pub fn both_ways(self) -> [Self; 2] {
        let (left, right) = (self.right, self.left);
        [
            self,
            Self {
                left,
                operator: self.operator.commuted(),
                right,
            },
        ]
    }
}

impl Formula {
    pub fn type_oid(self) -> Oid {
        self.0.type_oid()
    }

    pub fn collation(self) -> Oid {
        // SAFETY: the node is an expression.
        unsafe { pg_sys::exprCollation(self.0.raw()) }
    }

    /// The inputs that it reads, once for each column.
    pub fn inputs(self) -> impl Iterator<Item = usize> {
        self.0.vars().into_iter().map(|var| var.index() - 1)
    }

    /// The input and the column's number, if it is just a column.
    pub fn as_column(self) -> Option<(usize, i16)> {
        let relabelled = self.0.cast::<pg_sys::RelabelType>();
        match relabelled {
            Some(cast) => Formula(Ptr::of(cast.arg).node()).as_column(),
            None => (self.0.cast::<pg_sys::Var>()).map(|var| (var.index() - 1, var.varattno)),
        }
    }

    pub fn has_subquery(self) -> bool {
        self.0.any(|node, _| node.is::<pg_sys::SubLink>())
    }

    /// The relations that its subqueries name.
    pub fn relations(self) -> Vec<Oid> {
        let mut relations = Vec::new();
        self.0.walk(|node, _| {
            if let Some(Source::Relation(relation)) = node.cast().map(Rte::source) {
                relations.push(relation);
            }
            Step::Descend
        });
        relations
    }

    pub fn node(self) -> Node {
        self.0
    }

    pub fn is_volatile(self) -> bool {
        self.0.is_volatile()
    }

    /// Whether it has one value throughout a statement, which [`Self::evaluate`] can find.
    pub fn is_constant(self) -> bool {
        self.inputs().next().is_none() && !self.has_subquery() && !self.is_volatile()
    }

    /// Runs a constant formula. `None` is NULL.
    pub fn evaluate(self) -> Option<Constant> {
        assert!(self.is_constant());
        // SAFETY: the expression needs no row, and the result is a `Const` node.
        let value = Ptr::of(unsafe {
            let planned = pg_sys::expression_planner(self.0.raw().cast());
            pg_sys::evaluate_expr(planned, self.type_oid(), -1, self.collation())
                .cast::<pg_sys::Const>()
        });
        // SAFETY: a `Const` holds a value of its own type.
        (!value.constisnull).then(|| unsafe { Constant::copy(value.constvalue, value.consttype) })
    }

    pub fn as_predicate(self) -> Predicate {
        let node = self.0;
        let predicate = if let Some(logic) = node.cast::<pg_sys::BoolExpr>() {
            let parts: Vec<Formula> = members(logic.args).map(Formula).collect();
            match logic.boolop {
                BoolExprType::AND_EXPR => Some(Predicate::And(parts)),
                BoolExprType::OR_EXPR => Some(Predicate::Or(parts)),
                _ => parts[0].negated().map(Formula::as_predicate),
            }
        } else if let Some(test) = node
            .cast::<pg_sys::NullTest>()
            .filter(|test| !test.argisrow)
        {
            let tested = Formula(Ptr::of(test.arg).node());
            Some(match test.nulltesttype {
                NullTestType::IS_NULL => Predicate::IsNull(tested),
                _ => Predicate::IsNotNull(tested),
            })
        } else if let Some(call) = node.cast::<pg_sys::OpExpr>() {
            Comparison::of(call.opno, call.inputcollid, call.args).map(Predicate::Compare)
        } else if let Some(call) = node.cast::<pg_sys::ScalarArrayOpExpr>() {
            let predicate = if call.useOr {
                Predicate::CompareAny
            } else {
                Predicate::CompareAll
            };
            Comparison::of(call.opno, call.inputcollid, call.args).map(predicate)
        } else {
            None
        };
        predicate.unwrap_or(Predicate::Other)
    }

    /// The opposite condition, if it can be written without a leading NOT.
    fn negated(self) -> Option<Formula> {
        // SAFETY: the node is a boolean expression, which is not changed.
        let negated = Ptr::of(unsafe { pg_sys::negate_clause(self.0.raw()) });
        let logic = negated.cast::<pg_sys::BoolExpr>();
        logic
            .is_none_or(|logic| logic.boolop != BoolExprType::NOT_EXPR)
            .then_some(Formula(negated))
    }

    /// SQL that has the same type, with the columns of each input under its name in `aliases`.
    pub fn exact_sql(self, inputs: &[Input], aliases: &[String]) -> String {
        self.print(inputs, aliases, true)
    }

    /// As [`Self::exact_sql`], but without implicit casts, as a user would write it.
    pub fn sql(self, inputs: &[Input], aliases: &[String]) -> String {
        self.print(inputs, aliases, false)
    }

    fn print(self, inputs: &[Input], aliases: &[String], show_casts: bool) -> String {
        assert_eq!(inputs.len(), aliases.len());
        let names = aliases.iter().map(|alias| Ptr::of(text::palloc(alias)));
        let entries = inputs.iter().map(|input| {
            // SAFETY: the name is terminated, and the list of columns is optional.
            let unnamed = unsafe { pg_sys::makeAlias(c"".as_ptr(), std::ptr::null_mut()) };
            Rte::make().edit(|rte| {
                rte.eref = unnamed;
                (rte.rtekind, rte.relid) = match *input {
                    Input::Table { relation, .. } => (RTEKind::RTE_RELATION, relation),
                    Input::Opaque => (RTEKind::RTE_RESULT, Oid::INVALID),
                };
            })
        });
        let mut statement = pg_sys::PlannedStmt {
            rtable: list_of(entries),
            ..Default::default()
        };
        // SAFETY: there is a name for each entry, and only the range table of the
        // statement is read. Printing may change subqueries, so it gets a copy.
        unsafe {
            let context = pg_sys::deparse_context_for_plan_tree(&mut statement, list_of(names));
            text::from_cstr(pg_sys::deparse_expression(
                self.0.copy().raw(),
                context,
                true,
                show_casts,
            ))
        }
    }
}
