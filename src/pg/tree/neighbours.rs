//! Changes to query trees that TimescaleDB and Citus make necessary.

use pgrx::pg_sys::{self, Oid};

use super::{Node, Plan, Ptr, Query, Rte, Source, Step, append, c_bytes, compat_tree, members};

/// The name by which TimescaleDB's planner hook marks a hypertable, in place of the flag `inh`.
const EXPANSION_MARK: &[u8] = b"ts_expand";

/// A table that a statement must be allowed to read, though its plan does not scan it.
pub struct Requirement {
    rte: Rte,
    privileges: Option<Node>,
}

impl Rte {
    /// Whether a table is read with its partitions or children.
    pub fn reads_children(self) -> bool {
        self.inh
            || matches!(self.source(), Source::Relation(_))
                && !self.ctename.is_null()
                && c_bytes(self.ctename) == EXPANSION_MARK
    }
}

impl Query {
    /// This query and all that are within it.
    pub fn levels(self) -> Vec<Query> {
        let mut levels = vec![self];
        self.walk(|node, _| {
            levels.extend(node.cast::<pg_sys::Query>());
            Step::Descend
        });
        levels
    }

    /// Takes back TimescaleDB's marks, from a query that is to be planned from the start again.
    pub(in crate::pg) fn restore_inheritance(self) {
        for rte in self
            .levels()
            .into_iter()
            .flat_map(Query::rtes)
            .filter(|rte| !rte.inh && rte.reads_children())
        {
            rte.edit(|rte| (rte.inh, rte.ctename) = (true, std::ptr::null_mut()));
        }
    }

    /// Makes `rte` stand for `other`, a locked table with the same columns. Returns what it required before.
    pub fn redirect(self, rte: Rte, other: Oid) -> Requirement {
        let requirement = Requirement {
            rte: rte.copy(),
            privileges: compat_tree::copy_privileges(self, rte),
        };
        compat_tree::set_relation(self, rte, other);
        requirement
    }

    /// Passes each argument of type `regclass` through `wrapper`, in the calls whose function `is_wanted` accepts.
    pub fn wrap_table_arguments(
        self,
        is_wanted: impl Fn(Oid) -> bool,
        wrapper: impl Fn() -> Option<Oid>,
    ) {
        let wrap = |argument: Node| match wrapper()
            .filter(|_| argument.type_oid() == pg_sys::REGCLASSOID)
        {
            Some(wrapper) => Node::call(wrapper, pg_sys::REGCLASSOID, vec![argument], Oid::INVALID),
            None => argument,
        };
        self.walk(|node, _| {
            if let Some(call) = node
                .cast::<pg_sys::FuncExpr>()
                .filter(|call| is_wanted(call.funcid))
            {
                let arguments = members::<pg_sys::Node>(call.args).map(|argument| {
                    match argument.cast::<pg_sys::NamedArgExpr>() {
                        Some(named) => named
                            .edit(|named| named.arg = wrap(Ptr::of(named.arg).node()).raw().cast())
                            .node(),
                        None => wrap(argument),
                    }
                });
                let arguments = super::list_of(Vec::from_iter(arguments));
                call.edit(|call| call.args = arguments);
            }
            Step::Descend
        });
    }
}

impl Plan {
    /// Makes the plan lock the table, check privileges on it and depend on it. Call it before a note is added.
    pub fn require(self, Requirement { rte, privileges }: &Requirement) {
        let rte = rte.copy().edit(|rte| {
            (rte.securityQuals, rte.tablesample, rte.inh) =
                (std::ptr::null_mut(), std::ptr::null_mut(), false)
        });
        compat_tree::add_privileges(self, rte, *privileges);
        // SAFETY: the list holds OIDs.
        self.edit(|plan| {
            (plan.rtable, plan.relationOids) = (append(plan.rtable, rte), unsafe {
                pg_sys::lappend_oid(plan.relationOids, rte.relid)
            })
        });
    }
}
