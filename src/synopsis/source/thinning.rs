//! Thinning a scan on other servers, so that few rows cross the network.
//!
//! The servers first sum up their rows, then pass a row with a probability that
//! grows with its measures and with the smallness of its groups. The build draws
//! its synopsis from those, and stores the product of the two probabilities.
//! Both steps use only built-in functions, which can be sent to any server.

use super::kind::ScanRequest;
use crate::pg::catalog::relation;
use crate::pg::data::numeric::NumberType;
use crate::pg::data::row::Row;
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

pub struct Thinning<'a> {
    request: &'a ScanRequest<'a>,
    pub rows: u64,
    /// The size of each measure as SQL, and its sum.
    sizes: Vec<(String, f64)>,
}

impl<'a> Thinning<'a> {
    /// Sums up the rows of the FROM items `sources`. `visit` gets the result for each, which starts with the aggregates `others`.
    pub fn new(
        request: &'a ScanRequest,
        sources: &[String],
        others: &[String],
        mut visit: impl FnMut(&Row),
    ) -> Self {
        let size = |measure: &Expression| {
            let value = measure.qualified_sql(request.table, "t");
            let number = match NumberType::of_measure(measure.type_oid()) {
                Some(NumberType::Money) => format!("({value})::numeric"),
                Some(NumberType::Interval) => format!("date_part('epoch', {value})"),
                _ => format!("({value})"),
            };
            (format!("abs({number}::float8)"), 0.0)
        };
        let (mut rows, mut sizes) = (
            0,
            Vec::from_iter(request.definition.measures.iter().map(size)),
        );
        let sums = sizes
            .iter()
            .map(|(size, _)| format!("sum({size}) FILTER (WHERE {size} < 'Infinity')"));
        let aggregates = Vec::from_iter(
            others
                .iter()
                .cloned()
                .chain(["count(*)".to_owned()])
                .chain(sums),
        )
        .join(", ");
        for source in sources {
            spi::for_each(
                &format!("SELECT {aggregates} FROM {source} AS t"),
                &[],
                |row| {
                    visit(row);
                    rows += row.get::<i64>(others.len()).unwrap_or(0) as u64;
                    for ((_, total), at) in sizes.iter_mut().zip(others.len() + 1..) {
                        *total += row.get::<f64>(at).unwrap_or(0.0);
                    }
                },
            );
        }
        Self {
            request,
            rows,
            sizes,
        }
    }

    /// Whether the table is too large for all its rows to pass.
    pub fn is_needed(&self) -> bool {
        self.rate() < 1.0
    }

    /// The terms for the measures, whose sum with any others is a row's probability.
    pub fn terms(&self) -> Vec<String> {
        let per_measure = self.passed() * 0.5 / self.sizes.len() as f64;
        let term = |(size, total): &(String, f64)| {
            // The first branch keeps a tiny product from underflowing.
            let (slope, tiny) = (constant(per_measure / total), constant(total * 1e-30));
            format!("CASE WHEN {size} > {tiny} THEN {size} * {slope} ELSE 0 END")
        };
        let measures = self
            .sizes
            .iter()
            .filter(|(_, total)| *total > 1e-200)
            .map(term);
        [constant(self.rate())]
            .into_iter()
            .chain(measures)
            .collect()
    }

    /// The term for the groups of `source` that the others would leave thin. `None` if there are too many of them.
    pub fn group_term(&self, source: &str, group: Expression) -> Option<String> {
        let budget = self.request.options.budget.rows(self.rows);
        let (value, type_name) = (
            group.qualified_sql(self.request.table, "t"),
            relation::type_sql(group.type_oid(), -1),
        );
        let sql = format!(
            "SELECT {value}, count(*) FROM {source} AS t GROUP BY 1 HAVING count(*) < {}",
            (ROWS_PER_GROUP / self.rate()).ceil()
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
            format!(
                "WHEN {} THEN {} ",
                is_among(&value, &type_name, values),
                constant(0.5f64.powi(*tier as i32))
            )
        };
        let branches: String = tiers.iter().map(branch).collect();
        (groups <= budget).then(|| match groups {
            0 => "0".to_owned(),
            _ => format!("CASE {branches}ELSE 0 END"),
        })
    }

    fn passed(&self) -> f64 {
        (OVERSAMPLING * self.request.options.budget.rows(self.rows) as f64).max(LEAST_PASSED)
    }

    fn rate(&self) -> f64 {
        // `auto` favours large values too, and so needs fewer of the others.
        let share = if self.request.options.method == Method::Auto {
            0.5
        } else {
            1.0
        };
        self.passed() * share / self.rows as f64
    }
}

/// The condition that a row passes, and its probability. `uniform` is SQL for a random number from 0 to 1.
pub fn filter(uniform: &str, terms: &[String]) -> (String, String) {
    let chance = terms.join(" + ");
    (
        format!("{uniform} < {chance}"),
        format!("LEAST(1, {chance})"),
    )
}

/// SQL for a number from 0 to 1 that follows from a row's `ctid` and from `salt`, which is SQL for a `bigint`.
pub fn hash_of_row(salt: &str) -> String {
    format!(
        "(hashtidextended(t.ctid, {salt}) & {})::float8 / {HASH_RANGE}",
        HASH_RANGE - 1
    )
}

/// SQL that holds if `value` is one of `values`, which are in text form.
pub fn is_among(value: &str, type_name: &str, values: &[Option<String>]) -> String {
    let literal = |text: &String| format!("{}::{type_name}", text::quote_literal(text));
    let known: Vec<String> = values.iter().flatten().map(literal).collect();
    let listed = (!known.is_empty()).then(|| format!("({value}) IN ({})", known.join(", ")));
    let null = values.contains(&None).then(|| format!("({value}) IS NULL"));
    listed
        .into_iter()
        .chain(null)
        .reduce(|one, other| format!("{one} OR {other}"))
        .unwrap_or("false".to_owned())
}

pub fn constant(value: f64) -> String {
    format!("'{value:e}'::float8")
}
