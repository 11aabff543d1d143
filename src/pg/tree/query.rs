//! Reading an analysed query.

use pgrx::pg_sys::{self, CmdType, JoinType, Oid, RTEKind, SetOperation};

use super::{
    Aggref, Cte, JoinNode, Node, Ptr, Query, Rte, Step, Target, c_bytes, length, member, members,
};
use crate::pg::tree::compat_tree;

/// A table, subquery or function in a FROM clause.
#[derive(Clone, Copy)]
pub struct FromItem {
    /// Its position in the range table, from 1.
    pub index: usize,
    /// Whether an outer join may put NULLs in its place.
    pub nullable: bool,
}

/// What a range table entry reads.
pub enum Source {
    Relation(Oid),
    /// A subquery or a view.
    Subquery(Query),
    /// A WITH query, so many levels up; see [`Query::cte_of`].
    Cte {
        levels_up: usize,
    },
    Other,
}

impl Query {
    /// A test that is cheap enough for every statement: false if there is no aggregate in it.
    pub fn may_aggregate(self) -> bool {
        self.hasAggs
            || self.hasWindowFuncs
            || self.hasSubLinks
            || !self.cteList.is_null()
            || self.rtes().any(|rte| !rte.subquery.is_null())
    }

    pub fn is_select(self) -> bool {
        self.commandType == CmdType::CMD_SELECT
    }

    /// Whether this is a SELECT that neither writes nor locks rows, at any level.
    pub fn only_reads(self) -> bool {
        let writes = |query: Query| !query.is_select() || !query.rowMarks.is_null();
        !writes(self) && !self.any(|node, _| node.cast().is_some_and(writes))
    }

    /// Whether it refers to a column of an enclosing query.
    pub fn is_correlated(self) -> bool {
        self.any(|node, depth| {
            node.cast::<pg_sys::Var>()
                .is_some_and(|var| var.varlevelsup > depth)
        })
    }

    /// Whether it has aggregates, GROUP BY or HAVING.
    pub fn is_grouped(self) -> bool {
        self.hasAggs
            || !self.groupClause.is_null()
            || !self.groupingSets.is_null()
            || self.having().is_some()
    }

    pub fn has_grouping_sets(self) -> bool {
        !self.groupingSets.is_null()
    }

    pub fn has_distinct(self) -> bool {
        !self.distinctClause.is_null()
    }

    pub fn has_limit(self) -> bool {
        !self.limitCount.is_null() || !self.limitOffset.is_null()
    }

    pub fn locks_rows(self) -> bool {
        !self.rowMarks.is_null()
    }

    pub fn rtes(self) -> impl Iterator<Item = Rte> {
        members(self.rtable)
    }

    /// The range table entry at `index`, from 1.
    pub fn rte(self, index: usize) -> Rte {
        member(self.rtable, index).expect("a range table index is out of range")
    }

    pub fn ctes(self) -> impl DoubleEndedIterator<Item = Cte> {
        members(self.cteList)
    }

    /// The WITH query of this level that `rte` names.
    pub fn cte_of(self, rte: Rte) -> Option<Cte> {
        self.ctes()
            .find(|cte| c_bytes(cte.ctename) == c_bytes(rte.ctename))
    }

    /// The output columns, followed by those that only serve to sort and group (`resjunk`).
    pub fn targets(self) -> impl Iterator<Item = Target> {
        members(self.targetList)
    }

    /// The expression of output column `number`, from 1.
    pub fn output(self, number: i16) -> Option<Node> {
        self.targets()
            .find(|target| target.resno == number)
            .map(Target::expr)
    }

    /// The expressions in GROUP BY, of all grouping sets together.
    pub fn group_keys(self) -> Vec<Node> {
        members::<pg_sys::SortGroupClause>(self.groupClause)
            .filter_map(|clause| self.sort_group_key(clause.tleSortGroupRef))
            .collect()
    }

    pub(in crate::pg) fn sort_group_key(self, reference: u32) -> Option<Node> {
        self.targets()
            .find(|target| target.ressortgroupref == reference)
            .map(Target::expr)
    }

    /// The entries of ORDER BY, each with the function of its ordering operator.
    pub fn sort_keys(self) -> Vec<(Target, Oid)> {
        let key = |clause: Ptr<pg_sys::SortGroupClause>| {
            let target = self
                .targets()
                .find(|target| target.ressortgroupref == clause.tleSortGroupRef)?;
            // SAFETY: a catalog lookup.
            Some((target, unsafe { pg_sys::get_opcode(clause.sortop) }))
        };
        members(self.sortClause).filter_map(key).collect()
    }

    pub fn offset_and_limit(self) -> [Option<Node>; 2] {
        [self.limitOffset, self.limitCount].map(Ptr::new)
    }

    /// The PARTITION BY and ORDER BY expressions of the window of `call`.
    pub fn window_keys(self, call: Ptr<pg_sys::WindowFunc>) -> Vec<Node> {
        let windows = members::<pg_sys::WindowClause>(self.windowClause)
            .filter(|window| window.winref == call.winref);
        let clauses = windows
            .flat_map(|window| members(window.partitionClause).chain(members(window.orderClause)));
        clauses
            .filter_map(|clause: Ptr<pg_sys::SortGroupClause>| {
                self.sort_group_key(clause.tleSortGroupRef)
            })
            .collect()
    }

    pub fn having(self) -> Option<Node> {
        Ptr::new(self.havingQual)
    }

    /// The FROM clause with its join conditions and WHERE.
    pub fn join_tree(self) -> Option<Node> {
        Ptr::new(self.jointree).map(Ptr::node)
    }

    /// The WHERE clause.
    pub fn filter(self) -> Option<Node> {
        Ptr::new(Ptr::new(self.jointree)?.quals)
    }

    /// WHERE and every ON.
    pub fn conditions(self) -> Vec<Node> {
        self.join_conditions()
            .into_iter()
            .map(|(condition, _)| condition)
            .collect()
    }

    /// As [`Self::conditions`], each with whether it removes the rows that fail it, which that of an outer join does not.
    pub fn join_conditions(self) -> Vec<(Node, bool)> {
        let mut conditions = Vec::new();
        let mut pending = Vec::from_iter(self.join_tree());
        while let Some(node) = pending.pop() {
            let (children, condition, is_inner) = match node.as_join_node() {
                Some(JoinNode::List(items, condition)) => (items, condition, true),
                Some(JoinNode::Join(kind, sides, condition)) => {
                    (sides.to_vec(), condition, kind == JoinType::JOIN_INNER)
                }
                _ => continue,
            };
            conditions.extend(condition.map(|condition| (condition, is_inner)));
            pending.extend(children);
        }
        conditions
    }

    /// The leaves of the FROM clause, from left to right.
    pub fn items(self) -> Vec<FromItem> {
        let mut items = Vec::new();
        let mut pending = Vec::from_iter(self.join_tree().map(|tree| (tree, false)));
        while let Some((node, nullable)) = pending.pop() {
            match node.as_join_node() {
                Some(JoinNode::Leaf(index)) => items.push(FromItem { index, nullable }),
                Some(JoinNode::List(list, _)) => {
                    pending.extend(list.into_iter().rev().map(|item| (item, nullable)))
                }
                Some(JoinNode::Join(kind, [left, right], _)) => {
                    let keeps = |side| kind == JoinType::JOIN_INNER || kind == side;
                    pending.push((right, nullable || !keeps(JoinType::JOIN_RIGHT)));
                    pending.push((left, nullable || !keeps(JoinType::JOIN_LEFT)));
                }
                None => {}
            }
        }
        items
    }

    /// The range table indexes of the arms of a UNION, INTERSECT or EXCEPT; none for other queries.
    pub fn arms(self) -> Vec<usize> {
        let leaves = self
            .set_operation_nodes()
            .into_iter()
            .filter_map(Node::cast::<pg_sys::RangeTblRef>);
        leaves.map(|leaf| leaf.rtindex as usize).collect()
    }

    /// Whether it has a set operation other than UNION ALL.
    pub fn compares_arms(self) -> bool {
        self.set_operations()
            .any(|step| step.op != SetOperation::SETOP_UNION || !step.all)
    }

    /// Whether it has no INTERSECT or EXCEPT.
    pub fn only_unites(self) -> bool {
        self.set_operations()
            .all(|step| step.op == SetOperation::SETOP_UNION)
    }

    pub(super) fn set_operations(self) -> impl Iterator<Item = Ptr<pg_sys::SetOperationStmt>> {
        self.set_operation_nodes()
            .into_iter()
            .filter_map(Node::cast)
    }

    fn set_operation_nodes(self) -> Vec<Node> {
        let mut nodes = Vec::new();
        let mut pending = Vec::from_iter(Ptr::new(self.setOperations));
        while let Some(node) = pending.pop() {
            nodes.push(node);
            if let Some(step) = node.cast::<pg_sys::SetOperationStmt>() {
                pending.extend([Ptr::of(step.rarg), Ptr::of(step.larg)]);
            }
        }
        nodes
    }

    /// The aggregates that this level computes, even if they are written in a subquery.
    pub fn aggregates(self) -> Vec<Aggref> {
        let mut aggregates = Vec::new();
        if self.hasAggs {
            self.walk(|node, depth| {
                aggregates.extend(
                    node.cast::<pg_sys::Aggref>()
                        .filter(|call| call.agglevelsup == depth),
                );
                Step::Descend
            });
        }
        aggregates
    }

    /// The columns of the relation `rte` on which privileges are checked: 0 is the whole row, and
    /// system columns are negative. Those that a rule reads through OLD or NEW are not among them.
    pub fn columns_checked(self, rte: Rte) -> Vec<i16> {
        let set = compat_tree::access(self, rte).columns;
        // SAFETY: the set is live or null.
        let next = |after: i32| {
            Some(unsafe { pg_sys::bms_next_member(set, after) }).filter(|&bit| bit >= 0)
        };
        std::iter::successors(next(-1), |&bit| next(bit))
            .map(|bit| (bit + pg_sys::FirstLowInvalidHeapAttributeNumber) as i16)
            .collect()
    }

    /// The role whose privileges on the relation `rte` count: a view's owner, or the current user.
    pub fn reader_of(self, rte: Rte) -> Oid {
        match compat_tree::access(self, rte).role {
            // SAFETY: only reads the backend's state.
            Oid::INVALID => unsafe { pg_sys::GetUserId() },
            role => role,
        }
    }
}

impl Rte {
    pub fn source(self) -> Source {
        match self.rtekind {
            RTEKind::RTE_RELATION => Source::Relation(self.relid),
            RTEKind::RTE_SUBQUERY => Source::Subquery(Ptr::of(self.subquery)),
            RTEKind::RTE_CTE => Source::Cte {
                levels_up: self.ctelevelsup as usize,
            },
            _ => Source::Other,
        }
    }

    /// For the entry of a join or of GROUP BY: the expression, of the same query, that a column stands for.
    pub fn alias_for(self, column: i16) -> Option<Node> {
        member(self.aliases(), usize::try_from(column).ok()?)
    }

    /// All the expressions that [`Rte::alias_for`] gives.
    pub fn all_aliases(self) -> impl Iterator<Item = Node> {
        members(self.aliases())
    }

    fn aliases(self) -> *mut pg_sys::List {
        match self.rtekind {
            RTEKind::RTE_JOIN => self.joinaliasvars,
            _ => compat_tree::group_expressions(self),
        }
    }

    /// The subquery, function calls or values that it stands for.
    pub fn contents(self) -> impl Iterator<Item = Node> {
        let parts = [
            self.subquery.cast(),
            self.functions.cast(),
            self.values_lists.cast(),
            self.tablefunc.cast(),
        ];
        parts.into_iter().filter_map(Ptr::new)
    }

    pub fn has_tablesample(self) -> bool {
        !self.tablesample.is_null()
    }

    /// Whether row-level security filters this relation for the caller.
    pub fn has_row_security(self) -> bool {
        length(self.securityQuals) > 0
    }
}

impl Cte {
    pub fn query(self) -> Query {
        Ptr::of(self.ctequery.cast())
    }
}

impl Target {
    pub fn name(self) -> String {
        crate::pg::data::text::from_server(c_bytes(self.resname))
    }

    pub fn expr(self) -> Node {
        Ptr::of(self.expr.cast())
    }
}
