//! Having the server evaluate an expression of a running plan on values of our choice.

use pgrx::pg_sys::{self, Oid};

use super::evaluate::runs_without_value_error;
use super::plan_state::ScanState;
use crate::pg::catalog::relation::Column;
use crate::pg::data::image::Codec;
use crate::pg::data::row;
use crate::pg::data::value::Value;
use crate::pg::error::copy_on_return;
use crate::pg::tree::{Node, Ptr};
use stats::image::Image;

/// An expression made ready to run. It lives as long as the plan's execution.
pub struct Scalar {
    state: Ptr<pg_sys::ExprState>,
    context: Ptr<pg_sys::ExprContext>,
    inputs: Vec<Codec>,
    result_type: Oid,
}

/// Restores the memory context when dropped, also when an error unwinds.
pub(super) struct OuterMemory(pub(super) pg_sys::MemoryContext);

impl Drop for OuterMemory {
    fn drop(&mut self) {
        // SAFETY: it was the current context before.
        unsafe { pg_sys::CurrentMemoryContext = self.0 };
    }
}

impl ScanState {
    /// A copy of `expr` as the planner would simplify it, given this execution's parameters.
    pub fn simplify(self, expr: Node) -> Node {
        let mut global = pg_sys::PlannerGlobal {
            boundParams: self.executor().es_param_list_info,
            ..Default::default()
        };
        let mut root = pg_sys::PlannerInfo {
            glob: &mut global,
            ..Default::default()
        };
        // SAFETY: the server itself makes such a planner state to simplify a lone expression.
        unsafe {
            let simplified = pg_sys::eval_const_expressions(&mut root, expr.raw());
            pg_sys::fix_opfuncids(simplified);
            Ptr::of(simplified)
        }
    }

    /// Prepares a simplified expression without subqueries. Its inputs are of the types `inputs`, and
    /// `position` says which of them a column is.
    pub fn prepare(
        self,
        expr: Node,
        inputs: &[Codec],
        position: impl Fn(crate::pg::tree::Var) -> usize,
    ) -> Scalar {
        let expr = expr.map_vars(|var| {
            assert_eq!(inputs[position(var)].type_oid, var.vartype);
            var.node().column_like(1, position(var) as i16 + 1)
        });
        let column = |(codec, number): (&Codec, i16)| Column {
            number,
            name: String::new(),
            type_oid: codec.type_oid,
            typmod: -1,
            collation: Oid::INVALID,
        };
        let (columns, executor) = (
            Vec::from_iter(inputs.iter().zip(1..).map(column)),
            self.executor(),
        );
        // SAFETY: the expression reads only the slot's columns. All is made in the execution's memory.
        unsafe {
            let _outer = OuterMemory(pg_sys::MemoryContextSwitchTo(executor.es_query_cxt));
            let context = Ptr::of(pg_sys::CreateExprContext(executor.raw()));
            Scalar {
                state: Ptr::of(pg_sys::ExecInitExprWithParams(
                    expr.copy().raw().cast(),
                    executor.es_param_list_info,
                )),
                context: context.edit(|context| context.ecxt_scantuple = row::empty_slot(&columns)),
                inputs: inputs.to_vec(),
                result_type: expr.type_oid(),
            }
        }
    }
}

impl Scalar {
    /// Evaluates the expression, and passes the result to `read`. An error ends the statement.
    #[inline]
    pub fn call<'a, T>(
        &self,
        input: impl Fn(usize) -> Image<'a>,
        read: impl FnOnce(Value) -> T,
    ) -> T {
        let (context, slot, mut is_null) = (self.context, self.context.ecxt_scantuple, false);
        // SAFETY: the slot has an attribute of the right type for each input. Inputs and result are in the
        // context's memory, which is emptied only at the next call.
        unsafe {
            if !(*context.ecxt_per_tuple_memory).isReset {
                pg_sys::MemoryContextReset(context.ecxt_per_tuple_memory);
            }
            let _outer = OuterMemory(pg_sys::MemoryContextSwitchTo(context.ecxt_per_tuple_memory));
            for (at, codec) in self.inputs.iter().enumerate() {
                let datum = codec.value(input(at)).datum;
                *(*slot).tts_values.add(at) = datum.unwrap_or(0.into());
                *(*slot).tts_isnull.add(at) = datum.is_none();
            }
            let function = self
                .state
                .evalfunc
                .expect("the expression has been prepared");
            let datum =
                copy_on_return::forward(|| function(self.state.raw(), context.raw(), &mut is_null));
            read(Value::new(self.result_type, (!is_null).then_some(datum)))
        }
    }

    /// As [`Self::call`] for a pure expression of one input, with `None` if that value raises an error.
    pub fn try_call<T>(&self, input: Image, read: impl FnOnce(Value) -> T) -> Option<T> {
        let mut result = None;
        runs_without_value_error(|| result = Some(self.call(|_| input, read)));
        result
    }

    /// As [`Self::try_call`], for a condition.
    pub fn try_test(&self, input: Image) -> Option<bool> {
        self.try_call(input, |result| result.is_true())
    }
}

impl Value<'_> {
    /// Whether this boolean is true, and not false or NULL.
    pub fn is_true(self) -> bool {
        self.datum.is_some_and(|datum| datum.value() as u8 != 0)
    }
}
