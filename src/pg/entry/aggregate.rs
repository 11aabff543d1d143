//! Support functions for aggregates whose state is a Rust value.
//!
//! The state has the SQL type `internal`: a pointer into the aggregate's memory
//! context, where the executor counts it against `work_mem`. SQL cannot call a
//! function that takes `internal`, so the only states that these functions meet are
//! the ones that `sql/aggregates.sql` pairs them with.
//!
//! They use the server's calling convention directly. The per-row path allocates nothing and does
//! not call into the server.

use std::ffi::{CString, c_void};
use std::marker::PhantomData;
use std::ptr;

use pgrx::pg_sys::{self, Datum, NodeTag, NullableDatum};
use pgrx::{is_a, pg_guard};

use crate::pg::data::numeric::{Number, NumberType, varlena_bytes};
use crate::pg::data::value::Value;
use crate::pg::tree::Node;

/// Exports each `symbol: State => function;` as a V1 function for `CREATE FUNCTION`.
/// `function` takes a [`SupportCall`] for that state and returns `Option<Datum>`.
macro_rules! export_support_functions {
    ($($symbol:ident: $state:ty => $function:expr;)*) => {$(
        const _: () = {
            use pgrx::pg_sys::{self, Datum, FunctionCallInfo, Pg_finfo_record};
            use $crate::pg::entry::aggregate::SupportCall;

            #[unsafe(export_name = concat!("pg_finfo_", stringify!($symbol)))]
            extern "C" fn info() -> &'static Pg_finfo_record {
                &Pg_finfo_record { api_version: 1 }
            }

            #[unsafe(no_mangle)]
            unsafe extern "C-unwind" fn $symbol(fcinfo: FunctionCallInfo) -> Datum {
                // SAFETY: the executor calls this directly, as the install script declares it.
                unsafe {
                    pg_sys::panic::pgrx_extern_c_guard(|| SupportCall::<$state>::run(fcinfo, $function))
                }
            }
        };
    )*};
}
pub(crate) use export_support_functions;

/// A state that parallel workers can hand to their leader.
pub trait AggregateState: Default {
    /// The part that is copied byte for byte, so it must hold no pointer.
    type Flat: Copy;

    fn merge(&mut self, other: &Self);
    fn to_parts(&self) -> (Self::Flat, String);
    fn from_parts(flat: Self::Flat, text: &str) -> Self;
}

/// One call of a support function of an aggregate whose state is `S`.
pub struct SupportCall<S> {
    fcinfo: pg_sys::FunctionCallInfo,
    state: PhantomData<S>,
}

/// The arguments of the aggregate for one row, numbered from 0.
#[derive(Clone, Copy)]
pub struct Arguments<'a> {
    values: &'a [NullableDatum],
    function: *mut pg_sys::FmgrInfo,
}

impl<S: Default> SupportCall<S> {
    /// Runs `function` and hands its result to the executor.
    ///
    /// # Safety
    /// `fcinfo` is that of a running support function whose `internal` arguments
    /// are null or states of type `S`, and `function` is of the kind declared.
    #[inline(always)]
    pub unsafe fn run(
        fcinfo: pg_sys::FunctionCallInfo,
        function: impl FnOnce(Self) -> Option<Datum>,
    ) -> Datum {
        let state = PhantomData;
        let result = function(Self { fcinfo, state });
        // SAFETY: the caller guarantees that `fcinfo` is valid.
        unsafe { (*fcinfo).isnull = result.is_none() };
        result.unwrap_or(Datum::null())
    }

    #[inline(always)]
    fn raw_arguments(&self) -> &[NullableDatum] {
        // SAFETY: `nargs` arguments follow the header for the length of the call.
        unsafe {
            let first = (&raw const (*self.fcinfo).args).cast();
            std::slice::from_raw_parts(first, (*self.fcinfo).nargs as usize)
        }
    }

    /// The state at a position, or a null pointer if no row has reached it.
    #[inline(always)]
    fn state_at(&self, position: usize) -> *mut S {
        datum_of(self.raw_arguments()[position]).map_or(ptr::null_mut(), Datum::cast_mut_ptr)
    }

    #[inline(always)]
    fn state_or_new(&self) -> *mut S {
        match self.state_at(0) {
            state if state.is_null() => self.new_state(),
            state => state,
        }
    }

    #[cold]
    #[inline(never)]
    fn new_state(&self) -> *mut S {
        let mut context = ptr::null_mut();
        // SAFETY: `fcinfo` is valid, and the server returns a live context if it returns any.
        unsafe {
            let kind = pg_sys::AggCheckCallContext(self.fcinfo, &mut context);
            assert!(kind != 0, "support function called outside an aggregate");
            place_in(context, S::default())
        }
    }

    /// The body of a transition function.
    #[inline(always)]
    pub fn transition(self, add_row: impl FnOnce(&mut S, Arguments)) -> Option<Datum> {
        let state = self.state_or_new();
        // SAFETY: the state is live, and nothing else refers to it during this call.
        let (borrowed, function) = unsafe { (&mut *state, (*self.fcinfo).flinfo) };
        let values = &self.raw_arguments()[1..];
        add_row(borrowed, Arguments { values, function });
        Some(state.into())
    }

    /// The state, unless no row reached the aggregate.
    pub fn state(&self) -> Option<&S> {
        // SAFETY: the pointer is null or a live state.
        unsafe { self.state_at(0).as_ref() }
    }

    /// In a final function, the aggregate's argument at `position` if it is a constant.
    /// This is how to learn it when there were no rows.
    pub fn constant(&self, position: usize) -> Option<Value<'_>> {
        // SAFETY: the nodes belong to the running plan.
        let argument =
            unsafe { expression_at((*self.aggregate_of_rows()?).args, position as i16 + 1)? };
        Node::of(argument)
            .cast::<pg_sys::Const>()
            .map(|constant| constant.value())
    }

    /// The `Aggref` that has the query's own arguments. In a parallel plan that is the partial
    /// aggregate, further down. A window function has none.
    fn aggregate_of_rows(&self) -> Option<*mut pg_sys::Aggref> {
        // SAFETY: the nodes belong to the running plan. An Aggref comes back only if the context is an AggState.
        unsafe {
            let aggregate = pg_sys::AggGetAggref(self.fcinfo).as_mut()?;
            if aggregate.aggsplit != pg_sys::AggSplit::AGGSPLIT_FINAL_DESERIAL {
                return Some(aggregate);
            }
            let mut plan = (*(*self.fcinfo).context.cast::<pg_sys::PlanState>()).plan;
            let mut input = expression_at(aggregate.args, 1)?;
            while is_a(input, NodeTag::T_Var) {
                plan = first_input(plan)?;
                input = expression_at((*plan).targetlist, (*input.cast::<pg_sys::Var>()).varattno)?;
            }
            is_a(input, NodeTag::T_Aggref).then_some(input.cast())
        }
    }

    /// The type that the function returns in this call.
    pub fn result_type(&self) -> pg_sys::Oid {
        // SAFETY: the executor gives each support function the expression of its call.
        unsafe { pg_sys::get_fn_expr_rettype((*self.fcinfo).flinfo) }
    }

    /// In the final function of an ordered-set aggregate with extra arguments, the result of the server's own as a
    /// double. `None` if the sorted values are of no type that has one.
    pub fn ordered_set_result(&self, built_in: OrderedSetFinal) -> Option<Option<f64>> {
        // SAFETY: the install script pairs each of these with the server's transition function, and with the
        // sorted type that it returns.
        unsafe {
            let sorted =
                NumberType::of_measure(pg_sys::get_fn_expr_argtype((*self.fcinfo).flinfo, 2))?;
            let datum = match built_in {
                OrderedSetFinal::Continuous => pg_sys::percentile_cont_float8_final(self.fcinfo),
                OrderedSetFinal::ContinuousInterval => {
                    pg_sys::percentile_cont_interval_final(self.fcinfo)
                }
                OrderedSetFinal::Discrete => pg_sys::percentile_disc_final(self.fcinfo),
            };
            Some((!(*self.fcinfo).isnull).then(|| sorted.read_f64(datum) * sorted.unit()))
        }
    }
}

/// The final functions of the server's percentiles.
#[derive(Clone, Copy)]
pub enum OrderedSetFinal {
    Continuous,
    ContinuousInterval,
    Discrete,
}

impl<S: AggregateState> SupportCall<S> {
    /// A combine function.
    pub fn combine(self) -> Option<Datum> {
        // SAFETY: the second state is null or live, and is not the first.
        let Some(other) = (unsafe { self.state_at(1).as_ref() }) else {
            return datum_of(self.raw_arguments()[0]);
        };
        let state = self.state_or_new();
        // SAFETY: as in `transition`.
        unsafe { &mut *state }.merge(other);
        Some(state.into())
    }

    /// A serialization function.
    pub fn serialize(self) -> Option<Datum> {
        let (flat, text) = self.state()?.to_parts();
        let size = pg_sys::VARHDRSZ + size_of::<S::Flat>() + text.len();
        // SAFETY: the allocation has room for the header and both parts.
        unsafe {
            let bytes = pg_sys::palloc0(size);
            pgrx::set_varsize_4b(bytes.cast(), size as i32);
            let payload = bytes.byte_add(pg_sys::VARHDRSZ).cast::<S::Flat>();
            payload.write_unaligned(flat);
            ptr::copy_nonoverlapping(text.as_ptr(), payload.add(1).cast(), text.len());
            Some(bytes.into())
        }
    }

    /// A deserialization function. Its state lasts only until it has been combined.
    pub fn deserialize(self) -> Option<Datum> {
        let datum = datum_of(self.raw_arguments()[0])?;
        // SAFETY: the bytes are what `serialize` wrote, in a process running this same library.
        unsafe {
            let (flat, text) = varlena_bytes(datum).split_at(size_of::<S::Flat>());
            let flat = flat.as_ptr().cast::<S::Flat>().read_unaligned();
            let state = S::from_parts(flat, &String::from_utf8_lossy(text));
            Some(place_in(pg_sys::CurrentMemoryContext, state).into())
        }
    }
}

pub fn is_row_type(type_oid: pg_sys::Oid) -> bool {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::type_is_rowtype(type_oid) }
}

/// A value of `row_type`, which is `approx_estimate`.
pub fn estimate_datum(row_type: pg_sys::Oid, numbers: [f64; 4], sample_rows: i64) -> Datum {
    let [estimate, std_error, low, high] = numbers.map(float8_datum);
    let (mut values, mut nulls) = (
        [estimate, std_error, low, high, sample_rows.into()],
        [false; 5],
    );
    // SAFETY: the descriptor is released when it is dropped. The row is formed only if its type has the columns that we fill.
    unsafe {
        let descriptor = pgrx::PgTupleDesc::from_pg(pg_sys::lookup_rowtype_tupdesc(row_type, -1));
        let expected = [pg_sys::FLOAT8OID; 4].into_iter().chain([pg_sys::INT8OID]);
        assert!(
            descriptor.iter().map(|column| column.atttypid).eq(expected),
            "type approx_estimate has been altered"
        );
        let row =
            pg_sys::heap_form_tuple(descriptor.as_ptr(), values.as_mut_ptr(), nulls.as_mut_ptr());
        (*row).t_data.into()
    }
}

/// The result of one of our aggregates, which is declared to return `type_oid`.
pub fn result_value<'a>(type_oid: pg_sys::Oid, datum: Option<Datum>) -> Value<'a> {
    // SAFETY: as for a final function, the install script pairs each result with its type.
    unsafe { Value::new(type_oid, datum) }
}

impl<'a> Arguments<'a> {
    #[inline(always)]
    pub fn is_null(self, position: usize) -> bool {
        self.values[position].isnull
    }

    #[inline(always)]
    pub fn float8(self, position: usize) -> Option<f64> {
        datum_of(self.values[position]).map(float8_of)
    }

    #[inline(always)]
    pub fn int4(self, position: usize) -> Option<i32> {
        datum_of(self.values[position]).map(|datum| datum.value() as i32)
    }

    /// The argument at `position`, of whatever type.
    pub fn value(self, position: usize) -> Value<'a> {
        // SAFETY: the type is that of the expression that gave the datum, which outlasts the call.
        unsafe {
            Value::new(
                pg_sys::get_fn_expr_argtype(self.function, position as i32 + 1),
                datum_of(self.values[position]),
            )
        }
    }

    /// The first argument, which must be of a number type.
    #[inline(always)]
    pub fn number(self) -> Option<(NumberType, Number<'a>)> {
        let datum = datum_of(self.values[0])?;
        // SAFETY: `fn_extra` is null or what `look_up_number_type` stored, which is the
        // datum's type. The datum and the current memory context outlast the call.
        unsafe {
            let number_type = match (*self.function).fn_extra.cast::<NumberType>().as_ref() {
                Some(known) => *known,
                None => look_up_number_type(self.function),
            };
            Some((number_type, number_type.read(datum)))
        }
    }
}

/// Finds the type of a transition function's first value, and keeps it in `fn_extra`.
#[cold]
#[inline(never)]
unsafe fn look_up_number_type(function: *mut pg_sys::FmgrInfo) -> NumberType {
    // SAFETY: the caller passes a running function, whose `fn_mcxt` lasts as long as it does.
    unsafe {
        let number_type = NumberType::of_measure(pg_sys::get_fn_expr_argtype(function, 1))
            .expect("sums and averages are declared for number types only");
        (*function).fn_extra = place_in((*function).fn_mcxt, number_type).cast();
        number_type
    }
}

/// Moves `value` into a live memory context, which drops it when it is reset.
unsafe fn place_in<T>(context: pg_sys::MemoryContext, value: T) -> *mut T {
    #[pg_guard]
    unsafe extern "C-unwind" fn drop_value<T>(value: *mut c_void) {
        // SAFETY: the context calls this once, before it frees the value's memory.
        unsafe { value.cast::<T>().drop_in_place() }
    }

    let size = size_of::<pg_sys::MemoryContextCallback>() + align_of::<T>() + size_of::<T>();
    // SAFETY: the allocation has room for the callback and, after it, the value at
    // its own alignment, which may be stricter than the server's.
    unsafe {
        let callback =
            pg_sys::MemoryContextAlloc(context, size).cast::<pg_sys::MemoryContextCallback>();
        let free = callback.add(1).cast::<u8>();
        let place = free.add(free.align_offset(align_of::<T>())).cast::<T>();
        place.write(value);
        callback.write(pg_sys::MemoryContextCallback {
            func: Some(drop_value::<T>),
            arg: place.cast(),
            next: ptr::null_mut(),
        });
        pg_sys::MemoryContextRegisterResetCallback(context, callback);
        place
    }
}

/// The expression with the given number in a valid target list.
unsafe fn expression_at(targets: *mut pg_sys::List, number: i16) -> Option<*mut pg_sys::Node> {
    // SAFETY: the caller guarantees that the list is valid.
    let entry = unsafe { pg_sys::get_tle_by_resno(targets, number).as_ref() }?;
    Some(entry.expr.cast())
}

/// The node that a valid plan node reads its rows from, or the first of several.
unsafe fn first_input(plan: *mut pg_sys::Plan) -> Option<*mut pg_sys::Plan> {
    // SAFETY: the node is cast to the type that its tag names, and a non-null list has a first cell.
    unsafe {
        let inputs = match (*plan).type_ {
            NodeTag::T_Append => (*plan.cast::<pg_sys::Append>()).appendplans,
            NodeTag::T_MergeAppend => (*plan.cast::<pg_sys::MergeAppend>()).mergeplans,
            _ => return (*plan).lefttree.as_mut().map(ptr::from_mut),
        };
        Some((*inputs.as_ref()?.elements).ptr_value.cast())
    }
}

#[inline(always)]
fn datum_of(argument: NullableDatum) -> Option<Datum> {
    (!argument.isnull).then_some(argument.value)
}

#[inline(always)]
fn float8_of(datum: Datum) -> f64 {
    f64::from_bits(datum.value() as u64)
}

/// A `double precision` datum.
pub fn float8_datum(value: f64) -> Datum {
    value.to_bits().into()
}

/// A `numeric` datum from its text, whose form sets the scale.
pub fn numeric_datum(text: String) -> Datum {
    let text = CString::new(text).expect("a number has no zero byte");
    let arguments = [text.as_ptr().into(), Datum::null(), Datum::from(-1)].map(Some);
    // SAFETY: these are the input function's arguments: the text, no element type, no modifier.
    unsafe { pgrx::direct_function_call_as_datum(pg_sys::numeric_in, &arguments) }
        .expect("an input function returns a value")
}

/// The quotient of an interval and a number.
pub fn interval_quotient(interval: Value, divisor: f64) -> Option<Datum> {
    let arguments = [
        interval.datum_of(pg_sys::INTERVALOID),
        Some(float8_datum(divisor)),
    ];
    // SAFETY: those are the function's argument types.
    unsafe { pgrx::direct_function_call_as_datum(pg_sys::interval_div, &arguments) }
}

/// The quotient of two numbers given as text, with the scale that `numeric` division gives.
pub fn numeric_quotient(dividend: String, divisor: String) -> Datum {
    let arguments = [dividend, divisor].map(|text| Some(numeric_datum(text)));
    // SAFETY: both arguments are numerics.
    unsafe { pgrx::direct_function_call_as_datum(pg_sys::numeric_div, &arguments) }
        .expect("a division returns a value")
}

/// When the client's current statement arrived, or `None` in a parallel worker.
pub fn leader_statement_start() -> Option<i64> {
    // SAFETY: both read a variable of this process.
    unsafe {
        (pg_sys::ParallelWorkerNumber < 0).then(|| pg_sys::GetCurrentStatementStartTimestamp())
    }
}
