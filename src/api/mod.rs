//! The SQL-callable functions. They check their arguments and call the modules that do the work.

mod arguments;
mod backups;
mod blocks;
mod check;
mod evaluate;
mod explain;
mod keys;
mod maintenance;
mod schema;
mod synopsis;
mod workload;

/// Wraps the whole body of a SQL-callable function, so that errors reach the client unchanged.
fn enter<T>(body: impl FnOnce() -> T) -> T {
    // SAFETY: the calling frames hold only pgrx's wrapper and arguments that borrow the server's memory.
    unsafe { crate::pg::error::copy_on_raise::errors(body) }
}
