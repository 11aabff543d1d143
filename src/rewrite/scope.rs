//! A query with its enclosing queries, which are needed to resolve outer columns and WITH references.

use pgrx::pg_sys;

use crate::pg::tree::{Cte, Node, Query, Rte, Source, Step, Var};

#[derive(Clone)]
pub struct Scope {
    /// Outermost first.
    pub enclosing: Vec<Query>,
    pub query: Query,
}

impl Scope {
    pub fn top(query: Query) -> Self {
        Self {
            enclosing: Vec::new(),
            query,
        }
    }

    /// The scope of a subquery of this one.
    pub fn enter(&self, query: Query) -> Self {
        crate::pg::catalog::access::check_depth();
        Self {
            enclosing: [&self.enclosing[..], &[self.query]].concat(),
            query,
        }
    }

    /// The scope `levels` out from this one.
    pub fn up(&self, levels: usize) -> Self {
        let mut scope = self.clone();
        for _ in 0..levels {
            scope.query = scope
                .enclosing
                .pop()
                .expect("a reference leads out of the statement");
        }
        scope
    }

    /// The WITH query that `rte` names, and the scope of its body.
    pub fn cte(&self, rte: Rte) -> Option<(Cte, Self)> {
        let Source::Cte { levels_up } = rte.source() else {
            return None;
        };
        let owner = self.up(levels_up);
        let cte = owner.query.cte_of(rte)?;
        Some((cte, owner.enter(cte.query())))
    }

    /// The scope of the subquery, view or WITH query that `rte` reads.
    pub fn body(&self, rte: Rte) -> Option<Self> {
        match rte.source() {
            Source::Subquery(query) => Some(self.enter(query)),
            _ => self.cte(rte).map(|(_, body)| body),
        }
    }

    /// The scopes of the subqueries, views and WITH queries in FROM, or of the arms of a set operation.
    pub fn bodies(&self) -> Vec<Self> {
        let rtes = self.query.rtes().filter(|rte| !rte.self_reference);
        rtes.filter_map(|rte| self.body(rte)).collect()
    }

    /// The columns of tables and subqueries that `expr` reads, seen through the names that joins and GROUP BY give them.
    pub fn columns(&self, expr: Node) -> Vec<Var> {
        expr.vars()
            .into_iter()
            .flat_map(|var| self.unalias(var))
            .collect()
    }

    /// The columns that the query reads from the relation at `index`: 0 is the whole row, and system columns are negative.
    pub fn columns_read(&self, index: usize) -> Vec<i16> {
        let mut numbers = self.query.columns_checked(self.query.rte(index));
        self.query.walk(|node, depth| {
            let var = node.cast::<pg_sys::Var>();
            let own = var.filter(|var| var.varlevelsup == depth);
            let sources = own.into_iter().flat_map(|var| self.unalias(var));
            numbers.extend(
                sources
                    .filter(|var| var.index() == index)
                    .map(|var| var.varattno),
            );
            Step::Descend
        });
        numbers.sort_unstable();
        numbers.dedup();
        numbers
    }

    /// As [`Self::columns`], for a column of this query, however deep down it is mentioned.
    pub fn unalias(&self, var: Var) -> Vec<Var> {
        let rte = self.query.rte(var.index());
        let aliases: Vec<Node> = match var.varattno {
            0 => rte.all_aliases().collect(),
            column => rte.alias_for(column).into_iter().collect(),
        };
        if aliases.is_empty() {
            return vec![var];
        }
        aliases
            .into_iter()
            .flat_map(|alias| self.columns(alias))
            .collect()
    }
}
