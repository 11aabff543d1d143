//! A table whose synopsis can be read in its place.

use pgrx::pg_sys::{FLOAT8OID, INT4OID, Oid};

use super::reason::{Obstacle, Reason};
use super::scope::Scope;
use crate::pg::backend::role;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{self, Lock, Open};
use crate::pg::catalog::{access, user_mapping};
use crate::pg::storage::snapshot::Snapshot;
use crate::pg::tree::{Node, Query};
use crate::synopsis::catalog::Entry;
use crate::synopsis::definition::Definition;
use crate::synopsis::health;
use crate::synopsis::staleness::log::Log;
use crate::synopsis::staleness::pending;
use crate::synopsis::store::{DRAW_COLUMN, PROBABILITY_COLUMN};
use stats::admission::Admission;

pub struct Fact {
    pub entry: Entry,
    pub definition: Definition,
    /// The role whose privileges on the table count: a view's owner, or the current user.
    pub reader: Oid,
    /// The columns that the probabilities depend on, and that the query does not read.
    pub unread_inputs: Vec<i16>,
    /// Whether the level selects only outliers, so that the synopsis has all its rows.
    pub has_selected_rows: bool,
    /// Whether the level gives a result as exact, which one write that was not followed could make wrong.
    pub needs_all_writes: bool,
    /// If a subquery groups the rows by a sampled key, the probability of that key.
    pub key_probability: Option<f64>,
}

/// Locks the synopsis, and checks that it is valid for its table under the active snapshot.
pub fn check_state(extension: &Extension, entry: &Entry) -> Result<(), Reason> {
    if !entry.parts.in_use().into_iter().all(access::try_lock) {
        return Err(Reason::Busy(entry.relation));
    }
    health::check(extension, entry).map_err(|unusable| Reason::Unusable {
        why: unusable.to_string(),
        hint: unusable.hint(),
    })
}

/// Whether the synopsis has followed every write that the active snapshot sees.
pub fn has_all_writes(extension: &Extension, entry: &Entry) -> bool {
    let logged = Log::of(extension, entry.id).read(Some(&Snapshot::active()));
    !entry.has_shards() && logged.plus(pending::read(entry.id)).rows == 0
}

/// Checks that the shards would show `reader` the rows that they showed the owner, who built the synopsis.
pub fn check_user_mappings(entry: &Entry, reader: Oid) -> Result<(), Reason> {
    let owner = relation::owner(entry.relation).unwrap_or_default();
    let is_alike = reader == owner
        || entry
            .shards()
            .all(|shard| user_mapping::is_shared(reader, owner, shard));
    is_alike
        .then_some(())
        .ok_or(Reason::UserMapping(entry.relation))
}

impl Fact {
    /// Checks that the synopsis can stand for the table as `scope` reads it at `index` of its range table.
    pub fn new(
        extension: &Extension,
        entry: Entry,
        scope: &Scope,
        index: usize,
    ) -> Result<Self, Reason> {
        let (table, rte) = (entry.relation, scope.query.rte(index));
        if rte.has_row_security() {
            return Err(Reason::RowSecurity(table));
        }
        if rte.has_tablesample() {
            return Err(Reason::Obstacle(table, Obstacle::Tablesample));
        }
        if !rte.reads_children() && entry.members.len() > 1 {
            return Err(Reason::Obstacle(table, Obstacle::Only));
        }
        // The planner runs a query's operators on the statistics of the synopsis with its
        // owner's rights, before the executor has checked those of the reader.
        let (read, reader) = (scope.columns_read(index), scope.query.reader_of(rte));
        if !(read.iter()).all(|&column| access::may_select_column(reader, table, column)) {
            return Err(Reason::Denied(table));
        }
        check_user_mappings(&entry, reader)?;
        check_state(extension, &entry)?;

        let definition = Definition::read(&entry).ok_or(Reason::Damaged(table))?;
        if let Some(&column) = (read.iter()).find(|&&c| definition.stored_column(c).is_none()) {
            return Err(Reason::Column(table, column));
        }
        // An estimate over one row reveals its probability, and so something of its measures and groups.
        let mut unread_inputs = definition.inputs();
        unread_inputs.retain(|column| entry.metadata.unseen_rows > 0.0 && !read.contains(column));
        match unread_inputs
            .iter()
            .find(|&&column| !access::may_select_column(role::current(), table, column))
        {
            Some(&column) => Err(Reason::HiddenInput(table, column)),
            None => Ok(Self {
                entry,
                definition,
                reader,
                unread_inputs,
                has_selected_rows: false,
                needs_all_writes: false,
                key_probability: None,
            }),
        }
    }

    /// The rule for new rows. `None` if a later build has replaced the one that the query reads.
    pub fn admission(&self, extension: &Extension) -> Option<Admission> {
        let (latest, admission) = Entry::with_admission(extension, self.entry.id)?;
        (latest.built_at == self.entry.built_at).then_some(admission)
    }

    pub fn stored_rows(&self) -> u64 {
        self.entry.metadata.outlier_rows + self.entry.metadata.sample_rows
    }

    /// Whether the synopsis holds every row that the level reads.
    pub fn is_whole(&self) -> bool {
        self.entry.metadata.unseen_rows == 0.0 || self.has_selected_rows
    }

    /// The rows of the level's input that one draw typically stands for.
    pub fn unseen_rows(&self) -> f64 {
        match self.key_probability {
            _ if self.is_whole() => 0.0,
            Some(probability) => probability.recip(),
            None => self.entry.metadata.unseen_rows,
        }
    }

    /// Whether the level has an extreme that must be proven as the query runs.
    pub fn must_prove(&self) -> bool {
        self.needs_all_writes && !self.is_whole()
    }

    /// A query on the synopsis with the columns of the table, in their places, and then probability and draw.
    pub fn scan(&self) -> Query {
        let table = Open::new(self.entry.relation, Lock::AccessShare).expect("the table is locked");
        let descriptor = table.descriptor();
        let columns =
            descriptor.iter().map(
                |column| match self.definition.stored_column(column.attnum) {
                    Some(stored) => Node::column(
                        1,
                        stored,
                        column.atttypid,
                        column.atttypmod,
                        column.attcollation,
                    ),
                    None if column.attisdropped => Node::null(INT4OID, -1, Oid::INVALID),
                    None => Node::null(column.atttypid, column.atttypmod, column.attcollation),
                },
            );
        let marks = [(PROBABILITY_COLUMN, FLOAT8OID), (DRAW_COLUMN, INT4OID)];
        let marks =
            marks.map(|(column, type_oid)| Node::column(1, column, type_oid, -1, Oid::INVALID));
        Query::scan_as_owner(self.entry.parts.stored, columns.chain(marks).collect())
    }
}
