//! Recognising the aggregates that can be estimated, and the functions that replace them.

use pgrx::pg_sys::{self, BYTEAOID, FLOAT8OID, INT4OID, Oid};

use crate::aggregate::kind::{DISTINCT_COUNT, Estimator, Signature};
use crate::aggregate::statistic::Question;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::function;
use crate::pg::data::numeric::NumberType;
use crate::pg::data::value::Value;
use crate::pg::tree::{Aggref, AggregateCall, Node, Query, Step};

/// The type `"any"`, which the counts take.
const ANY: Oid = pg_sys::ANYOID;

/// An aggregate of a listed kind, for whose argument type there is an estimator.
#[derive(Clone)]
pub struct Estimable {
    pub signature: Signature,
    /// Whether it is a count that is to use the state of a sum or an average.
    shares: bool,
}

impl Estimable {
    pub fn of(aggregate: Oid, extension: &Extension) -> Option<Self> {
        let signature = Signature::of(aggregate, extension)?;
        Some(Self {
            signature,
            shares: false,
        })
        .filter(|found| !found.is_total() || found.weighted(extension).is_some())
    }

    /// As [`Self::of`], and `None` too if `call` has a DISTINCT that cannot be estimated.
    pub fn of_call(call: Aggref, extension: &Extension) -> Option<Self> {
        let mut form = Self::of(call.aggfnoid, extension)?;
        match form.signature.kind.name {
            "count" if call.has_distinct() => form.signature.kind = &DISTINCT_COUNT,
            _ if call.has_distinct() && !form.signature.kind.is_extreme() => return None,
            _ => {}
        }
        Some(form)
    }

    pub fn is_total(&self) -> bool {
        self.signature.kind.estimator == Estimator::Total
    }

    /// Whether there is an estimator for the arguments of `call`, which is a call of this aggregate.
    pub fn accepts(&self, call: Aggref) -> bool {
        let number_type = || NumberType::of_measure(call.argument()?.type_oid());
        match self.signature.kind.estimator {
            Estimator::Total | Estimator::Dispersion(_) | Estimator::Distinct => true,
            Estimator::Extreme { .. } => {
                number_type().is_some_and(|found| found != NumberType::Interval)
            }
            Estimator::Percentile { .. } => {
                let is_fixed = |fractions: Node| {
                    fractions.vars().is_empty()
                        && !fractions.any(|node, _| node.is::<pg_sys::SubLink>())
                };
                let is_ascending =
                    |order| function::is_built_in(order) && function::name(order).ends_with("lt");
                number_type().is_some_and(|found| found != NumberType::Money)
                    && call.direct_argument().is_some_and(is_fixed)
                    && call.sort_function().is_some_and(is_ascending)
            }
        }
    }

    /// Redirects `call`, which is of no total, to `approx.estimate_statistic`.
    pub fn estimate_statistic(
        call: Aggref,
        [probability, draw]: [Node; 2],
        question: &Question,
        extension: &Extension,
    ) {
        let types = [
            ANY,
            FLOAT8OID,
            INT4OID,
            BYTEAOID,
            ANY,
            pg_sys::ANYELEMENTOID,
        ];
        let function = function::find(extension.approx, "estimate_statistic", &types);
        let null = |type_oid| Node::null(type_oid, -1, Oid::INVALID);
        let (question, fractions) = (
            Node::of_value(question.to_value(), Oid::INVALID),
            call.direct_argument().unwrap_or_else(|| null(FLOAT8OID)),
        );
        call.redirect_unordered(
            function.expect("an aggregate of pg_approx is missing"),
            &[
                probability.copy(),
                draw.copy(),
                question,
                fractions,
                null(call.aggtype),
            ],
        );
    }

    /// Whether its state holds the values of its argument, and not just their number.
    pub fn adds_values(&self) -> bool {
        self.signature.kind.uses_values || self.shares
    }

    /// Makes this count share the state of `other`, a sum or an average of the same argument.
    pub fn share_with(&mut self, other: &Self) {
        (self.signature.argument_type, self.shares) = (other.signature.argument_type, true);
    }

    fn find(&self, schema: Oid, prefix: &str, more: &[Oid]) -> Option<Oid> {
        let name = format!(
            "{prefix}{}{}",
            self.signature.kind.name,
            if self.signature.interval { "_ci" } else { "" }
        );
        function::find(
            schema,
            &name,
            &[&[self.signature.argument_type.unwrap_or(ANY)], more].concat(),
        )
    }

    /// A copy of `call` as the public `_ci` form.
    pub fn with_interval(&self, call: Aggref, extension: &Extension) -> Option<Aggref> {
        let name = format!("approx_{}_ci", self.signature.kind.name);
        Some(call.copy_as(function::find(
            extension.home,
            &name,
            &function::argument_types(call.aggfnoid),
        )?))
    }

    /// The public form that takes a probability.
    fn weighted(&self, extension: &Extension) -> Option<Oid> {
        self.find(extension.home, "approx_", &[FLOAT8OID])
    }

    fn redirect(&self, call: AggregateCall, function: Option<Oid>, extra: &[Node]) {
        let one = self
            .signature
            .argument_type
            .is_none()
            .then(|| Node::int4(1));
        let function = function.expect("an aggregate of pg_approx is missing");
        call.redirect(function, &[one.as_slice(), extra].concat());
    }

    /// Redirects `call` to the aggregate that weights each row by the inverse of `probability`.
    pub fn estimate(&self, call: AggregateCall, probability: Node, extension: &Extension) {
        let function = match self.shares {
            true => self.find(extension.approx, "estimate_", &[FLOAT8OID]),
            false => self.weighted(extension),
        };
        self.redirect(call, function, &[probability.copy()]);
    }

    /// As [`Self::estimate`], with the aggregate that also estimates its error from the sample design.
    pub fn estimate_with_error(
        &self,
        call: AggregateCall,
        [probability, draw]: [Node; 2],
        question: &Question,
        extension: &Extension,
    ) {
        let function = self.find(
            extension.approx,
            "estimate_",
            &[FLOAT8OID, INT4OID, FLOAT8OID, FLOAT8OID, INT4OID, BYTEAOID],
        );
        let constants = [
            Node::float8(question.unseen.rows),
            Node::float8(question.unseen.value.unwrap_or(f64::NAN)),
            Node::int4(question.whole_groups),
            Node::of_value(
                Value::of_bytes(&postcard::to_stdvec(&question.tails).expect("it is plain data")),
                Oid::INVALID,
            ),
        ];
        self.redirect(
            call,
            function,
            &[&[probability.copy(), draw.copy()][..], &constants].concat(),
        );
    }

    fn make_exact(&self, call: AggregateCall, extension: &Extension) {
        if self.signature.interval {
            if self.is_total() {
                self.estimate(call, Node::float8(1.0), extension);
            }
        } else if let Some(plain) = function::find(
            function::CATALOG,
            self.signature.kind.name,
            &function::argument_types(call.function()),
        ) {
            call.redirect(plain, &[]);
        }
    }
}

/// Whether the query calls an aggregate that may be one of ours. Needs no catalog.
pub fn may_be_explicit(query: Query) -> bool {
    query.any(|node, _| {
        node.as_call()
            .is_some_and(|call| !function::is_built_in(call.function()))
    })
}

/// `call` as one of our one-argument forms.
pub fn explicit(call: AggregateCall, extension: &Extension) -> Option<Estimable> {
    let aggregate = Some(call.function()).filter(|&aggregate| !function::is_built_in(aggregate))?;
    Estimable::of(aggregate, extension)
}

/// Replaces the one-argument forms that are left in `query` with exact aggregates.
pub fn make_exact(query: Query, extension: &Extension) -> Query {
    query.walk(|node, _| {
        if let Some(call) = node.as_call()
            && let Some(form) = explicit(call, extension)
        {
            form.make_exact(call, extension);
        }
        Step::Descend
    });
    query
}
