//! Queries on a sample of keys: `count(DISTINCT key)`, and aggregates over a subquery that groups by the key.
//!
//! Such a subquery keeps only the sampled keys, whose rows are all stored, and the large ones, whose totals it
//! estimates. Each of its rows then has the probability of its key.

use pgrx::pg_sys::{self, ANYOID, BOOLOID, BYTEAOID, FLOAT8OID, INT4OID, Oid};

use super::aggregates::Estimable;
use super::fact::Fact;
use super::reason::{Obstacle, Reason};
use super::route::{Route, Via};
use super::sources::Sources;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::function;
use crate::pg::data::value::Value;
use crate::pg::tree::{AggregateCall, Node, Query};
use stats::keys::KeySample;

/// A filter may leave a large key with no stored row. That must be at most this many sampled keys' worth of error,
/// which is 2% of the sampled keys that an error of 5% needs.
const MAX_LARGE_KEYS_PER_WEIGHT: f64 = 30.0;

/// A key that is neither sampled nor large misses an error target once it has this share of the rows.
const MAX_SHARE_LEFT_OUT: f64 = 0.005;

/// The sample of the keys that `expr`, an expression of the table, has.
pub fn sample_of(
    fact: &Fact,
    expr: Option<Node>,
    extension: &Extension,
) -> Result<KeySample, Reason> {
    let column = expr.and_then(|expr| {
        expr.without_relabelling()
            .cast::<pg_sys::Var>()
            .filter(|column| column.varcollid == expr.collation())
    });
    let number = column
        .filter(|column| column.varattno > 0)
        .ok_or(Reason::DistinctArgument)?
        .varattno;
    let is_column =
        |at: &Option<usize>| at.and_then(|at| fact.definition.columns.get(at)) == Some(&number);
    let sample = || {
        let position = fact
            .entry
            .metadata
            .layout
            .distinct_on
            .iter()
            .position(is_column)?;
        fact.admission(extension)?.keys.into_iter().nth(position)
    };
    sample().ok_or(Reason::NotDistinctOn(fact.entry.relation, number))
}

/// The position of the key among the GROUP BY keys of `query`, and its sample. `route` leads from `query` to a table.
pub fn grouping_key(
    query: Query,
    route: &Route,
    extension: &Extension,
) -> Result<(usize, KeySample), Reason> {
    let (fact, mut sources, keys) = (
        route.facts()[0],
        Sources::new(query, route),
        query.group_keys(),
    );
    let mut refusal = Reason::Obstacle(fact.entry.relation, Obstacle::Grouping);
    let is_total = |call: &crate::pg::tree::Aggref| {
        Estimable::of_call(*call, extension)
            .is_some_and(|form| form.is_total() && !form.signature.interval)
    };
    if route.facts().len() > 1
        || is_grouped_below(query, route)
        || query.has_grouping_sets()
        || !query.aggregates().iter().all(is_total)
    {
        return Err(refusal);
    }
    for (position, &key) in keys.iter().enumerate() {
        match sample_of(fact, sources.on_table(key), extension) {
            Ok(sample) => {
                let reads_all_rows = keys.len() == 1
                    && matches!(route.via, Via::Table(_))
                    && query.filter().is_none()
                    && query.items().len() == 1;
                let is_safe = reads_all_rows
                    || sample.large_keys() as f64 * sample.probability <= MAX_LARGE_KEYS_PER_WEIGHT;
                return is_safe
                    .then_some((position, sample))
                    .ok_or(Reason::LargeKeys);
            }
            Err(reason @ Reason::NotDistinctOn(..)) if keys.len() == 1 => refusal = reason,
            Err(_) => {}
        }
    }
    Err(refusal)
}

/// Makes `query`, whose rows have the given `probability`, return only the keys of `sample`. Returns the probability
/// and the draw of each of its own rows.
pub fn keep_sampled_keys(
    query: Query,
    key: Node,
    sample: &KeySample,
    probability: Node,
    table_rows: u64,
    extension: &Extension,
) -> [Node; 2] {
    for call in query.aggregates() {
        let form = Estimable::of_call(call, extension).expect("the subquery was examined");
        form.estimate(AggregateCall::Aggregate(call), probability, extension);
    }
    let sample = Node::of_value(
        Value::of_bytes(&postcard::to_stdvec(sample).expect("it is plain data")),
        Oid::INVALID,
    );
    let call = |name, result, key: Node, more: &[Node]| {
        let types = [&[ANYOID, BYTEAOID][..], &vec![FLOAT8OID; more.len()]].concat();
        let function = function::find(extension.approx, name, &types)
            .expect("a function of pg_approx is missing");
        Node::call(
            function,
            result,
            [&[key.copy(), sample.copy()], more].concat(),
            key.collation(),
        )
    };
    // From version 18 a key is a column of the grouping step, which WHERE cannot read.
    let in_rows = key.map_vars(|column| {
        query
            .rte(column.index())
            .alias_for(column.varattno)
            .unwrap_or(column.node())
    });
    let max_rows = Node::float8(MAX_SHARE_LEFT_OUT * table_rows as f64);
    query.add_filter(call(
        "is_sampled_key",
        BOOLOID,
        in_rows,
        &[probability.copy(), max_rows],
    ));
    [
        call("key_probability", FLOAT8OID, key, &[]),
        call("key_draw", INT4OID, key, &[]),
    ]
}

fn is_grouped_below(query: Query, route: &Route) -> bool {
    route
        .below(query)
        .is_some_and(|(body, inner)| body.is_grouped() || is_grouped_below(body, inner))
}
