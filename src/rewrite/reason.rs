//! Why an aggregate is answered exactly.

use std::fmt;

use pgrx::pg_sys::Oid;

use crate::pg::catalog::{access, function, relation};
use crate::synopsis::source;

/// A construct between a table and the aggregate over it that prevents sampling the table.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Obstacle {
    NullableSide,
    SelfJoin,
    Grouping,
    Distinct,
    Limit,
    Window,
    SetOperation,
    RowLock,
    Recursion,
    Write,
    WholeRow,
    Tablesample,
    Only,
}

/// What an aggregate's result is needed for, where an estimate would change which rows come back.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    Condition,
    Aggregate,
    SetOperation,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Reason {
    ModeOff,
    OtherVersion,
    NotAQuery,
    NoAggregate,
    NoTable,
    NoSynopsis(Oid),
    NoSynopsisInJoin,
    /// The synopsis exists, but is not valid for the table's current state.
    Unusable {
        why: String,
        hint: String,
    },
    Busy(Oid),
    /// The synopsis was created after the query's snapshot was taken.
    TooNew(Oid),
    Damaged(Oid),

    PlainAggregate,
    MixedAggregates,
    NotFromClient,
    Needed(Purpose),
    Unsupported(Oid),
    /// The argument of this minimum or maximum has no outlier index.
    NoOutliers(Oid),
    /// A write that the synopsis did not follow may have changed this minimum or maximum.
    UnfollowedWrites(Oid),
    /// The query selects only outliers, which are so few that one such write could change its result.
    UnfollowedOutliers,
    DistinctArgument,
    /// The keys of this column of this table are not sampled.
    NotDistinctOn(Oid, i16),
    LargeKeys,
    OrderedArgument,
    WindowCall,
    Correlated,
    Volatile,
    TooComplex,
    TooDeep,
    /// The statement also needs this table of Citus, which would send our query to its workers.
    Citus(Oid),
    ContinuousAggregate,
    Obstacle(Oid, Obstacle),
    Column(Oid, i16),
    RowSecurity(Oid),
    /// The reader would reach a foreign partition as another remote user than the owner does.
    UserMapping(Oid),
    Denied(Oid),
    /// The caller may not read this column, on which the probabilities depend.
    HiddenInput(Oid, i16),
    /// Another table of the join is read from its synopsis, or would have to be.
    OtherTable(Oid),

    AlreadyFast,
    SmallSpeedup(f64),
    ThinGroups(f64),
    Uncheckable,
    TargetOnWrite,
    TargetOnVolatile,
}

impl Reason {
    /// Whether the reason can cease to apply without any change that would invalidate a cached plan.
    pub fn is_transient(&self) -> bool {
        matches!(
            self,
            Self::Unusable { .. } | Self::Busy(_) | Self::TooNew(_)
        )
    }

    /// Whether the reason may not apply to another role.
    pub fn depends_on_role(&self) -> bool {
        matches!(
            self,
            Self::Denied(_) | Self::HiddenInput(..) | Self::UserMapping(_)
        )
    }

    /// What the user can do about it.
    pub fn hint(&self) -> String {
        let call = |function: &str, table: Oid, more: &str| {
            let table = crate::pg::data::text::quote_literal(&access::visible_name(table));
            format!("Run SELECT approx.{function}({table}){more}.")
        };
        let hint = match *self {
            Self::NoSynopsis(table) => {
                return match source::kind_of(table, &relation::unlocked_members(table))
                    .why_unsupported()
                {
                    Some(kind) => format!("It cannot have one, as it {kind}."),
                    None => call("create_synopsis", table, ""),
                };
            }
            Self::Damaged(table) => return call("drop_synopsis", table, " and create it again"),
            Self::NotDistinctOn(table, column) => {
                let name = crate::pg::data::text::quote_literal(
                    &crate::pg::data::text::quote_name(&access::column_name(table, column)),
                );
                return format!("Create the synopsis with distinct_on => ARRAY[{name}].");
            }
            Self::LargeKeys => {
                "Give the synopsis a larger budget, or use count(DISTINCT) in place of the subquery."
            }
            Self::Unusable { ref hint, .. } => hint,
            Self::NotAQuery => "Pass the SELECT itself.",
            Self::ModeOff => "Run SET approx.mode = explicit.",
            Self::OtherVersion => "Run ALTER EXTENSION pg_approx UPDATE.",
            Self::NoSynopsisInJoin => "Run approx.create_synopsis on the largest table.",
            Self::Busy(_) => "Try again when the transaction that is changing it has ended.",
            Self::TooNew(_) => "The next transaction will use it.",
            Self::PlainAggregate => {
                "Use approx_sum, approx_count and approx_avg, or run SET approx.mode = auto."
            }
            Self::MixedAggregates | Self::NotFromClient | Self::Needed(_) => {
                "Use the approx_ forms, such as approx_sum, for all aggregates of the SELECT."
            }
            Self::UnfollowedWrites(_) | Self::UnfollowedOutliers => "Refresh the synopsis.",
            Self::Unsupported(_) | Self::NoOutliers(_) | Self::DistinctArgument => {
                "Compute that aggregate in a query of its own."
            }
            Self::OrderedArgument => "Remove the ORDER BY, which does not change the result.",
            Self::WindowCall => "Aggregate with GROUP BY, and apply the window to the estimates.",
            Self::Correlated => {
                "Aggregate with GROUP BY in the FROM clause, and join to the result."
            }
            Self::Volatile => "Call the function outside the aggregate's input.",
            Self::Column(_, 1..) => {
                "Refresh the synopsis if the column is new, or create it again with that column among its columns."
            }
            Self::RowSecurity(_) => {
                "Only roles that the policies do not bind can use the synopsis."
            }
            Self::UserMapping(_) => {
                "Give the role the same user mappings as the table's owner, or let it read through a view of the owner's."
            }
            Self::Citus(_) => {
                "Write to no table of Citus, and join only to plain tables or to reference tables that this server has a copy of."
            }
            Self::ContinuousAggregate => "Aggregate the hypertable itself, in a query of its own.",
            Self::TooDeep => "Nest the query's expressions less deeply.",
            Self::Denied(_) => "Grant SELECT on the table, or on each column that the query reads.",
            Self::HiddenInput(..) => {
                "Grant SELECT on that column, or create the synopsis without it in measures and group_by."
            }
            Self::AlreadyFast | Self::SmallSpeedup(_) => {
                "To estimate anyway, run SET approx.min_speedup = 0."
            }
            Self::ThinGroups(_) => {
                "Give the synopsis a larger budget, or run SET approx.min_speedup = 0 to estimate anyway."
            }
            Self::Uncheckable => {
                "Use approx_sum, approx_count and approx_avg, or set approx.max_error, which then checks each aggregate by itself."
            }
            Self::TargetOnWrite => "To estimate without a target, run SET approx.max_error = 0.",
            Self::TargetOnVolatile => {
                "Set approx.on_miss to warn or error, or approx.max_error to 0."
            }
            Self::NoAggregate
            | Self::NoTable
            | Self::TooComplex
            | Self::Obstacle(..)
            | Self::Column(..)
            | Self::OtherTable(_) => {
                "Aggregate the table's own columns, with any filters and joins to other tables."
            }
        };
        hint.to_owned()
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let name = access::visible_name;
        match *self {
            Self::Uncheckable => write!(
                f,
                "the error of what the query computes from its aggregates cannot be checked"
            ),
            Self::ModeOff => write!(f, "approx.mode is off"),
            Self::OtherVersion => write!(
                f,
                "the pg_approx library and catalog are of different versions"
            ),
            Self::NotAQuery => write!(f, "the statement is not a query"),
            Self::NoAggregate => write!(f, "the query has no sum, count or avg"),
            Self::NoTable => write!(
                f,
                "the aggregate reads no table, so there is no synopsis to use"
            ),
            Self::NoSynopsis(table) => write!(f, "table {} has no synopsis", name(table)),
            Self::NoSynopsisInJoin => write!(
                f,
                "there is no synopsis on any table that the aggregate reads"
            ),
            Self::Unusable { ref why, .. } => f.write_str(why),
            Self::Busy(table) => write!(
                f,
                "the synopsis of {} is locked by another transaction",
                name(table)
            ),
            Self::TooNew(table) => write!(
                f,
                "the synopsis of {} is newer than this transaction",
                name(table)
            ),
            Self::Damaged(table) => write!(
                f,
                "the synopsis of {} no longer matches the table's columns",
                name(table)
            ),
            Self::PlainAggregate => {
                write!(f, "plain aggregates are exact unless approx.mode is auto")
            }
            Self::MixedAggregates => write!(
                f,
                "the query mixes approx_ aggregates with plain ones, which are exact in explicit mode"
            ),
            Self::NotFromClient => write!(
                f,
                "plain aggregates are estimated only in read-only queries from the client that call no volatile function"
            ),
            Self::Needed(Purpose::Condition) => write!(
                f,
                "a plain aggregate decides which rows a condition selects"
            ),
            Self::Needed(Purpose::Aggregate) => {
                write!(f, "a plain aggregate is the input of another aggregation")
            }
            Self::Needed(Purpose::SetOperation) => write!(
                f,
                "a plain aggregate is the input of UNION, INTERSECT or EXCEPT"
            ),
            Self::Unsupported(aggregate) => write!(
                f,
                "the aggregate {}() cannot be estimated from a sample",
                function::name(aggregate)
            ),
            Self::NoOutliers(aggregate) => write!(
                f,
                "the argument of {}() is not a measure with an outlier index",
                function::name(aggregate)
            ),
            Self::UnfollowedWrites(aggregate) => write!(
                f,
                "a write that the synopsis did not follow may have changed {}()",
                function::name(aggregate)
            ),
            Self::NotDistinctOn(table, column) => write!(
                f,
                "column \"{}\" is not in distinct_on",
                access::column_name(table, column)
            ),
            Self::UnfollowedOutliers => write!(
                f,
                "a write that the synopsis did not follow may have changed the outliers that the query selects"
            ),
            Self::LargeKeys => write!(
                f,
                "a subquery groups only some of the rows by a key that has too many large values"
            ),
            Self::DistinctArgument => write!(
                f,
                "an aggregate with DISTINCT cannot be estimated from a sample"
            ),
            Self::OrderedArgument => write!(f, "an aggregate has an ORDER BY"),
            Self::WindowCall => write!(f, "a window function needs every row"),
            Self::Correlated => write!(f, "the aggregate is in a correlated subquery"),
            Self::Volatile => write!(f, "a volatile function must be called for every row"),
            Self::TooComplex => write!(f, "the aggregate reads too many tables and subqueries"),
            Self::Obstacle(table, obstacle) => write!(f, "table {} is {obstacle}", name(table)),
            Self::Column(table, 0) => {
                write!(f, "the query has a whole-row reference to {}", name(table))
            }
            Self::Column(table, column) => {
                write!(
                    f,
                    "the synopsis of {} does not store column \"{}\"",
                    name(table),
                    access::column_name(table, column)
                )
            }
            Self::RowSecurity(table) => {
                write!(f, "row-level security applies to table {}", name(table))
            }
            Self::UserMapping(table) => write!(
                f,
                "a user mapping may show this role other rows of {} than its owner",
                name(table)
            ),
            Self::Citus(table) => {
                write!(
                    f,
                    "the statement needs the shards of {}, a table of Citus",
                    name(table)
                )
            }
            Self::ContinuousAggregate => {
                write!(f, "the statement reads or fills a continuous aggregate")
            }
            Self::TooDeep => write!(f, "an expression is nested too deeply"),
            Self::Denied(table) => write!(f, "some columns of {} may not be read", name(table)),
            Self::HiddenInput(table, column) => write!(
                f,
                "an estimate would tell of column \"{}\" of {}, which may not be read",
                access::column_name(table, column),
                name(table)
            ),
            Self::OtherTable(table) => write!(
                f,
                "only one table of a join can be sampled, and {} saves more",
                name(table)
            ),
            Self::AlreadyFast => write!(f, "the exact plan is cheaper than using the synopsis"),
            Self::SmallSpeedup(speedup) if speedup < 1.05 => Self::AlreadyFast.fmt(f),
            Self::SmallSpeedup(speedup) => {
                write!(
                    f,
                    "the synopsis would be only {speedup:.1} times cheaper, less than approx.min_speedup"
                )
            }
            Self::ThinGroups(rows) => {
                write!(
                    f,
                    "the groups are too thin: the planner expects {rows:.1} sampled rows per group"
                )
            }
            Self::TargetOnWrite => write!(
                f,
                "approx.max_error cannot be checked in a statement that writes or locks rows"
            ),
            Self::TargetOnVolatile => write!(
                f,
                "missing approx.max_error would call a volatile function a second time"
            ),
        }
    }
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::NullableSide => "on the nullable side of an outer join",
            Self::SelfJoin => "joined to itself",
            Self::Grouping => "read through a subquery that is already grouped",
            Self::Distinct => "read through DISTINCT",
            Self::Limit => "read through LIMIT or OFFSET",
            Self::Window => "read through a window function",
            Self::SetOperation => "read through UNION, INTERSECT or EXCEPT",
            Self::RowLock => "read with FOR UPDATE or FOR SHARE",
            Self::Recursion => "read through a recursive query",
            Self::Write => "read by a statement that writes",
            Self::WholeRow => "read through a whole-row reference to a subquery",
            Self::Tablesample => "read with TABLESAMPLE",
            Self::Only => "read with ONLY, and its synopsis covers its children too",
        })
    }
}
