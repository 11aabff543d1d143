//! The expressions of a query level in terms of the tables beneath it, seen through subqueries and views.

use pgrx::pg_sys;

use super::route::{Route, Via};
use crate::pg::tree::{Node, Query, Rte, Source, Var};

/// The range table index that columns of the sampled table get.
pub const SAMPLED: usize = 1;

/// Resolves the expressions of one level. Other tables get the indexes after [`SAMPLED`] as they are met.
pub struct Sources<'a> {
    query: Query,
    route: &'a Route,
    /// Each with whether an outer join may put NULLs in its place.
    others: Vec<(Rte, bool)>,
}

impl<'a> Sources<'a> {
    pub fn new(query: Query, route: &'a Route) -> Self {
        Self {
            query,
            route,
            others: Vec::new(),
        }
    }

    /// `None` if `expr` reads anything but tables on the route and beside it, or if the route passes through a UNION ALL.
    pub fn resolve(&mut self, expr: Node) -> Option<Node> {
        self.resolve_in(self.query, self.route, expr)
    }

    /// `expr` in terms of the sampled table alone, as the synopsis's definition would have it.
    pub fn on_table(&mut self, expr: Node) -> Option<Node> {
        self.resolve(expr)
            .filter(|expr| expr.vars().iter().all(|var| var.index() == SAMPLED))
    }

    /// The table of a resolved column that is not of the sampled table, and whether it is on the nullable side of a join.
    pub fn other(&self, column: Var) -> (Rte, bool) {
        self.others[column.index() - SAMPLED - 1]
    }

    /// The resolved parts of WHERE and ON along the route, each with whether it removes the rows that fail it.
    /// Parts of HAVING that read no aggregate count as those of WHERE.
    pub fn conditions(&mut self) -> Vec<(Node, bool)> {
        let (mut found, mut step) = (Vec::new(), Some((self.query, self.route)));
        while let Some((query, route)) = step {
            let having = query
                .having()
                .filter(|_| !query.has_grouping_sets())
                .map(|having| (having, true));
            for (condition, is_filter) in query.join_conditions().into_iter().chain(having) {
                let parts = condition
                    .conjuncts()
                    .into_iter()
                    .filter(|part| !part.any(|node, _| node.as_call().is_some()));
                found
                    .extend(parts.filter_map(|part| {
                        Some((self.resolve_in(query, route, part)?, is_filter))
                    }));
            }
            step = route.below(query);
        }
        found
    }

    fn resolve_in(&mut self, query: Query, route: &Route, expr: Node) -> Option<Node> {
        let mut is_complete = !matches!(route.via, Via::Union(_));
        let resolved = expr.map_vars(|var| {
            let source = self.column(query, route, var);
            is_complete &= source.is_some();
            source.unwrap_or(var.node())
        });
        is_complete.then_some(resolved)
    }

    fn column(&mut self, query: Query, route: &Route, var: Var) -> Option<Node> {
        let rte = (var.varlevelsup == 0).then(|| query.rte(var.index()))?;
        if let Some(alias) = rte.alias_for(var.varattno) {
            return self.resolve_in(query, route, alias);
        }
        let index = match (&route.via, rte.source()) {
            (Via::Table(_), _) if var.index() == route.index => SAMPLED,
            _ if var.index() == route.index => {
                let (body, inner) = route.below(query)?;
                let output = body
                    .output(var.varattno)
                    .filter(|output| !output.any(|node, _| node.as_call().is_some()))?;
                return self.resolve_in(body, inner, output);
            }
            (_, Source::Relation(_)) if var.varattno > 0 => {
                let known = self.others.iter().position(|other| other.0 == rte);
                SAMPLED
                    + 1
                    + known.unwrap_or_else(|| {
                        let is_nullable = query
                            .items()
                            .iter()
                            .any(|item| item.index == var.index() && item.nullable);
                        self.others.push((rte, is_nullable));
                        self.others.len() - 1
                    })
            }
            _ => return None,
        };
        Some(var.node().column_like(index, var.varattno))
    }
}

impl Route {
    /// The subquery of `query` that the route enters, and the rest of the route.
    pub fn below(&self, query: Query) -> Option<(Query, &Route)> {
        match (&self.via, query.rte(self.index).source()) {
            (Via::Select(inner), Source::Subquery(body)) => Some((body, inner)),
            _ => None,
        }
    }
}

/// The column that a resolved expression reads, if it reads just one and has no subquery.
pub fn only_column(expr: Node) -> Option<Var> {
    let columns = expr.vars();
    let first = *columns.first()?;
    let is_alone = columns.iter().all(|&column| is_same_column(column, first));
    (is_alone && !expr.any(|node, _| node.is::<pg_sys::SubLink>())).then_some(first)
}

pub fn is_same_column(this: Var, that: Var) -> bool {
    (this.varno, this.varattno) == (that.varno, that.varattno)
}

pub fn same(written: Node, defined: impl Into<Node>) -> bool {
    written
        .without_implicit_casts()
        .equals(defined.into().without_implicit_casts())
}
