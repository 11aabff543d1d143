//! Ordinary tables, with or without partitions or children.

use pgrx::pg_sys::Oid;

use super::kind::TableKind;

pub struct Heap;

impl TableKind for Heap {
    fn matches(&self, _: Oid, _: &[Oid]) -> bool {
        true
    }
}
