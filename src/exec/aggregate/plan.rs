//! Deciding during planning whether a level can be vectorised, and writing down what its node is to do.

use pgrx::pg_sys::{self, JoinType, NodeTag};
use serde::{Deserialize, Serialize};

use super::SynopsisAggregate;
use super::joins::{self, Join, Step};
use super::refusal::Refusal;
use crate::aggregate::batch::Call;
use crate::pg::data::image::Codec;
use crate::pg::hooks::grouping::Grouping;
use crate::pg::hooks::grouping_path::{Path, Replacement};
use crate::pg::tree::{self, Aggref, Node, Var};
use crate::settings::VECTORIZE;
use crate::synopsis::catalog::Entry;
use crate::synopsis::health;

/// What the scan costs for each stored row, and more for each that it aggregates, in `cpu_operator_cost`.
const ROW_COST: f64 = 0.08;
const SELECTED_ROW_COST: f64 = 0.4;
/// What it costs to hold a row of a joined table, or to return a group.
const HELD_ROW_COST: f64 = 4.0;

/// The position of an expression in the plan's private list.
pub type Carried = usize;

#[derive(Serialize, Deserialize)]
pub enum Private {
    Rows(Refusal),
    Vectorised(Specification),
}

#[derive(Serialize, Deserialize)]
pub struct Specification {
    pub id: i32,
    pub built_at: i64,
    pub built_rows: u64,
    /// The two tables of stored rows.
    pub tables: [u32; 2],
    /// Whether an error-check scan above may choose a level of the ladder.
    pub is_checked: bool,
    /// The range table index of the stored rows in the expressions.
    pub fact: usize,
    pub steps: Vec<PlannedStep>,
    /// The node returns the keys, and then the aggregates.
    pub keys: Vec<Carried>,
    pub aggregates: Vec<Carried>,
}

#[derive(Serialize, Deserialize)]
pub enum PlannedStep {
    Filter(Carried),
    /// The child plans after the first read the joined tables, in the order of these steps.
    Join(PlannedJoin),
}

#[derive(Serialize, Deserialize)]
pub struct PlannedJoin {
    pub keeps_matched: bool,
    pub keeps_unmatched: bool,
    pub repeats: bool,
    pub key: Carried,
    /// The table's range table index, and the position of its side of the key among the child's outputs.
    pub index: usize,
    pub key_output: usize,
    /// The attribute number and the position among those outputs of each column that is read.
    pub columns: Vec<(i16, usize)>,
}

/// Puts our node in the place of the aggregation of a level that reads the synopses `entries`.
pub fn replace(grouping: Grouping, entries: &[&Entry], is_checked: bool) {
    let paths = grouping.paths();
    let Some(&cheapest) = paths.iter().min_by(|a, b| a.cost().total_cmp(&b.cost())) else {
        return;
    };
    // The server would not find a subplan among the columns that our node declares.
    if cheapest
        .outputs()
        .into_iter()
        .chain(grouping.having())
        .any(has_subplan)
    {
        return;
    }
    let private = |private: &Private| {
        Node::of_text(&serde_json::to_string(private).expect("it is plain data"))
    };
    let mut planner = Planner {
        grouping,
        carried: vec![Node::int4(0)],
        children: vec![cheapest],
    };
    match planner.vectorise(entries, is_checked) {
        Ok((specification, columns, cost)) => {
            planner.carried[0] = private(&Private::Vectorised(specification));
            let replacement = Replacement {
                private: planner.carried,
                children: planner.children,
                own_work: Some((columns, cost)),
            };
            grouping.replace_paths::<SynopsisAggregate>([replacement]);
        }
        Err(refusal) => {
            let private = vec![private(&Private::Rows(refusal))];
            let wrapped = |path| Replacement {
                private: private.clone(),
                children: vec![path],
                own_work: None,
            };
            grouping.replace_paths::<SynopsisAggregate>(paths.into_iter().map(wrapped));
        }
    }
}

fn has_subplan(expr: Node) -> bool {
    expr.any(|node, _| {
        matches!(
            node.type_,
            NodeTag::T_SubPlan | NodeTag::T_AlternativeSubPlan
        )
    })
}

/// Whether the server can evaluate `expr` on the values of columns alone, and the kernel can hold its result.
fn is_plain(expr: Node) -> bool {
    let is_special = |node: Node| match node.cast::<pg_sys::Var>() {
        Some(column) => column.varattno <= 0 || column.varlevelsup > 0,
        None => node.type_ == NodeTag::T_PlaceHolderVar,
    };
    !has_subplan(expr)
        && !expr.any(|node, _| is_special(node))
        && Codec::of(expr.type_oid()).is_some()
}

struct Planner {
    grouping: Grouping,
    /// The plan's private list, whose first member is to be the [`Private`].
    carried: Vec<Node>,
    children: Vec<Path>,
}

impl Planner {
    /// Returns the specification, the expressions that the node computes, and its cost.
    fn vectorise(
        &mut self,
        entries: &[&Entry],
        is_checked: bool,
    ) -> Result<(Specification, Vec<Node>, f64), Refusal> {
        let (grouping, query) = (self.grouping, self.grouping.query());
        let &[entry] = entries else {
            return Err(Refusal::Subquery);
        };
        let checks = [
            (VECTORIZE.get(), Refusal::Disabled),
            (
                entry.metadata.ladder.is_some() && !health::is_subscribed(entry),
                Refusal::NoSegments,
            ),
            (!query.has_grouping_sets(), Refusal::GroupingSets),
        ];
        checks
            .into_iter()
            .try_for_each(|(holds, refusal)| holds.then_some(()).ok_or(refusal))?;
        let fact = query
            .rtes()
            .position(|rte| rte.relid == entry.parts.stored)
            .ok_or(Refusal::Subquery)?
            + 1;
        let steps = joins::steps(grouping, fact)?;
        let (keys, aggregates) = self.outputs()?;

        let calls: Vec<Call> = aggregates
            .iter()
            .map(|&call| Call::of(call))
            .collect::<Option<_>>()
            .ok_or(Refusal::Aggregate)?;
        let of_steps = steps
            .iter()
            .map(|(Step::Filter(expr) | Step::Join(Join { key: expr, .. }))| *expr);
        let of_calls = calls
            .iter()
            .flat_map(|call| [call.filter, call.argument])
            .flatten();
        let evaluated: Vec<Node> = of_steps
            .chain(of_calls)
            .chain(keys.iter().copied())
            .collect();
        if !evaluated.iter().copied().all(is_plain) {
            return Err(Refusal::Expression);
        }
        let is_groupable = |key: &Node| {
            Codec::of(key.type_oid())
                .is_some_and(|codec| codec.has_bitwise_equality(key.collation()))
                || key.hash_and_equality(*key).is_some()
        };
        if !keys.iter().all(is_groupable) {
            return Err(Refusal::KeyType);
        }
        let read: Vec<Var> = evaluated.iter().flat_map(|expr| expr.vars()).collect();
        let built_rows = entry.metadata.outlier_rows + entry.metadata.sample_rows;
        let specification = Specification {
            id: entry.id,
            built_at: entry.built_at,
            built_rows,
            tables: entry.parts.partitions().map(|table| table.to_u32()),
            is_checked,
            fact,
            steps: steps
                .into_iter()
                .map(|step| self.step(step, &read))
                .collect::<Option<_>>()
                .ok_or(Refusal::Join)?,
            keys: keys.iter().map(|&key| self.carry(key)).collect(),
            aggregates: aggregates
                .iter()
                .map(|call| self.carry(call.node()))
                .collect(),
        };

        let selected = grouping.rows_of(entry.parts.stored).unwrap_or(0.0);
        let held: f64 = self.children.iter().map(|child| child.rows()).sum();
        let operations =
            ROW_COST * built_rows as f64 + SELECTED_ROW_COST * selected + HELD_ROW_COST * held;
        let cost = Grouping::operator_cost() * operations
            + self.children[1..]
                .iter()
                .map(|scan| scan.cost())
                .sum::<f64>();
        if cost > self.children[0].cost() {
            return Err(Refusal::Cheaper);
        }
        Ok((
            specification,
            keys.into_iter()
                .chain(aggregates.into_iter().map(Aggref::node))
                .collect(),
            cost,
        ))
    }

    /// The keys and the aggregates that the select list and HAVING are computed from. A column that depends on
    /// the keys counts as one more.
    fn outputs(&self) -> Result<(Vec<Node>, Vec<Aggref>), Refusal> {
        let (mut keys, mut aggregates) = (self.grouping.query().group_keys(), Vec::<Aggref>::new());
        let mut is_supported = true;
        for expr in self.children[0]
            .outputs()
            .into_iter()
            .chain(self.grouping.having())
        {
            expr.walk(|node, _| {
                if let Some(call) = node.cast::<pg_sys::Aggref>() {
                    aggregates.extend(
                        (!aggregates.iter().any(|known| known.node().equals(node))).then_some(call),
                    );
                } else if !keys.iter().any(|key| key.equals(node)) {
                    is_supported &= !matches!(
                        node.type_,
                        NodeTag::T_PlaceHolderVar | NodeTag::T_GroupingFunc
                    );
                    keys.extend(node.is::<pg_sys::Var>().then_some(node));
                    return tree::Step::Descend;
                }
                tree::Step::Skip
            });
        }
        is_supported
            .then_some((keys, aggregates))
            .ok_or(Refusal::Expression)
    }

    /// `read` are all columns that the level's expressions read.
    fn step(&mut self, step: Step, read: &[Var]) -> Option<PlannedStep> {
        let Join {
            scan,
            kind,
            key,
            column,
        } = match step {
            Step::Filter(condition) => return Some(PlannedStep::Filter(self.carry(condition))),
            Step::Join(join) => join,
        };
        let own = read.iter().filter(|other| other.index() == column.index());
        let mut columns: Vec<_> = own
            .map(|&other| Some((other.varattno, Grouping::position_in(scan, other)?)))
            .collect::<Option<_>>()?;
        columns.sort_unstable();
        columns.dedup();
        self.children.push(scan);
        Some(PlannedStep::Join(PlannedJoin {
            keeps_matched: kind != JoinType::JOIN_ANTI,
            keeps_unmatched: [JoinType::JOIN_LEFT, JoinType::JOIN_ANTI].contains(&kind),
            repeats: [JoinType::JOIN_INNER, JoinType::JOIN_LEFT].contains(&kind),
            key: self.carry(key),
            index: column.index(),
            key_output: Grouping::position_in(scan, column)?,
            columns,
        }))
    }

    fn carry(&mut self, expr: Node) -> Carried {
        self.carried.push(expr.executable_copy());
        self.carried.len() - 1
    }
}
