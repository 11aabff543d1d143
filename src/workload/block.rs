//! Flattening a query level that aggregates, with its views, simple subqueries
//! and WITH queries, into one list of inputs and one list of conditions.

use std::ops::Range;

use pgrx::pg_sys::{self, JoinType, Oid};

use crate::pg::catalog::{access, function};
use crate::pg::tree::formula::{Formula, Input};
use crate::pg::tree::{JoinNode, Node, Query, Source, Step, Var};

/// Subqueries are no longer opened once a block has this many inputs.
const MAX_INPUTS: usize = 64;

/// One part of a WHERE or ON clause.
#[derive(Clone)]
pub struct Conjunct {
    pub formula: Formula,
    /// Under an outer join: the inputs that turn NULL where the condition fails.
    pub nulls: Option<Range<usize>>,
}

pub struct Aggregate {
    pub function: Oid,
    /// The first argument, if there is one and it can be computed from the inputs.
    pub argument: Option<Formula>,
    pub is_distinct: bool,
    pub filter: Vec<Formula>,
}

/// A query level that aggregates. What cannot be computed from the inputs alone is left out.
#[derive(Default)]
pub struct Block {
    pub inputs: Vec<Input>,
    pub conjuncts: Vec<Conjunct>,
    pub groups: Vec<Formula>,
    pub aggregates: Vec<Aggregate>,
    /// The position of the aggregate of which ORDER BY and LIMIT return the largest, and how many they return.
    pub top: Option<(usize, usize)>,
}

impl Block {
    /// The blocks of `query`, outermost first. The query is not changed.
    pub fn all_of(query: Query) -> Vec<Block> {
        let mut blocks = Vec::from_iter(Block::of(&[query]));
        let mut path = vec![query];
        query.walk(|node, depth| {
            if let Some(inner) = node.cast::<pg_sys::Query>() {
                path.truncate(depth as usize + 1);
                path.push(inner);
                blocks.extend(Block::of(&path));
            }
            Step::Descend
        });
        blocks
    }

    /// Every formula of the block.
    pub fn formulas(&self) -> impl Iterator<Item = Formula> {
        let aggregated = self.aggregates.iter();
        (self.conjuncts.iter().map(|conjunct| conjunct.formula))
            .chain(self.groups.iter().copied())
            .chain(aggregated.flat_map(|call| call.argument.iter().chain(&call.filter).copied()))
    }

    /// The block of the last query of `path`, which lies within those before it.
    fn of(path: &[Query]) -> Option<Block> {
        let query = *path.last().filter(|query| query.hasAggs)?;
        let mut block = Block::default();
        let level = block.open(path);
        let resolve = |node| level.resolve(node).map(Formula);
        block.groups = query.group_keys().into_iter().filter_map(resolve).collect();
        let (calls, top) = (query.aggregates().into_iter(), top_of(query));
        for call in calls.filter(|call| {
            (!call.has_distinct() || function::name(call.aggfnoid).contains("count"))
                && call.agglevelsup == 0
        }) {
            if let Some((_, limit)) = top.filter(|(key, _)| key.equals(call.node())) {
                block.top = Some((block.aggregates.len(), limit));
            }
            block.aggregates.push(Aggregate {
                function: call.aggfnoid,
                is_distinct: call.has_distinct(),
                argument: call.argument().and_then(resolve),
                filter: level.conjuncts(call.filter()).collect(),
            });
        }
        Some(block)
    }

    /// Takes in the FROM and WHERE clauses of the last query of `path`.
    fn open(&mut self, path: &[Query]) -> FlattenedQuery {
        access::check_depth();
        let query = path[path.len() - 1];
        let mut level = FlattenedQuery {
            query,
            items: Vec::new(),
        };
        if let Some(tree) = query.join_tree() {
            self.add_from(tree, path, &mut level);
        }
        level
    }

    fn add_from(&mut self, node: Node, path: &[Query], level: &mut FlattenedQuery) {
        match node.as_join_node() {
            Some(JoinNode::Leaf(index)) => {
                let item = self.add_item(index, path);
                level.items.push((index, item));
            }
            Some(JoinNode::List(items, quals)) => {
                items
                    .into_iter()
                    .for_each(|item| self.add_from(item, path, level));
                self.add_conditions(level, quals, None);
            }
            Some(JoinNode::Join(kind, [left, right], quals)) => {
                let mut add_side = |side, kept_by| {
                    let (first_input, first_conjunct) = (self.inputs.len(), self.conjuncts.len());
                    self.add_from(side, path, level);
                    let inputs = first_input..self.inputs.len();
                    if ![JoinType::JOIN_INNER, kept_by].contains(&kind) {
                        for conjunct in &mut self.conjuncts[first_conjunct..] {
                            conjunct.nulls.get_or_insert(inputs.clone());
                        }
                    }
                    inputs
                };
                let left = add_side(left, JoinType::JOIN_LEFT);
                let right = add_side(right, JoinType::JOIN_RIGHT);
                match kind {
                    JoinType::JOIN_INNER => self.add_conditions(level, quals, None),
                    JoinType::JOIN_LEFT => self.add_conditions(level, quals, Some(right)),
                    JoinType::JOIN_RIGHT => self.add_conditions(level, quals, Some(left)),
                    // A full join keeps the rows of both sides whatever its condition.
                    _ => {}
                }
            }
            None => {}
        }
    }

    fn add_conditions(
        &mut self,
        level: &FlattenedQuery,
        quals: Option<Node>,
        nulls: Option<Range<usize>>,
    ) {
        let conjunct = |formula| Conjunct {
            formula,
            nulls: nulls.clone(),
        };
        self.conjuncts.extend(level.conjuncts(quals).map(conjunct));
    }

    fn add_item(&mut self, index: usize, path: &[Query]) -> Item {
        let rte = path[path.len() - 1].rte(index);
        let inner = match rte.source() {
            Source::Relation(relation) => {
                self.inputs.push(Input::Table {
                    relation,
                    only: !rte.reads_children(),
                });
                return Item::Input(self.inputs.len() - 1);
            }
            Source::Subquery(inner) => Some((path, inner)),
            Source::Cte { levels_up } => {
                let around = &path[..path.len() - levels_up];
                let cte = around.last().and_then(|owner| owner.cte_of(rte));
                cte.map(|cte| (around, cte.query()))
            }
            Source::Other => None,
        };
        match inner {
            Some((around, inner)) if is_simple(inner) && self.inputs.len() < MAX_INPUTS => {
                Item::Subquery(self.open(&[around, &[inner]].concat()))
            }
            _ => {
                self.inputs.push(Input::Opaque);
                Item::Input(self.inputs.len() - 1)
            }
        }
    }
}

/// The first sort key and the LIMIT, if they return the groups with the largest keys and nothing else selects groups.
fn top_of(query: Query) -> Option<(Node, usize)> {
    let [None, Some(limit)] = query.offset_and_limit() else {
        return None;
    };
    let limit = (limit.without_implicit_casts().cast::<pg_sys::Const>()?).magnitude()?;
    let (key, order) = *query.sort_keys().first()?;
    let is_descending = function::is_built_in(order) && function::name(order).ends_with("gt");
    (is_descending && limit >= 1.0 && query.having().is_none())
        .then(|| (key.expr(), limit as usize))
}

/// Whether each row of `query` is one row of its joined inputs.
fn is_simple(query: Query) -> bool {
    query.is_select()
        && query.setOperations.is_null()
        && !(query.is_grouped() || query.has_distinct() || query.has_limit())
        && !(query.hasWindowFuncs || query.hasTargetSRFs)
}

/// What the FROM items of one query have become, by range table index.
struct FlattenedQuery {
    query: Query,
    items: Vec<(usize, Item)>,
}

enum Item {
    Input(usize),
    Subquery(FlattenedQuery),
}

impl FlattenedQuery {
    fn conjuncts(&self, condition: Option<Node>) -> impl Iterator<Item = Formula> {
        let written = condition.into_iter().flat_map(Node::conjuncts);
        let resolved = written.filter_map(|part| self.resolve(part));
        resolved.flat_map(Node::conjuncts).map(Formula)
    }

    /// A copy of `expression` whose columns are those of the block's inputs.
    fn resolve(&self, expression: Node) -> Option<Node> {
        access::check_depth();
        let copy = expression.copy();
        if copy.any(|node, depth| reaches_outside(node, depth) || !self.redirect(node, depth)) {
            return None;
        }
        let mut complete = true;
        let resolved = copy.map_vars(|var| {
            let column = self.column(var);
            complete &= column.is_some();
            column.unwrap_or(var.node())
        });
        complete.then_some(resolved)
    }

    /// Redirects a subquery's outer reference to an input column. False if it refers to more than a
    /// plain column.
    fn redirect(&self, node: Node, depth: u32) -> bool {
        let reference = node.cast::<pg_sys::Var>();
        let Some(var) = reference.filter(|var| depth > 0 && var.varlevelsup == depth) else {
            return true;
        };
        let column = self.column(var).and_then(Node::cast::<pg_sys::Var>);
        column.map(|column| var.point_at(column)).is_some()
    }

    fn column(&self, var: Var) -> Option<Node> {
        let item = self.items.iter().find(|(index, _)| *index == var.index());
        match item.map(|(_, item)| item) {
            _ if var.varattno == 0 => None,
            Some(Item::Input(input)) => Some(var.node().column_like(input + 1, var.varattno)),
            Some(Item::Subquery(inner)) => inner.resolve(inner.query.output(var.varattno)?),
            None => self.resolve(self.query.rte(var.index()).alias_for(var.varattno)?),
        }
    }
}

/// Whether a node, `depth` subqueries into an expression, needs more than the current row.
fn reaches_outside(node: Node, depth: u32) -> bool {
    let var = node.cast::<pg_sys::Var>();
    let call = node.cast::<pg_sys::Aggref>();
    let source = node.cast::<pg_sys::RangeTblEntry>().map(|rte| rte.source());
    var.is_some_and(|var| var.varlevelsup > depth)
        || call.is_some_and(|call| call.agglevelsup >= depth)
        || matches!(source, Some(Source::Cte { levels_up }) if levels_up >= depth as usize)
}
