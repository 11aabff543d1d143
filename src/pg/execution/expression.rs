//! Expressions over one table's columns: parsed from a user's text, read from a
//! view, and printed back as SQL.

use pgrx::{PgList, PgSqlErrorCode, is_a, pg_guard, pg_sys};

use crate::pg::backend::role;
use crate::pg::catalog::relation::{Column, Lock, Open, Table};
use crate::pg::data::text;
use crate::pg::error::report::{self, Report};
use crate::pg::hooks::function_calls::without_running_code;
use crate::pg::tree::{Node, Ptr};

/// An analysed expression whose columns belong to range table entry 1.
///
/// It lives in the memory context that was current when it was made.
#[derive(Clone, Copy)]
pub struct Expression(*mut pg_sys::Node);

/// The node must be an analysed expression whose columns belong to range table entry 1.
impl From<Node> for Expression {
    fn from(node: Node) -> Self {
        Self(node.raw())
    }
}

impl Expression {
    /// Parses `source` as an expression over `table`, and runs none of it.
    /// `what` names it in errors.
    ///
    /// Built-in names win. `search_path` is tried only if they do not suffice,
    /// so another role's `*` or `abs` there cannot take their place.
    pub fn parse(table: &Table, what: &str, source: &str, search_path: &str) -> Self {
        let under = |path: &str, source: &str| {
            let settings = [(c"search_path", path)];
            report::attempt(|| role::with_settings(&settings, || analyse(table, source)))
        };
        let parsed = under("pg_catalog, pg_temp", source)
            .or_else(|_| under(search_path, source))
            .or_else(
                |error| match table.columns.iter().any(|c| c.name == source) {
                    true => under("pg_catalog", &text::quote_name(source)),
                    false => Err(error),
                },
            );
        parsed.unwrap_or_else(|error| {
            Report::new(
                error.code,
                format!("invalid {what} \"{source}\": {}", error.message),
            )
            .hint(format!(
                "Give a column of {} or an expression over its columns, quoted as in SQL.",
                table.name
            ))
            .raise()
        })
    }

    /// The output expressions of `view`, if it is a plain selection from `table` alone.
    pub fn of_view(view: &Open, table: pg_sys::Oid) -> Option<Vec<Self>> {
        if view.class().relkind as u8 != pg_sys::RELKIND_VIEW {
            return None;
        }
        // SAFETY: a view has a query, whose nodes are read by their tags and
        // copied before they are changed.
        unsafe {
            let query = &*pg_sys::get_view_query(view.as_ptr());
            let from = PgList::<pg_sys::Node>::from_pg((*query.jointree).fromlist);
            let item = from.head().filter(|_| from.len() == 1)?;
            let plain = !query.hasAggs
                && !query.hasSubLinks
                && !query.hasWindowFuncs
                && !query.hasTargetSRFs
                && query.groupClause.is_null();
            if !plain || !is_a(item, pg_sys::NodeTag::T_RangeTblRef) {
                return None;
            }
            let index = (*item.cast::<pg_sys::RangeTblRef>()).rtindex;
            let entries = PgList::<pg_sys::RangeTblEntry>::from_pg(query.rtable);
            let entry = &*entries.get_ptr(index as usize - 1)?;
            if entry.rtekind != pg_sys::RTEKind::RTE_RELATION || entry.relid != table {
                return None;
            }
            let targets = PgList::<pg_sys::TargetEntry>::from_pg(query.targetList);
            let copies = targets.iter_ptr().map(|target| {
                let copy = pg_sys::copyObjectImpl((*target).expr.cast()).cast();
                pg_sys::ChangeVarNodes(copy, index, 1, 0);
                Self(copy)
            });
            Some(copies.collect())
        }
    }

    /// A copy with each column's number replaced. `None` if `new_number` has none for one of them.
    pub fn renumber(self, new_number: impl Fn(i16) -> Option<i16>) -> Option<Self> {
        let copy = Node::from(self).copy();
        for var in copy.vars() {
            let number = new_number(var.varattno)?;
            var.edit(|var| (var.varattno, var.varnosyn, var.varattnosyn) = (number, 0, 0));
        }
        Some(copy.into())
    }

    /// SQL with `$n` for the nth of `columns`, which stays right when they are renamed.
    /// `None` unless the expression is pure and names nothing that a user could rename or drop.
    pub fn positional_sql(self, table: &Table, columns: &[Column]) -> Option<String> {
        let node = Node::from(self);
        if !node.is_pure()
            || !node.user_types().is_empty()
            || node.any(|node, _| node.is::<pg_sys::CollateExpr>())
        {
            return None;
        }
        let with_parameters = node.map_vars(|var| {
            let position = columns
                .iter()
                .position(|column| column.number == var.varattno);
            let parameter = Ptr::<pg_sys::Param>::make().edit(|parameter| {
                parameter.paramid = 1 + position.expect("the column is among them") as i32;
                (parameter.paramtype, parameter.paramtypmod) = (var.vartype, var.vartypmod);
            });
            parameter.node()
        });
        Some(Self::from(with_parameters).sql(table))
    }

    /// Parses the output of [`Self::positional_sql`]. `None` for an expression that it cannot have produced.
    pub fn parse_positional(source: &str, columns: &[Column]) -> Option<Self> {
        fn column_at(columns: &[Column], position: usize) -> Option<Node> {
            let column = columns.get(position.checked_sub(1)?)?;
            Some(Node::column(
                1,
                column.number,
                column.type_oid,
                column.typmod,
                column.collation,
            ))
        }
        #[pg_guard]
        unsafe extern "C-unwind" fn resolve(
            state: *mut pg_sys::ParseState,
            reference: *mut pg_sys::ParamRef,
        ) -> *mut pg_sys::Node {
            // SAFETY: the hook's state is the slice below.
            let (columns, position) = unsafe {
                (
                    *(*state).p_ref_hook_state.cast::<&[Column]>(),
                    (*reference).number,
                )
            };
            column_at(columns, position as usize).map_or(std::ptr::null_mut(), Node::raw)
        }
        if let Some(position) = source
            .strip_prefix('$')
            .and_then(|digits| digits.parse().ok())
        {
            return column_at(columns, position).map(Self::from);
        }
        // SAFETY: the usual steps of parse analysis. `columns` outlive them.
        let analyse = || unsafe {
            let state = pg_sys::make_parsestate(std::ptr::null_mut());
            (*state).p_paramref_hook = Some(resolve);
            (*state).p_ref_hook_state = (&raw const columns).cast_mut().cast();
            let kind = pg_sys::ParseExprKind::EXPR_KIND_SELECT_TARGET;
            let node = pg_sys::transformExpr(state, parse_one(source), kind);
            pg_sys::assign_expr_collations(state, node);
            Self(node)
        };
        // The text may have come from a dump, which anyone can write.
        let parsed = role::with_fixed_settings(|| without_running_code(analyse));
        Node::from(parsed).is_pure().then_some(parsed)
    }

    pub fn as_ptr(self) -> *mut pg_sys::Node {
        self.0
    }

    pub fn type_oid(self) -> pg_sys::Oid {
        // SAFETY: the node is an expression.
        unsafe { pg_sys::exprType(self.0) }
    }

    pub fn typmod(self) -> i32 {
        // SAFETY: the node is an expression.
        unsafe { pg_sys::exprTypmod(self.0) }
    }

    pub fn collation(self) -> pg_sys::Oid {
        // SAFETY: the node is an expression.
        unsafe { pg_sys::exprCollation(self.0) }
    }

    pub fn is_immutable(self) -> bool {
        // SAFETY: the node is an expression.
        !unsafe { pg_sys::contain_mutable_functions(self.0) }
    }

    /// A NULL that can stand for a measure.
    pub fn null() -> Self {
        Node::null(pg_sys::FLOAT8OID, -1, pg_sys::InvalidOid).into()
    }

    pub fn is_null(self) -> bool {
        Node::from(self)
            .cast::<pg_sys::Const>()
            .is_some_and(|constant| constant.constisnull)
    }

    /// The column's number, if the expression is just a column.
    pub fn as_column(self) -> Option<i16> {
        // SAFETY: the tag is checked before the cast.
        unsafe {
            is_a(self.0, pg_sys::NodeTag::T_Var).then(|| (*self.0.cast::<pg_sys::Var>()).varattno)
        }
    }

    /// The numbers of the columns it reads, in order.
    pub fn columns(self) -> Vec<i16> {
        let (mut set, mut member, mut numbers) = (std::ptr::null_mut(), -1, Vec::new());
        // SAFETY: the node is an expression, and the set is read through its own functions.
        unsafe {
            pg_sys::pull_varattnos(self.0, 1, &mut set);
            loop {
                member = pg_sys::bms_next_member(set, member);
                if member < 0 {
                    return numbers;
                }
                numbers.push((member + pg_sys::FirstLowInvalidHeapAttributeNumber) as i16);
            }
        }
    }

    /// SQL with unqualified column names, which means the same under the current search path.
    pub fn sql(self, table: &Table) -> String {
        self.print(table, "t", false)
    }

    /// As [`Self::sql`], with each column written as `alias.column`.
    pub fn qualified_sql(self, table: &Table, alias: &str) -> String {
        self.print(table, alias, true)
    }

    fn print(self, table: &Table, alias: &str, qualify: bool) -> String {
        // SAFETY: the expression's columns are those of `table`, the context's only entry.
        unsafe {
            let context = pg_sys::deparse_context_for(text::palloc(alias), table.oid);
            text::from_cstr(pg_sys::deparse_expression(self.0, context, qualify, false))
        }
    }
}

fn analyse(table: &Table, source: &str) -> Expression {
    let refuse = |message: &str| -> ! { Report::invalid(message).raise() };
    let Some(open) = Open::new(table.oid, Lock::AccessShare) else {
        refuse("the table no longer exists")
    };
    let raw = parse_one(source);
    // SAFETY: the usual steps of parse analysis, on a raw expression and a locked table.
    let (expression, state) = unsafe {
        let state = pg_sys::make_parsestate(std::ptr::null_mut());
        let (lock, no_alias) = (Lock::AccessShare as i32, std::ptr::null_mut());
        let item = pg_sys::addRangeTableEntryForRelation(
            state,
            open.as_ptr(),
            lock,
            no_alias,
            false,
            true,
        );
        pg_sys::addNSItemToQuery(state, item, false, true, true);
        let kind = pg_sys::ParseExprKind::EXPR_KIND_SELECT_TARGET;
        let mut node = pg_sys::transformExpr(state, raw, kind);
        if pg_sys::exprType(node) == pg_sys::UNKNOWNOID {
            node = pg_sys::coerce_to_specific_type(state, node, pg_sys::TEXTOID, c"".as_ptr());
        }
        pg_sys::assign_expr_collations(state, node);
        (Expression(node), &*state)
    };
    if state.p_hasSubLinks {
        refuse("it cannot hold a subquery");
    }
    if state.p_hasAggs || state.p_hasWindowFuncs || state.p_hasTargetSRFs {
        refuse("it cannot call an aggregate, window or set-returning function");
    }
    // SAFETY: the node is an expression.
    if unsafe { pg_sys::contain_volatile_functions(expression.0) } {
        refuse("it cannot call a volatile function");
    }
    if expression.columns().iter().any(|&number| number <= 0) {
        refuse("it cannot read a system column or the whole row");
    }
    expression
}

/// The raw tree of `source`, which must be one expression and nothing more.
fn parse_one(source: &str) -> *mut pg_sys::Node {
    let parse = |source: &str| {
        let mode = pg_sys::RawParseMode::RAW_PARSE_PLPGSQL_EXPR;
        // SAFETY: in this mode the parser returns one statement, a SELECT.
        unsafe {
            let list = pg_sys::raw_parser(text::palloc(source), mode);
            let statement = pg_sys::list_nth(list, 0).cast::<pg_sys::RawStmt>();
            &mut *(*statement).stmt.cast::<pg_sys::SelectStmt>()
        }
    };
    let (select, minimal) = (parse(source), parse("1"));
    // SAFETY: a raw target list holds `ResTarget` nodes, and both statements are whole trees.
    unsafe {
        let targets = PgList::<pg_sys::ResTarget>::from_pg(select.targetList);
        select.targetList = minimal.targetList;
        let nothing_more = pg_sys::equal((&raw const *select).cast(), (&raw const *minimal).cast());
        match targets.head() {
            Some(target) if nothing_more && targets.len() == 1 && (*target).name.is_null() => {
                let value = (*target).val;
                if is_star(value) {
                    Report::invalid("it cannot read the whole row").raise();
                }
                value
            }
            _ => Report::new(
                PgSqlErrorCode::ERRCODE_SYNTAX_ERROR,
                "it is not a single expression",
            )
            .raise(),
        }
    }
}

/// Whether a raw node is a bare `*`, which only a select list can expand.
unsafe fn is_star(node: *mut pg_sys::Node) -> bool {
    // SAFETY: the caller passes a node, whose tag is checked before the cast.
    unsafe {
        is_a(node, pg_sys::NodeTag::T_ColumnRef)
            && PgList::<pg_sys::Node>::from_pg((*node.cast::<pg_sys::ColumnRef>()).fields)
                .tail()
                .is_some_and(|last| is_a(last, pg_sys::NodeTag::T_A_Star))
    }
}
