//! Walking and mapping trees with closures.
//!
//! A walk keeps its own stack. Recursing through the server and Rust together takes larger frames
//! than the server alone, and would overflow on an expression that the server can plan.

use std::ffi::c_void;

use pgrx::{pg_guard, pg_sys};

use super::{Node, Ptr, Query, Var};
use crate::pg::tree::compat_tree;

/// What a walk does after it has visited a node.
#[derive(Clone, Copy, PartialEq)]
pub enum Step {
    Descend,
    /// Leave out what is below the node. A range table entry cannot be skipped, but its query can.
    Skip,
    Stop,
}

/// Appends the nodes that the server's walkers visit directly below `node`.
fn append_children(node: Node, children: &mut Vec<Node>) {
    unsafe extern "C-unwind" fn append(node: *mut pg_sys::Node, children: *mut c_void) -> bool {
        // SAFETY: the context is the vector that `append_children` was given.
        unsafe { &mut *children.cast::<Vec<Node>>() }.extend(Ptr::new(node));
        false
    }
    let flags = pg_sys::QTW_EXAMINE_RTES_BEFORE | pg_sys::QTW_IGNORE_JOINALIASES;
    let context = std::ptr::from_mut(children).cast();
    // SAFETY: the node is live, and `append` casts the context back to the vector that it is.
    unsafe {
        if let Some(query) = node.cast::<pg_sys::Query>() {
            pg_sys::query_tree_walker(query.raw(), Some(append), context, flags as i32);
        } else if !node.is::<pg_sys::RangeTblEntry>() {
            pg_sys::expression_tree_walker(node.raw(), Some(append), context);
        }
    }
}

/// Visits `roots` and all below them, each parent before its children. `visit` is also given
/// the number of queries and the number of nodes above the node.
fn walk(roots: Vec<Node>, mut visit: impl FnMut(Node, u32, u32) -> Step) -> bool {
    let mut pending: Vec<_> = roots.into_iter().rev().map(|root| (root, 0, 0)).collect();
    let mut children = Vec::new();
    while let Some((node, queries, nodes)) = pending.pop() {
        match visit(node, queries, nodes) {
            Step::Stop => return true,
            Step::Skip => {}
            Step::Descend => {
                append_children(node, &mut children);
                let queries = queries + u32::from(node.is::<pg_sys::Query>());
                pending.extend(
                    children
                        .drain(..)
                        .rev()
                        .map(|child| (child, queries, nodes + 1)),
                );
            }
        }
    }
    false
}

type Replace<'a> = &'a mut dyn FnMut(Node) -> Option<Node>;

#[pg_guard]
unsafe extern "C-unwind" fn mutator(
    node: *mut pg_sys::Node,
    context: *mut c_void,
) -> *mut pg_sys::Node {
    // SAFETY: the context is the closure that `map` passed, and the node is live or null.
    unsafe {
        match Ptr::new(node).and_then(|node| (*context.cast::<Replace>())(node)) {
            Some(replacement) => replacement.raw(),
            None => compat_tree::mutate_children(node, mutator, context),
        }
    }
}

impl Node {
    /// Visits this expression and all below it, with the number of queries
    /// entered on the way. Returns whether the walk was stopped.
    pub fn walk(self, mut visit: impl FnMut(Node, u32) -> Step) -> bool {
        walk(vec![self], |node, queries, _| visit(node, queries))
    }

    /// Whether some node lies more than `limit` nodes below this one.
    pub fn is_deeper_than(self, limit: u32) -> bool {
        walk(vec![self], |_, _, nodes| match nodes > limit {
            true => Step::Stop,
            false => Step::Descend,
        })
    }

    /// Whether `test` holds for this node or any below it.
    pub fn any(self, mut test: impl FnMut(Node, u32) -> bool) -> bool {
        self.walk(|node, depth| {
            if test(node, depth) {
                Step::Stop
            } else {
                Step::Descend
            }
        })
    }

    /// The nodes directly below this one, with lists opened.
    pub fn children(self) -> Vec<Node> {
        let mut children = Vec::new();
        self.walk(|node, _| {
            if node == self || node.is::<pg_sys::List>() {
                return Step::Descend;
            }
            children.push(node);
            Step::Skip
        });
        children
    }

    /// The columns of this expression's own query level that it reads, subqueries included.
    pub fn vars(self) -> Vec<Var> {
        let mut vars = Vec::new();
        self.walk(|node, depth| {
            vars.extend(
                node.cast::<pg_sys::Var>()
                    .filter(|var| var.varlevelsup == depth),
            );
            Step::Descend
        });
        vars
    }

    /// A copy of this expression with each column replaced. Subqueries are shared, not entered.
    pub fn map_vars(self, mut replace: impl FnMut(Var) -> Node) -> Node {
        self.map(|node| node.cast().map(&mut replace))
    }

    /// As [`Self::map_vars`], for the outermost nodes for which `replace` has a replacement.
    pub fn map(self, mut replace: impl FnMut(Node) -> Option<Node>) -> Node {
        let mut replace: Replace = &mut replace;
        // SAFETY: the node is live, and `mutator` casts the context back to the closure that it is.
        Ptr::of(unsafe { mutator(self.raw(), std::ptr::from_mut(&mut replace).cast()) })
    }
}

impl Query {
    /// Visits everything in this query. Its own expressions and range table
    /// entries are at depth 0, those of its subqueries at depth 1, and so on.
    pub fn walk(self, mut visit: impl FnMut(Node, u32) -> Step) -> bool {
        let mut children = Vec::new();
        append_children(self.node(), &mut children);
        walk(children, |node, queries, _| visit(node, queries))
    }

    /// Whether `test` holds for anything in this query.
    pub fn any(self, mut test: impl FnMut(Node, u32) -> bool) -> bool {
        self.walk(|node, depth| {
            if test(node, depth) {
                Step::Stop
            } else {
                Step::Descend
            }
        })
    }
}
