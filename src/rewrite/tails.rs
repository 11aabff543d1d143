//! Finding the rare large values that an aggregate's argument may have, and that the sample's design ignores.

use pgrx::pg_sys::{self, Oid};

use super::fact::Fact;
use super::sources::{SAMPLED, Sources};
use crate::pg::backend::{role, session};
use crate::pg::catalog::access;
use crate::pg::catalog::cache::Cache;
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{self, Kind};
use crate::pg::data::columns::NumberColumn;
use crate::pg::data::numeric::NumberType;
use crate::pg::data::text::quote_name;
use crate::pg::execution::spi;
use crate::pg::storage::snapshot::Snapshot;
use crate::pg::tree::{Node, Var};
use crate::synopsis::summary::{Subject, Summaries};
use stats::estimator::ColumnTails;
use stats::summary::{Histogram, Tails};

/// Of a larger dimension, a random choice of about this many pages is read.
const DIMENSION_PAGES: f64 = 2000.0;
/// How long the tails of a dimension are used, in microseconds.
const LIFETIME: i64 = 60_000_000;

thread_local! {
    /// By table, column and period of time.
    static DIMENSIONS: Cache<(Oid, i16, i64), Tails> = Cache::default();
}

/// The tails of the columns that `argument`, an expression of the level, grows with.
pub fn of(
    argument: Node,
    sources: &mut Sources,
    fact: &Fact,
    extension: &Extension,
) -> Vec<ColumnTails> {
    let Some(argument) = sources.resolve(argument).filter(|_| !fact.is_whole()) else {
        return Vec::new();
    };
    let is_measure = |expr: Node| {
        fact.definition
            .measures
            .iter()
            .any(|&measure| super::sources::same(expr, measure))
    };
    let tails = |column: Var| match column.index() {
        SAMPLED => {
            let snapshot = Snapshot::active();
            let subject = Subject::Column(fact.definition.stored_column(column.varattno)?);
            Summaries::open(fact.entry.blobs(extension), Some(&snapshot))
                .get(subject, column.vartype)?
                .tails
        }
        _ => of_dimension(sources.other(column).0.relid, column.varattno),
    };
    let is_argument = argument.without_implicit_casts().is::<pg_sys::Var>();
    let columns = factors(argument, &is_measure).into_iter();
    columns
        .filter_map(|column| {
            Some(ColumnTails {
                tails: tails(column)?,
                is_argument,
                is_of_dimension: column.index() != SAMPLED,
            })
        })
        .collect()
}

/// The columns outside any measure of which a large value makes `expr` large.
fn factors(expr: Node, is_measure: &impl Fn(Node) -> bool) -> Vec<Var> {
    const GROWING: [&str; 14] = [
        "pl", "add", "mi", "sub", "mul", "um", "uminus", "abs", "round", "int2", "int4", "int8",
        "float8", "numeric",
    ];
    if NumberType::of_measure(expr.type_oid()).is_none() || is_measure(expr) {
        return Vec::new();
    }
    let (name, mut parts) = (expr.built_in_name(), expr.children());
    if let Some(column) = expr.cast() {
        return vec![column];
    } else if let Some(case) = expr.cast::<pg_sys::CaseExpr>() {
        parts = case.results();
    } else if name.ends_with("div") || expr.type_ == pg_sys::NodeTag::T_NullIfExpr {
        parts.truncate(1);
    } else if !(expr.is::<pg_sys::CoalesceExpr>()
        || expr.is::<pg_sys::RelabelType>()
        || GROWING.iter().any(|end| name.ends_with(end)))
    {
        parts.clear();
    }
    parts
        .into_iter()
        .flat_map(|part| factors(part, is_measure))
        .collect()
}

/// `None` unless the current role may read the whole column, since an interval tells something of it.
fn of_dimension(table: Oid, column: i16) -> Option<Tails> {
    let is_stored = matches!(
        Kind::of(table),
        Kind::Table | Kind::Partitioned | Kind::MaterializedView
    );
    let reader = role::current();
    if !is_stored
        || !access::may_select_column(reader, table, column)
        || access::has_row_security(reader, table)
    {
        return None;
    }
    let members = relation::unlocked_members(table);
    if members
        .iter()
        .any(|&member| Kind::of(member) == Kind::Foreign)
    {
        return None;
    }
    let read = |validity: &crate::pg::catalog::cache::Validity| {
        validity.depend_on([table]);
        let pages: u64 = members.iter().map(|&member| relation::pages(member)).sum();
        let percent = 100.0 * (DIMENSION_PAGES / pages as f64).min(1.0);
        let (name, table) = (
            quote_name(&access::column_name(table, column)),
            relation::sql_name(table),
        );
        let (mut histogram, mut numbers) = (Histogram::default(), NumberColumn::new(0));
        let sql = format!(
            "SELECT {name} FROM {table} TABLESAMPLE pg_catalog.system ({percent}) REPEATABLE (0)"
        );
        spi::for_each(&sql, &[], |row| {
            numbers
                .read(row)
                .into_iter()
                .for_each(|number| histogram.add(number.to_f64_roughly()))
        });
        histogram.finish()
    };
    Some(DIMENSIONS.with(|cache| cache.get((table, column, session::now() / LIFETIME), read)))
}
