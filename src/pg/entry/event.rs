//! Event triggers, and the changes to objects that we make from them.
//!
//! The changes go by OID and check no privilege: they follow a command that
//! PostgreSQL has already allowed on the table.

use pgrx::pg_sys::{self, AlterTableType, NodeTag, Oid};

use crate::pg::backend::role;
use crate::pg::catalog::relation::{self, Lock, Open};
use crate::pg::data::text;
use crate::pg::entry::frame::Frame;
use crate::pg::storage::{compat_heap, transaction};
use crate::pg::tree::{Ptr, Tagged, c_bytes, members};

/// The statement for which an event trigger fires.
pub struct Statement<'a>(&'a pg_sys::EventTriggerData);

impl<'a> Statement<'a> {
    pub fn of(frame: &'a Frame) -> Self {
        // SAFETY: the node has this tag, and lasts for the call.
        Self(unsafe { &*frame.context(NodeTag::T_EventTriggerData).cast() })
    }

    /// Whether the trigger fires before the statement, and not after it.
    pub fn is_starting(&self) -> bool {
        c_bytes(self.0.event) == b"ddl_command_start"
    }

    /// Whether the trigger fires because the statement is about to write a table anew.
    pub fn is_rewriting(&self) -> bool {
        c_bytes(self.0.event) == b"table_rewrite"
    }

    /// The tables that the statement drops or detaches, each with the lock that it takes on their parent.
    pub fn departing_tables(&self) -> Vec<(Oid, Lock)> {
        let kinds = [
            pg_sys::ObjectType::OBJECT_TABLE,
            pg_sys::ObjectType::OBJECT_FOREIGN_TABLE,
        ];
        let drop = self
            .node::<pg_sys::DropStmt>()
            .filter(|drop| kinds.contains(&drop.removeType));
        let dropped = drop
            .into_iter()
            .flat_map(|drop| members::<pg_sys::List>(drop.objects));
        // SAFETY: each object of such a statement is a qualified name.
        let dropped = dropped.map(|name| {
            (
                unsafe { pg_sys::makeRangeVarFromNameList(name.raw()) },
                false,
            )
        });
        let detached = (self.commands(AlterTableType::AT_DetachPartition))
            .chain(self.commands(AlterTableType::AT_DetachPartitionFinalize))
            .filter_map(|command| {
                let partition = Ptr::new(command.def)?.cast::<pg_sys::PartitionCmd>()?;
                Some((
                    partition.name,
                    partition.concurrent || command.subtype != AlterTableType::AT_DetachPartition,
                ))
            });
        let resolve = |(name, is_concurrent)| {
            let lock = if is_concurrent {
                Lock::ShareUpdateExclusive
            } else {
                Lock::AccessExclusive
            };
            Some((relation::resolve(Ptr::new(name)?)?, lock))
        };
        dropped.chain(detached).filter_map(resolve).collect()
    }

    /// The table to which the statement attaches a partition, and that partition.
    pub fn attachment(&self) -> Option<(Oid, Oid)> {
        let command = self.commands(AlterTableType::AT_AttachPartition).next()?;
        let partition = Ptr::new(command.def)?.cast::<pg_sys::PartitionCmd>()?.name;
        let parent = self.node::<pg_sys::AlterTableStmt>()?.relation;
        relation::resolve(Ptr::new(parent)?).zip(relation::resolve(Ptr::new(partition)?))
    }

    /// The table of which the statement creates a leaf partition, and the name of that partition's access method.
    pub fn created_partition(&self) -> Option<(Oid, String)> {
        let create = self
            .node::<pg_sys::CreateStmt>()
            .filter(|create| !create.partbound.is_null() && create.partspec.is_null())?;
        let method = if create.accessMethod.is_null() {
            role::setting(c"default_table_access_method")
        } else {
            text::from_server(c_bytes(create.accessMethod))
        };
        Some((
            relation::resolve(members(create.inhRelations).next()?)?,
            method,
        ))
    }

    /// The former name of the relation that it renames.
    pub fn renamed_relation(&self) -> Option<String> {
        let kinds = [
            pg_sys::ObjectType::OBJECT_TABLE,
            pg_sys::ObjectType::OBJECT_MATVIEW,
        ];
        let rename = self
            .node::<pg_sys::RenameStmt>()
            .filter(|rename| kinds.contains(&rename.renameType))?;
        Some(text::from_server(c_bytes(
            Ptr::new(rename.relation)?.relname,
        )))
    }

    /// The materialized view that the statement refreshes.
    pub fn refreshed_view(&self) -> Option<Oid> {
        relation::resolve(Ptr::new(
            self.node::<pg_sys::RefreshMatViewStmt>()?.relation,
        )?)
    }

    pub fn creates_trigger(&self) -> bool {
        self.0.tag == pg_sys::CommandTag::CMDTAG_CREATE_TRIGGER
    }

    pub fn updates_extension(&self, name: &str) -> bool {
        self.node::<pg_sys::AlterExtensionStmt>()
            .is_some_and(|update| c_bytes(update.extname) == name.as_bytes())
    }

    /// Whether the statement may also drop objects that depend on the ones it names.
    pub fn cascades(&self) -> bool {
        let drops_columns = self
            .commands(AlterTableType::AT_DropColumn)
            .map(|command| command.behavior);
        let mut behaviors =
            drops_columns.chain(self.node::<pg_sys::DropStmt>().map(|drop| drop.behavior));
        !behaviors.any(|behavior| behavior == pg_sys::DropBehavior::DROP_RESTRICT)
    }

    /// Whether it gives a generated column a new expression.
    pub fn regenerates_column(&self) -> bool {
        compat_heap::SET_EXPRESSION.is_some_and(|action| self.alters(action))
    }

    pub fn sets_schema(&self) -> bool {
        self.node::<pg_sys::AlterObjectSchemaStmt>().is_some()
    }

    pub fn sets_owner(&self) -> bool {
        self.alters(AlterTableType::AT_ChangeOwner)
    }

    /// Whether it turns row security off, or stops forcing it on the owner.
    pub fn relaxes_row_security(&self) -> bool {
        self.alters(AlterTableType::AT_DisableRowSecurity)
            || self.alters(AlterTableType::AT_NoForceRowSecurity)
    }

    pub fn adds_column(&self) -> bool {
        self.alters(AlterTableType::AT_AddColumn)
    }

    /// The names of the columns whose type it sets.
    pub fn retyped_columns(&self) -> Vec<String> {
        let commands = self.commands(AlterTableType::AT_AlterColumnType);
        commands
            .map(|command| text::from_server(c_bytes(command.name)))
            .collect()
    }

    /// The old and the new name of the column that it renames.
    pub fn renamed_column(&self) -> Option<(String, String)> {
        let kinds = [
            pg_sys::ObjectType::OBJECT_COLUMN,
            pg_sys::ObjectType::OBJECT_ATTRIBUTE,
        ];
        let rename = self
            .node::<pg_sys::RenameStmt>()
            .filter(|rename| kinds.contains(&rename.renameType))?;
        Some((
            text::from_server(c_bytes(rename.subname)),
            text::from_server(c_bytes(rename.newname)),
        ))
    }

    /// The tables and roles affected, if the statement is a REVOKE on tables.
    pub fn revocation(&self) -> Option<Revocation> {
        let revoke = self.node::<pg_sys::GrantStmt>()?;
        let role = |role: Ptr<pg_sys::RoleSpec>| match role.roletype {
            pg_sys::RoleSpecType::ROLESPEC_PUBLIC => Oid::INVALID,
            // SAFETY: a catalog lookup.
            _ => unsafe { pg_sys::get_rolespec_oid(role.raw(), true) },
        };
        (!revoke.is_grant && revoke.objtype == pg_sys::ObjectType::OBJECT_TABLE).then(|| {
            Revocation {
                tables: (revoke.targtype == pg_sys::GrantTargetType::ACL_TARGET_OBJECT).then(
                    || {
                        members(revoke.objects)
                            .filter_map(relation::resolve)
                            .collect()
                    },
                ),
                roles: (revoke.behavior == pg_sys::DropBehavior::DROP_RESTRICT)
                    .then(|| members(revoke.grantees).map(role).collect()),
            }
        })
    }

    fn alters(&self, action: AlterTableType::Type) -> bool {
        self.commands(action).next().is_some()
    }

    fn commands(
        &self,
        action: AlterTableType::Type,
    ) -> impl Iterator<Item = Ptr<pg_sys::AlterTableCmd>> {
        let commands = self
            .node::<pg_sys::AlterTableStmt>()
            .into_iter()
            .flat_map(|alter| members(alter.cmds));
        commands.filter(move |command: &Ptr<pg_sys::AlterTableCmd>| command.subtype == action)
    }

    fn node<T: Tagged>(&self) -> Option<Ptr<T>> {
        Ptr::new(self.0.parsetree)?.cast()
    }
}

/// What a REVOKE affects. `None` means possibly any table (ALL TABLES IN SCHEMA) or any role (CASCADE).
pub struct Revocation {
    pub tables: Option<Vec<Oid>>,
    /// The invalid OID is PUBLIC.
    pub roles: Option<Vec<Oid>>,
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
