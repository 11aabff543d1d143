//! Changing an analysed query in ways that keep it well formed.

use pgrx::pg_sys::{self, CTEMaterialize, CmdType, Oid, RTEKind};

use super::expr::extend_targets;
use super::{
    Cte, Node, Ptr, Query, Rte, Step, Target, append, c_bytes, c_string, length, list_of, members,
    string_node,
};
use crate::pg::tree::compat_tree;

/// The name of a column that we add.
pub(super) const ADDED: &str = "?column?";

pub(super) fn alias(name: &str, columns: *mut pg_sys::List) -> *mut pg_sys::Alias {
    // SAFETY: the name is terminated, and `columns` is a list of strings.
    unsafe { pg_sys::makeAlias(c_string(name), columns) }
}

impl Query {
    /// `SELECT outputs FROM rte`, where `rte` has index 1.
    pub(super) fn select(rte: Rte, outputs: impl IntoIterator<Item = Node>) -> Query {
        let from = list_of([Ptr::<pg_sys::RangeTblRef>::make().edit(|leaf| leaf.rtindex = 1)]);
        let targets = outputs
            .into_iter()
            .zip(1..)
            .map(|(expr, number)| Target::entry(expr, number, c_string(ADDED)));
        Query::make().edit(|query| {
            query.commandType = CmdType::CMD_SELECT;
            query.canSetTag = true;
            query.rtable = list_of([rte]);
            query.jointree = Ptr::<pg_sys::FromExpr>::make()
                .edit(|tree| tree.fromlist = from)
                .raw();
            query.targetList = list_of(targets);
        })
    }

    /// `SELECT outputs FROM relation`, with the privileges of its owner. The
    /// relation has index 1, and the caller holds a lock on it.
    pub fn scan_as_owner(relation: Oid, outputs: Vec<Node>) -> Query {
        let lock = pg_sys::AccessShareLock as i32;
        // SAFETY: the relation is open while it is read, and the parser state is a fresh one.
        let (state, rte, owner) = unsafe {
            let state = pg_sys::make_parsestate(std::ptr::null_mut());
            let open = pg_sys::relation_open(relation, lock);
            let item = pg_sys::addRangeTableEntryForRelation(
                state,
                open,
                lock,
                std::ptr::null_mut(),
                true,
                true,
            );
            let owner = (*(*open).rd_rel).relowner;
            pg_sys::relation_close(open, pg_sys::NoLock as i32);
            (Ptr::of(state), Ptr::of((*item).p_rte), owner)
        };
        let query = Query::select(rte, outputs);
        compat_tree::check_access_as(query, rte, state, owner);
        query
    }

    /// Reads `replacement`, whose columns start with those of the relation at
    /// `index`, in that relation's place.
    ///
    /// The relation stays in the range table, outside the FROM clause, as a view
    /// does. So it is still locked, its privileges are checked, and the plan depends on it.
    pub fn replace_relation(self, index: usize, replacement: Query) {
        let rte = self.rte(index);
        let original = rte.copy();
        self.edit(|query| query.rtable = append(query.rtable, original));
        rte.become_subquery(replacement);
    }

    /// Turns the reference at `index` into a subquery with a copy of `cte`, and returns the copy.
    /// `enclosing` are the queries around this one, outermost first.
    pub fn inline_cte(self, index: usize, cte: Cte, enclosing: &[Query]) -> Query {
        let rte = self.rte(index);
        let body = cte.query().copy();
        let levels_up = rte.ctelevelsup as usize;
        body.push_down(rte.ctelevelsup);
        // The planner would materialize this WITH query, so no outer filter may run on rows that it rejects.
        let fenced = match cte.ctematerialized {
            CTEMaterialize::CTEMaterializeAlways => true,
            CTEMaterialize::CTEMaterializeDefault => cte.cterefcount > 1,
            _ => false,
        };
        rte.become_subquery(body);
        if fenced {
            rte.edit(|rte| rte.security_barrier = true);
            cte.edit(|cte| cte.ctematerialized = CTEMaterialize::CTEMaterializeAlways);
        }

        // The planner drops a WITH query whose `cterefcount` is 0, along with the references inside it. The
        // count is too low where the parser has copied a subquery, so search for remaining references.
        let around: Vec<Query> = enclosing.iter().copied().chain([self]).collect();
        let is_still_read = around[around.len() - 1 - levels_up].any(|node, depth| {
            node.cast::<pg_sys::RangeTblEntry>().is_some_and(|other| {
                other.rtekind == RTEKind::RTE_CTE
                    && other.ctelevelsup == depth
                    && c_bytes(other.ctename) == c_bytes(cte.ctename)
            })
        });
        cte.edit(|cte| cte.cterefcount = (cte.cterefcount - 1).max(is_still_read.into()));
        if cte.cterefcount > 0 {
            body.walk(|node, depth| {
                let reference = node
                    .cast::<pg_sys::RangeTblEntry>()
                    .filter(|rte| rte.rtekind == RTEKind::RTE_CTE);
                let outer = reference.and_then(|rte| {
                    let up = rte.ctelevelsup.checked_sub(depth + 1)?;
                    around.iter().rev().nth(up as usize)?.cte_of(rte)
                });
                if let Some(cte) = outer {
                    cte.edit(|cte| cte.cterefcount += 1);
                }
                Step::Descend
            });
        }
        body
    }

    /// Adjusts references to enclosing queries for a move of `levels` down.
    pub(super) fn push_down(self, levels: u32) {
        // SAFETY: the query is live, and nothing else shares its nodes.
        unsafe { pg_sys::IncrementVarSublevelsUp(self.node().raw(), levels as i32, 1) }
    }

    /// Adds output columns to a query that has no set operation.
    pub fn add_outputs(self, extra: &[Node]) {
        let (targets, added) = extend_targets(self.targetList, extra);
        for target in added {
            target.edit(|target| target.resname = c_string(ADDED));
        }
        self.edit(|query| query.targetList = targets);
    }

    /// Adds output columns to a UNION ALL. `extra` are the new columns of its first arm; all arms have them already.
    pub fn add_union_outputs(self, extra: &[Node]) {
        for step in self.set_operations() {
            for column in extra {
                let type_oid = column.type_oid();
                // SAFETY: each list gets a member of its own kind.
                step.edit(|step| unsafe {
                    step.colTypes = pg_sys::lappend_oid(step.colTypes, type_oid);
                    step.colTypmods = pg_sys::lappend_int(step.colTypmods, -1);
                    step.colCollations = pg_sys::lappend_oid(step.colCollations, Oid::INVALID);
                });
            }
        }
        self.add_outputs(extra);
    }

    /// Wraps the subquery at `index`, whatever its shape, in one that has `extra` columns too.
    pub fn wrap_subquery(self, index: usize, extra: &[Node]) {
        let rte = self.rte(index);
        let inner = rte.copy();
        let body: Query = Ptr::of(inner.subquery);
        body.push_down(1);
        let outputs = body.targets().filter(|target| !target.resjunk);
        let columns = outputs.map(|target| target.expr().column_like(1, target.resno));
        let wrapper = Query::select(inner, columns.chain(extra.iter().copied()));
        rte.edit(|rte| rte.subquery = wrapper.raw());
    }

    /// Makes the last `count` output columns of the subquery at `index` known to this query, and refers to them.
    pub fn last_columns_of(self, index: usize, count: usize) -> Vec<Node> {
        let rte = self.rte(index);
        let outputs: Vec<Target> = members(Ptr::of(rte.subquery).targetList)
            .filter(|target: &Target| !target.resjunk)
            .collect();
        Ptr::of(rte.eref).edit(|names| {
            for _ in length(names.colnames)..outputs.len() {
                names.colnames = append(names.colnames, string_node(ADDED));
            }
        });
        let last = &outputs[outputs.len() - count..];
        last.iter()
            .map(|target| target.expr().column_like(index, target.resno))
            .collect()
    }

    /// A copy without an identifier, so that pg_stat_statements does not count the statement twice.
    pub fn anonymous_copy(self) -> Query {
        self.copy().edit(|query| query.queryId = 0)
    }

    /// Makes output columns of the expressions that the query only sorts or groups by.
    pub fn reveal_junk(self) {
        for target in self.targets().filter(|target| target.resjunk) {
            target.edit(|target| (target.resjunk, target.resname) = (false, c_string(ADDED)));
        }
    }
}

impl Rte {
    /// Makes known the outputs that were added to `body`, its subquery or WITH query. Returns the number of the last.
    pub fn show_outputs_of(self, body: Query) -> i16 {
        let (names, mut last) = (Ptr::of(self.eref), 0);
        for target in body.targets().filter(|target| !target.resjunk) {
            last = target.resno;
            if last as usize <= length(names.colnames) {
                continue;
            }
            names.edit(|names| names.colnames = append(names.colnames, string_node(ADDED)));
            if self.rtekind == RTEKind::RTE_CTE {
                let type_oid = target.expr().type_oid();
                // SAFETY: each list gets a member of its own kind.
                self.edit(|rte| unsafe {
                    rte.coltypes = pg_sys::lappend_oid(rte.coltypes, type_oid);
                    rte.coltypmods = pg_sys::lappend_int(rte.coltypmods, -1);
                    rte.colcollations = pg_sys::lappend_oid(rte.colcollations, Oid::INVALID);
                });
            }
        }
        last
    }

    fn become_subquery(self, query: Query) {
        let fresh = Rte::make().edit(|fresh| {
            fresh.rtekind = RTEKind::RTE_SUBQUERY;
            fresh.subquery = query.raw();
            (fresh.alias, fresh.eref, fresh.inFromCl) = (self.alias, self.eref, self.inFromCl);
        });
        self.edit(|rte| *rte = *fresh);
    }
}
