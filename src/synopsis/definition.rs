//! The measures, groups and stored columns of a synopsis.
//!
//! They are kept as the output of a real view, because PostgreSQL carries a view
//! through renames and dumps.

use super::catalog::Entry;
use crate::pg::evaluate;
use crate::pg::expression::Expression;
use crate::pg::relation::{Column, Lock, Open, Table};
use crate::stats::admission::Admission;

/// The attribute numbers of the table `t_stored` and of its partitions.
pub const PROBABILITY_COLUMN: i16 = 1;
pub const DRAW_COLUMN: i16 = 2;
pub const FIRST_STORED_COLUMN: i16 = 3;

#[derive(Clone)]
pub struct Definition {
    pub measures: Vec<Expression>,
    pub groups: Vec<Expression>,
    /// The table's attribute number for each stored column, in stored order.
    pub columns: Vec<i16>,
}

impl Definition {
    /// Reads the definition view. `None` if it is gone or is not as the build left it.
    pub fn read(entry: &Entry) -> Option<Self> {
        let view = Open::new(entry.parts.definition, Lock::AccessShare)?;
        let mut measures = Expression::of_view(&view, entry.relation)?;
        let layout = &entry.design.layout;
        if measures.len() != layout.measures + layout.groups + layout.columns {
            return None;
        }
        let columns = measures.split_off(layout.measures + layout.groups);
        let groups = measures.split_off(layout.measures);
        let columns: Option<Vec<i16>> = columns.into_iter().map(Expression::as_column).collect();
        Some(Self {
            measures,
            groups,
            columns: columns?,
        })
    }

    /// As [`Self::read`], but with only the groups that bear on a new row's chance, and
    /// with `admission` cut down to match. The insert trigger and its filter must agree on them.
    pub fn read_for_writes(entry: &Entry, admission: &mut Admission) -> Option<Self> {
        let mut definition = Self::read(entry)?;
        definition.groups = admission.keep_telling(definition.groups);
        Some(definition)
    }

    /// The SQL of each output of a definition view.
    pub fn outputs_of(view: pgrx::pg_sys::Oid, table: &Table) -> Vec<String> {
        let outputs = Open::new(view, Lock::AccessShare)
            .and_then(|view| Expression::of_view(&view, table.oid));
        outputs
            .into_iter()
            .flatten()
            .map(|output| output.sql(table))
            .collect()
    }

    /// Whether `stored` (`t_stored` or a partition of it) has the columns of
    /// `table` that this definition says, so that datums can pass between them.
    pub fn fits(&self, table: &[Column], stored: &Open) -> bool {
        let stored = stored.columns();
        let is = |number, type_oid| {
            Column::find(&stored, number).is_some_and(|c| c.type_oid == type_oid)
        };
        let holds = |(position, &number): (i16, &i16)| {
            let wanted = Column::find(table, number);
            (wanted.zip(Column::find(&stored, position)))
                .is_some_and(|(wanted, column)| column.has_type_of(wanted))
        };
        is(PROBABILITY_COLUMN, pgrx::pg_sys::FLOAT8OID)
            && is(DRAW_COLUMN, pgrx::pg_sys::INT4OID)
            && (FIRST_STORED_COLUMN..).zip(&self.columns).all(holds)
    }

    /// The table's attributes that the measures and groups read, in order.
    pub fn inputs(&self) -> Vec<i16> {
        evaluate::inputs_of(self.measures.iter().chain(&self.groups))
    }

    /// The attribute of `t_stored` that holds the table's attribute `number`.
    pub fn stored_column(&self, number: i16) -> Option<i16> {
        let position = self.columns.iter().position(|&stored| stored == number)?;
        Some(FIRST_STORED_COLUMN + position as i16)
    }
}
