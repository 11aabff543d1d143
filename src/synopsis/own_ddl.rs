//! Telling the DDL that we run from a user's, so that our event triggers can ignore it.

use std::cell::Cell;

thread_local! {
    static DEPTH: Cell<u32> = const { Cell::new(0) };
}

/// While one exists, all DDL is our own.
pub struct OwnDdl(());

impl OwnDdl {
    pub fn new() -> Self {
        DEPTH.set(DEPTH.get() + 1);
        Self(())
    }

    pub fn is_running() -> bool {
        DEPTH.get() > 0
    }
}

impl Drop for OwnDdl {
    fn drop(&mut self) {
        DEPTH.set(DEPTH.get() - 1);
    }
}
