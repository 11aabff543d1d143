//! Tables with foreign partitions, or shards. Their scan is thinned, so that few rows cross the network.
//!
//! Each shard first sums up its rows, then passes a row with a probability that
//! grows with its measures and with the smallness of its groups. The build draws
//! its synopsis from those, and stores the product of the two probabilities.
//! Both steps use only built-in functions, which `postgres_fdw` sends to any server.

use pgrx::pg_sys::Oid;

use super::kind::{ScanPlan, ScanQuery, ScanRequest, TableKind};
use crate::pg::catalog::relation::{self, Kind, Table};
use crate::pg::data::text;
use crate::pg::execution::expression::Expression;
use crate::pg::execution::spi;
use crate::synopsis::metadata::Method;

/// The rows that shards pass, as a multiple of the budget.
const OVERSAMPLING: f64 = 2.0;
/// They pass this many for the smallest budget too. None does with a chance of e^-100.
const LEAST_PASSED: f64 = 200.0;
/// The rows that a group should pass at least. None does with a chance of e^-20.
const ROWS_PER_GROUP: f64 = 20.0;
/// The range of the hash that decides whether a row passes.
const HASH_RANGE: u64 = 1 << 52;

pub struct Sharded;

impl TableKind for Sharded {
    fn matches(&self, _: Oid, members: &[Oid]) -> bool {
        members.iter().any(|&member| self.is_remote(member))
    }

    fn why_not_maintained(&self) -> Option<&'static str> {
        Some("Writes to a foreign partition can bypass this server.")
    }

    fn is_remote(&self, member: Oid) -> bool {
        Kind::of(member) == Kind::Foreign
    }

    fn plan_scan(&self, request: &ScanRequest) -> ScanPlan {
        thinned_scan(request)
    }
}

/// One query for each leaf.
fn thinned_scan(request: &ScanRequest) -> ScanPlan {
    let (table, seed) = (request.table, request.seed);
    let size =
        |measure: &Expression| format!("abs(({})::float8)", measure.qualified_sql(table, "t"));
    let sizes: Vec<String> = request.measures.iter().map(size).collect();
    let sums: String = sizes
        .iter()
        .map(|size| format!(", sum({size}) FILTER (WHERE {size} < 'Infinity')"))
        .collect();
    let (mut rows, mut totals) = (0, vec![0.0; sizes.len()]);
    for leaf in request.leaves {
        spi::for_each(
            &format!("SELECT count(*){sums} FROM ONLY {} AS t", leaf.sql()),
            &[],
            |row| {
                rows += row.get::<i64>(0).unwrap_or(0) as u64;
                for (index, total) in totals.iter_mut().enumerate() {
                    *total += row.get::<f64>(index + 1).unwrap_or(0.0);
                }
            },
        );
    }

    let budget = request.options.budget.rows(rows);
    let passed = (OVERSAMPLING * budget as f64).max(LEAST_PASSED);
    // `auto` favours large values too, and so needs fewer of the others.
    let share = if request.options.method == Method::Auto {
        0.5
    } else {
        1.0
    };
    let rate = passed * share / rows as f64;
    let per_measure = passed * 0.5 / sizes.len() as f64;
    let part = |(index, leaf): (usize, &Table)| {
        let thinning = (leaf.kind == Kind::Foreign && rate < 1.0).then(|| {
            let mut terms = vec![constant(rate)];
            for (size, total) in sizes.iter().zip(&totals).filter(|pair| *pair.1 > 1e-200) {
                // The first branch keeps a tiny product from underflowing.
                let (slope, tiny) = (constant(per_measure / total), constant(total * 1e-30));
                terms.push(format!(
                    "CASE WHEN {size} > {tiny} THEN {size} * {slope} ELSE 0 END"
                ));
            }
            terms.extend(
                request
                    .groups
                    .iter()
                    .filter_map(|&g| group_term(table, leaf, g, rate, budget)),
            );
            let (chance, salt) = (terms.join(" + "), seed.wrapping_add(index as u64) as i64);
            let hash = format!(
                "hashtidextended(t.ctid, '{salt}'::int8) & {}",
                HASH_RANGE - 1
            );
            (
                format!("({hash})::float8 / {HASH_RANGE} < {chance}"),
                format!("LEAST(1, {chance})"),
            )
        });
        ScanQuery {
            from: format!("ONLY {}", leaf.sql()),
            leaf: Some(index),
            thinning,
        }
    };
    ScanPlan {
        table_rows: Some(rows),
        queries: request.leaves.iter().enumerate().map(part).collect(),
    }
}

/// The extra probability of the groups that `rate` alone would leave thin.
fn group_term(
    table: &Table,
    leaf: &Table,
    group: Expression,
    rate: f64,
    budget: u64,
) -> Option<String> {
    let (value, type_name) = (
        group.qualified_sql(table, "t"),
        relation::type_sql(group.type_oid(), -1),
    );
    let sql = format!(
        "SELECT {value}, count(*) FROM ONLY {} AS t GROUP BY 1 HAVING count(*) < {}",
        leaf.sql(),
        (ROWS_PER_GROUP / rate).ceil()
    );
    // Groups go in tiers by size, each with twice the rows and half the probability.
    let mut tiers = std::collections::BTreeMap::<u32, Vec<Option<String>>>::new();
    let mut groups = 0;
    spi::for_each(&sql, &[], |row| {
        groups += 1;
        if groups <= budget {
            let rows = row.get::<i64>(1).unwrap_or(1) as f64;
            tiers
                .entry((rows / ROWS_PER_GROUP).log2().max(0.0) as u32)
                .or_default()
                .push(row.text(0));
        }
    });
    let branch = |(tier, values): (&u32, &Vec<Option<String>>)| {
        let literal = |text: &String| format!("{}::{type_name}", text::quote_literal(text));
        let known: Vec<String> = values.iter().flatten().map(literal).collect();
        let listed = (!known.is_empty()).then(|| format!("({value}) IN ({})", known.join(", ")));
        let null = values.contains(&None).then(|| format!("({value}) IS NULL"));
        let tests: Vec<String> = listed.into_iter().chain(null).collect();
        format!(
            "WHEN {} THEN {} ",
            tests.join(" OR "),
            constant(0.5f64.powi(*tier as i32))
        )
    };
    let branches: String = tiers.iter().map(branch).collect();
    (1..=budget)
        .contains(&groups)
        .then(|| format!("CASE {branches}ELSE 0 END"))
}

fn constant(value: f64) -> String {
    format!("'{value:e}'::float8")
}
