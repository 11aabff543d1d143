//! Translating the server's expressions into the kernel's.
//!
//! Any expression can be left to the server as a function of its columns. The cases here only make fewer calls.

use pgrx::pg_sys::{self, BoolExprType, NodeTag, Oid};

use super::plan::PlannedJoin;
use super::server::{Server, codec_of};
use crate::pg::catalog::access;
use crate::pg::data::image::Codec;
use crate::pg::tree::{Node, Var};
use kernel::expr::{Expr, Function, StepFunction};
use kernel::groups::Equality;
use kernel::native::{Number, Operation};
use kernel::values::Form;

const HOUR: u64 = 3_600_000_000;
/// Two changes of the clocks that undo each other are further apart than this.
const MAX_BUCKET_SPAN: u64 = 7 * 24 * HOUR;
/// The same for the times that adding days carries across one change.
const SHIFT_SPAN: u64 = 6 * HOUR;

pub struct Compiler<'a> {
    pub server: Server,
    /// The range table index of the stored rows, and the attributes of them that are read.
    pub fact: usize,
    pub columns: Vec<(i16, Codec)>,
    pub joins: Vec<&'a PlannedJoin>,
}

impl Compiler<'_> {
    pub fn compile(&mut self, expr: Node) -> Expr {
        access::check_depth();
        let (expr, columns) = (expr.without_relabelling(), distinct_columns(expr));
        if let Some(column) = expr.cast() {
            return self.column(column);
        }
        // A column of text or the like has a dictionary, on whose entries the whole expression is evaluated.
        let has_few_inputs = match columns[..] {
            [only] => codec_of(only).form() == Form::Interned,
            _ => columns.is_empty(),
        };
        let special = (!has_few_inputs).then(|| {
            self.conditional(expr)
                .or_else(|| self.native(expr))
                .or_else(|| self.step(expr))
        });
        special.flatten().unwrap_or_else(|| {
            let arguments = operands(expr)
                .filter(|_| columns.len() > 1 || has_time_function(expr))
                .unwrap_or(columns);
            Expr::call(self.server.function(expr, &arguments), self.all(&arguments))
        })
    }

    /// The equality of a GROUP BY key, unless it is that of images.
    pub fn equality(&mut self, key: Node) -> Option<Equality> {
        let [this, that] = [1, 2].map(|number| key.column_like(1, number));
        let [hash, equal] = this
            .hash_and_equality(that)
            .filter(|_| !codec_of(key).has_bitwise_equality(key.collation()))?;
        Some(Equality {
            hash: self.server.function(hash, &[this]),
            equal: self.server.function(equal, &[this, that]),
        })
    }

    /// For a condition that holds on all values of a stored column up to some value, or on all from some
    /// value on: that attribute, and the condition as a function of it.
    pub fn bound(&mut self, condition: Node) -> Option<(i16, Function)> {
        let column = bounded_column(condition).filter(|column| column.index() == self.fact)?;
        Some((
            column.varattno,
            self.server.function(condition, &[column.node()]),
        ))
    }

    fn all(&mut self, parts: &[Node]) -> Vec<Expr> {
        parts.iter().map(|&part| self.compile(part)).collect()
    }

    fn column(&mut self, column: Var) -> Expr {
        if let Some(dimension) = self
            .joins
            .iter()
            .position(|join| join.index == column.index())
        {
            let position = self.joins[dimension]
                .columns
                .iter()
                .position(|(number, _)| *number == column.varattno);
            return Expr::joined(dimension, position.expect("the planner listed the columns"));
        }
        let known = self
            .columns
            .iter()
            .position(|(number, _)| *number == column.varattno);
        Expr::column(known.unwrap_or_else(|| {
            self.columns
                .push((column.varattno, codec_of(column.node())));
            self.columns.len() - 1
        }))
    }

    /// The expressions that evaluate their parts on only some rows, and tests for NULL.
    fn conditional(&mut self, expr: Node) -> Option<Expr> {
        if let Some(case) = expr.cast::<pg_sys::CaseExpr>() {
            let (conditions, mut results) = (case.conditions()?, case.results());
            let otherwise = results.pop()?;
            let branches = conditions
                .into_iter()
                .zip(results)
                .map(|branch| <[Node; 2]>::from(branch).map(|part| self.compile(part)));
            return Some(Expr::case(branches.collect(), self.compile(otherwise)));
        }
        let parts = expr.children();
        if let Some(logic) = expr.cast::<pg_sys::BoolExpr>() {
            return Some(match logic.boolop {
                BoolExprType::AND_EXPR => Expr::all(self.all(&parts)),
                BoolExprType::OR_EXPR => Expr::any(self.all(&parts)),
                _ => self.compile(parts[0]).negated(),
            });
        }
        if let Some(test) = expr
            .cast::<pg_sys::NullTest>()
            .filter(|test| !test.argisrow && is_holdable(parts[0]))
        {
            let is_null = self.compile(parts[0]).is_null();
            return Some(if test.nulltesttype == pg_sys::NullTestType::IS_NULL {
                is_null
            } else {
                is_null.negated()
            });
        }
        expr.is::<pg_sys::CoalesceExpr>()
            .then(|| Expr::coalesce(self.all(&parts)))
    }

    fn native(&mut self, expr: Node) -> Option<Expr> {
        let operation = native_operation(expr).filter(|operation| operation.is_supported())?;
        let operands = expr.children();
        Some(Expr::native(
            operation,
            self.server.function(expr, &operands),
            self.all(&operands),
        ))
    }

    fn step(&mut self, expr: Node) -> Option<Expr> {
        let (time, span, local_time, is_shift) = if let Some(buckets) = expr.as_buckets() {
            let local_time = (buckets.time.type_oid() == pg_sys::TIMESTAMPTZOID)
                .then(|| local_time(buckets.time, buckets.zone));
            (
                buckets.time,
                ((buckets.seconds * 1e6) as u64).min(MAX_BUCKET_SPAN),
                local_time,
                false,
            )
        } else if let Some(time) = expr.shifted_time() {
            (time, SHIFT_SPAN, None, true)
        } else {
            (bounded_column(expr)?.node(), u64::MAX, None, false)
        };
        is_timestamp(time).then(|| {
            let function = StepFunction {
                function: self.server.function(expr, &[time]),
                span,
                local_time: local_time.map(|local| self.server.function(local, &[time])),
                is_shift,
            };
            Expr::step(function, self.compile(time))
        })
    }
}

fn distinct_columns(expr: Node) -> Vec<Node> {
    let mut columns: Vec<Node> = Vec::new();
    for column in expr.vars().into_iter().map(Var::node) {
        columns.extend((!columns.iter().any(|known| known.equals(column))).then_some(column));
    }
    columns
}

fn is_timestamp(expr: Node) -> bool {
    [pg_sys::TIMESTAMPOID, pg_sys::TIMESTAMPTZOID].contains(&expr.type_oid())
}

fn is_holdable(expr: Node) -> bool {
    Codec::of(expr.type_oid()).is_some() && expr.type_oid() != pg_sys::INTERNALOID
}

fn has_time_function(expr: Node) -> bool {
    expr.any(|node, _| node.as_buckets().is_some())
}

/// The parts of `expr` that read columns, if the server evaluates all its parts on every row.
fn operands(expr: Node) -> Option<Vec<Node>> {
    use NodeTag::*;
    let is_eager = matches!(
        expr.type_,
        T_FuncExpr
            | T_OpExpr
            | T_DistinctExpr
            | T_NullIfExpr
            | T_ScalarArrayOpExpr
            | T_CoerceViaIO
            | T_MinMaxExpr
            | T_BooleanTest
    );
    let mut parts = expr.children();
    parts.retain(|part| !part.vars().is_empty());
    (is_eager && parts.iter().copied().all(is_holdable)).then_some(parts)
}

fn local_time(time: Node, zone: Option<Node>) -> Node {
    let (function, arguments) = match zone {
        Some(zone) => (pg_sys::F_TIMEZONE_TEXT_TIMESTAMPTZ, vec![zone, time]),
        None => (pg_sys::F_TIMESTAMP_TIMESTAMPTZ, vec![time]),
    };
    Node::call(
        function.into(),
        pg_sys::TIMESTAMPOID,
        arguments,
        Oid::INVALID,
    )
}

/// The outcomes of the comparison that a built-in function of this name makes.
fn comparison(name: &str) -> Option<[bool; 3]> {
    let name = ["_date", "_timestamptz", "_timestamp"]
        .iter()
        .find_map(|other| name.strip_suffix(other))
        .unwrap_or(name);
    let known = [
        ("lt", [true, false, false]),
        ("le", [true, true, false]),
        ("eq", [false, true, false]),
        ("ne", [true, false, true]),
        ("ge", [false, true, true]),
        ("gt", [false, false, true]),
    ];
    known
        .into_iter()
        .find(|(suffix, _)| name.ends_with(suffix))
        .map(|(_, outcomes)| outcomes)
}

/// The column in a comparison by order of an integer or a time with something that reads no column.
fn bounded_column(condition: Node) -> Option<Var> {
    let outcomes =
        comparison(&condition.built_in_name()).filter(|_| condition.is::<pg_sys::OpExpr>())?;
    let [column, other] = <[Node; 2]>::try_from(condition.children()).ok()?;
    let (column, other) = if column.is::<pg_sys::Var>() {
        (column, other)
    } else {
        (other, column)
    };
    // Local times are out of order where the clocks change.
    let keeps_order =
        column.type_oid() == pg_sys::TIMESTAMPTZOID || other.type_oid() != pg_sys::TIMESTAMPTZOID;
    let is_ordered = matches!(number_of(column), Some(Number::Integer(_)))
        || codec_of(column).time_scale().is_some();
    column.cast().filter(|_| {
        outcomes[0] != outcomes[2] && other.vars().is_empty() && keeps_order && is_ordered
    })
}

fn number_of(expr: Node) -> Option<Number> {
    Some(match expr.type_oid() {
        pg_sys::INT2OID => Number::Integer(16),
        pg_sys::INT4OID => Number::Integer(32),
        pg_sys::INT8OID => Number::Integer(64),
        pg_sys::FLOAT8OID => Number::Double,
        pg_sys::NUMERICOID => Number::Decimal,
        _ => return None,
    })
}

fn native_operation(expr: Node) -> Option<Operation> {
    let (name, operands) = (expr.built_in_name(), expr.children());
    let (left, right) = match operands[..] {
        [only] if ["int2", "int4", "int8", "float8", "numeric"].contains(&name.as_str()) => {
            return Some(Operation::Cast {
                from: number_of(only)?,
                to: number_of(expr)?,
            });
        }
        [left, right] if expr.is::<pg_sys::OpExpr>() => (left, right),
        _ => return None,
    };
    let number = match (number_of(left), number_of(right)) {
        (Some(Number::Integer(_)), Some(Number::Integer(_))) => Number::Integer(64),
        (Some(this), Some(that)) if this == that => this,
        _ if left.type_oid() == right.type_oid()
            && is_holdable(left)
            && codec_of(left).time_scale().is_some() =>
        {
            return comparison(&name)
                .map(|outcomes| Operation::Compare(outcomes, Number::Integer(64)));
        }
        _ => return None,
    };
    let arithmetic = match name
        .trim_start_matches(|letter: char| letter != '_' && !letter.is_ascii_digit())
        .trim_start_matches(['_', '2', '4', '8'])
    {
        "pl" | "add" => Some(Operation::Add as fn(Number) -> Operation),
        "mi" | "sub" => Some(Operation::Subtract as _),
        "mul" => Some(Operation::Multiply as _),
        "div" => Some(Operation::Divide as _),
        _ => None,
    };
    match arithmetic {
        Some(operation) => number_of(expr).map(operation),
        None => comparison(&name)
            .filter(|_| expr.type_oid() == pg_sys::BOOLOID)
            .map(|outcomes| Operation::Compare(outcomes, number)),
    }
}
