//! Reading a table's workload for a build. No query in it can make the build fail.

use std::collections::{BTreeMap, HashSet};
use std::hash::Hash;

use super::attribution;
use super::bucketed::Subject;
use super::catalog::{self, StoredQuery};
use super::pattern::{GroupKey, Pattern, Reader};
use super::star::Joins;
use super::trust::Author;
use crate::pg::backend::session;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::Table;
use crate::pg::error::report::{self, Report};
use crate::pg::execution::expression::Expression;
use crate::pg::execution::spi;

/// Limits on what the build's scan computes for all queries together.
const MAX_EXPRESSIONS: usize = 256;
const MAX_MEASURES: usize = 64;
const MAX_GROUPINGS: usize = 128;
const MAX_GROUP_KEYS: usize = 256;
const MAX_JOINS: usize = 32;

/// The most skipped queries that get a warning of their own.
const MAX_WARNINGS: usize = 10;

pub(super) struct WeightedQuery {
    id: i64,
    pub weight: f64,
    pub patterns: Vec<Pattern>,
}

/// The usable queries of one table. Use it as the table's owner.
#[derive(Default)]
pub struct Workload {
    /// Heaviest first.
    pub(super) queries: Vec<WeightedQuery>,
    pub(super) joins: Joins,
}

impl Workload {
    /// Saves the table's captured queries, and reads them with the stored ones.
    pub fn load(extension: &Extension, table: &Table) -> Self {
        catalog::save_captured(extension, table.oid);
        let mut reader = Reader::new(extension, table);
        let (mut queries, mut skipped, mut load) =
            (Vec::new(), Vec::new(), ScanRequirements::default());
        let stored = catalog::read(extension, table.oid);
        let heaviest = stored.first().map_or(1.0, |query| query.weight);
        for query in stored {
            pgrx::check_for_interrupts!();
            let read = || report::attempt(|| patterns_of(extension, table, &query, &mut reader));
            let patterns = session::in_scratch_memory(read).map_err(|error| error.message);
            match patterns.and_then(|patterns| load.admit(&patterns).map(|()| patterns)) {
                Ok(patterns) => queries.push(WeightedQuery {
                    id: query.id,
                    weight: query.weight / heaviest,
                    patterns,
                }),
                Err(reason) => skipped.push((query.id, reason)),
            }
        }
        warn_of(table, &skipped);
        Self {
            queries,
            joins: reader.joins,
        }
    }

    /// The expressions of the table whose distinct values the queries count, those of the heaviest query first.
    pub fn counted(&self) -> Vec<String> {
        let mut seen = std::collections::HashSet::new();
        let all = self.patterns().flat_map(|(pattern, _)| &pattern.counted);
        all.filter(|sql| seen.insert(*sql)).cloned().collect()
    }

    /// The immutable expressions of the table that the queries add up, most used first.
    ///
    /// The table is read once if any is more than a column, to leave out those that fail on some row.
    pub fn measures(&mut self, table: &Table) -> Vec<String> {
        let mut weights: BTreeMap<(String, String), f64> = BTreeMap::new();
        for (pattern, weight) in self.patterns() {
            for measure in pattern.measures() {
                if let Some(on_table) = &measure.on_table {
                    *weights
                        .entry((measure.sql.clone(), on_table.clone()))
                        .or_default() += weight;
                }
            }
        }
        let mut ranked: Vec<_> = weights.into_iter().collect();
        ranked.sort_by(|a, b| b.1.total_cmp(&a.1));
        let parse = |source: &str| {
            report::attempt(|| Expression::parse(table, "measure", source, "pg_catalog")).ok()
        };
        let mut measures: Vec<(String, Expression)> = (ranked.into_iter())
            .filter_map(|((sql, on_table), _)| {
                Some((sql, parse(&on_table).filter(|e| e.is_immutable())?))
            })
            .collect();
        let computed = |sql: &str| {
            measures
                .iter()
                .any(|(own, e)| own == sql && e.as_column().is_none())
        };
        let failing = self.skip_failing_among(table, computed);
        measures.retain(|(sql, _)| !failing.contains_key(sql));
        measures
            .into_iter()
            .map(|(_, expression)| expression.sql(table))
            .collect()
    }

    /// Runs `build`, which scans the table for the workload and then sets its flag argument to true.
    /// If queries make the scan fail, they are skipped and `build` runs again.
    ///
    /// The scan computes each expression for every row, even for rows that the query's other
    /// conditions would have filtered out first.
    pub fn tolerate<T>(mut self, table: &Table, mut build: impl FnMut(&Self, &mut bool) -> T) -> T {
        let mut scanned = false;
        while !self.queries.is_empty() {
            match report::attempt(|| build(&self, &mut scanned)) {
                Ok(built) => return built,
                Err(error) if scanned || self.skip_failing_among(table, |_| true).is_empty() => {
                    error.raise()
                }
                Err(_) => {}
            }
        }
        build(&self, &mut scanned)
    }

    pub(super) fn patterns(&self) -> impl Iterator<Item = (&Pattern, f64)> {
        self.queries.iter().flat_map(|query| {
            let share = query.weight / query.patterns.len() as f64;
            query.patterns.iter().map(move |pattern| (pattern, share))
        })
    }

    /// Drops the queries whose `suspected` expressions fail, and returns those expressions with their errors.
    fn skip_failing_among(
        &mut self,
        table: &Table,
        suspected: impl Fn(&str) -> bool,
    ) -> BTreeMap<String, String> {
        let suspects: BTreeMap<&str, &[usize]> = (self.patterns())
            .flat_map(|(pattern, _)| {
                pattern
                    .expressions()
                    .map(|sql| (sql, pattern.joins.as_slice()))
            })
            .filter(|(sql, _)| suspected(sql))
            .collect();
        let mut failing = BTreeMap::new();
        self.find_failing(table, &Vec::from_iter(suspects), &mut failing);
        let mut skipped = Vec::new();
        self.queries.retain(|query| {
            let error = query
                .patterns
                .iter()
                .flat_map(Pattern::expressions)
                .find_map(|sql| failing.get(sql));
            skipped.extend(error.map(|error| (query.id, error.clone())));
            error.is_none()
        });
        warn_of(table, &skipped);
        failing
    }

    /// Finds the expressions that fail on some row, by bisection.
    fn find_failing(
        &self,
        table: &Table,
        suspects: &[(&str, &[usize])],
        failing: &mut BTreeMap<String, String>,
    ) {
        if suspects.is_empty() {
            return;
        }
        let columns: Vec<&str> = suspects.iter().map(|(sql, _)| *sql).collect();
        let joins = suspects.iter().flat_map(|(_, joins)| joins.iter().copied());
        let select = self.joins.select(&columns, table, joins);
        match (
            report::attempt(|| spi::for_each(&select, &[], |_| {})),
            suspects,
        ) {
            (Ok(()), _) => {}
            (Err(error), [(sql, _)]) => drop(failing.insert((*sql).to_owned(), error.message)),
            (Err(_), _) => (suspects.chunks(suspects.len().div_ceil(2)))
                .for_each(|half| self.find_failing(table, half, failing)),
        }
    }
}

fn patterns_of(
    extension: &Extension,
    table: &Table,
    query: &StoredQuery,
    reader: &mut Reader,
) -> Vec<Pattern> {
    let author = Author::of(query, table);
    let mut patterns = Vec::new();
    for block in attribution::additive_blocks(extension, author.analyse(query)) {
        let candidates = attribution::candidates(&block);
        if let Some(&(fact, _)) = candidates
            .iter()
            .find(|(_, relation)| *relation == table.oid)
        {
            author.require_safe(&block);
            patterns.push(reader.read(&block, fact));
        }
    }
    if patterns.is_empty() {
        Report::invalid("it no longer aggregates this table").raise();
    }
    patterns
}

/// What the scan must compute for the queries that have been admitted so far.
#[derive(Default)]
struct ScanRequirements {
    expressions: HashSet<Subject>,
    measures: HashSet<String>,
    groupings: HashSet<Vec<GroupKey>>,
    group_keys: HashSet<GroupKey>,
    joins: HashSet<usize>,
}

impl ScanRequirements {
    /// Adds all of one query's patterns, or says which limit that would exceed.
    fn admit(&mut self, patterns: &[Pattern]) -> Result<(), String> {
        let all = || patterns.iter();
        let expressions = all()
            .flat_map(Pattern::all_conditions)
            .map(|condition| &condition.subject);
        let expressions = additions(
            &self.expressions,
            expressions,
            MAX_EXPRESSIONS,
            "tested expressions",
        )?;
        let measures = all()
            .flat_map(Pattern::measures)
            .map(|measure| &measure.sql);
        let measures = additions(&self.measures, measures, MAX_MEASURES, "measures")?;
        let groupings = all()
            .map(|pattern| &pattern.groups)
            .filter(|groups| !groups.is_empty());
        let groupings = additions(&self.groupings, groupings, MAX_GROUPINGS, "GROUP BY lists")?;
        let keys = all().flat_map(|pattern| &pattern.groups);
        let keys = additions(
            &self.group_keys,
            keys,
            MAX_GROUP_KEYS,
            "GROUP BY expressions",
        )?;
        let joins = additions(
            &self.joins,
            all().flat_map(|pattern| &pattern.joins),
            MAX_JOINS,
            "joins",
        )?;
        self.expressions.extend(expressions);
        self.measures.extend(measures);
        self.groupings.extend(groupings);
        self.group_keys.extend(keys);
        self.joins.extend(joins);
        Ok(())
    }
}

/// The `wanted` that are not `held` yet, unless they would make more than `limit`.
fn additions<'a, T: Clone + Eq + Hash + 'a>(
    held: &HashSet<T>,
    wanted: impl Iterator<Item = &'a T>,
    limit: usize,
    what: &str,
) -> Result<HashSet<T>, String> {
    let new: HashSet<T> = wanted
        .filter(|item| !held.contains(item))
        .cloned()
        .collect();
    match held.len() + new.len() <= limit {
        true => Ok(new),
        false => Err(format!(
            "with it the workload would have more than {limit} distinct {what}"
        )),
    }
}

fn warn_of(table: &Table, skipped: &[(i64, String)]) {
    for (id, reason) in skipped.iter().take(MAX_WARNINGS) {
        Report::remark(format!(
            "skipping workload query {id} of table {}: {reason}",
            table.name
        ))
        .hint(format!(
            "See it with SELECT query FROM approx.workload WHERE id = {id}."
        ))
        .warning();
    }
    if skipped.len() > MAX_WARNINGS {
        let more = skipped.len() - MAX_WARNINGS;
        Report::remark(format!(
            "skipping {more} more workload queries of table {}",
            table.name
        ))
        .warning();
    }
}
