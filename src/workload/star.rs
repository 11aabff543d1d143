//! Joining a block's other tables to its fact table without multiplying its rows.
//!
//! A table that is joined on a unique key is a dimension: it becomes a LEFT JOIN
//! of the build's scan, which all queries that join it alike share. Any other
//! table can only filter, through a semi-join. What fits neither is left out,
//! so the rows that a query is taken to use are then a superset of the true ones.

use std::collections::HashMap;

use pgrx::pg_sys::Oid;

use super::block::{Block, Conjunct};
use crate::pg::backend::role;
use crate::pg::catalog::relation::{self, Table};
use crate::pg::catalog::{access, function};
use crate::pg::data::ordering::Strategy;
use crate::pg::execution::spi::{self, Arg};
use crate::pg::tree::formula::{Comparison, Formula, Input, Predicate};

/// The fact table's name in the scan.
pub const FACT_ALIAS: &str = "t";

const UNIQUE_KEYS: &str = "
    SELECT i.indexrelid, k.number, c.opcfamily, k.collation_oid
    FROM pg_index AS i
    JOIN pg_class AS r ON r.oid = i.indrelid
    CROSS JOIN unnest(i.indkey::int2[], i.indclass::oid[], i.indcollation::oid[]) AS k (number, class, collation_oid)
    JOIN pg_opclass AS c ON c.oid = k.class
    WHERE r.oid = $1 AND i.indisunique AND i.indisvalid AND i.indimmediate AND i.indpred IS NULL
      AND ($2 OR r.relkind = 'p' OR NOT EXISTS (SELECT FROM pg_inherits WHERE inhparent = r.oid))
    ORDER BY i.indnkeyatts, i.indexrelid";

struct UniqueKeyColumn {
    index: Oid,
    number: i16,
    family: Oid,
    collation: Oid,
}

/// The distinct joins of a whole workload. A join reads only earlier ones.
#[derive(Default)]
pub struct Joins {
    clauses: Vec<String>,
    by_signature: HashMap<String, usize>,
    keys: HashMap<(Oid, bool), Vec<UniqueKeyColumn>>,
}

impl Joins {
    /// The joins with these numbers, to follow the fact table in a FROM clause.
    pub fn sql(&self, numbers: impl IntoIterator<Item = usize>) -> String {
        let mut numbers: Vec<usize> = numbers.into_iter().collect();
        numbers.sort_unstable();
        numbers.dedup();
        numbers
            .iter()
            .map(|&number| self.clauses[number].as_str())
            .collect()
    }

    /// A query for `columns` over `table` and the joins with these numbers.
    pub fn select(
        &self,
        columns: &[&str],
        table: &Table,
        numbers: impl IntoIterator<Item = usize>,
    ) -> String {
        format!(
            "SELECT {} FROM {} AS {FACT_ALIAS}{}",
            columns.join(", "),
            table.sql(),
            self.sql(numbers)
        )
    }

    /// The number and alias of the join whose SQL `clause` gives for an alias. Identical joins are shared.
    fn share(&mut self, mut clause: impl FnMut(&str) -> String) -> (usize, String) {
        let alias = |number: usize| format!("d{number}");
        let signature = clause("d");
        let number = self
            .by_signature
            .get(&signature)
            .copied()
            .unwrap_or_else(|| {
                self.clauses.push(clause(&alias(self.clauses.len())));
                self.clauses.len() - 1
            });
        self.by_signature.insert(signature, number);
        (number, alias(number))
    }

    fn unique_keys(
        &mut self,
        relation: Oid,
        only: bool,
    ) -> impl Iterator<Item = &[UniqueKeyColumn]> {
        let columns = self.keys.entry((relation, only)).or_insert_with(|| {
            let rows = spi::query(UNIQUE_KEYS, &[Arg::of(relation), Arg::of(only)], |row| {
                Some(UniqueKeyColumn {
                    index: row.get(0)?,
                    number: row.get(1)?,
                    family: row.get(2)?,
                    collation: row.get(3)?,
                })
            });
            rows.into_iter().flatten().collect()
        });
        columns.chunk_by(|a, b| a.index == b.index)
    }
}

/// One block, as conditions on the rows of the scan.
pub struct Star<'a> {
    inputs: &'a [Input],
    fact: usize,
    /// Each input's name in the scan; empty if it is not there.
    aliases: Vec<String>,
    /// The conditions that are not part of a join's ON clause.
    conjuncts: Vec<Conjunct>,
    pub joins: Vec<usize>,
    /// SQL that is true where an inner join finds a match.
    pub matches: Vec<String>,
}

impl<'a> Star<'a> {
    pub fn new(block: &'a Block, fact: usize, shared: &mut Joins) -> Self {
        let mut aliases = vec![String::new(); block.inputs.len()];
        aliases[fact] = FACT_ALIAS.into();
        let conjuncts = block
            .conjuncts
            .iter()
            .filter(|c| !c.formula.is_volatile())
            .cloned()
            .collect();
        let mut star = Self {
            inputs: &block.inputs,
            fact,
            aliases,
            conjuncts,
            joins: Vec::new(),
            matches: Vec::new(),
        };
        while (0..block.inputs.len()).any(|input| star.join(input, shared).is_some()) {}
        star
    }

    /// Whether the scan can compute `formula`.
    pub fn has(&self, formula: Formula) -> bool {
        formula.inputs().all(|input| self.is_scanned(input)) && !formula.is_volatile()
    }

    pub fn sql(&self, formula: Formula) -> String {
        formula.sql(self.inputs, &self.aliases)
    }

    pub fn exact_sql(&self, formula: Formula) -> String {
        formula.exact_sql(self.inputs, &self.aliases)
    }

    /// `formula` with its columns under `table_name`, if it reads the fact table alone.
    pub fn sql_on_fact(&self, formula: Formula, table_name: &str) -> Option<String> {
        let alone = formula.inputs().all(|input| input == self.fact) && !formula.has_subquery();
        alone.then(|| {
            formula.sql(
                self.inputs,
                &self.renamed([(self.fact, table_name.to_owned())]),
            )
        })
    }

    /// The conditions that a row of the fact table must meet.
    pub fn filters(&self) -> impl Iterator<Item = Formula> {
        self.conjuncts
            .iter()
            .filter(|c| self.is_filter(c))
            .map(|c| c.formula)
    }

    /// Semi-join conditions for the tables that are not dimensions.
    pub fn semi_joins(&self) -> Vec<String> {
        let outside = |formula: Formula| formula.inputs().filter(|&input| !self.is_scanned(input));
        let mut clusters: Vec<(Vec<usize>, Vec<Formula>)> = Vec::new();
        for formula in self.filters().filter(|&formula| !self.has(formula)) {
            let (mut inputs, mut formulas) = (outside(formula).collect::<Vec<_>>(), vec![formula]);
            let read = inputs.clone();
            for linked in
                clusters.extract_if(.., |(others, _)| others.iter().any(|i| read.contains(i)))
            {
                inputs.extend(linked.0);
                formulas.extend(linked.1);
            }
            inputs.sort_unstable();
            inputs.dedup();
            clusters.push((inputs, formulas));
        }
        clusters
            .iter()
            .filter_map(|(inputs, formulas)| self.semi_join(inputs, formulas))
            .collect()
    }

    fn is_scanned(&self, input: usize) -> bool {
        !self.aliases[input].is_empty()
    }

    fn is_filter(&self, conjunct: &Conjunct) -> bool {
        conjunct
            .nulls
            .as_ref()
            .is_none_or(|nulls| nulls.contains(&self.fact))
    }

    /// Whether failing `conjunct` puts NULLs in place of `input` and keeps the fact row.
    fn nulls(&self, conjunct: &Conjunct, input: usize) -> bool {
        !self.is_filter(conjunct)
            && conjunct
                .nulls
                .as_ref()
                .is_some_and(|nulls| nulls.contains(&input))
    }

    fn renamed(&self, names: impl IntoIterator<Item = (usize, String)>) -> Vec<String> {
        let mut aliases = self.aliases.clone();
        names
            .into_iter()
            .for_each(|(input, name)| aliases[input] = name);
        aliases
    }

    /// The relation of a table that is not in the scan yet but could be, and whether it has ONLY.
    fn joinable(&self, input: usize) -> Option<(Oid, bool)> {
        let Input::Table { relation, only } = self.inputs[input] else {
            return None;
        };
        (!self.is_scanned(input) && access::may_select(role::current(), relation))
            .then_some((relation, only))
    }

    /// Joins `input` to the scan, if equalities with the scanned inputs determine one of its unique keys.
    fn join(&mut self, input: usize, shared: &mut Joins) -> Option<()> {
        let (relation, only) = self.joinable(input)?;
        let ready = |conjunct: &Conjunct| {
            (self.is_filter(conjunct) || self.nulls(conjunct, input))
                && !conjunct.formula.has_subquery()
                && conjunct
                    .formula
                    .inputs()
                    .all(|other| other == input || self.is_scanned(other))
        };
        let ready: Vec<usize> = (0..self.conjuncts.len())
            .filter(|&i| ready(&self.conjuncts[i]))
            .collect();
        let mut links: Vec<(usize, Comparison)> = (ready.iter())
            .flat_map(|&i| equalities(self.conjuncts[i].formula).map(move |link| (i, link)))
            .filter(|(_, link)| self.has(link.right))
            .collect();
        // A join on a constant could not be shared with queries that have another.
        links.sort_by_key(|(_, link)| link.right.is_constant());
        let link_for = |column: &UniqueKeyColumn| {
            links.iter().copied().find(|(_, link)| {
                link.left.as_column() == Some((input, column.number))
                    && link
                        .operator
                        .agrees_with_index(column.family, column.collation)
            })
        };
        let key = (shared.unique_keys(relation, only))
            .find_map(|key| key.iter().map(link_for).collect::<Option<Vec<_>>>())?;

        let in_key = |i: usize| key.iter().any(|(used, _)| *used == i);
        let on = ready
            .into_iter()
            .filter(|&i| in_key(i) || self.nulls(&self.conjuncts[i], input));
        let on: Vec<usize> = on.collect();
        let (number, alias) = shared.share(|alias| {
            let aliases = self.renamed([(input, alias.to_owned())]);
            let mut parts: Vec<String> = on
                .iter()
                .map(|&i| self.conjuncts[i].formula.sql(self.inputs, &aliases))
                .collect();
            parts.sort_unstable();
            format!(
                " LEFT JOIN {} AS {alias} ON {}",
                table_sql(relation, only),
                parts.join(" AND ")
            )
        });
        self.aliases[input] = alias;
        self.joins.push(number);
        if key.iter().any(|&(i, _)| self.is_filter(&self.conjuncts[i])) {
            self.matches
                .push(format!("{} IS NOT NULL", self.sql(key[0].1.left)));
        }
        for &used in on.iter().rev() {
            self.conjuncts.remove(used);
        }
        Some(())
    }

    /// `(scanned sides) IN (SELECT other sides FROM inputs WHERE the rest)`, which the server can hash.
    fn semi_join(&self, inputs: &[usize], formulas: &[Formula]) -> Option<String> {
        let aliases = self.renamed(
            inputs
                .iter()
                .zip(0..)
                .map(|(&input, n)| (input, format!("s{n}"))),
        );
        let mut tables = Vec::new();
        for &input in inputs {
            let (relation, only) = self.joinable(input)?;
            if self
                .conjuncts
                .iter()
                .any(|conjunct| self.nulls(conjunct, input))
            {
                return None;
            }
            tables.push(format!(
                "{} AS {}",
                table_sql(relation, only),
                aliases[input]
            ));
        }
        let sql = |formula: Formula| formula.exact_sql(self.inputs, &aliases);
        let is_inner = |formula: Formula| formula.inputs().all(|input| !self.is_scanned(input));
        let (mut outer, mut inner, mut conditions) =
            (Vec::new(), Vec::new(), vec!["true".to_owned()]);
        for &formula in formulas {
            let fits = |link: &Comparison| {
                self.has(link.left)
                    && is_inner(link.right)
                    && function::is_built_in(link.operator.family)
            };
            if is_inner(formula) {
                conditions.push(sql(formula));
            } else if let Some(link) = equalities(formula).find(fits) {
                outer.push(sql(link.left));
                inner.push(sql(link.right));
            }
        }
        let (outer, inner) = (outer.join(", "), inner.join(", "));
        let (tables, conditions) = (tables.join(", "), conditions.join(" AND "));
        (!outer.is_empty())
            .then(|| format!("({outer}) IN (SELECT {inner} FROM {tables} WHERE {conditions})"))
    }
}

/// An equality read in both directions; nothing for any other condition.
fn equalities(condition: Formula) -> impl Iterator<Item = Comparison> {
    let equality = match condition.as_predicate() {
        Predicate::Compare(comparison) if comparison.operator.strategy == Strategy::Equal => {
            Some(comparison)
        }
        _ => None,
    };
    equality.into_iter().flat_map(Comparison::both_ways)
}

fn table_sql(relation: Oid, only: bool) -> String {
    format!(
        "{}{}",
        if only { "ONLY " } else { "" },
        relation::sql_name(relation)
    )
}
