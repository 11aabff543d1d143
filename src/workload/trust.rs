//! Analysing a workload query with no more rights than the role that sent it.
//!
//! The build's scan runs as the table's owner. The owner's queries, and those added with the owner's
//! rights, may put any expression into it. A query captured from another role must gain nothing from the
//! owner's rights: it may use only pure expressions, on rows that both roles can read.

use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;

use super::block::Block;
use super::catalog::StoredQuery;
use crate::pg::backend::role;
use crate::pg::catalog::relation::{Kind, Lock, Table};
use crate::pg::catalog::{access, function};
use crate::pg::data::text;
use crate::pg::error::report::Report;
use crate::pg::hooks::function_calls;
use crate::pg::tree::formula::{Formula, Input};
use crate::pg::tree::{self, Query};

/// The role that a query came from, as the owner of `table` sees it.
pub struct Author<'a> {
    role: Oid,
    table: &'a Table,
    is_trusted: bool,
}

impl<'a> Author<'a> {
    pub fn of(query: &StoredQuery, table: &'a Table) -> Self {
        let role = role::find(&query.role).unwrap_or_else(|| {
            let message = format!("role \"{}\" does not exist", query.role);
            Report::new(PgSqlErrorCode::ERRCODE_UNDEFINED_OBJECT, message).raise()
        });
        let is_trusted =
            role == table.owner || !query.is_captured && role::inherits(role, table.owner);
        Self {
            role,
            table,
            is_trusted,
        }
    }

    /// Analyses the query under its own search path. The caller is the table's owner.
    pub fn analyse(&self, query: &StoredQuery) -> Query {
        let path = [&query.search_path, "pg_temp"].join(", ");
        let settings = [
            (c"search_path", path.as_str()),
            (c"client_min_messages", "error"),
            (c"row_security", "on"),
        ];
        let analyse = || role::with_settings(&settings, || analyse(&query.text));
        match self.is_trusted {
            true => analyse(),
            false => role::run_as(self.role, || function_calls::without_running_code(analyse)),
        }
    }

    /// Raises an error unless the owner may compute the formulas of `block`.
    pub fn require_safe(&self, block: &Block) {
        if self.is_trusted {
            return;
        }
        // The scan refers to a type by name, so an untrusted owner could replace the type before it runs.
        let is_lasting = |&type_oid: &Oid| {
            function::type_owner(type_oid).is_some_and(|owner| self.trusts(owner))
        };
        let is_safe = |formula: Formula| {
            formula.node().is_pure() && formula.node().user_types().iter().all(is_lasting)
        };
        if !block.formulas().all(is_safe) {
            self.refuse("uses a function, operator or type that is not known to be safe");
        }
        let inputs = block.inputs.iter().filter_map(|input| match *input {
            Input::Table { relation, .. } => Some(relation),
            Input::Opaque => None,
        });
        for relation in inputs.chain(block.formulas().flat_map(|formula| formula.relations())) {
            let read = Table::open(relation, Lock::AccessShare);
            let is_open_to = |role| {
                access::may_select(role, relation) && !access::has_row_security(role, relation)
            };
            // A view has been replaced by its query, whose tables are checked in their turn.
            if read.kind == Kind::View {
                continue;
            } else if !(is_open_to(self.role) && is_open_to(self.table.owner)) {
                self.refuse(&format!(
                    "reads table {}, which the role and the owner cannot both read in full",
                    read.name
                ));
            } else if !self.trusts(read.owner) || read.kind == Kind::Foreign {
                // Planning a scan evaluates the table's index and constraint expressions.
                self.refuse(&format!(
                    "reads table {}, which is foreign or has another owner",
                    read.name
                ));
            }
        }
    }

    fn trusts(&self, role: Oid) -> bool {
        role::inherits(role, self.table.owner)
    }

    fn refuse(&self, fault: &str) -> ! {
        let message = format!(
            "it comes from role \"{}\" and {fault}",
            role::name(self.role)
        );
        Report::new(PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE, message).raise()
    }
}

/// The tree of `source`, which must be one SELECT that changes nothing. It is not run.
pub fn analyse(source: &str) -> Query {
    let Some(query) = tree::analyze(&text::to_server(source)).filter(|query| query.only_reads())
    else {
        Report::invalid("a workload query must be a single SELECT")
            .detail("It cannot write, lock rows or create a table.")
            .raise()
    };
    if query.has_parameters() {
        Report::invalid("a workload query cannot have parameters")
            .hint("Write a value in place of each $n, or record the query with approx.capture.")
            .raise()
    }
    query
}
