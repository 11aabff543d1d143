//! Adding the rows of one query to those of another.

use pgrx::pg_sys::{self, CmdType, RTEKind};

use super::edit::{ADDED, alias};
use super::{Node, Ptr, Query, Rte, Target, c_string, list_of, string_node};

impl Query {
    /// Makes this query return the rows of `other` too, under one ORDER BY and LIMIT. `other` has the same
    /// select list and the same place among enclosing queries. Neither has a subquery in its LIMIT.
    pub fn add_rows_of(self, other: Query) {
        let own = Query::make().edit(|own| *own = *self);
        let targets: Vec<Target> = self.targets().map(Target::copy).collect();
        let columns = || {
            targets
                .iter()
                .map(|target| target.expr().column_like(1, target.resno))
        };
        let union = union_all([own, other].map(Query::into_arm), columns().collect());
        let outer = Query::select(subquery(union).edit(|rte| rte.inFromCl = true), []);
        let shown = targets.iter().zip(columns()).map(|(target, column)| {
            target
                .copy()
                .edit(|target| target.expr = column.raw().cast())
        });
        let shown = list_of(shown);
        self.edit(|query| {
            *query = pg_sys::Query {
                targetList: shown,
                sortClause: query.sortClause,
                limitOffset: query.limitOffset,
                limitCount: query.limitCount,
                limitOption: query.limitOption,
                ..*outer
            }
        });
    }

    fn into_arm(self) -> Query {
        self.edit(|arm| {
            let null = std::ptr::null_mut();
            (arm.sortClause, arm.limitOffset, arm.limitCount) = (std::ptr::null_mut(), null, null);
            arm.limitOption = pg_sys::LimitOption::LIMIT_OPTION_COUNT;
        });
        self.reveal_junk();
        self.push_down(2);
        self
    }
}

fn subquery(query: Query) -> Rte {
    let names = alias(
        "*SELECT*",
        list_of(query.targets().map(|_| string_node(ADDED))),
    );
    Rte::make().edit(|rte| {
        (rte.rtekind, rte.subquery, rte.eref) = (RTEKind::RTE_SUBQUERY, query.raw(), names)
    })
}

/// `columns` are the outputs of the first arm.
fn union_all(arms: [Query; 2], columns: Vec<Node>) -> Query {
    let [left, right] =
        [1, 2].map(|index| Ptr::<pg_sys::RangeTblRef>::make().edit(|leaf| leaf.rtindex = index));
    let step = Ptr::<pg_sys::SetOperationStmt>::make().edit(|step| {
        (step.op, step.all) = (pg_sys::SetOperation::SETOP_UNION, true);
        (step.larg, step.rarg) = (left.node().raw(), right.node().raw());
        for column in columns
            .iter()
            .filter_map(|column| column.cast::<pg_sys::Var>())
        {
            // SAFETY: each list gets a member of its own kind.
            unsafe {
                step.colTypes = pg_sys::lappend_oid(step.colTypes, column.vartype);
                step.colTypmods = pg_sys::lappend_int(step.colTypmods, column.vartypmod);
                step.colCollations = pg_sys::lappend_oid(step.colCollations, column.varcollid);
            }
        }
    });
    let targets = columns
        .into_iter()
        .zip(1..)
        .map(|(column, number)| Target::entry(column, number, c_string(ADDED)));
    let (targets, rtable, from) = (
        list_of(targets),
        list_of(arms.map(subquery)),
        Ptr::<pg_sys::FromExpr>::make(),
    );
    Query::make().edit(|query| {
        (query.commandType, query.canSetTag) = (CmdType::CMD_SELECT, true);
        (query.rtable, query.jointree, query.targetList) = (rtable, from.raw(), targets);
        query.setOperations = step.node().raw();
    })
}
