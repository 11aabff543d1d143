//! The nodes of a FROM clause.

use pgrx::pg_sys::{self, JoinType};

use super::{Node, Ptr, members};

/// One node of a query's join tree. Each `Option<Node>` is a WHERE or ON clause.
pub enum JoinNode {
    /// An index into the range table.
    Leaf(usize),
    List(Vec<Node>, Option<Node>),
    Join(JoinType::Type, [Node; 2], Option<Node>),
}

impl Node {
    pub fn as_join_node(self) -> Option<JoinNode> {
        if let Some(leaf) = self.cast::<pg_sys::RangeTblRef>() {
            return Some(JoinNode::Leaf(leaf.rtindex as usize));
        }
        if let Some(from) = self.cast::<pg_sys::FromExpr>() {
            return Some(JoinNode::List(
                members(from.fromlist).collect(),
                Ptr::new(from.quals),
            ));
        }
        let join = self.cast::<pg_sys::JoinExpr>()?;
        let sides = [join.larg, join.rarg].map(Ptr::of);
        Some(JoinNode::Join(join.jointype, sides, Ptr::new(join.quals)))
    }
}
