//! The hook on access to objects, which also sees what other extensions do without a command.

use std::cell::{Cell, RefCell};
use std::ffi::{c_int, c_void};

use pgrx::pg_sys::{self, ObjectAccessType, Oid};

use crate::pg::error::copy_on_return;

/// `pg_constraint`, the same in all versions.
const CONSTRAINTS: u32 = 2606;

/// What is about to happen.
#[derive(Clone, Copy)]
pub enum Access {
    /// The constraint is dropped.
    DropConstraint(Oid),
    /// The table is truncated, unless a privilege is missing.
    Truncate(Oid),
}

thread_local! {
    static HANDLERS: RefCell<Vec<fn(Access)>> = const { RefCell::new(Vec::new()) };
    static PREVIOUS: Cell<pg_sys::object_access_hook_type> = const { Cell::new(None) };
}

/// Adds a handler, during `_PG_init`.
pub fn add(handler: fn(Access)) {
    if HANDLERS.with_borrow(Vec::is_empty) {
        // SAFETY: hooks are set while the library loads.
        unsafe {
            PREVIOUS.set(pg_sys::object_access_hook);
            pg_sys::object_access_hook = Some(hook);
        }
    }
    HANDLERS.with_borrow_mut(|handlers| handlers.push(handler));
}

/// The server may longjmp out of this function, so it holds nothing that needs dropping.
unsafe extern "C-unwind" fn hook(
    kind: ObjectAccessType::Type,
    class: Oid,
    object: Oid,
    part: c_int,
    argument: *mut c_void,
) {
    // SAFETY: the arguments are the server's own.
    unsafe {
        if let Some(previous) = PREVIOUS.get() {
            previous(kind, class, object, part, argument);
        }
        let access = match kind {
            _ if pg_sys::IsBinaryUpgrade => return,
            ObjectAccessType::OAT_DROP if class.to_u32() == CONSTRAINTS => {
                Access::DropConstraint(object)
            }
            ObjectAccessType::OAT_TRUNCATE => Access::Truncate(object),
            _ => return,
        };
        copy_on_return::entry(|| {
            HANDLERS.with_borrow(|handlers| handlers.iter().for_each(|handler| handler(access)))
        });
    }
}
