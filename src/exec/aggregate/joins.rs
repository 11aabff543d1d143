//! Putting the FROM clause of a planned level in the order in which the vectorised scan applies it.

use pgrx::pg_sys::{self, JoinType};

use super::refusal::Refusal;
use crate::pg::hooks::grouping::Grouping;
use crate::pg::hooks::grouping_path::Path;
use crate::pg::tree::{JoinNode, Node, Source, Var};

/// A table that is looked up by one of its columns.
pub struct Join {
    pub scan: Path,
    pub kind: JoinType::Type,
    /// An expression of the stored rows and of earlier joins.
    pub key: Node,
    pub column: Var,
}

pub enum Step {
    Filter(Node),
    Join(Join),
}

/// A FROM item other than the stored rows, with the conditions of its outer join.
struct Item {
    index: usize,
    kind: JoinType::Type,
    on: Vec<Node>,
}

#[derive(Default)]
struct Flattened {
    items: Vec<Item>,
    /// Those of WHERE and of inner joins.
    conditions: Vec<Node>,
}

impl Flattened {
    fn add(&mut self, node: Node, grouping: Grouping) -> Result<(), Refusal> {
        let conjuncts = |condition: Option<Node>| condition.map_or_else(Vec::new, Node::conjuncts);
        let (parts, condition) = match node.as_join_node().ok_or(Refusal::Join)? {
            JoinNode::Leaf(index) => {
                self.items.push(Item {
                    index,
                    kind: JoinType::JOIN_INNER,
                    on: Vec::new(),
                });
                return Ok(());
            }
            JoinNode::List(parts, condition) => (parts, condition),
            JoinNode::Join(JoinType::JOIN_INNER, sides, condition) => (sides.to_vec(), condition),
            JoinNode::Join(
                kind @ (JoinType::JOIN_LEFT | JoinType::JOIN_SEMI | JoinType::JOIN_ANTI),
                [left, right],
                condition,
            ) => {
                let mut inner = Self::default();
                inner.add(right, grouping)?;
                let [
                    Item {
                        index,
                        kind: JoinType::JOIN_INNER,
                        ..
                    },
                ] = inner.items[..]
                else {
                    return Err(Refusal::Join);
                };
                self.add(left, grouping)?;
                // The planner removes a left join that can change nothing.
                let is_kept = grouping.scan_of(index).is_some();
                self.items.extend(is_kept.then(|| Item {
                    index,
                    kind,
                    on: [conjuncts(condition), inner.conditions].concat(),
                }));
                return Ok(());
            }
            JoinNode::Join(..) => return Err(Refusal::Join),
        };
        parts
            .into_iter()
            .try_for_each(|part| self.add(part, grouping))?;
        self.conditions.extend(conjuncts(condition));
        Ok(())
    }
}

/// The steps for the level of `grouping`, whose FROM item `fact` is the stored rows.
pub fn steps(grouping: Grouping, fact: usize) -> Result<Vec<Step>, Refusal> {
    let (query, mut from) = (grouping.query(), Flattened::default());
    from.add(query.join_tree().ok_or(Refusal::Join)?, grouping)?;
    let Flattened {
        mut items,
        mut conditions,
    } = from;
    items.remove(
        items
            .iter()
            .position(|item| item.index == fact && item.kind == JoinType::JOIN_INNER)
            .ok_or(Refusal::Subquery)?,
    );
    // The scan of a joined table applies the conditions on that table alone.
    conditions.retain(|&condition| {
        !items
            .iter()
            .any(|item| item.kind == JoinType::JOIN_INNER && is_only_of(condition, item.index))
    });
    conditions.sort_by(|&a, &b| grouping.cost_of(a).total_cmp(&grouping.cost_of(b)));

    let (mut steps, mut joined) = (Vec::new(), vec![fact]);
    loop {
        let is_ready = |expr: Node| expr.vars().iter().all(|var| joined.contains(&var.index()));
        steps.extend(
            conditions
                .extract_if(.., |condition| is_ready(*condition))
                .map(Step::Filter),
        );
        if items.is_empty() {
            return if conditions.is_empty() {
                Ok(steps)
            } else {
                Err(Refusal::Join)
            };
        }
        let link_of = |(position, item): (usize, &Item)| {
            let candidates = if item.kind == JoinType::JOIN_INNER {
                &conditions
            } else {
                &item.on
            };
            let mut links = candidates
                .iter()
                .filter_map(|&condition| Some((condition, link(condition, item.index)?)));
            links
                .find(|(_, (key, _))| is_ready(*key))
                .map(|link| (position, link))
        };
        let (position, (condition, (key, column))) = items
            .iter()
            .enumerate()
            .find_map(link_of)
            .ok_or(Refusal::Join)?;
        let Item { index, kind, on } = items.remove(position);
        let is_table = matches!(query.rte(index).source(), Source::Relation(_));
        let scan = grouping.scan_of(index).filter(|_| {
            is_table
                && on
                    .iter()
                    .all(|&other| other == condition || is_only_of(other, index))
        });
        steps.push(Step::Join(Join {
            scan: scan.ok_or(Refusal::Join)?,
            kind,
            key,
            column,
        }));
        conditions.retain(|&other| other != condition);
        joined.push(index);
    }
}

fn is_only_of(expr: Node, index: usize) -> bool {
    let columns = expr.vars();
    !columns.is_empty() && columns.iter().all(|column| column.index() == index)
}

/// For an equality of images between an expression and a column of the FROM item `index`: those two.
fn link(condition: Node, index: usize) -> Option<(Node, Var)> {
    let [left, right] = condition.equality_of_images()?;
    let oriented = |key: Node, column: Node| {
        let column = column
            .cast::<pg_sys::Var>()
            .filter(|column| column.index() == index && column.varattno > 0)?;
        (!key.vars().is_empty()).then_some((key, column))
    };
    oriented(left, right).or_else(|| oriented(right, left))
}
