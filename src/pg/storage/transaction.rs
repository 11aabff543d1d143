//! The current transaction, and the moments at which it and its subtransactions end.

use std::cell::RefCell;
use std::ffi::c_void;
use std::sync::Once;

use pgrx::pg_sys::{self, SubTransactionId, SubXactEvent, XactEvent};

use crate::pg::error::unguarded;

#[derive(Debug, Clone, Copy)]
pub enum Moment {
    /// The last chance for work that other listeners must hear of, just before [`Self::Closing`].
    Finishing,
    /// The last chance to write, before a commit or a `PREPARE TRANSACTION`.
    Closing {
        preparing: bool,
    },
    /// The transaction has committed, been prepared or been rolled back. The listener must not raise an error.
    Over {
        committed: bool,
    },
    SubtransactionCommit {
        child: SubTransactionId,
        parent: SubTransactionId,
    },
    SubtransactionAbort {
        child: SubTransactionId,
    },
}

thread_local! {
    /// The listeners of the current transaction.
    static LISTENERS: RefCell<Vec<fn(Moment)>> = const { RefCell::new(Vec::new()) };
}

/// Calls `listener` until this transaction ends.
pub fn listen(listener: fn(Moment)) {
    static REGISTER: Once = Once::new();
    // SAFETY: both callbacks are plain functions that ignore their argument.
    REGISTER.call_once(|| unsafe {
        pg_sys::RegisterXactCallback(Some(transaction_event), std::ptr::null_mut());
        pg_sys::RegisterSubXactCallback(Some(subtransaction_event), std::ptr::null_mut());
    });
    LISTENERS.with_borrow_mut(|listeners| {
        if !listeners
            .iter()
            .any(|&known| std::ptr::fn_addr_eq(known, listener))
        {
            listeners.push(listener);
        }
    });
}

/// The id of the top transaction, or 0 if it has written nothing.
#[inline]
pub fn id() -> u32 {
    // SAFETY: reads the session's state.
    unsafe { unguarded::GetTopTransactionIdIfAny() }.into_inner()
}

/// The transaction id and command id, which together identify the current command.
pub fn command() -> (u32, u32) {
    // SAFETY: reads the session's state.
    (id(), unsafe { pg_sys::GetCurrentCommandId(false) })
}

pub fn subtransaction() -> SubTransactionId {
    // SAFETY: reads the session's state.
    unsafe { pg_sys::GetCurrentSubTransactionId() }
}

/// Makes what has been written so far visible to the rest of the transaction.
pub fn next_command() {
    // SAFETY: we are in a transaction. Marking the command as used makes the increment count.
    unsafe {
        pg_sys::GetCurrentCommandId(true);
        pg_sys::CommandCounterIncrement();
    }
}

/// Whether the procedure that calls us may commit.
pub fn may_commit() -> bool {
    // SAFETY: reads the session's state.
    unsafe { pg_sys::SPI_inside_nonatomic_context() }
}

/// Whether the client has opened a transaction block, or sent several statements at once.
pub fn is_in_block() -> bool {
    // SAFETY: reads the session's state.
    unsafe { pg_sys::IsTransactionBlock() }
}

/// Whether the transaction may write: it is not read-only, on a standby or in parallel mode.
pub fn may_write() -> bool {
    // SAFETY: reads the transaction's state.
    unsafe { !pg_sys::XactReadOnly && !pg_sys::IsInParallelMode() }
}

pub fn is_serializable() -> bool {
    // SAFETY: reads the transaction's state.
    unsafe { pg_sys::XactIsoLevel == pg_sys::XACT_SERIALIZABLE as i32 }
}

/// Whether this process is a parallel worker whose leader has written in this transaction.
pub fn has_writing_leader() -> bool {
    // SAFETY: reads the process's state.
    unsafe { pg_sys::ParallelWorkerNumber >= 0 && id() != 0 }
}

#[inline]
fn call_listener(moment: Moment) {
    // A listener may add another. The list is gone only while the process exits.
    let nth = |position| LISTENERS.try_with(|listeners| listeners.borrow().get(position).copied());
    for listener in (0..).map_while(|position: usize| nth(position).ok()?) {
        // SAFETY: the server called our caller, which owns nothing that needs dropping.
        unsafe { pg_sys::panic::pgrx_extern_c_guard(|| listener(moment)) };
    }
    if let Moment::Over { .. } = moment {
        let _ = LISTENERS.try_with(|listeners| listeners.borrow_mut().clear());
    }
}

extern "C-unwind" fn transaction_event(event: XactEvent::Type, _argument: *mut c_void) {
    match event {
        XactEvent::XACT_EVENT_PRE_COMMIT | XactEvent::XACT_EVENT_PRE_PREPARE => {
            call_listener(Moment::Finishing);
            call_listener(Moment::Closing {
                preparing: event == XactEvent::XACT_EVENT_PRE_PREPARE,
            });
        }
        XactEvent::XACT_EVENT_PARALLEL_PRE_COMMIT => {}
        _ => call_listener(Moment::Over {
            committed: event == XactEvent::XACT_EVENT_COMMIT,
        }),
    }
}

extern "C-unwind" fn subtransaction_event(
    event: SubXactEvent::Type,
    child: SubTransactionId,
    parent: SubTransactionId,
    _argument: *mut c_void,
) {
    match event {
        SubXactEvent::SUBXACT_EVENT_COMMIT_SUB => {
            call_listener(Moment::SubtransactionCommit { child, parent });
        }
        SubXactEvent::SUBXACT_EVENT_ABORT_SUB => {
            call_listener(Moment::SubtransactionAbort { child })
        }
        _ => {}
    }
}
