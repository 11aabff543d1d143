//! Clearing or adopting what is left of a table's synopsis once its entry is gone.

use pgrx::pg_sys::Oid;

use super::catalog::Entry;
use super::store::parts::Parts;
use super::store::{leftovers, relations};
use super::{maintain, names, triggers};
use crate::pg::backend::role;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{self, Lock, Table};
use crate::pg::storage::{lock, partition};

/// The triggers on a table, and the relations, that no synopsis accounts for.
pub struct Leftovers {
    /// The ids in the names of the table's triggers.
    ids: Vec<i32>,
    relations: Vec<Parts>,
}

impl Leftovers {
    /// Those of `table`, which has no synopsis, that the current role may drop.
    pub fn of(extension: &Extension, table: &Table) -> Self {
        let parents = partition::parents(table.oid);
        let is_in_use = |&id: &i32| {
            parents.iter().any(|&parent| ids_on(parent).contains(&id))
                || Entry::with_id(extension, id)
                    .is_some_and(|entry| entry.members.contains(&table.oid))
        };
        let ids: Vec<i32> = ids_on(table.oid)
            .into_iter()
            .filter(|id| !is_in_use(id))
            .collect();
        let usual = relation::lookup(
            table.namespace,
            &names::fit(&table.name, "_stored", |_| false),
        );
        let belongs = |stored: Oid| {
            Some(stored) == usual
                || leftovers::depends_on(stored, table.oid)
                || has_id_among(stored, &ids)
        };
        let relations = without_entry(extension, belongs)
            .filter(|&stored| relation::owner(stored).is_some_and(role::has_rights_of))
            .map(|stored| leftovers::parts_around(stored, table.oid))
            .collect();
        Self { ids, relations }
    }

    pub fn are_none(&self) -> bool {
        self.ids.is_empty() && self.relations.is_empty()
    }

    /// Drops them, except one complete set of relations if `adopt` is set. Returns that set, without its triggers.
    pub fn clear(mut self, extension: &Extension, table: &Table, adopt: bool) -> Option<Parts> {
        let members = relation::unlocked_members(table.oid);
        if !self.ids.is_empty() {
            lock::take_together(&members, Lock::AccessExclusive);
        }
        for id in self.ids {
            triggers::remove(extension, id, &members);
        }
        for parts in &self.relations {
            for entry in Entry::involving(extension, |part| part == parts.stored) {
                Entry::remove(extension, entry.relation);
                maintain::erase_records(extension, &entry);
            }
        }
        let is_fit = |parts: &Parts| {
            adopt
                && parts.are_complete(table.owner)
                && !leftovers::depends_on(parts.stored, table.oid)
        };
        let adopted = self
            .relations
            .iter()
            .position(is_fit)
            .map(|at| self.relations.remove(at));
        self.relations.iter().for_each(relations::drop);
        for id in adopted
            .iter()
            .flat_map(|parts| ids_on(parts.partitions()[0]))
        {
            triggers::remove(extension, id, &adopted?.tables());
        }
        adopted
    }
}

/// The relations without an entry whose triggers have one of `ids` in their names.
pub fn with_ids(extension: &Extension, ids: &[i32]) -> Vec<Parts> {
    let found = without_entry(extension, |stored| has_id_among(stored, ids));
    found
        .map(|stored| leftovers::parts_around(stored, Oid::INVALID))
        .collect()
}

/// Deletes the stored rows that a restore brought back with `outlier_view` and without their entry.
/// Nothing would keep them in step with the table's rows or privileges.
pub fn clear_rows_beside(extension: &Extension, outlier_view: Oid) {
    for stored in without_entry(extension, |stored| {
        relation::owner(stored) == relation::owner(outlier_view)
    }) {
        let parts = leftovers::parts_around(stored, Oid::INVALID);
        if parts.is_outlier_view(outlier_view) {
            super::store::clear(&parts);
        }
    }
}

fn without_entry(
    extension: &Extension,
    is_wanted: impl Fn(Oid) -> bool,
) -> impl Iterator<Item = Oid> {
    let entries = Entry::involving(extension, |_| true);
    let is_in_use = move |stored: Oid| {
        entries
            .iter()
            .any(|entry| entry.parts.stored == stored && relation::exists(entry.relation))
    };
    leftovers::stored_tables()
        .into_iter()
        .filter(move |&stored| !is_in_use(stored) && is_wanted(stored))
}

fn has_id_among(stored: Oid, ids: &[i32]) -> bool {
    relation::unlocked_members(stored)
        .into_iter()
        .flat_map(ids_on)
        .any(|id| ids.contains(&id))
}

fn ids_on(table: Oid) -> Vec<i32> {
    let mut ids: Vec<i32> = triggers::installed(table)
        .iter()
        .map(|trigger| trigger.synopsis)
        .collect();
    ids.sort_unstable();
    ids.dedup();
    ids
}
