//! Tests that run inside the server, one file a topic. pgrx looks for them in schema `tests`.

mod aggregate;
mod blocks;
mod rewrite;
mod server;
