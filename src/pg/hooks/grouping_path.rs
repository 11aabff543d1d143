//! Putting a plan node of our own in the place of an aggregation, during planning.
//!
//! As for an aggregate that is pushed to a foreign server, the node scans no relation. It declares the expressions
//! that it computes, and the server makes the select list and HAVING refer to those.

use std::marker::PhantomData;

use pgrx::pg_sys::{self, RelOptKind};

use super::grouping::Grouping;
use crate::pg::execution::custom_scan::{self, CustomScan};
use crate::pg::tree::{Node, Ptr, Target, Var, list_of, member, members};

/// One way to compute a relation.
#[derive(Clone, Copy)]
pub struct Path(Ptr<pg_sys::Path>);

impl Path {
    pub fn cost(self) -> f64 {
        self.0.total_cost
    }

    pub fn rows(self) -> f64 {
        self.0.rows
    }

    /// The columns that its plan will return, in order.
    pub fn outputs(self) -> Vec<Node> {
        members(Ptr::of(self.0.pathtarget).exprs).collect()
    }
}

/// What our node is to be in a plan.
pub struct Replacement {
    /// What `ScanState::private` returns.
    pub private: Vec<Node>,
    /// The plans that `ScanState::start_child` can start. The first computes the same rows as the node.
    pub children: Vec<Path>,
    /// The expressions that the node computes, and its cost. `None` if it only returns the rows of the first child.
    pub own_work: Option<(Vec<Node>, f64)>,
}

impl Grouping {
    /// The planner's own ways to aggregate.
    pub fn paths(self) -> Vec<Path> {
        members(self.output.pathlist).map(Path).collect()
    }

    /// The parts of HAVING that are left to the aggregation.
    pub fn having(self) -> Vec<Node> {
        self.having.map_or_else(Vec::new, Node::conjuncts)
    }

    /// The cheapest way to read the FROM item `index` by itself. `None` if the planner has removed that item.
    pub fn scan_of(self, index: usize) -> Option<Path> {
        let relation = self
            .relation(index)
            .filter(|relation| relation.reloptkind == RelOptKind::RELOPT_BASEREL)?;
        Ptr::new(relation.cheapest_total_path).map(Path)
    }

    /// The position of `column` among the outputs of `scan`.
    pub fn position_in(scan: Path, column: Var) -> Option<usize> {
        let is_same = |output: &Node| {
            output
                .cast::<pg_sys::Var>()
                .is_some_and(|output| output.varattno == column.varattno)
        };
        scan.outputs()
            .iter()
            .position(is_same)
            .filter(|_| scan.0.param_info.is_null())
    }

    /// What the planner charges for evaluating `condition` on one row.
    pub fn cost_of(self, condition: Node) -> f64 {
        let mut cost = pg_sys::QualCost::default();
        // SAFETY: the condition is an expression of this level.
        unsafe { pg_sys::cost_qual_eval_node(&mut cost, condition.raw(), self.root.raw()) };
        cost.per_tuple
    }

    /// `cpu_operator_cost`.
    pub fn operator_cost() -> f64 {
        // SAFETY: reads a setting.
        unsafe { pg_sys::cpu_operator_cost }
    }

    /// Makes nodes of kind `T` the only ways to aggregate.
    pub fn replace_paths<T: CustomScan>(self, replacements: impl IntoIterator<Item = Replacement>) {
        let paths = list_of(
            replacements
                .into_iter()
                .map(|replacement| self.path::<T>(replacement)),
        );
        self.output.edit(|output| output.pathlist = paths);
    }

    fn path<T: CustomScan>(
        self,
        Replacement {
            private,
            children,
            own_work,
        }: Replacement,
    ) -> Ptr<pg_sys::CustomPath> {
        let mut path = pg_sys::Path {
            type_: pg_sys::NodeTag::T_CustomPath,
            pathtype: pg_sys::NodeTag::T_CustomScan,
            parallel_aware: false,
            parallel_safe: false,
            parallel_workers: 0,
            ..*children[0].0
        };
        let (columns, having) = match own_work {
            None => (children[0].outputs(), Vec::new()),
            Some((columns, cost)) => {
                (path.startup_cost, path.total_cost, path.pathkeys) =
                    (cost, cost, std::ptr::null_mut());
                (columns, self.having())
            }
        };
        let columns = columns
            .into_iter()
            .zip(1..)
            .map(|(column, number)| Target::entry(column.copy(), number, std::ptr::null_mut()));
        // An empty list is a null pointer, so each is wrapped in a node.
        let wrapped =
            |list| Ptr::<pg_sys::FromExpr>::make().edit(|wrapper| wrapper.fromlist = list);
        let lists = [
            list_of(private),
            list_of(columns),
            list_of(having.into_iter().map(Node::copy)),
        ]
        .map(wrapped);
        Ptr::<pg_sys::CustomPath>::make().edit(|custom| {
            (custom.path, custom.methods) = (path, Methods::<T>::PATH);
            custom.custom_paths = list_of(children.iter().map(|child| child.0));
            custom.custom_private = list_of(lists);
        })
    }
}

struct Methods<T>(PhantomData<T>);

impl<T: CustomScan> Methods<T> {
    const PATH: &'static pg_sys::CustomPathMethods = &pg_sys::CustomPathMethods {
        CustomName: T::NAME.as_ptr(),
        PlanCustomPath: Some(plan::<T>),
        ReparameterizeCustomPathByChild: None,
    };
}

unsafe extern "C-unwind" fn plan<T: CustomScan>(
    _: *mut pg_sys::PlannerInfo,
    _: *mut pg_sys::RelOptInfo,
    path: *mut pg_sys::CustomPath,
    outputs: *mut pg_sys::List,
    _: *mut pg_sys::List,
    children: *mut pg_sys::List,
) -> *mut pg_sys::Plan {
    let make = || {
        let list = |position| {
            member::<pg_sys::FromExpr>(Ptr::of(path).custom_private, position)
                .expect("it was made by `path`")
                .fromlist
        };
        custom_scan::new_node::<T>().edit(|node| {
            (
                node.custom_private,
                node.custom_scan_tlist,
                node.custom_plans,
            ) = (list(1), list(2), children);
            (node.scan.plan.targetlist, node.scan.plan.qual) = (outputs, list(3));
        })
    };
    // SAFETY: the server calls this, and it owns nothing that needs dropping.
    unsafe { pg_sys::panic::pgrx_extern_c_guard(make) }
        .raw()
        .cast()
}
