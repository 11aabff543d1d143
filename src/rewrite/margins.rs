//! Expressions for the margin of error of what a statement computes from the estimates of its subqueries.
//!
//! The margin of a number is how far its true value may be from it. It is a double precision that is NULL
//! only where the number is. Each subquery on the way up gets an output column for it.

use pgrx::pg_sys::{self, ANYOID, FLOAT8OID};

use super::aggregates::{self, Estimable};
use super::arithmetic::{Translator, built_in_name};
use super::outputs::OutputClassifier;
use super::scope::Scope;
use crate::pg::catalog::function;
use crate::pg::data::numeric::NumberType;
use crate::pg::tree::{Aggref, AggregateCall, Node, Var};

/// The square of the normal quantile of a 95% interval.
const QUANTILE_SQUARED: f64 = 3.84;

#[derive(Clone, Copy)]
pub struct Margin {
    pub expr: Node,
    /// Whether each row has an unbiased estimate from sampled rows of its own, so that errors partly cancel in a sum.
    is_independent: bool,
}

impl Margin {
    fn dependent(expr: Node) -> Self {
        Self {
            expr,
            is_independent: false,
        }
    }

    fn map(self, change: impl FnOnce(Node) -> Node) -> Self {
        Self {
            expr: change(self.expr),
            ..self
        }
    }

    /// The ends of the interval around `value`.
    pub fn around(self, value: Node) -> [Node; 2] {
        ["float8mi", "float8pl"]
            .map(|name| call(name, &[value.copy().cast_to_float8(), self.expr.copy()]))
    }
}

/// Derives margins. Each method returns `None` for an expression whose margin is not known.
pub struct Margins<'a> {
    pub classifier: &'a OutputClassifier<'a>,
    /// Without this, the statement is not changed, and the expressions only show that there is a margin.
    pub adds_columns: bool,
}

impl Margins<'_> {
    pub fn of(&self, scope: &Scope, expr: Node) -> Option<Margin> {
        if !self.classifier.reads_estimate(scope, expr) {
            return Some(Margin {
                expr: Node::float8(0.0),
                is_independent: true,
            });
        }
        NumberType::of(expr.type_oid())?;
        if let Some(column) = expr.cast::<pg_sys::Var>() {
            self.of_column(scope, column)
        } else if let Some(aggregate) = expr.cast::<pg_sys::Aggref>() {
            match self.classifier.estimated.contains(&scope.query) {
                true => self.of_estimate(scope, aggregate),
                false => self.of_outer_aggregate(scope, aggregate),
            }
        } else if expr.is::<pg_sys::CoalesceExpr>() {
            self.total(scope, &expr.children())
        } else {
            self.of_call(scope, expr)
        }
    }

    /// The sum of the margins of `operands`.
    fn total(&self, scope: &Scope, operands: &[Node]) -> Option<Margin> {
        let mut margins = operands
            .iter()
            .map(|&operand| Some(self.of(scope, operand)?.map(Node::or_zero)));
        let first = margins.next()??;
        margins.try_fold(first, |total, next| {
            Some(Margin {
                expr: call("float8pl", &[total.expr, next?.expr]),
                is_independent: total.is_independent && next?.is_independent,
            })
        })
    }

    /// Only linear functions are known. Rounding is not one, and so neither is a division of integers.
    fn of_call(&self, scope: &Scope, expr: Node) -> Option<Margin> {
        if expr.type_ == pg_sys::NodeTag::T_NullIfExpr {
            return None;
        }
        let ((types, name), operands) = (built_in_name(expr)?, expr.children());
        let is_integer = types.starts_with("int");
        let scaled = |operation, operand: Node, factor: Node| {
            let is_exact = !self.classifier.reads_estimate(scope, factor)
                && !factor.is_volatile()
                && !factor.any(|node, _| node.is::<pg_sys::SubLink>());
            NumberType::of(factor.type_oid()).filter(|_| is_exact)?;
            let size = call("float8abs", &[factor.copy().cast_to_float8()]);
            let margin = self.of(scope, operand)?;
            Some(margin.map(|margin| call(operation, &[margin, size])))
        };
        match (name.as_str(), &operands[..]) {
            ("", &[operand]) if !is_integer => self.of(scope, operand),
            ("um" | "uminus", &[operand]) => self.of(scope, operand),
            ("pl" | "add" | "mi" | "sub", [_, _]) => self.total(scope, &operands),
            ("mul", &[left, right]) => {
                scaled("float8mul", left, right).or_else(|| scaled("float8mul", right, left))
            }
            ("div", &[left, right]) if !is_integer && !types.is_empty() => {
                scaled("float8div", left, right)
            }
            _ => None,
        }
    }

    fn of_column(&self, scope: &Scope, column: Var) -> Option<Margin> {
        let query = scope.query;
        let rte = (column.varlevelsup == 0).then(|| query.rte(column.index()))?;
        let is_recursive = scope.cte(rte).is_some_and(|(cte, _)| cte.cterecursive);
        let body = scope.body(rte).filter(|_| !is_recursive)?;
        let is_independent = self.add_output(&body, column.varattno)?;
        Some(Margin {
            expr: match self.adds_columns {
                true => column.float8_beside(rte.show_outputs_of(body.query)),
                false => Node::float8(0.0),
            },
            // A join may repeat a row, and its error with it.
            is_independent: is_independent && query.items().len() == 1,
        })
    }

    /// Gives `scope` a last output column with the margin of the column `number`. Returns whether that is independent.
    fn add_output(&self, scope: &Scope, number: i16) -> Option<bool> {
        let (query, arms) = (scope.query, scope.query.arms());
        if !query.is_select() || query.has_distinct() || query.compares_arms() {
            return None;
        }
        for &arm in &arms {
            self.add_output(&scope.body(query.rte(arm))?, number)?;
        }
        if let Some(&first) = arms.first() {
            if self.adds_columns {
                for &arm in &arms {
                    query.last_columns_of(arm, 1);
                }
                query.add_union_outputs(&query.last_columns_of(first, 1));
            }
            // Two arms may read the same sampled rows.
            return Some(false);
        }
        let margin = self.of(scope, query.output(number)?)?;
        if self.adds_columns {
            query.add_outputs(&[margin.expr]);
        }
        Some(margin.is_independent && !query.hasTargetSRFs)
    }

    fn of_estimate(&self, scope: &Scope, aggregate: Aggref) -> Option<Margin> {
        let (query, extension) = (scope.query, self.classifier.extension);
        let mut translator = Translator::new(query, extension);
        translator.term(aggregate.node())?;
        let (_, [value, low, high]) = translator.inputs.pop()?;
        let form = Estimable::of_call(aggregate, extension)?;
        let is_unbiased = form.is_total() && ["sum", "count"].contains(&form.signature.kind.name);
        // A sampled row counts for several groups where a join repeats it, or there are grouping sets.
        let has_own_rows = !query.has_grouping_sets() && keys_follow_row(scope);
        Some(Margin {
            expr: larger_distance(value, low, high),
            is_independent: is_unbiased && has_own_rows,
        })
    }

    fn of_outer_aggregate(&self, scope: &Scope, aggregate: Aggref) -> Option<Margin> {
        let is_filtered_by_estimate = aggregate
            .filter()
            .is_some_and(|filter| self.classifier.reads_estimate(scope, filter));
        let name = self.built_in_name_of(aggregate)?;
        let is_percentile = name == "percentile_cont";
        if is_filtered_by_estimate
            || aggregate.agglevelsup > 0
            || aggregate.has_distinct()
            || aggregate.has_order() != is_percentile
            || aggregate.node().is_volatile()
        {
            return None;
        }
        let argument = aggregate.argument()?;
        let margin = self.of(scope, argument)?;
        let value = || argument.copy().cast_to_float8();
        let over = |name: &str, argument: Node| {
            let types: &[_] = match name {
                "count" => &[ANYOID],
                "percentile_cont" => &[FLOAT8OID, FLOAT8OID],
                _ => &[FLOAT8OID],
            };
            let function = function::find(function::CATALOG, name, types);
            aggregate.copy_over(function.expect("it is built in"), argument)
        };
        let rows = || {
            let count = over("count", value()).cast_to_float8();
            call("float8larger", &[count, Node::float8(1.0)])
        };
        let of_sum = || match margin.is_independent {
            true => {
                let square = call("float8mul", &[margin.expr.copy(), margin.expr.copy()]);
                call("dsqrt", &[over("sum", square)])
            }
            false => over("sum", margin.expr.copy()),
        };
        Some(Margin::dependent(match name.as_str() {
            "count" => Node::float8(0.0),
            "sum" => of_sum(),
            "avg" => call("float8div", &[of_sum(), rows()]),
            // These never fall when an input rises, so the ends of the inputs give those of the result.
            "min" | "max" | "percentile_cont" => {
                let [low, high] = margin.around(argument).map(|end| over(&name, end));
                let distance = larger_distance(over(&name, value()), low, high);
                call("float8mul", &[distance, simultaneous_factor(rows())])
            }
            _ => return None,
        }))
    }

    /// The name of `aggregate`, or of the built-in that takes its place where no synopsis is read.
    fn built_in_name_of(&self, aggregate: Aggref) -> Option<String> {
        let name = function::name(aggregate.aggfnoid);
        if function::is_built_in(aggregate.aggfnoid) {
            return Some(name);
        }
        let call = AggregateCall::Aggregate(aggregate);
        aggregates::explicit(call, self.classifier.extension)?;
        Some(name.strip_prefix("approx_")?.to_owned())
    }
}

/// Whether `scope` reads one table and no set-returning function, so that no row of it falls into two groups.
fn keys_follow_row(scope: &Scope) -> bool {
    let query = scope.query;
    let [item] = query.items()[..] else {
        return false;
    };
    let rte = query.rte(item.index);
    !query.hasTargetSRFs
        && !rte.self_reference
        && scope.body(rte).is_none_or(|body| keys_follow_row(&body))
}

/// How much wider intervals must be to hold for all of `rows` estimates at once, by Bonferroni's inequality.
/// The largest of many estimates tends to be one that came out too high.
fn simultaneous_factor(rows: Node) -> Node {
    let weight = Node::float8(2.0 / QUANTILE_SQUARED);
    let growth = call("float8mul", &[call("dlog1", &[rows]), weight]);
    call("dsqrt", &[call("float8pl", &[growth, Node::float8(1.0)])])
}

fn larger_distance(value: Node, low: Node, high: Node) -> Node {
    let distance = |end| call("float8abs", &[call("float8mi", &[end, value.copy()])]);
    call("float8larger", &[distance(low), distance(high)])
}

/// A call of a built-in function whose arguments and result are double precision.
fn call(name: &str, arguments: &[Node]) -> Node {
    let function = function::find(function::CATALOG, name, &vec![FLOAT8OID; arguments.len()]);
    Node::call(
        function.expect("it is built in"),
        FLOAT8OID,
        arguments.to_vec(),
        pg_sys::Oid::INVALID,
    )
}
