//! Walking and mapping trees with closures.

use std::ffi::c_void;

use pgrx::{pg_guard, pg_sys};

use super::{Node, Ptr, Query, Var};
use crate::pg::compat_tree;

/// What a walk does after it has shown a node.
#[derive(Clone, Copy, PartialEq)]
pub enum Step {
    Descend,
    /// Leave out what is below the node. A range table entry cannot be skipped, but its query can.
    Skip,
    Stop,
}

struct Walk<'a> {
    visit: &'a mut dyn FnMut(Node, u32) -> Step,
    depth: u32,
}

impl Walk<'_> {
    fn children(&mut self, node: Node) -> bool {
        let flags = pg_sys::QTW_EXAMINE_RTES_BEFORE | pg_sys::QTW_IGNORE_JOINALIASES;
        let context = std::ptr::from_mut(self).cast();
        // SAFETY: the node is live, and `walker` takes the context for what it is.
        unsafe {
            match node.cast::<pg_sys::Query>() {
                Some(query) => {
                    pg_sys::query_tree_walker(query.raw(), Some(walker), context, flags as i32)
                }
                None if node.is::<pg_sys::RangeTblEntry>() => false,
                None => pg_sys::expression_tree_walker(node.raw(), Some(walker), context),
            }
        }
    }

    fn show(&mut self, node: Node) -> bool {
        match (self.visit)(node, self.depth) {
            Step::Stop => true,
            Step::Skip => false,
            Step::Descend => {
                let deeper = u32::from(node.is::<pg_sys::Query>());
                self.depth += deeper;
                let stopped = self.children(node);
                self.depth -= deeper;
                stopped
            }
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn walker(node: *mut pg_sys::Node, context: *mut c_void) -> bool {
    // SAFETY: the context is the `Walk` that started this walker.
    Ptr::new(node).is_some_and(|node| unsafe { &mut *context.cast::<Walk>() }.show(node))
}

type Replace<'a> = &'a mut dyn FnMut(Var) -> Node;

#[pg_guard]
unsafe extern "C-unwind" fn mutator(
    node: *mut pg_sys::Node,
    context: *mut c_void,
) -> *mut pg_sys::Node {
    // SAFETY: the context is the closure that `map_vars` passed, and the node is live or null.
    unsafe {
        match Ptr::new(node).and_then(Node::cast) {
            Some(var) => (*context.cast::<Replace>())(var).raw(),
            None => compat_tree::mutate_children(node, mutator, context),
        }
    }
}

impl Node {
    /// Shows this expression and all below it, with the number of queries
    /// entered on the way. Returns whether the walk was stopped.
    pub fn walk(self, mut visit: impl FnMut(Node, u32) -> Step) -> bool {
        Walk {
            visit: &mut visit,
            depth: 0,
        }
        .show(self)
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
        let mut replace: Replace = &mut replace;
        // SAFETY: the node is live, and `mutator` takes the context for what it is.
        Ptr::of(unsafe { mutator(self.raw(), std::ptr::from_mut(&mut replace).cast()) })
    }
}

impl Query {
    /// Shows everything in this query. Its own expressions and range table
    /// entries are at depth 0, those of its subqueries at depth 1, and so on.
    pub fn walk(self, mut visit: impl FnMut(Node, u32) -> Step) -> bool {
        Walk {
            visit: &mut visit,
            depth: 0,
        }
        .children(self.node())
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
