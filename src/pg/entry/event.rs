//! Event triggers, and the changes to objects that we make from them.
//!
//! The changes go by OID and check no privilege: they follow a command that
//! PostgreSQL has already allowed on the table.

use pgrx::pg_sys::{self, NodeTag, Oid};
use pgrx::{PgList, is_a};

use crate::pg::frame::Frame;
use crate::pg::relation::{Lock, Open};
use crate::pg::{compat_heap, transaction};

/// The statement for which an event trigger fires.
pub struct Statement<'a>(&'a pg_sys::EventTriggerData);

impl<'a> Statement<'a> {
    pub fn of(frame: &'a Frame) -> Self {
        // SAFETY: the node has this tag, and lasts for the call.
        Self(unsafe { &*frame.context(NodeTag::T_EventTriggerData).cast() })
    }

    pub fn refreshes_view(&self) -> bool {
        self.0.tag == pg_sys::CommandTag::CMDTAG_REFRESH_MATERIALIZED_VIEW
    }

    /// Whether it is a DROP without CASCADE.
    pub fn restricts(&self) -> bool {
        let drop = self.node::<pg_sys::DropStmt>(NodeTag::T_DropStmt);
        drop.is_some_and(|drop| drop.behavior == pg_sys::DropBehavior::DROP_RESTRICT)
    }

    /// Whether it gives a generated column a new expression.
    pub fn regenerates_column(&self) -> bool {
        compat_heap::SET_EXPRESSION.is_some_and(|action| self.alters(action))
    }

    pub fn sets_schema(&self) -> bool {
        self.node::<pg_sys::Node>(NodeTag::T_AlterObjectSchemaStmt)
            .is_some()
    }

    pub fn sets_owner(&self) -> bool {
        self.alters(pg_sys::AlterTableType::AT_ChangeOwner)
    }

    fn alters(&self, action: pg_sys::AlterTableType::Type) -> bool {
        let Some(alter) = self.node::<pg_sys::AlterTableStmt>(NodeTag::T_AlterTableStmt) else {
            return false;
        };
        // SAFETY: the list holds `AlterTableCmd` nodes.
        unsafe {
            let commands = PgList::<pg_sys::AlterTableCmd>::from_pg(alter.cmds);
            commands
                .iter_ptr()
                .any(|command| (*command).subtype == action)
        }
    }

    fn node<T>(&self, tag: NodeTag) -> Option<&'a T> {
        // SAFETY: the tag is checked, and each caller names the struct that goes with it.
        unsafe { is_a(self.0.parsetree, tag).then(|| &*self.0.parsetree.cast()) }
    }
}

/// Drops rows of one catalog together. Without `cascade`, other dependents are an error.
pub fn drop_objects(catalog: Oid, objects: &[Oid], cascade: bool) {
    let behavior = match cascade {
        true => pg_sys::DropBehavior::DROP_CASCADE,
        false => pg_sys::DropBehavior::DROP_RESTRICT,
    };
    // SAFETY: the list is built through its own functions. Deletion locks each object.
    unsafe {
        let list = pg_sys::new_object_addresses();
        for &object in objects {
            let address = pg_sys::ObjectAddress {
                classId: catalog,
                objectId: object,
                objectSubId: 0,
            };
            pg_sys::add_exact_object_address(&address, list);
        }
        pg_sys::performMultipleDeletions(list, behavior, 0);
        pg_sys::free_object_addresses(list);
    }
    transaction::next_command();
}

pub fn set_owner(relation: Oid, owner: Oid) {
    let unchecked = true;
    // SAFETY: it locks the relation, or raises an error if there is none.
    unsafe { pg_sys::ATExecChangeOwner(relation, owner, unchecked, Lock::AccessExclusive as i32) };
    transaction::next_command();
}

/// Moves `relation` and its indexes. A clash of names is an error.
pub fn set_schema(relation: Oid, schema: Oid) {
    let Some(open) = Open::new(relation, Lock::AccessExclusive) else {
        return;
    };
    // SAFETY: the relation is open under the lock that ALTER TABLE takes.
    unsafe {
        let moved = pg_sys::new_object_addresses();
        pg_sys::AlterTableNamespaceInternal(
            open.as_ptr(),
            open.class().relnamespace,
            schema,
            moved,
        );
        pg_sys::free_object_addresses(moved);
    }
    transaction::next_command();
}
