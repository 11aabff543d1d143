//! Recognising the aggregates that can be estimated, and the functions that replace them.

use pgrx::pg_sys::{BYTEAOID, FLOAT8OID, INT4OID, Oid};

use crate::aggregate::kind::Signature;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::function;
use crate::pg::data::value::Value;
use crate::pg::tree::{Aggref, AggregateCall, Node, Query, Step};
use stats::estimator::ColumnTails;

/// The type `"any"`, which the counts take.
const ANY: Oid = pgrx::pg_sys::ANYOID;

/// An aggregate of a listed kind, for whose argument type there is an estimator.
#[derive(Clone)]
pub struct Estimable {
    pub signature: Signature,
    /// Whether it is a count that is to use the state of a sum or an average.
    shares: bool,
}

/// What `approx.estimate_*` is told about the rows that the sample missed.
pub struct Unseen {
    pub rows: f64,
    pub value: f64,
    pub whole_groups: i32,
    pub tails: Vec<ColumnTails>,
}

impl Estimable {
    pub fn of(aggregate: Oid, extension: &Extension) -> Option<Self> {
        let signature = Signature::of(aggregate, extension)?;
        // This rules out sums of money and intervals.
        Some(Self {
            signature,
            shares: false,
        })
        .filter(|found| found.weighted(extension).is_some())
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
        let Signature {
            kind,
            argument_type,
            ..
        } = self.signature;
        let name = format!("approx_{}_ci", kind.name);
        Some(call.copy_as(function::find(
            extension.home,
            &name,
            argument_type.as_slice(),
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
        unseen: &Unseen,
        extension: &Extension,
    ) {
        let function = self.find(
            extension.approx,
            "estimate_",
            &[FLOAT8OID, INT4OID, FLOAT8OID, FLOAT8OID, INT4OID, BYTEAOID],
        );
        let constants = [
            Node::float8(unseen.rows),
            Node::float8(unseen.value),
            Node::int4(unseen.whole_groups),
            Node::of_value(
                Value::of_bytes(&postcard::to_stdvec(&unseen.tails).expect("it is plain data")),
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
            self.estimate(call, Node::float8(1.0), extension);
        } else if let Some(plain) = function::find(
            function::CATALOG,
            self.signature.kind.name,
            self.signature.argument_type.as_slice(),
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
