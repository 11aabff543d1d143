//! The measures, groups and stored columns of a synopsis, in terms of its table.

use pgrx::pg_sys;

use super::catalog::Entry;
use super::store::expressions::Expressions;
use super::store::{self, DRAW_COLUMN, PROBABILITY_COLUMN, format1};
use crate::pg::catalog::attributes;
use crate::pg::catalog::relation::{Column, Open};
use crate::pg::execution::evaluate;
use crate::pg::execution::expression::Expression;

#[derive(Clone, Default)]
pub struct Definition {
    pub measures: Vec<Expression>,
    pub groups: Vec<Expression>,
    /// The table's attribute number for each stored column, in stored order.
    pub columns: Vec<i16>,
    /// The attribute number in `t_stored` of each. Empty in the definition of a synopsis that is yet to be built.
    pub stored: Vec<i16>,
}

impl Definition {
    /// `None` if the relations of the synopsis no longer match one another or the table, which need not be locked.
    pub fn read(entry: &Entry) -> Option<Self> {
        let mut stored = store::stored_columns(entry.parts.stored);
        stored.truncate(entry.metadata.layout.columns);
        let table = attributes::columns(entry.relation);
        let (measures, groups, columns) = format1::definition(
            &entry.parts,
            &entry.metadata.layout,
            entry.relation,
        )
        .or_else(|| {
            let source = |column: &Column| {
                let source = store::source_column(&table, &column.name)?;
                source.has_type_of(column).then_some(source.number)
            };
            let columns: Vec<i16> = stored.iter().map(source).collect::<Option<_>>()?;
            let on_table = |expression: Expression| {
                expression.renumber(|number| {
                    Some(columns[stored.iter().position(|column| column.number == number)?])
                })
            };
            let Expressions { measures, groups } =
                Expressions::read(&entry.parts, &entry.metadata.layout)?;
            let measures = measures.into_iter().map(on_table).collect::<Option<_>>()?;
            let groups = groups.into_iter().map(on_table).collect::<Option<_>>()?;
            Some((measures, groups, columns))
        })?;
        let layout = &entry.metadata.layout;
        let is_whole =
            stored.len() == layout.columns && layout.key.iter().all(|&at| at < layout.columns);
        let stored = stored.iter().map(|column| column.number).collect();
        is_whole.then_some(Self {
            measures,
            groups,
            columns,
            stored,
        })
    }

    /// Whether `part` (`t_stored` or a partition of it) has the columns of
    /// `table` that this definition says, so that datums can pass between them.
    pub fn fits(&self, table: &[Column], part: &Open) -> bool {
        let columns = part.columns();
        let own = [
            (PROBABILITY_COLUMN, pg_sys::FLOAT8OID),
            (DRAW_COLUMN, pg_sys::INT4OID),
        ];
        let holds = |(position, column): (usize, &Column)| match position.checked_sub(own.len()) {
            None => (column.number, column.type_oid) == own[position],
            Some(at) => {
                column.number == self.stored[at]
                    && Column::find(table, self.columns[at])
                        .is_some_and(|source| source.has_type_of(column))
            }
        };
        let filled = columns.get(..own.len() + self.columns.len());
        filled.is_some_and(|filled| filled.iter().enumerate().all(holds))
    }

    /// The table's attributes that the measures and groups read, in order.
    pub fn inputs(&self) -> Vec<i16> {
        evaluate::inputs_of(self.measures.iter().chain(&self.groups))
    }

    /// The attribute of `t_stored` that holds the table's attribute `number`.
    pub fn stored_column(&self, number: i16) -> Option<i16> {
        let position = self.columns.iter().position(|&stored| stored == number)?;
        self.stored.get(position).copied()
    }
}
