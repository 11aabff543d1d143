//! The aggregating levels of a statement, and what the result of each is used for.
//!
//! A plain aggregate is estimated only if its value is just returned to the client. Where it
//! decides which rows are selected, an estimate gives a different answer and not a close one: TPC-H
//! query 15, which joins on `revenue = max(revenue)`, would come back empty.

use pgrx::pg_sys::{self, SubLinkType};

use super::reason::Purpose;
use super::scope::Scope;
use super::unions;
use crate::pg::tree::{Cte, Node, Ptr, Query, Source, Step, Var};

type SubLink = Ptr<pg_sys::SubLink>;

pub struct Level {
    pub scope: Scope,
    /// Set if plain aggregates must stay exact here.
    pub purpose: Option<Purpose>,
    pub rows: RowUse,
}

/// Where the rows of a query go. Those of a WITH query may go several ways.
#[derive(Clone, Copy, Default)]
pub struct RowUse {
    pub are_aggregated: bool,
    /// Whether some reach the client, or a condition, without passing through an aggregate.
    pub are_shown: bool,
    /// Whether a condition compares their positions, which a window function has counted.
    pub are_numbered: bool,
}

impl RowUse {
    const AGGREGATED: Self = Self {
        are_aggregated: true,
        are_shown: false,
        are_numbered: false,
    };

    /// Whether one missing group would make other rows of the result wrong.
    pub fn needs_all_groups(self) -> bool {
        self.are_aggregated || self.are_numbered
    }
}

/// How the output of a query is used.
#[derive(Clone, Default)]
struct OutputUse {
    /// The purpose that applies to all output columns.
    purpose: Option<Purpose>,
    /// The columns that a condition compares with more than constants. 0 is the whole row.
    compared: Vec<i16>,
    rows: RowUse,
}

impl OutputUse {
    fn all(purpose: Option<Purpose>) -> Self {
        Self {
            purpose,
            compared: Vec::new(),
            rows: RowUse {
                are_shown: true,
                ..RowUse::default()
            },
        }
    }

    fn compares(&self, column: i16) -> bool {
        self.compared.contains(&column) || self.compared.contains(&0)
    }
}

/// The levels with aggregates or windows. Each comes before its subqueries and before the WITH queries that it reads.
pub fn of(query: Query) -> Vec<Level> {
    let mut search = LevelCollector::default();
    search.visit(&Scope::top(query), &OutputUse::all(None));
    search.levels
}

#[derive(Default)]
struct LevelCollector {
    levels: Vec<Level>,
    /// One entry for each reference to a WITH query.
    references: Vec<(Cte, OutputUse)>,
}

impl LevelCollector {
    fn visit(&mut self, scope: &Scope, usage: &OutputUse) {
        let query = scope.query;
        let compared: Vec<Node> = query
            .targets()
            .filter(|target| usage.compares(target.resno))
            .map(|target| target.expr())
            .collect();
        let in_having = query.having().map_or_else(Vec::new, sublinks);
        let (totals, rankings): (Vec<_>, Vec<_>) = in_having
            .into_iter()
            .partition(|&link| is_single_total(scope, link));
        if query.hasAggs || query.hasWindowFuncs {
            let compares = |test: &dyn Fn(Node) -> bool| {
                compared.iter().any(|expr| expr.any(|node, _| test(node)))
            };
            let selects_rows =
                compares(&|node| node.as_call().is_some() && !reads_only_keys(query, node))
                    || rankings.iter().any(|link| {
                        link.query().hasAggs || reads_aggregates(&scope.enter(link.query()))
                    });
            let purpose = usage.purpose.or(selects_rows.then_some(Purpose::Condition));
            self.levels.push(Level {
                scope: scope.clone(),
                purpose,
                rows: RowUse {
                    are_numbered: compares(&|node| reads_only_keys(query, node)),
                    ..usage.rows
                },
            });
        }

        self.visit_from(scope, usage, &compared);
        if query.hasSubLinks {
            let keys = query.group_keys();
            let outputs = query
                .targets()
                .map(|target| target.expr())
                .filter(|expr| !compared.contains(expr) && !keys.contains(expr));
            let shown: Vec<SubLink> = outputs.flat_map(sublinks).chain(totals).collect();
            self.visit_sublinks(scope, usage, &shown);
        }
        // A WITH query is read only by those after it, so this order sees all its references first.
        for cte in query.ctes().rev() {
            let mut merged = OutputUse {
                purpose: cte.cterecursive.then_some(Purpose::Condition),
                ..OutputUse::default()
            };
            for (_, usage) in self.references.iter().filter(|(named, _)| *named == cte) {
                merged.purpose = merged.purpose.or(usage.purpose);
                merged.compared.extend(&usage.compared);
                merged.rows.are_aggregated |= usage.rows.are_aggregated;
                merged.rows.are_shown |= usage.rows.are_shown;
            }
            if cte.cterefcount > 0 || !cte.query().is_select() {
                self.visit(&scope.enter(cte.query()), &merged);
            }
        }
    }

    fn visit_from(&mut self, scope: &Scope, usage: &OutputUse, compared_outputs: &[Node]) {
        let query = scope.query;
        if query
            .rtes()
            .all(|rte| matches!(rte.source(), Source::Relation(_) | Source::Other))
        {
            return;
        }
        let purpose = (usage.purpose)
            .or((query.is_grouped() && !query.hasAggs).then_some(Purpose::Aggregate))
            .or((!unions::keeps_all_rows(scope)).then_some(Purpose::SetOperation));
        let rows = if query.hasAggs {
            RowUse::AGGREGATED
        } else {
            usage.rows
        };
        let columns = compared_columns(scope, compared_outputs);
        let arms = query.arms();
        for (rte, index) in query.rtes().zip(1..) {
            let compared = if arms.contains(&index) {
                usage.compared.clone()
            } else {
                columns
                    .iter()
                    .filter(|var| var.index() == index)
                    .map(|var| var.varattno)
                    .collect()
            };
            let usage = OutputUse {
                purpose,
                compared,
                rows,
            };
            if let Source::Subquery(subquery) = rte.source() {
                self.visit(&scope.enter(subquery), &usage);
            } else if let Some((cte, _)) = scope.cte(rte) {
                self.references.push((cte, usage));
            }
        }
    }

    fn visit_sublinks(&mut self, scope: &Scope, usage: &OutputUse, shown: &[SubLink]) {
        scope.query.walk(|node, _| {
            if let Some(link) = node.cast::<pg_sys::SubLink>() {
                let purpose = if shown.contains(&link) {
                    (usage.purpose).or(usage.rows.are_aggregated.then_some(Purpose::Aggregate))
                } else {
                    Some(Purpose::Condition)
                };
                self.visit(&scope.enter(link.query()), &OutputUse::all(purpose));
            }
            if node.is::<pg_sys::Query>() {
                Step::Skip
            } else {
                Step::Descend
            }
        });
    }
}

/// Whether `node` is a window function whose result follows from which groups the table has, such as their rank by date.
fn reads_only_keys(query: Query, node: Node) -> bool {
    let is_key = |input: Node| {
        !input.any(|node, _| node.as_call().is_some() || node.is::<pg_sys::SubLink>())
    };
    node.cast::<pg_sys::WindowFunc>().is_some_and(|window| {
        let mut inputs = node.children().into_iter().chain(query.window_keys(window));
        query.having().is_none() && inputs.all(is_key)
    })
}

/// The subqueries of an expression, except those in the arguments of an aggregate.
fn sublinks(expr: Node) -> Vec<SubLink> {
    let mut found = Vec::new();
    expr.walk(|node, _| {
        found.extend(node.cast::<pg_sys::SubLink>());
        if node.is::<pg_sys::Query>() || node.is::<pg_sys::Aggref>() {
            Step::Skip
        } else {
            Step::Descend
        }
    });
    found
}

/// Whether `link` is a scalar such as a grand total, and not a value selected from among groups.
fn is_single_total(scope: &Scope, link: SubLink) -> bool {
    link.subLinkType == SubLinkType::EXPR_SUBLINK
        && link.query().group_keys().is_empty()
        && !reads_aggregates(&scope.enter(link.query()))
}

fn reads_aggregates(scope: &Scope) -> bool {
    let aggregates = |node: Node, _| {
        node.cast::<pg_sys::Query>()
            .is_some_and(|query| query.hasAggs)
    };
    let mut ctes = scope.query.rtes().filter_map(|rte| scope.cte(rte));
    scope.query.any(aggregates) || ctes.any(|(cte, _)| cte.query().node().any(aggregates))
}

/// The FROM columns that a query compares with more than constants, or outputs to a query that does.
fn compared_columns(scope: &Scope, compared_outputs: &[Node]) -> Vec<Var> {
    let mut columns: Vec<Var> = compared_outputs
        .iter()
        .flat_map(|&expr| scope.columns(expr))
        .collect();
    for condition in scope
        .query
        .conditions()
        .into_iter()
        .flat_map(Node::conjuncts)
    {
        let read = scope.columns(condition);
        if read.iter().any(|var| var.varno != read[0].varno) || !sublinks(condition).is_empty() {
            columns.extend(read);
        }
    }
    // A correlated subquery may compare any outer column that it references.
    scope.query.walk(|node, depth| {
        let borrowed = node
            .cast::<pg_sys::Var>()
            .filter(|var| depth > 0 && var.varlevelsup == depth);
        columns.extend(borrowed.into_iter().flat_map(|var| scope.unalias(var)));
        Step::Descend
    });
    columns
}
