//! From the text of one statement to its analysed tree.

use std::ffi::CStr;

use pgrx::pg_sys;

use super::{Ptr, Query, length, members};

/// Parses `text`, which is in the server's encoding, and expands its views and
/// policies. Parameters such as `$1` are allowed. Gives nothing unless the
/// text is exactly one statement, and no rule turns that into several or none.
pub fn analyze(text: &CStr) -> Option<Query> {
    let (mut types, mut count) = (std::ptr::null_mut(), 0);
    // SAFETY: the text outlives both calls, and the parser returns a list of raw statements.
    let queries = unsafe {
        let parsed = pg_sys::pg_parse_query(text.as_ptr());
        let statement = members::<pg_sys::RawStmt>(parsed)
            .next()
            .filter(|_| length(parsed) == 1)?;
        pg_sys::pg_analyze_and_rewrite_varparams(
            statement.raw(),
            text.as_ptr(),
            &mut types,
            &mut count,
            std::ptr::null_mut(),
        )
    };
    members(queries).next().filter(|_| length(queries) == 1)
}

impl Query {
    /// The query that this statement plans: itself, or the one in CREATE TABLE AS,
    /// DECLARE or EXPLAIN. With it, whether its rows are meant for the client.
    pub fn inner_query(self) -> Option<(Query, bool)> {
        let Some(command) = Ptr::new(self.utilityStmt) else {
            return Some((self, true));
        };
        let stores = crate::pg::hooks::client::stores_rows(command);
        // SAFETY: the command is analysed, and the query in it is not yet rewritten.
        let rewritten = unsafe {
            pg_sys::QueryRewrite(Ptr::new(pg_sys::UtilityContainsQuery(command.raw()))?.raw())
        };
        // A rule may add a NOTIFY, which the planner must never see.
        members(rewritten)
            .find(|query: &Query| query.utilityStmt.is_null())
            .map(|query| (query, !stores))
    }

    /// Whether it has parameters such as `$1`.
    pub fn has_parameters(self) -> bool {
        self.any(|node, _| {
            node.cast::<pg_sys::Param>()
                .is_some_and(|param| param.paramkind == pg_sys::ParamKind::PARAM_EXTERN)
        })
    }
}
