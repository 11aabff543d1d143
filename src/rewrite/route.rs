//! Finding the table under an aggregate that may be sampled.
//!
//! Weighting rows by inverse probability is unbiased where the aggregate's input is
//! a sum of what each row of one table contributes on its own. Filters, inner
//! joins, the preserved side of outer joins and UNION ALL keep that property
//! (the paper's section 4.3). So does grouping by a sampled key (see `distinct`).

use pgrx::pg_sys::{self, Oid};

use super::distinct;
use super::fact::Fact;
use super::reason::{Obstacle, Reason};
use super::scope::Scope;
use crate::pg::catalog::extension::Extension;
use crate::pg::storage::snapshot::Snapshot;
use crate::pg::tree::{FromItem, Query, Source};
use crate::synopsis::catalog::Entry;

/// The most FROM items to visit. WITH queries that each read the last twice give exponentially many.
const MAX_ITEMS: usize = 1000;

/// The path from a query down to the sampled tables. It holds only range table indexes, so it is
/// valid for any copy of the query.
pub struct Route {
    /// The FROM item, or the arm of a UNION ALL, in the query's range table.
    pub index: usize,
    pub via: Via,
}

pub enum Via {
    Table(Box<Fact>),
    Select(Box<Route>),
    /// The arms that lead to a synopsis. The others are read in full.
    Union(Vec<Route>),
}

impl Route {
    pub fn facts(&self) -> Vec<&Fact> {
        match &self.via {
            Via::Table(fact) => vec![fact],
            Via::Select(route) => route.facts(),
            Via::Union(arms) => arms.iter().flat_map(Route::facts).collect(),
        }
    }

    /// The subqueries on the route from `scope` that group by a sampled key.
    pub fn grouped_subqueries(&self, scope: &Scope) -> Vec<Query> {
        let Some(body) = scope.body(scope.query.rte(self.index)) else {
            return Vec::new();
        };
        match &self.via {
            Via::Select(_) if body.query.is_grouped() => vec![body.query],
            Via::Select(inner) => inner.grouped_subqueries(&body),
            Via::Union(arms) => arms
                .iter()
                .flat_map(|arm| arm.grouped_subqueries(&body))
                .collect(),
            Via::Table(_) => Vec::new(),
        }
    }

    pub fn for_each_fact(&mut self, change: &mut impl FnMut(&mut Fact)) {
        match &mut self.via {
            Via::Table(fact) => change(fact),
            Via::Select(inner) => inner.for_each_fact(change),
            Via::Union(arms) => arms.iter_mut().for_each(|arm| arm.for_each_fact(change)),
        }
    }

    /// The number of table rows that the synopses save reading, and the tables' total rows.
    fn saving(&self) -> (u64, u64) {
        self.facts().iter().fold((0, 0), |(saved, all), fact| {
            let rows = fact.entry.metadata.table_rows;
            (saved + rows.saturating_sub(fact.stored_rows()), all + rows)
        })
    }
}

/// One reference to a table in the query.
pub struct TableReference {
    pub table: Oid,
    /// The table's row count, if it has a synopsis.
    pub rows: Option<u64>,
    /// Why its synopsis is not read. `None` if the table is on the route.
    pub refusal: Option<Reason>,
}

/// Why no table below some point of the query can be sampled.
#[derive(Clone)]
enum Blocker {
    Reason(Reason),
    Obstacle(Obstacle),
}

/// The best route from the level `scope`, and all tables under it. With a `refusal` there is no route.
pub fn find(
    scope: &Scope,
    refusal: Option<Reason>,
    extension: &Extension,
) -> (Option<Route>, Vec<TableReference>) {
    let mut finder = RouteFinder {
        extension,
        seen: Vec::new(),
        items: 0,
    };
    let route = finder.join(scope, refusal.map(Blocker::Reason).as_ref());
    if finder.items > MAX_ITEMS {
        finder.refuse(0..finder.seen.len(), |_| Reason::TooComplex);
        return (None, finder.seen);
    }
    (route, finder.seen)
}

struct RouteFinder<'a> {
    extension: &'a Extension,
    seen: Vec<TableReference>,
    items: usize,
}

impl RouteFinder<'_> {
    fn refuse(&mut self, range: std::ops::Range<usize>, reason: impl Fn(Oid) -> Reason) {
        for reference in &mut self.seen[range] {
            reference
                .refusal
                .get_or_insert_with(|| reason(reference.table));
        }
    }

    /// Chooses the item of a FROM clause whose synopsis saves the most rows.
    fn join(&mut self, scope: &Scope, blocker: Option<&Blocker>) -> Option<Route> {
        let first = self.seen.len();
        let mut candidates = Vec::new();
        for item in scope.query.items() {
            let start = self.seen.len();
            let route = self.item(scope, item, blocker);
            candidates.extend(route.map(|route| (route, start..self.seen.len())));
        }
        let best = (0..candidates.len())
            .rev()
            .max_by_key(|&position| candidates[position].0.saving())?;
        let (route, range) = candidates.swap_remove(best);

        let tables: Vec<Oid> = route
            .facts()
            .iter()
            .map(|fact| fact.entry.relation)
            .collect();
        let others = || {
            self.seen[first..range.start]
                .iter()
                .chain(&self.seen[range.end..])
        };
        let twice = others()
            .find(|other| tables.contains(&other.table))
            .map(|other| other.table);
        // Sampling a dimension because the fact table cannot be sampled would ignore the outliers
        // and save little.
        let larger =
            others().find(|other| other.refusal.is_some() && other.rows > Some(route.saving().1));
        let (usable, preferred) = (
            twice.is_none() && larger.is_none(),
            larger.map_or(tables[0], |other| other.table),
        );
        let reason = |table| match twice {
            Some(twice) if twice == table => Reason::Obstacle(table, Obstacle::SelfJoin),
            _ => Reason::OtherTable(preferred),
        };
        self.refuse(first..range.start, reason);
        self.refuse(range.end..self.seen.len(), reason);
        if !usable {
            self.refuse(range, reason);
        }
        usable.then_some(route)
    }

    fn item(
        &mut self,
        scope: &Scope,
        FromItem { index, nullable }: FromItem,
        blocker: Option<&Blocker>,
    ) -> Option<Route> {
        self.items += 1;
        if self.items > MAX_ITEMS {
            return None;
        }
        let rte = scope.query.rte(index);
        let blocker = blocker
            .cloned()
            .or(nullable.then_some(Blocker::Obstacle(Obstacle::NullableSide)));
        if let Source::Relation(table) = rte.source() {
            let entry = Entry::of_table(self.extension, table, Some(&Snapshot::active()));
            let unseen = (entry.is_none())
                .then(|| Entry::of_table(self.extension, table, None))
                .flatten();
            let rows = entry
                .as_ref()
                .or(unseen.as_ref())
                .map(|entry| entry.metadata.table_rows);
            let absent = if unseen.is_some() {
                Reason::TooNew(table)
            } else {
                Reason::NoSynopsis(table)
            };
            let fact = entry.ok_or(absent).and_then(|entry| match blocker {
                Some(Blocker::Reason(reason)) => Err(reason),
                Some(Blocker::Obstacle(obstacle)) => Err(Reason::Obstacle(table, obstacle)),
                None => Fact::new(self.extension, entry, scope, index),
            });
            self.seen.push(TableReference {
                table,
                rows,
                refusal: fact.as_ref().err().cloned(),
            });
            return fact.ok().map(|fact| Route {
                index,
                via: Via::Table(Box::new(fact)),
            });
        }

        let body = scope.body(rte).filter(|_| !rte.self_reference)?;
        let recursive = scope.cte(rte).is_some_and(|(cte, _)| cte.cterecursive);
        let blocker = blocker
            .or(recursive.then_some(Blocker::Obstacle(Obstacle::Recursion)))
            .or_else(|| obstacle_in(body.query).map(Blocker::Obstacle))
            .or_else(|| {
                reads_whole_row(scope.query, index).then_some(Blocker::Obstacle(Obstacle::WholeRow))
            })
            .or_else(|| {
                body.query
                    .node()
                    .is_volatile()
                    .then_some(Blocker::Reason(Reason::Volatile))
            });
        let arms = body.query.arms();
        let via = if arms.is_empty() {
            let first = self.seen.len();
            let mut inner = self.join(&body, blocker.as_ref())?;
            if body.query.is_grouped() {
                let (_, sample) = distinct::grouping_key(body.query, &inner, self.extension)
                    .map_err(|reason| self.refuse(first..self.seen.len(), |_| reason.clone()))
                    .ok()?;
                inner.for_each_fact(&mut |fact| fact.key_probability = Some(sample.probability));
            }
            Via::Select(Box::new(inner))
        } else {
            let arms = arms.into_iter().map(|index| FromItem {
                index,
                nullable: false,
            });
            let routes: Vec<Route> = arms
                .filter_map(|arm| self.item(&body, arm, blocker.as_ref()))
                .collect();
            (!routes.is_empty()).then_some(Via::Union(routes))?
        };
        Some(Route { index, via })
    }
}

/// What keeps a subquery from treating each of its input rows on its own.
fn obstacle_in(query: Query) -> Option<Obstacle> {
    let obstacles = [
        (!query.is_select(), Obstacle::Write),
        (
            query.is_grouped() && query.group_keys().is_empty(),
            Obstacle::Grouping,
        ),
        (query.has_distinct(), Obstacle::Distinct),
        (query.has_limit(), Obstacle::Limit),
        (query.hasWindowFuncs, Obstacle::Window),
        (query.compares_arms(), Obstacle::SetOperation),
        (query.locks_rows(), Obstacle::RowLock),
    ];
    obstacles
        .into_iter()
        .find_map(|(found, obstacle)| found.then_some(obstacle))
}

/// A whole-row reference to the subquery at `index` would expose the columns that we add to it.
fn reads_whole_row(query: Query, index: usize) -> bool {
    query.any(|node, depth| {
        node.cast::<pg_sys::Var>()
            .is_some_and(|var| (var.index(), var.varattno, var.varlevelsup) == (index, 0, depth))
    })
}
