//! The SQL-callable functions. They check arguments and call inward.

mod arguments;
mod blocks;
mod evaluate;
mod explain;
mod maintenance;
mod schema;
mod synopsis;
mod workload;
