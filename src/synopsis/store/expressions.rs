//! Where the measures and `group_by` entries are kept.
//!
//! They are the outputs of the view `t_definition`, over `t_stored`, because PostgreSQL carries a view
//! through renames and dumps and protects the functions that it calls. The exception is a measure that
//! a build chose and that is wholly built in. It may differ at the next refresh, which must
//! not change a view, so its SQL is in the catalog.

use pgrx::pg_sys::Oid;

use super::parts::Parts;
use super::stored_columns;
use crate::pg::catalog::relation::{Lock, Open, Table};
use crate::pg::execution::expression::Expression;
use crate::synopsis::metadata::ColumnLayout;

/// Expressions over the columns of `t_stored`.
pub struct Expressions {
    pub measures: Vec<Expression>,
    pub groups: Vec<Expression>,
}

/// Expressions as they are written down.
pub struct Written {
    /// For each measure, its SQL if the view does not hold it.
    pub chosen_measures: Vec<Option<String>>,
    /// The view's outputs, each with its name.
    pub outputs: Vec<(String, Expression)>,
}

impl Expressions {
    /// `None` if the view is gone or is not as the build left it.
    pub fn read(parts: &Parts, layout: &ColumnLayout) -> Option<Self> {
        let stored = parts.stored;
        let mut outputs = outputs_of(parts.definition, stored)?.into_iter();
        let columns = stored_columns(stored);
        let measure = |position: usize| match layout.chosen_measures.get(position) {
            Some(Some(sql)) => Expression::parse_positional(sql, &columns),
            _ => outputs.next(),
        };
        let measures = (0..layout.measures).map(measure).collect::<Option<_>>()?;
        let groups: Vec<Expression> = outputs.collect();
        (groups.len() == layout.groups).then_some(Self { measures, groups })
    }

    /// Whether one of them reads the attribute `number`.
    pub fn read_column(&self, number: i16) -> bool {
        self.measures
            .iter()
            .chain(&self.groups)
            .any(|expression| expression.columns().contains(&number))
    }

    /// `are_chosen` says that no user named the measures.
    pub fn write(&self, stored: &Table, are_chosen: bool) -> Written {
        let columns = stored_columns(stored.oid);
        let chosen_measures: Vec<_> = (self.measures.iter())
            .map(|measure| {
                measure
                    .positional_sql(stored, &columns)
                    .filter(|_| are_chosen)
            })
            .collect();
        let named = |kind: &'static str| {
            move |(&expression, number): (&Expression, usize)| {
                (format!("{kind}_{number}"), expression)
            }
        };
        let in_view = (self.measures.iter().zip(&chosen_measures))
            .filter_map(|(measure, sql)| sql.is_none().then_some(measure));
        let outputs = (in_view.zip(1..).map(named("measure")))
            .chain(self.groups.iter().zip(1..).map(named("group")))
            .collect();
        Written {
            chosen_measures,
            outputs,
        }
    }
}

/// The outputs of a definition view, if it reads `relation`.
pub fn outputs_of(view: Oid, relation: Oid) -> Option<Vec<Expression>> {
    Expression::of_view(&Open::new(view, Lock::AccessShare)?, relation)
}
