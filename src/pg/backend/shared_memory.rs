//! One array of atomic words that all the server's processes share.

use std::cell::Cell;
use std::sync::atomic::AtomicU64;

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::{pg_guard, pg_sys};

thread_local! {
    /// The number of words, and how many of the first must start as zero.
    static SIZE: Cell<(usize, usize)> = const { Cell::new((0, 0)) };
    static WORDS: Cell<Option<&'static [AtomicU64]>> = const { Cell::new(None) };
    static PREVIOUS_REQUEST: Cell<pg_sys::shmem_request_hook_type> = const { Cell::new(None) };
    static PREVIOUS_STARTUP: Cell<pg_sys::shmem_startup_hook_type> = const { Cell::new(None) };
}

/// Asks for the array, during `_PG_init`. False unless the library is being preloaded.
///
/// Only the first `zeroed` words are written, so the others take up no memory until they are used.
pub fn reserve(words: usize, zeroed: usize) -> bool {
    SIZE.set((words, zeroed.min(words)));
    // SAFETY: hooks are set while the library loads.
    unsafe {
        if !pg_sys::process_shared_preload_libraries_in_progress {
            return false;
        }
        PREVIOUS_REQUEST.set(pg_sys::shmem_request_hook);
        PREVIOUS_STARTUP.set(pg_sys::shmem_startup_hook);
        pg_sys::shmem_request_hook = Some(request);
        pg_sys::shmem_startup_hook = Some(attach);
    }
    true
}

/// The array, if the library was preloaded.
pub fn words() -> Option<&'static [AtomicU64]> {
    WORDS.get()
}

fn bytes() -> usize {
    SIZE.get().0 * size_of::<AtomicU64>()
}

#[pg_guard]
unsafe extern "C-unwind" fn request() {
    // SAFETY: the server calls this hook at the one time when requests are taken.
    unsafe {
        if let Some(previous) = PREVIOUS_REQUEST.get() {
            pg_guard_ffi_boundary(|| previous());
        }
        pg_sys::RequestAddinShmemSpace(bytes());
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn attach() {
    let ((words, zeroed), mut found) = (SIZE.get(), false);
    // SAFETY: the postmaster makes the area before any other process exists. It is
    // aligned to a cache line, and stays mapped until this hook is called again.
    unsafe {
        if let Some(previous) = PREVIOUS_STARTUP.get() {
            pg_guard_ffi_boundary(|| previous());
        }
        let start =
            pg_sys::ShmemInitStruct(c"pg_approx".as_ptr(), bytes(), &mut found).cast::<AtomicU64>();
        if !found {
            start.write_bytes(0, zeroed);
        }
        WORDS.set(Some(std::slice::from_raw_parts(start, words)));
    }
}
