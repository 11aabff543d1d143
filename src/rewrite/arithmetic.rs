//! Translating the expressions of a query level into terms that `stats::bounds` can evaluate.

use pgrx::pg_sys::{self, BoolExprType};

use super::aggregates::Estimable;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::function;
use crate::pg::data::numeric::NumberType;
use crate::pg::tree::{Node, Query};
use stats::bounds::{Operation, Term, Test};

/// Each method returns `None` for an expression that it does not know.
pub struct Translator<'a> {
    extension: &'a Extension,
    keys: Vec<Node>,
    /// For each input of the terms, its expression, and the expressions of its value and its two ends.
    /// Only aggregates, group keys and constants are inputs, so that computing them early raises no new error.
    pub inputs: Vec<(Node, [Node; 3])>,
    /// Whether every term so far has been made of sums, counts and constants, without division by an estimate.
    pub is_additive: bool,
    /// Whether the level's aggregates are computed from every row of its input, so that they have no interval of their own.
    pub is_outer: bool,
}

impl<'a> Translator<'a> {
    pub fn new(query: Query, extension: &'a Extension) -> Self {
        Self {
            extension,
            keys: query.group_keys(),
            inputs: Vec::new(),
            is_additive: true,
            is_outer: false,
        }
    }

    pub fn term(&mut self, node: Node) -> Option<Term> {
        if self.is_outer && node.is::<pg_sys::Aggref>() {
            NumberType::of(node.type_oid())?;
            self.is_additive = false;
            return Some(self.input(node, [(); 3].map(|()| node.copy().cast_to_float8())));
        }
        if let Some(call) = node.cast::<pg_sys::Aggref>() {
            let form = Estimable::of_call(call, self.extension)?;
            self.is_additive &=
                !(form.signature.kind.uses_values && form.signature.kind.uses_count);
            if form.signature.kind.is_extreme() {
                NumberType::of(node.type_oid())?;
                return Some(self.input(node, [(); 3].map(|()| node.copy().cast_to_float8())));
            }
            NumberType::of_measure(node.type_oid())?;
            let estimate = form.with_interval(call, self.extension)?;
            // These are the fields `estimate`, `low` and `high` of `approx_estimate`.
            return Some(self.input(
                node,
                [1, 3, 4].map(|field| estimate.copy().node().float8_field(field)),
            ));
        }
        NumberType::of(node.type_oid())?;
        let is_constant = node.is::<pg_sys::Const>() || node.is::<pg_sys::Param>();
        if is_constant || node.is::<pg_sys::Var>() || self.keys.iter().any(|key| key.equals(node)) {
            self.is_additive &= is_constant;
            return Some(self.input(node, [(); 3].map(|()| node.copy().cast_to_float8())));
        }
        if let Some(case) = node.cast::<pg_sys::CaseExpr>() {
            let mut results = case.results();
            let mut term = self.term(results.pop()?)?;
            for (condition, result) in case.conditions()?.into_iter().zip(results).rev() {
                term = Term::If(
                    self.test(condition)?.into(),
                    [self.term(result)?, term].into(),
                );
            }
            return Some(term);
        }
        let operands = node.children();
        // A NULL is an unknown number, so COALESCE is its first argument wherever that is known.
        if node.is::<pg_sys::CoalesceExpr>() {
            return self.term(*operands.first()?);
        }
        if node.type_ == pg_sys::NodeTag::T_NullIfExpr {
            let [value, other] = [self.term(operands[0])?, self.term(operands[1])?];
            let null = Term::binary(Operation::Divide, Term::Constant(0), Term::Constant(0));
            return Some(Term::If(
                equal(value.clone(), other).into(),
                [null, value].into(),
            ));
        }
        self.call(node, &operands)
    }

    fn call(&mut self, node: Node, operands: &[Node]) -> Option<Term> {
        use Operation::*;
        let whole = |operation, term| Term::binary(operation, term, Term::Constant(0));
        let (types, name) = built_in_name(node)?;
        let first = self.term(*operands.first()?)?;
        let Some(&second) = operands.get(1) else {
            return match name.as_str() {
                "" if types.starts_with("int") => Some(whole(Round, first)),
                "" | "up" | "uplus" => Some(first),
                "um" | "uminus" => Some(first.negated()),
                "abs" => Some(Term::Absolute(first.into())),
                "round" => Some(whole(Round, first)),
                "trunc" => Some(whole(Truncate, first)),
                "floor" => Some(Term::Floor(first.into())),
                "ceil" | "ceiling" => Some(Term::Floor(first.negated().into()).negated()),
                _ => None,
            };
        };
        let operation = match name.as_str() {
            "pl" | "add" => Add,
            "mi" | "sub" => Subtract,
            "mul" => Multiply,
            "div" if !types.is_empty() => Divide,
            "round" => Round,
            "trunc" => Truncate,
            "" => {
                // A cast to numeric(p, s). The low 11 bits of the type modifier less 4 are s, with a sign.
                let modifier = second.cast::<pg_sys::Const>()?.magnitude()? as i32;
                return Some(Term::binary(
                    Round,
                    first,
                    Term::Constant((modifier - 4) << 21 >> 21),
                ));
            }
            _ => return None,
        };
        let term = Term::binary(operation, first, self.term(second)?);
        self.is_additive &= operation != Divide || !second.any(|node, _| node.as_call().is_some());
        Some(if operation == Divide && types.starts_with("int") {
            whole(Truncate, term)
        } else {
            term
        })
    }

    pub fn test(&mut self, node: Node) -> Option<Test> {
        if let Some(logic) = node.cast::<pg_sys::BoolExpr>() {
            let parts = node.children().into_iter().map(|part| self.test(part));
            let parts: Vec<Test> = parts.collect::<Option<_>>()?;
            return Some(match logic.boolop {
                BoolExprType::AND_EXPR => Test::All(parts),
                BoolExprType::OR_EXPR => {
                    Test::All(parts.into_iter().map(Test::negated).collect()).negated()
                }
                _ => Test::All(parts).negated(),
            });
        }
        let ((_, name), [left, right]) = (built_in_name(node)?, node.children().try_into().ok()?);
        let (left, right) = (self.term(left)?, self.term(right)?);
        match name.as_str() {
            "lt" => Some(Test::Less(left, right)),
            "gt" => Some(Test::Less(right, left)),
            "ge" => Some(Test::Less(left, right).negated()),
            "le" => Some(Test::Less(right, left).negated()),
            "eq" => Some(equal(left, right)),
            "ne" => Some(equal(left, right).negated()),
            _ => None,
        }
    }

    fn input(&mut self, node: Node, bounds: [Node; 3]) -> Term {
        let known = self.inputs.iter().position(|(input, _)| input.equals(node));
        Term::Input(known.unwrap_or_else(|| {
            self.inputs.push((node, bounds));
            self.inputs.len() - 1
        }))
    }
}

fn equal(left: Term, right: Term) -> Test {
    Test::All(vec![
        Test::Less(left.clone(), right.clone()).negated(),
        Test::Less(right, left).negated(),
    ])
}

/// The name of the built-in function that `node` calls, split after the number types that it starts with:
/// `int48div` gives `int48` and `div`. A cast is named after its type alone.
pub fn built_in_name(node: Node) -> Option<(String, String)> {
    let name = function::name(
        node.function()
            .filter(|&called| function::is_built_in(called))?,
    );
    let rest = ["int", "float", "numeric"]
        .iter()
        .find_map(|stem| name.strip_prefix(stem))
        .unwrap_or(&name);
    let rest = rest.trim_start_matches(['2', '4', '8', '_']);
    Some((name[..name.len() - rest.len()].to_owned(), rest.to_owned()))
}
