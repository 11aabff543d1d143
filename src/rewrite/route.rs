//! Finding the table under an aggregate that may be sampled.
//!
//! Weighing rows by their probability is right where the aggregate's input is
//! a sum of what each row of one table contributes on its own. Filters, inner
//! joins, the preserved side of outer joins and UNION ALL keep that property
//! (the paper's section 4.3). Nothing else is known to.

use pgrx::pg_sys::{self, Oid};

use super::fact::Fact;
use super::reason::{Obstacle, Reason};
use super::scope::Scope;
use crate::pg::catalog::extension::Extension;
use crate::pg::storage::snapshot::Snapshot;
use crate::pg::tree::{FromItem, Query, Source};
use crate::synopsis::catalog::Entry;

/// WITH queries that each read the one before twice have exponentially many paths.
const MAX_ITEMS: usize = 1000;

/// The way from a query down to its sampled rows. It names no node, so it holds for any copy of the query.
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

    /// The rows that need not be read, and the rows that are stood for.
    fn saving(&self) -> (u64, u64) {
        self.facts().iter().fold((0, 0), |(saved, all), fact| {
            let rows = fact.entry.metadata.table_rows;
            (saved + rows.saturating_sub(fact.stored_rows()), all + rows)
        })
    }
}

/// One mention of a table.
pub struct TableReference {
    pub table: Oid,
    /// Its size, if it has a synopsis.
    pub rows: Option<u64>,
    /// None if it is on the route.
    pub refusal: Option<Reason>,
}

/// What makes all tables below some point unfit.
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
    let mut search = Search {
        extension,
        seen: Vec::new(),
        items: 0,
    };
    let route = search.join(scope, refusal.map(Blocker::Reason).as_ref());
    if search.items > MAX_ITEMS {
        search.refuse(0..search.seen.len(), |_| Reason::TooComplex);
        return (None, search.seen);
    }
    (route, search.seen)
}

struct Search<'a> {
    extension: &'a Extension,
    seen: Vec<TableReference>,
    items: usize,
}

impl Search<'_> {
    fn refuse(&mut self, range: std::ops::Range<usize>, reason: impl Fn(Oid) -> Reason) {
        for sighting in &mut self.seen[range] {
            sighting
                .refusal
                .get_or_insert_with(|| reason(sighting.table));
        }
    }

    /// Chooses one item of a FROM clause.
    fn join(&mut self, scope: &Scope, block: Option<&Blocker>) -> Option<Route> {
        let first = self.seen.len();
        let mut candidates = Vec::new();
        for item in scope.query.items() {
            let start = self.seen.len();
            let route = self.item(scope, item, block);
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
        // Sampling a dimension because the fact table is unfit would ignore the outliers and save little.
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
        block: Option<&Blocker>,
    ) -> Option<Route> {
        self.items += 1;
        if self.items > MAX_ITEMS {
            return None;
        }
        let rte = scope.query.rte(index);
        let block = block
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
            let fact = entry.ok_or(absent).and_then(|entry| match block {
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
        let block = block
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
            Via::Select(Box::new(self.join(&body, block.as_ref())?))
        } else {
            let arms = arms.into_iter().map(|index| FromItem {
                index,
                nullable: false,
            });
            let routes: Vec<Route> = arms
                .filter_map(|arm| self.item(&body, arm, block.as_ref()))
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
        (query.is_grouped(), Obstacle::Grouping),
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

/// Such a reference would show the columns that we add to the subquery.
fn reads_whole_row(query: Query, index: usize) -> bool {
    query.any(|node, depth| {
        node.cast::<pg_sys::Var>()
            .is_some_and(|var| (var.index(), var.varattno, var.varlevelsup) == (index, 0, depth))
    })
}
