//! One execution of a vectorised aggregation.
//!
//! If the states of all groups do not fit in `work_mem`, it reads the segments again for each part of them.

use pgrx::pg_sys::{self, Oid};

use super::compile::Compiler;
use super::plan::{PlannedJoin, PlannedStep, Specification};
use super::refusal::Refusal;
use super::server::{Server, codec_of};
use crate::aggregate::batch::{Call, GroupStates};
use crate::aggregate::check;
use crate::pg::backend::session;
use crate::pg::catalog::access;
use crate::pg::catalog::extension::Extension;
use crate::pg::data::image::Codec;
use crate::pg::data::row::Row;
use crate::pg::data::value::Value;
use crate::pg::entry::aggregate::result_value;
use crate::pg::execution::children::Child;
use crate::pg::execution::custom_scan::Slot;
use crate::pg::execution::plan_state::ScanState;
use crate::pg::storage::transaction;
use crate::pg::tree::Node;
use crate::synopsis::segments::read::{Reader, Selection, Unavailable};
use crate::synopsis::store::blobs::Blobs;
use kernel::Host;
use kernel::dimension::{Dimension, JoinKind};
use kernel::expr::Function;
use kernel::groups::Groups;
use kernel::scan::{AggregateSource, Pass, Scan, Segment, Step};
use kernel::values::Interner;
use stats::image::Image;

/// With more passes than this, reading the rows is quicker.
const MAX_PASSES: usize = 32;

/// Why a pass ended early.
enum Stop {
    Unavailable(Unavailable),
    Memory,
}

impl From<Unavailable> for Stop {
    fn from(unavailable: Unavailable) -> Self {
        Self::Unavailable(unavailable)
    }
}

pub struct Run {
    server: Server,
    scan: Scan,
    reader: Reader,
    /// The conditions by which whole segments can be skipped, each with its attribute.
    bounds: Vec<(i16, Function)>,
    keys: Vec<Codec>,
    /// Each with the position of its states.
    calls: Vec<(Call, usize)>,
    states: Vec<Box<dyn GroupStates>>,
    pass: Pass,
    next_group: u32,
    pub rows_read: u64,
}

impl Run {
    /// Makes the first pass, after which nothing is left that the rows could do better. `joined` read the joined tables.
    pub fn start(node: ScanState, plan: &Specification, joined: &[Child]) -> Result<Self, Refusal> {
        if transaction::is_serializable() {
            return Err(Refusal::Serializable);
        }
        let refusal = |stop| match stop {
            Stop::Memory => Refusal::Memory,
            Stop::Unavailable(Unavailable::Outdated) => Refusal::Outdated,
            Stop::Unavailable(Unavailable::Damaged) => Refusal::Damaged,
            Stop::Unavailable(Unavailable::Column(number)) => {
                Refusal::WideColumn(access::column_name(plan.tables[0].into(), number))
            }
        };
        let mut run =
            Self::prepare(node, plan).map_err(|unavailable| refusal(Stop::from(unavailable)))?;
        for (join, &child) in plan.joins().zip(joined) {
            let dimension = load(join, child, &mut run.scan)?;
            run.scan.dimensions.push(dimension);
        }
        if plan.is_checked {
            run.pass.ladder_level = check::choose_ladder_level(run.reader.lowest_level());
        }
        run.rows_read = run.read(node).map_err(refusal)?;
        if plan.is_checked {
            check::add_rows_read(run.rows_read, plan.built_rows);
        }
        Ok(run)
    }

    fn prepare(node: ScanState, plan: &Specification) -> Result<Self, Unavailable> {
        let carried = |at: &usize| node.private(*at).expect("the planner put it there");
        let mut compiler = Compiler {
            server: Server::new(node),
            fact: plan.fact,
            columns: Vec::new(),
            joins: plan.joins().collect(),
        };
        let (mut steps, mut bounds) = (Vec::new(), Vec::new());
        for step in &plan.steps {
            steps.push(match step {
                PlannedStep::Join(join) => Step::Join(compiler.compile(carried(&join.key))),
                PlannedStep::Filter(condition) => {
                    bounds.extend(compiler.bound(carried(condition)));
                    Step::Filter(compiler.compile(carried(condition)))
                }
            });
        }
        let (mut calls, mut states, mut aggregates) =
            (Vec::<(Call, usize)>::new(), Vec::new(), Vec::new());
        for call in plan.aggregates.iter().map(carried) {
            let call = call
                .cast::<pg_sys::Aggref>()
                .and_then(Call::of)
                .expect("the planner checked the aggregates");
            let shared = calls
                .iter()
                .find(|(other, _)| call.shares_states_with(other))
                .map(|(_, position)| *position);
            if shared.is_none() {
                let [filter, argument] = [call.filter, call.argument]
                    .map(|expr| expr.map(|expr| compiler.compile(expr)));
                aggregates.push(AggregateSource { filter, argument });
                states.push(call.new_states());
            }
            calls.push((call, shared.unwrap_or(states.len() - 1)));
        }
        let keys: Vec<Node> = plan.keys.iter().map(carried).collect();
        let scan = Scan {
            steps,
            dimensions: Vec::new(),
            keys: keys.iter().map(|&key| compiler.compile(key)).collect(),
            groups: Groups::new(keys.iter().map(|&key| compiler.equality(key)).collect()),
            aggregates,
            interner: Interner::default(),
        };
        let blobs = Blobs::of(&Extension::require(), plan.id, plan.built_at);
        let bytes_per_group: usize = states.iter().map(|states| states.bytes_per_group()).sum();
        Ok(Self {
            reader: Reader::open(
                blobs,
                plan.tables.map(Oid::from),
                compiler.columns,
                &node.snapshot(),
            )?,
            server: compiler.server,
            scan,
            bounds,
            keys: keys.into_iter().map(codec_of).collect(),
            calls,
            states,
            pass: Pass {
                ladder_level: 0,
                groups: 0..(session::work_memory() / bytes_per_group.max(1)).clamp(1, 1 << 26)
                    as u32,
            },
            next_group: 0,
            rows_read: 0,
        })
    }

    /// Aggregates the groups of the current pass, and returns the number of rows that it read.
    fn read(&mut self, node: ScanState) -> Result<u64, Stop> {
        let Self {
            server,
            scan,
            reader,
            bounds,
            calls,
            states,
            pass,
            ..
        } = self;
        states
            .iter_mut()
            .for_each(|states| states.restart(pass.ladder_level));
        let mut excludes = |number: i16, least: i64, greatest: i64| {
            let passes = |function: &Function, value: i64| {
                let mut passes = false;
                server.call(function.number, &[Image::Word(value)], &mut |result| {
                    passes = matches!(result, Image::Word(word) if word != 0)
                });
                passes
            };
            bounds.iter().any(|(bounded, function)| {
                *bounded == number && !passes(function, least) && !passes(function, greatest)
            })
        };
        let selection = Selection {
            ladder_level: pass.ladder_level,
            with_marks: pass.ladder_level > 0 || calls.iter().any(|(call, _)| call.needs_marks()),
            excludes: &mut excludes,
        };
        let mut rows = 0;
        reader.for_each(&node.snapshot(), selection, |segment: &Segment| {
            rows += u64::from(segment.rows) - segment.deleted.len() as u64;
            scan.run(segment, pass, server, |position, input| {
                states[position].add(input)
            })
            .map_err(Unavailable::from)?;
            // States grow with their rows. Half of the groups are then left for a later pass.
            while pass.groups.len() > 1
                && states.iter().map(|states| states.bytes()).sum::<usize>()
                    > session::work_memory()
            {
                let groups = pass
                    .groups
                    .len()
                    .min(scan.groups.count() - pass.groups.start as usize)
                    .div_ceil(2);
                pass.groups.end = pass.groups.start + groups as u32;
                states.iter_mut().for_each(|states| states.truncate(groups));
            }
            let is_too_large = scan.bytes() + reader.bytes() > session::work_memory()
                || scan.groups.count() > MAX_PASSES * pass.groups.len();
            if is_too_large && pass.groups.start == 0 {
                Err(Stop::Memory)
            } else {
                Ok(())
            }
        })?;
        Ok(rows)
    }

    /// The next group that passes HAVING.
    pub fn next_row(&mut self, node: ScanState) -> Option<Slot> {
        while (self.next_group as usize) < self.scan.groups.count() {
            pgrx::check_for_interrupts!();
            if self.next_group == self.pass.groups.end {
                self.pass.groups = self.next_group..self.next_group + self.pass.groups.len() as u32;
                assert!(
                    self.read(node).is_ok(),
                    "the segments changed between two passes"
                );
            }
            let (keys, group) = (
                self.scan.groups.keys_of(self.next_group),
                (self.next_group - self.pass.groups.start) as usize,
            );
            self.next_group += 1;
            let value = |at: usize| match self.keys.get(at) {
                Some(codec) => {
                    codec.value(self.scan.interner.image(codec.form(), keys[at]).image())
                }
                None => {
                    let (call, states) = &self.calls[at - self.keys.len()];
                    result_value(call.result_type, self.states[*states].result(group, call))
                }
            };
            if let Some(row) = node.project(value) {
                return Some(row);
            }
        }
        None
    }
}

impl Specification {
    pub fn joins(&self) -> impl Iterator<Item = &PlannedJoin> {
        self.steps.iter().filter_map(|step| {
            if let PlannedStep::Join(join) = step {
                Some(join)
            } else {
                None
            }
        })
    }
}

/// Reads a joined table into memory.
fn load(join: &PlannedJoin, child: Child, scan: &mut Scan) -> Result<Dimension, Refusal> {
    let kind = JoinKind {
        keeps_matched: join.keeps_matched,
        keeps_unmatched: join.keeps_unmatched,
        repeats: join.repeats,
    };
    let (mut dimension, mut codecs) = (Dimension::new(kind, join.columns.len()), Vec::new());
    let outputs: Vec<usize> = [join.key_output]
        .into_iter()
        .chain(join.columns.iter().map(|column| column.1))
        .collect();
    let room =
        session::work_memory().saturating_sub(scan.dimensions.iter().map(Dimension::bytes).sum());
    child.try_for_each(|row: &Row| {
        if codecs.is_empty() {
            codecs = outputs
                .iter()
                .map(|&at| Codec::of(row.type_of(at)))
                .collect::<Option<_>>()
                .ok_or(Refusal::Expression)?;
        }
        let word = |(&at, codec): (&usize, &Codec)| {
            scan.interner
                .word(codec.form(), codec.image(Value::in_row(row, at as i16 + 1)))
        };
        let mut words = outputs.iter().zip(&codecs).map(word);
        dimension
            .push(words.next().flatten(), words)
            .map_err(|_| Refusal::DuplicateKey)?;
        if dimension.bytes() + scan.interner.bytes() > room {
            Err(Refusal::Memory)
        } else {
            Ok(())
        }
    })?;
    Ok(dimension)
}
