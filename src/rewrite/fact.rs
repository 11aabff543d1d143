//! A table whose synopsis can be read in its place.

use pgrx::pg_sys::{FLOAT8OID, INT4OID, Oid};

use super::reason::{Obstacle, Reason};
use crate::pg::relation::{Lock, Open};
use crate::pg::tree::{Node, Query, Rte};
use crate::pg::{access, role};
use crate::synopsis::catalog::Entry;
use crate::synopsis::definition::{DRAW_COLUMN, Definition, PROBABILITY_COLUMN};
use crate::synopsis::health;

pub struct Fact {
    pub entry: Entry,
    pub definition: Definition,
    /// Whether a plan that reads it must not be cached for long.
    pub transient: bool,
}

impl Fact {
    /// Checks that the synopsis can stand for the table as `query` reads it in `rte`.
    pub fn new(entry: Entry, query: Query, rte: Rte) -> Result<Self, Reason> {
        let table = entry.relation;
        if rte.has_row_security() {
            return Err(Reason::RowSecurity(table));
        }
        if rte.has_tablesample() {
            return Err(Reason::Shape(table, Obstacle::Tablesample));
        }
        if !rte.inh && entry.members.len() > 1 {
            return Err(Reason::Shape(table, Obstacle::Only));
        }
        // The planner runs a query's operators on the statistics of the synopsis with its
        // owner's rights, before the executor has checked those of the reader.
        let (read, reader) = (query.columns_read(rte), query.reader_of(rte));
        if !(read.iter()).all(|&column| access::may_select_column(reader, table, column)) {
            return Err(Reason::Denied(table));
        }
        let parts = entry.parts;
        if ![
            parts.stored,
            parts.sample,
            parts.live_outliers,
            parts.definition,
        ]
        .into_iter()
        .all(access::try_lock)
        {
            return Err(Reason::Busy(table));
        }

        let health = health::check(&entry).map_err(|unusable| Reason::Unusable {
            why: unusable.to_string(),
            hint: unusable.hint(),
        })?;

        let open = |relation| Open::new(relation, Lock::AccessShare);
        let definition = Definition::read(&entry)
            .filter(|definition| {
                open(table)
                    .zip(open(parts.stored))
                    .is_some_and(|(table, stored)| definition.fits(&table.columns(), &stored))
            })
            .ok_or(Reason::Damaged(table))?;
        if let Some(&column) = (read.iter()).find(|&&c| definition.stored_column(c).is_none()) {
            return Err(Reason::Column(table, column));
        }
        let fact = Self {
            entry,
            definition,
            transient: health.transient,
        };
        // An estimate over one row shows its probability, which tells of its measures and groups.
        let is_hidden =
            |c: &i16| !read.contains(c) && !access::may_select_column(role::current(), table, *c);
        match fact.definition.inputs().into_iter().find(is_hidden) {
            Some(column) if !fact.is_whole() => Err(Reason::HiddenInput(table, column)),
            _ => Ok(fact),
        }
    }

    pub fn stored_rows(&self) -> u64 {
        self.entry.design.outlier_rows + self.entry.design.sample_rows
    }

    /// Whether the synopsis holds every row.
    pub fn is_whole(&self) -> bool {
        self.entry.design.unseen_rows == 0.0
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
