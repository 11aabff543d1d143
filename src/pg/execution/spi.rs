//! Running SQL inside the server.
//!
//! Everything runs under the active snapshot (see [`crate::pg::storage::snapshot`]) and sees
//! this transaction's earlier commands. Reading assigns no transaction id, so
//! it works on a standby.

use std::ffi::c_char;

use pgrx::{IntoDatum, pg_guard, pg_sys};

use crate::pg::data::row::Row;
use crate::pg::data::text;
use crate::pg::data::value::Value;
use crate::pg::storage::snapshot::Snapshot;

/// A bound parameter: `$1`, `$2` and so on.
#[derive(Clone, Copy)]
pub struct Arg {
    type_oid: pg_sys::Oid,
    value: Option<pg_sys::Datum>,
}

impl Arg {
    /// Any value but text, which goes through [`Self::text`].
    pub fn of<T: IntoDatum>(value: T) -> Self {
        Self {
            type_oid: T::type_oid(),
            value: value.into_datum(),
        }
    }

    pub fn value(value: Value) -> Self {
        let type_oid = value.type_oid();
        Self {
            type_oid,
            value: value.datum_of(type_oid),
        }
    }

    pub fn text(value: &str) -> Self {
        Self {
            type_oid: pg_sys::TEXTOID,
            value: Some(text::datum(value)),
        }
    }
}

/// Runs a statement that may write, and returns how many rows it processed.
pub fn run(sql: &str, args: &[Arg]) -> u64 {
    let snapshot = Snapshot::active();
    let mut values: Vec<_> = args.iter().map(|a| a.value.unwrap_or(0.into())).collect();
    let mark = |arg: &Arg| if arg.value.is_some() { b' ' } else { b'n' } as c_char;
    let nulls: Vec<c_char> = args.iter().map(mark).collect();
    // SAFETY: there is one value and one mark for each parameter of the plan.
    with_plan(sql, args, |plan| unsafe {
        let (values, nulls, no_check) = (values.as_mut_ptr(), nulls.as_ptr(), std::ptr::null_mut());
        pg_sys::SPI_execute_snapshot(
            plan,
            values,
            nulls,
            snapshot.as_ptr(),
            no_check,
            false,
            true,
            0,
        )
    })
}

/// Runs a read-only query and collects what `read` makes of each row.
pub fn query<T>(sql: &str, args: &[Arg], mut read: impl FnMut(&Row) -> T) -> Vec<T> {
    let mut rows = Vec::new();
    for_each(sql, args, |row| rows.push(read(row)));
    rows
}

/// The `bigint` that a read-only query gives, or 0 for NULL.
pub fn number(sql: &str, args: &[Arg]) -> i64 {
    query(sql, args, |row| row.get(0))
        .pop()
        .flatten()
        .unwrap_or(0)
}

/// The OIDs that a read-only query gives in its first column, without NULLs.
pub fn oids(sql: &str, args: &[Arg]) -> Vec<pg_sys::Oid> {
    query(sql, args, |row| row.get(0))
        .into_iter()
        .flatten()
        .collect()
}

/// The values that a read-only query gives in its first column, as text and without NULLs.
pub fn texts(sql: &str, args: &[Arg]) -> Vec<String> {
    query(sql, args, |row| row.text(0))
        .into_iter()
        .flatten()
        .collect()
}

/// Streams the rows of a read-only query to `visit`, in one process.
///
/// `visit` runs in a memory context that is emptied every few rows.
pub fn for_each(sql: &str, args: &[Arg], mut visit: impl FnMut(&Row)) {
    // SAFETY: the receiver outlives the execution.
    // After an error, the abort frees what is made here.
    with_plan(sql, args, |plan| unsafe {
        let mut receiver = Receiver {
            base: pg_sys::DestReceiver {
                receiveSlot: Some(receive),
                rStartup: Some(start),
                rShutdown: Some(finish),
                rDestroy: Some(finish),
                mydest: pg_sys::CommandDest::DestTuplestore,
            },
            visit: &mut visit,
            scratch: pg_sys::AllocSetContextCreateInternal(
                pg_sys::CurrentMemoryContext,
                c"pg_approx rows".as_ptr(),
                0,
                8 << 10,
                8 << 20,
            ),
            rows: 0,
        };
        let options = pg_sys::SPIExecuteOptions {
            params: parameter_list(args),
            read_only: true,
            dest: (&raw mut receiver).cast(),
            ..Default::default()
        };
        pg_sys::PushCopiedSnapshot(Snapshot::active().as_ptr());
        if !pg_sys::IsInParallelMode() {
            pg_sys::CommandCounterIncrement();
            pg_sys::UpdateActiveSnapshotCommandId();
        }
        let status = pg_sys::SPI_execute_plan_extended(plan, &options);
        pg_sys::PopActiveSnapshot();
        status
    });
}

/// The server passes a null pointer where there are no parameters, and other extensions rely on that.
fn parameter_list(args: &[Arg]) -> pg_sys::ParamListInfo {
    if args.is_empty() {
        return std::ptr::null_mut();
    }
    // SAFETY: the new list has a slot for each argument.
    unsafe {
        let list = pg_sys::makeParamList(args.len() as i32);
        for (slot, arg) in (*list).params.as_mut_slice(args.len()).iter_mut().zip(args) {
            slot.value = arg.value.unwrap_or(0.into());
            slot.isnull = arg.value.is_none();
            slot.pflags = pg_sys::PARAM_FLAG_CONST as u16;
            slot.ptype = arg.type_oid;
        }
        list
    }
}

fn with_plan(sql: &str, args: &[Arg], execute: impl FnOnce(pg_sys::SPIPlanPtr) -> i32) -> u64 {
    let source = text::to_server(sql);
    let mut types: Vec<pg_sys::Oid> = args.iter().map(|arg| arg.type_oid).collect();
    // SAFETY: the plan is used within its connection. After an error, the abort disconnects.
    unsafe {
        pg_sys::SPI_connect();
        let plan = pg_sys::SPI_prepare(source.as_ptr(), types.len() as i32, types.as_mut_ptr());
        assert!(!plan.is_null(), "could not prepare {sql}");
        let status = execute(plan);
        assert!(status >= 0, "SPI status {status} from {sql}");
        let processed = pg_sys::SPI_processed;
        pg_sys::SPI_finish();
        processed
    }
}

#[repr(C)]
struct Receiver<'a> {
    base: pg_sys::DestReceiver,
    visit: &'a mut dyn FnMut(&Row),
    scratch: pg_sys::MemoryContext,
    rows: u64,
}

#[pg_guard]
unsafe extern "C-unwind" fn receive(
    slot: *mut pg_sys::TupleTableSlot,
    receiver: *mut pg_sys::DestReceiver,
) -> bool {
    // SAFETY: `receiver` is the first field of the `Receiver` made in `for_each`,
    // and the executor passes a filled slot.
    unsafe {
        let receiver = &mut *receiver.cast::<Receiver>();
        let row = Row::of(slot);
        let outer = pg_sys::MemoryContextSwitchTo(receiver.scratch);
        (receiver.visit)(&row);
        pg_sys::MemoryContextSwitchTo(outer);
        receiver.rows += 1;
        if receiver.rows.is_multiple_of(32) && !(*receiver.scratch).isReset {
            pg_sys::MemoryContextReset(receiver.scratch);
        }
    }
    true
}

extern "C-unwind" fn start(_: *mut pg_sys::DestReceiver, _: i32, _: pg_sys::TupleDesc) {}

extern "C-unwind" fn finish(_: *mut pg_sys::DestReceiver) {}
