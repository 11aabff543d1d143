//! Arrays of atomic words that all the server's processes share.

use std::cell::{Cell, RefCell};
use std::ffi::CStr;
use std::sync::atomic::AtomicU64;

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::{pg_guard, pg_sys};

#[derive(Clone, Copy, PartialEq)]
pub struct Area {
    pub name: &'static CStr,
    pub words: usize,
    /// How many words, from the first, start as zero. The others take up no memory until they are used.
    pub zeroed: usize,
}

type Words = &'static [AtomicU64];

thread_local! {
    static AREAS: RefCell<Vec<(Area, Option<Words>)>> = const { RefCell::new(Vec::new()) };
    static PREVIOUS_REQUEST: Cell<pg_sys::shmem_request_hook_type> = const { Cell::new(None) };
    static PREVIOUS_STARTUP: Cell<pg_sys::shmem_startup_hook_type> = const { Cell::new(None) };
}

impl Area {
    /// Asks for the array, during `_PG_init`. False unless the library is being preloaded.
    pub fn reserve(self) -> bool {
        // SAFETY: hooks are set while the library loads.
        unsafe {
            if !pg_sys::process_shared_preload_libraries_in_progress {
                return false;
            }
            if !is_preloaded() {
                PREVIOUS_REQUEST.set(pg_sys::shmem_request_hook);
                PREVIOUS_STARTUP.set(pg_sys::shmem_startup_hook);
                pg_sys::shmem_request_hook = Some(request);
                pg_sys::shmem_startup_hook = Some(attach);
            }
        }
        AREAS.with_borrow_mut(|areas| areas.push((self, None)));
        true
    }

    /// The array, if the library was preloaded.
    pub fn get(self) -> Option<Words> {
        AREAS.with_borrow(|areas| areas.iter().find(|(area, _)| *area == self)?.1)
    }

    fn bytes(self) -> usize {
        self.words * size_of::<AtomicU64>()
    }
}

/// Whether the library is in `shared_preload_libraries`.
pub fn is_preloaded() -> bool {
    AREAS.with_borrow(|areas| !areas.is_empty())
}

#[pg_guard]
unsafe extern "C-unwind" fn request() {
    // SAFETY: the server calls this hook at the one time when requests are taken.
    unsafe {
        if let Some(previous) = PREVIOUS_REQUEST.get() {
            pg_guard_ffi_boundary(|| previous());
        }
        for (area, _) in AREAS.with_borrow(Vec::clone) {
            pg_sys::RequestAddinShmemSpace(area.bytes());
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn attach() {
    if let Some(previous) = PREVIOUS_STARTUP.get() {
        // SAFETY: it is called as the server would call it.
        unsafe { pg_guard_ffi_boundary(|| previous()) };
    }
    AREAS.with_borrow_mut(|areas| {
        for (area, words) in areas {
            let mut found = false;
            // SAFETY: the postmaster makes the area before any other process exists. It is
            // aligned to a cache line, and stays mapped until this hook is called again.
            unsafe {
                let start = pg_sys::ShmemInitStruct(area.name.as_ptr(), area.bytes(), &mut found)
                    .cast::<AtomicU64>();
                if !found {
                    start.write_bytes(0, area.zeroed.min(area.words));
                }
                *words = Some(std::slice::from_raw_parts(start, area.words));
            }
        }
    });
}
