//! Tables with rows in an access method other than heap.

use pgrx::pg_sys::{self, Oid};

use super::kind::{Locator, TableKind};
use crate::pg::backend::shared_memory;
use crate::pg::catalog::relation::{self, Kind};
use crate::pg::entry::event::Statement;

pub struct OtherAccessMethod;

impl TableKind for OtherAccessMethod {
    fn matches(&self, _: Oid, members: &[Oid]) -> bool {
        members.iter().copied().any(has_other_access_method)
    }

    fn why_unsupported(&self) -> Option<&'static str> {
        (!shared_memory::is_preloaded()).then_some("has rows in an access method other than heap, on a server that does not preload pg_approx")
    }

    fn why_not_maintained(&self) -> Option<&'static str> {
        Some("An access method other than heap, such as columnar, takes no row triggers.")
    }

    fn locator(&self, leaf: Oid) -> Locator {
        if has_other_access_method(leaf) {
            Locator::Position
        } else {
            Locator::Ctid
        }
    }

    fn refuses_triggers(&self) -> bool {
        true
    }
}

pub fn has_other_access_method(member: Oid) -> bool {
    let is_heap = relation::class(member, |class| class.relam == pg_sys::HEAP_TABLE_AM_OID);
    matches!(Kind::of(member), Kind::Table | Kind::MaterializedView)
        && is_heap == Some(false)
        // Another name can stand for the same routines.
        && relation::Open::new(member, relation::Lock::AccessShare).is_some_and(|open| !open.is_heap())
}

/// The table that a statement is about to give a partition in another access method.
pub fn parent_of_new_partition(statement: &Statement) -> Option<Oid> {
    let created = statement
        .created_partition()
        .filter(|(_, method)| method != "heap");
    let attached = statement.attachment().filter(|&(_, partition)| {
        relation::unlocked_members(partition)
            .into_iter()
            .any(has_other_access_method)
    });
    created
        .map(|(parent, _)| parent)
        .or(attached.map(|(parent, _)| parent))
}
