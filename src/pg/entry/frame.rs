//! Functions that need the whole call frame: triggers, and those with arguments of any type.

use std::any::TypeId;

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, Oid};
use pgrx::{FromDatum, IntoDatum, PgMemoryContexts, PgSqlErrorCode, is_a};

use crate::pg::data::value::Value;
use crate::pg::error::report::Report;
use crate::pg::storage::heap;
use crate::pg::tree::{Node, Ptr};

/// Exports each `fn(&Frame) -> Option<Datum>` under a C symbol. `None` is NULL.
macro_rules! export_functions {
    ($($symbol:ident => $function:path;)*) => {$(
        const _: () = {
            #[unsafe(export_name = concat!("pg_finfo_", stringify!($symbol)))]
            extern "C" fn version() -> &'static pgrx::pg_sys::Pg_finfo_record {
                &pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
            }

            #[unsafe(no_mangle)]
            unsafe extern "C-unwind" fn $symbol(
                frame: pgrx::pg_sys::FunctionCallInfo,
            ) -> pgrx::pg_sys::Datum {
                // SAFETY: the function manager passes a filled frame.
                unsafe { $crate::pg::entry::frame::Frame::run(frame, $function) }
            }
        };
    )*};
}
pub(crate) use export_functions;

pub struct Frame(FunctionCallInfo);

/// The argument types and state of one call site, kept in `fn_extra` across its calls.
#[repr(C)]
struct Site<T> {
    /// That of `T`. It comes first, so that it can be read before `T` is known.
    state_type: TypeId,
    types: Vec<Oid>,
    call: Option<Node>,
    state: Option<T>,
}

/// The arguments of one call.
pub struct Arguments<'a> {
    types: &'a [Oid],
    call: Option<Node>,
    datums: &'a [pg_sys::NullableDatum],
}

impl Frame {
    /// # Safety
    /// `frame` comes from the function manager, whose call this is.
    #[inline]
    pub unsafe fn run(frame: FunctionCallInfo, body: impl FnOnce(&Self) -> Option<Datum>) -> Datum {
        // SAFETY: the caller's promise. The guard turns a panic into an error.
        unsafe {
            let result = pg_sys::panic::pgrx_extern_c_guard(|| body(&Self(frame)));
            (*frame).isnull = result.is_none();
            result.unwrap_or(0.into())
        }
    }

    /// Runs `work` on the arguments and on a state that lasts for the statement.
    /// It panics unless every call of one SQL function uses the same `T`.
    #[inline]
    pub fn with_state<T: 'static, R>(
        &self,
        work: impl FnOnce(&Arguments, &mut Option<T>) -> R,
    ) -> R {
        // SAFETY: `fn_extra` is null or the site made here, which lives as long as
        // the `FmgrInfo`, and whose type is checked. The frame has `nargs` arguments.
        unsafe {
            let (info, count) = ((*self.0).flinfo, (*self.0).nargs);
            if (*info).fn_extra.is_null() {
                let types = (0..count).map(|i| pg_sys::get_fn_expr_argtype(info, i.into()));
                let site = Site::<T> {
                    state_type: TypeId::of::<T>(),
                    types: types.collect(),
                    call: Ptr::new((*info).fn_expr),
                    state: None,
                };
                let mut context = PgMemoryContexts::For((*info).fn_mcxt);
                (*info).fn_extra = context.leak_and_drop_on_delete(site).cast();
            }
            assert!(
                *(*info).fn_extra.cast::<TypeId>() == TypeId::of::<T>(),
                "a function has one type of state"
            );
            let Site {
                types, call, state, ..
            } = &mut *(*info).fn_extra.cast::<Site<T>>();
            work(
                &Arguments {
                    types,
                    call: *call,
                    datums: (*self.0).args.as_slice(count as usize),
                },
                state,
            )
        }
    }

    /// The argument of a function that takes one `oid` and keeps no state.
    pub fn first_argument(&self) -> Option<Oid> {
        self.with_state(|arguments, _: &mut Option<()>| arguments.get(0))
    }

    /// For a planner support function: the call that is to be simplified.
    ///
    /// # Safety
    /// The function is declared to take `internal`.
    pub unsafe fn call_to_simplify(&self) -> Option<Ptr<pg_sys::FuncExpr>> {
        // SAFETY: the server passes a node.
        let request = Node::new(
            unsafe { (*self.0).args.as_slice(1) }[0]
                .value
                .cast_mut_ptr(),
        )?;
        let request = request.cast::<pg_sys::SupportRequestSimplify>()?;
        Ptr::new(request.fcall)
    }

    /// The node that describes a trigger or an event. An error if there is none with `tag`.
    pub(in crate::pg) fn context(&self, tag: pg_sys::NodeTag) -> *mut pg_sys::Node {
        // SAFETY: the context is null or a node.
        unsafe {
            let context = (*self.0).context;
            if !context.is_null() && is_a(context, tag) {
                return context;
            }
        }
        let code = PgSqlErrorCode::ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED;
        Report::new(
            code,
            "this function of pg_approx can only be called as a trigger",
        )
        .raise()
    }
}

impl<'a> Arguments<'a> {
    #[inline]
    pub fn count(&self) -> usize {
        self.datums.len()
    }

    #[inline]
    pub fn value(&self, position: usize) -> Value<'a> {
        let argument = self.datums[position];
        // SAFETY: the type is that of the argument's expression.
        unsafe {
            Value::new(
                self.types[position],
                (!argument.isnull).then_some(argument.value),
            )
        }
    }

    /// The expressions of the arguments.
    pub fn expressions(&self) -> Vec<Node> {
        self.call.map_or_else(Vec::new, Node::children)
    }

    /// The elements of an array of `double precision`, with NaN for a NULL. None for another type.
    pub fn float8_elements(&self, position: usize) -> Vec<f64> {
        let array = self.datum(position, pg_sys::FLOAT8ARRAYOID);
        // SAFETY: the type has been checked.
        let elements =
            array.and_then(|array| unsafe { Vec::<Option<f64>>::from_datum(array, false) });
        elements
            .into_iter()
            .flatten()
            .map(|number| number.unwrap_or(f64::NAN))
            .collect()
    }

    /// The argument, if it is there, is not NULL and is of type `T`.
    #[inline]
    pub fn get<T: FromDatum + IntoDatum + Copy>(&self, position: usize) -> Option<T> {
        // SAFETY: the type has been checked.
        unsafe { T::from_datum(self.datum(position, T::type_oid())?, false) }
    }

    /// An argument of type `tid`, as [`heap::address_of`] gives it.
    #[inline]
    pub fn address(&self, position: usize) -> Option<u64> {
        // SAFETY: a `tid` is passed by reference.
        Some(heap::address(unsafe {
            *self.datum(position, pg_sys::TIDOID)?.cast_mut_ptr()
        }))
    }

    #[inline]
    fn datum(&self, position: usize, type_oid: Oid) -> Option<Datum> {
        let argument = self.datums.get(position)?;
        (self.types[position] == type_oid && !argument.isnull).then_some(argument.value)
    }
}
