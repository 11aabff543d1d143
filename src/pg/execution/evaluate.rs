//! Evaluating a synopsis's measures and groups for one row, during another role's write.
//!
//! The expressions are the table owner's, so they must not run with the writer's
//! rights, and their errors must not fail the write. Pure ones (see `tree/purity.rs`)
//! run as they are. Anything else runs as the owner, in a subtransaction.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::panic::CaughtError;
use pgrx::pg_sys::{self, Datum, Oid};

use crate::pg::backend::role;
use crate::pg::catalog::relation::Column;
use crate::pg::data::hash::GroupHasher;
use crate::pg::data::numeric::NumberType;
use crate::pg::data::row;
use crate::pg::data::value::Value;
use crate::pg::error::report;
use crate::pg::execution::expression::Expression;
use crate::pg::storage::transaction;
use crate::pg::tree::{Node, Ptr};

/// The SQLSTATE classes that a pure expression raises for a bad value.
const VALUE_ERRORS: [[u8; 2]; 4] = [*b"22", *b"42", *b"54", *b"0A"];

pub struct Evaluator {
    /// The columns that the expressions read.
    inputs: Vec<Column>,
    measures: Vec<NumberType>,
    groups: Vec<GroupHasher>,
    /// The measures, then the groups.
    expressions: Vec<*mut pg_sys::Node>,
    /// The role to run as. `None` if the expressions are pure.
    owner: Option<Oid>,
    slot: *mut pg_sys::TupleTableSlot,
    program: Option<Program>,
    _memory: Memory,
}

/// The expressions made ready to run.
struct Program {
    steps: Vec<CompiledExpression>,
    /// Whether any step reads the slot.
    computes: bool,
    context: *mut pg_sys::ExprContext,
    /// The transaction in which it is valid. `None` if the expressions are pure, and so valid in any.
    transaction: Option<u32>,
    _memory: Memory,
}

#[derive(Clone, Copy)]
enum CompiledExpression {
    /// The expression is just the input column at this position.
    Input(usize),
    Compute(*mut pg_sys::ExprState),
}

/// The measure values and group hashes of one row, from [`Evaluator::evaluate`].
#[derive(Debug, Default)]
pub struct Features {
    pub measures: Vec<Option<f64>>,
    pub groups: Vec<u64>,
}

/// The attributes that some of `expressions` read, in order.
pub fn inputs_of<'a>(expressions: impl Iterator<Item = &'a Expression>) -> Vec<i16> {
    let mut numbers: Vec<i16> = expressions
        .flat_map(|expression| expression.columns())
        .collect();
    numbers.sort_unstable();
    numbers.dedup();
    numbers
}

impl Evaluator {
    /// The expressions are over a table with these `columns`, which need not be locked.
    /// `None` if a measure is no number, or a group cannot be hashed.
    pub fn new(
        columns: &[Column],
        owner: Oid,
        measures: &[Expression],
        groups: &[Expression],
    ) -> Option<Self> {
        let is_pure = measures
            .iter()
            .chain(groups)
            .all(|&e| Node::from(e).is_pure());
        let owner = (!is_pure).then_some(owner);
        let all = || measures.iter().chain(groups);
        let column = |number| Column::find(columns, number).cloned();
        let hasher = |group: &Expression| GroupHasher::new(group.type_oid(), group.collation());
        let inputs: Vec<Column> = inputs_of(all())
            .into_iter()
            .map(column)
            .collect::<Option<_>>()?;
        let memory = Memory::new();
        // SAFETY: the copies live in `memory`, which the result owns.
        let (expressions, slot) = unsafe {
            memory.hold(|| {
                let copies = all().map(|e| pg_sys::copyObjectImpl(e.as_ptr().cast()).cast());
                (copies.collect(), row::empty_slot(&inputs))
            })
        };
        let mut evaluator = Self {
            inputs,
            measures: measures
                .iter()
                .map(|m| NumberType::of_measure(m.type_oid()))
                .collect::<Option<_>>()?,
            groups: groups.iter().map(hasher).collect::<Option<_>>()?,
            expressions,
            owner,
            slot,
            program: None,
            _memory: memory,
        };
        evaluator.program = evaluator.as_owner(Self::compile);
        Some(evaluator)
    }

    pub fn inputs(&self) -> &[Column] {
        &self.inputs
    }

    /// Fills `features` from the values of [`Self::inputs`]. False if that raised an error.
    #[inline]
    pub fn evaluate<'a>(
        &mut self,
        input: impl Fn(usize) -> Value<'a>,
        features: &mut Features,
    ) -> bool {
        match &self.program {
            Some(program) if program.transaction.is_none() => {
                runs_without_value_error(|| self.run(program, &input, features))
            }
            _ => self.evaluate_as_owner(&input, features),
        }
    }

    #[inline(never)]
    fn evaluate_as_owner<'a>(
        &mut self,
        input: &impl Fn(usize) -> Value<'a>,
        features: &mut Features,
    ) -> bool {
        // Functions cache state that is invalid after the transaction or an error, so compile again then.
        let kept = self
            .program
            .take()
            .filter(|p| p.transaction == Some(transaction::id()));
        self.program = self.as_owner(|this| {
            let program = kept.unwrap_or_else(|| this.compile());
            this.run(&program, input, features);
            program
        });
        self.program.is_some()
    }

    fn as_owner<T>(&self, work: impl FnOnce(&Self) -> T) -> Option<T> {
        report::attempt(|| match self.owner {
            Some(owner) => role::run_as(owner, || work(self)),
            None => work(self),
        })
        .ok()
    }

    fn compile(&self) -> Program {
        let memory = Memory::new();
        // SAFETY: the nodes are expressions over the slot's columns. All that is
        // made here lives in `memory`, which the result owns.
        let (steps, context): (Vec<CompiledExpression>, _) = unsafe {
            memory.hold(|| {
                let steps = self.expressions.iter().map(|&node| {
                    let planned = pg_sys::expression_planner(node.cast());
                    let variable = Ptr::of(planned).node().cast::<pg_sys::Var>();
                    let number = variable.map(|variable| variable.varattno);
                    match self.inputs.iter().position(|c| Some(c.number) == number) {
                        Some(position) => CompiledExpression::Input(position),
                        None => CompiledExpression::Compute(pg_sys::ExecInitExpr(
                            planned,
                            std::ptr::null_mut(),
                        )),
                    }
                });
                let context = pg_sys::CreateStandaloneExprContext();
                (*context).ecxt_scantuple = self.slot;
                (steps.collect(), context)
            })
        };
        let transaction = self.owner.map(|_| transaction::id());
        Program {
            computes: steps
                .iter()
                .any(|step| matches!(step, CompiledExpression::Compute(_))),
            steps,
            context,
            transaction,
            _memory: memory,
        }
    }

    /// Allocates in the current memory context, which the executor empties after each row.
    #[inline(always)]
    fn run<'a>(
        &self,
        program: &Program,
        input: &impl Fn(usize) -> Value<'a>,
        features: &mut Features,
    ) {
        let input = |position: usize| input(position).datum_of(self.inputs[position].type_oid);
        if program.computes {
            self.fill_slot(&input);
        }
        let result = |step: &CompiledExpression| match *step {
            CompiledExpression::Input(position) => input(position),
            // SAFETY: the state was made for this context, whose slot is filled.
            CompiledExpression::Compute(state) => unsafe { compute(state, program.context) },
        };
        let (measures, groups) = program.steps.split_at(self.measures.len());
        features.measures.clear();
        features.groups.clear();
        // SAFETY: each step gives a value of its expression's type.
        unsafe {
            for (step, number_type) in measures.iter().zip(&self.measures) {
                let number = result(step).map(|datum| number_type.read_f64(datum));
                features.measures.push(number);
            }
            for (step, hasher) in groups.iter().zip(&self.groups) {
                features.groups.push(hasher.hash(result(step)));
            }
        }
    }

    /// `input` gives datums of the inputs' types.
    fn fill_slot(&self, input: &impl Fn(usize) -> Option<Datum>) {
        for (position, column) in self.inputs.iter().enumerate() {
            let (datum, at) = (input(position), column.number as usize - 1);
            // SAFETY: the slot has an attribute for each input.
            unsafe {
                *(*self.slot).tts_values.add(at) = datum.unwrap_or(0.into());
                *(*self.slot).tts_isnull.add(at) = datum.is_none();
            }
        }
    }
}

/// # Safety
/// `state` was made for `context`, whose slot is filled.
unsafe fn compute(
    state: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
) -> Option<Datum> {
    // SAFETY: the caller's promise.
    unsafe {
        let (function, mut is_null) = ((*state).evalfunc?, false);
        let datum = pg_guard_ffi_boundary(|| function(state, context, &mut is_null));
        (!is_null).then_some(datum)
    }
}

/// A memory context that outlasts transactions, until it is dropped.
struct Memory(pg_sys::MemoryContext);

impl Memory {
    fn new() -> Self {
        let name = c"pg_approx expressions".as_ptr();
        // SAFETY: the top context always exists, and the name is static.
        Self(unsafe {
            pg_sys::AllocSetContextCreateInternal(
                pg_sys::TopMemoryContext,
                name,
                0,
                1 << 10,
                8 << 10,
            )
        })
    }

    /// Runs `work` with this as the current memory context.
    fn hold<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: the outer context is put back even after an error, before this one can go.
        unsafe {
            let outer = pg_sys::MemoryContextSwitchTo(self.0);
            let result = catch_unwind(AssertUnwindSafe(work));
            pg_sys::MemoryContextSwitchTo(outer);
            result.unwrap_or_else(|payload| resume_unwind(payload))
        }
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        // SAFETY: the context is ours, and is current only within `hold`.
        unsafe { pg_sys::MemoryContextDelete(self.0) };
    }
}

/// Runs a pure computation, and returns false if a bad value raises an error. No subtransaction is
/// needed: it holds nothing that an abort would have to release.
#[inline]
pub(super) fn runs_without_value_error(work: impl FnOnce()) -> bool {
    let Err(payload) = catch_unwind(AssertUnwindSafe(work)) else {
        return true;
    };
    if let Some(CaughtError::PostgresError(error)) = payload.downcast_ref() {
        let code = error.sql_error_code() as i32;
        let class = [0, 6].map(|shift| (code >> shift & 0x3f) as u8 + b'0');
        // A result that is too long to allocate is an internal error, and so is a SQLSTATE that pgrx does not know.
        if VALUE_ERRORS.contains(&class)
            || code == pgrx::PgSqlErrorCode::ERRCODE_INTERNAL_ERROR as i32
        {
            return false;
        }
    }
    resume_unwind(payload)
}
