//! The text and bind values of a statement that is being run.

use pgrx::pg_sys;

use crate::pg::hooks::executor::Execution;
use crate::pg::tree::{Ptr, c_bytes};
use crate::pg::{relation, row, text};

impl Execution {
    /// The statement's part of the client's text, or all that follows its start if its end is unknown.
    pub fn statement_text(self) -> Option<String> {
        let plan = self.plan();
        let rest = c_bytes(self.sourceText).get(plan.stmt_location.max(0) as usize..)?;
        let own = if plan.stmt_len > 0 {
            rest.get(..plan.stmt_len as usize)?
        } else {
            rest
        };
        Some(text::from_server(own))
    }

    /// The value of `$number` as a typed literal. `None` if it has none, or one of over `max_bytes`.
    pub fn parameter_sql(self, number: usize, max_bytes: usize) -> Option<String> {
        let list = Ptr::new(self.params).filter(|list| list.paramFetch.is_none())?;
        // SAFETY: without a fetch hook the list holds its values, each of the type that it names.
        let (literal, type_oid) = unsafe {
            let value = (*list.raw())
                .params
                .as_slice(list.numParams as usize)
                .get(number.checked_sub(1)?)?;
            let literal = match value.isnull {
                true => "NULL".into(),
                false
                    if pg_sys::get_typlen(value.ptype) == -1
                        && pgrx::varlena::varsize_any(value.value.cast_mut_ptr()) > max_bytes =>
                {
                    return None;
                }
                false => text::quote_literal(&row::print(value.value, value.ptype)),
            };
            (literal, value.ptype)
        };
        Some(format!("({literal}::{})", relation::type_sql(type_oid, -1)))
    }
}
