//! Planning a build's scan of a table of Citus. Each query runs on all shards at once.
//!
//! The first sums up the table. The second takes a small uniform sample, which shows the columns that have few values,
//! and their common values. The last is thinned, but passes every row with any other value in such a column. So the
//! summaries list all values, and rare ones can be stored whole, though few rows have moved.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use pgrx::PgSqlErrorCode;

use crate::pg::catalog::relation::{self, Column};
use crate::pg::data::hash::GroupHasher;
use crate::pg::data::image::Codec;
use crate::pg::data::numeric::NumberType;
use crate::pg::data::text::quote_name;
use crate::pg::error::report::Report;
use crate::pg::execution::spi::{self, Arg};
use crate::synopsis::source::access_method::has_other_access_method;
use crate::synopsis::source::kind::{ScanPlan, ScanQuery, ScanRequest};
use crate::synopsis::source::thinning::{self, Thinning};
use crate::synopsis::summary::collect::{Known, Summariser, Values};
use stats::summary::{MAX_RARE_ROWS, MAX_VALUES};

/// The rows of the small sample.
const PILOT_ROWS: f64 = 30_000.0;
/// A column with a longer value is not listed.
const MAX_VALUE_BYTES: usize = 256;
/// The rows that pass for the rare values of one column, at most, as a share of the budget.
const MAX_SHARE_PASSED: f64 = 0.1;

pub fn of(request: &ScanRequest) -> ScanPlan {
    let (table, definition) = (request.table, request.definition);
    if relation::class(table.oid, |class| {
        class.relrowsecurity && class.relforcerowsecurity
    }) == Some(true)
    {
        Report::new(PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED, format!("{} cannot have a synopsis", table.name))
            .detail("It is a table of Citus with forced row-level security, so its workers would hide rows from the build.")
            .raise();
    }
    if spi::number("SELECT citus_is_coordinator()::int::int8", &[]) == 0 {
        Report::new(
            PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED,
            format!("{} cannot have a synopsis on a worker of Citus", table.name),
        )
        .hint("Create it on the coordinator, and send approximate queries there.")
        .raise();
    }
    let columns = Vec::from_iter(
        definition
            .columns
            .iter()
            .filter_map(|&number| table.column(number)),
    );
    let is_measure = |column: &Column| {
        definition
            .measures
            .iter()
            .any(|measure| measure.as_column() == Some(column.number))
    };
    let has_ends = |column: &Column| {
        is_time(column) || NumberType::of_measure(column.type_oid).is_some() && !is_measure(column)
    };
    let ordered = Vec::from_iter(
        (0..columns.len())
            .filter(|&at| has_ends(columns[at]))
            .take(500),
    );
    let aggregates = ordered.iter().flat_map(|&at| {
        ["min", "max", "count"].map(|name| format!("{name}({})", sql_of(columns[at])))
    });
    let (from, mut found) = (table.sql(), BTreeMap::new());
    let thinning = Thinning::new(
        request,
        std::slice::from_ref(&from),
        &Vec::from_iter(aggregates),
        |row| {
            for (&at, first) in ordered.iter().zip((0..).step_by(3)) {
                found.insert(
                    at,
                    (
                        [row.text(first), row.text(first + 1)],
                        row.get::<i64>(first + 2).unwrap_or(0) as u64,
                    ),
                );
            }
        },
    );

    let mut summariser = Summariser::new(&table.columns, definition);
    let filter = thinning.is_needed().then(|| {
        let (mut terms, mut complete) = (thinning.terms(), Vec::new());
        for (at, &group) in definition.groups.iter().enumerate() {
            match thinning.group_term(&from, group) {
                Some(term) => {
                    terms.push(term);
                    complete.extend(group.as_column());
                }
                None => summariser.expect_some_groups(at),
            }
        }
        for (at, (column, common)) in columns
            .iter()
            .zip(common_values(request, &columns, thinning.rows))
            .enumerate()
        {
            let (ends, count) = found.remove(&at).unwrap_or_default();
            let values = match common {
                _ if is_time(column) => Values::Between {
                    has_null: count < thinning.rows,
                },
                Some(common) => {
                    let is_common = thinning::is_among(
                        &sql_of(column),
                        &relation::type_sql(column.type_oid, -1),
                        &common,
                    );
                    terms.push(format!("CASE WHEN {is_common} THEN 0 ELSE 1 END"));
                    Values::AllRowsExcept(common)
                }
                None if complete.contains(&column.number) => Values::All,
                None => Values::Some,
            };
            summariser.expect_some_rows(at, &Known { values, ends });
        }
        thinning::filter(&uniform(request, request.seed), &terms)
    });
    ScanPlan {
        table_rows: Some(thinning.rows),
        queries: vec![ScanQuery {
            from,
            leaf: Some(0),
            thinning: filter,
        }],
        summariser: Some(summariser),
    }
}

/// For each of `columns` that can be listed, its common values.
fn common_values(
    request: &ScanRequest,
    columns: &[&Column],
    rows: u64,
) -> Vec<Option<Vec<Option<String>>>> {
    // The workers compare with the built-in operator "=", which a type has if it can be hashed.
    let can_be_listed = |column: &&Column| {
        !is_time(column)
            && Codec::of(column.type_oid)
                .is_some_and(|codec| codec.is_enum() || codec.is_scalar() && codec.is_built_in())
            && GroupHasher::new(column.type_oid, column.collation).is_some()
    };
    let mut counts = Vec::from_iter(
        columns
            .iter()
            .map(|column| can_be_listed(column).then(BTreeMap::<Option<String>, u32>::new)),
    );
    let outputs = Vec::from_iter(columns.iter().map(|column| {
        if can_be_listed(column) {
            sql_of(column)
        } else {
            "0".to_owned()
        }
    }));
    let budget = request.options.budget.rows(rows) as f64;
    let rate = (PILOT_ROWS.min(budget) / rows as f64).min(1.0);
    let sql = format!(
        "SELECT {} FROM {} AS t WHERE {} < {}",
        outputs.join(", "),
        request.table.sql(),
        uniform(request, !request.seed),
        thinning::constant(rate)
    );
    spi::for_each(&sql, &[], |row| {
        for (at, column) in counts.iter_mut().enumerate() {
            column.take_if(|counts| {
                let value = row.text(at);
                let is_long = value
                    .as_ref()
                    .is_some_and(|value| value.len() > MAX_VALUE_BYTES);
                *counts.entry(value).or_default() += 1;
                is_long || counts.len() > MAX_VALUES
            });
        }
    });
    let common = |counts: BTreeMap<Option<String>, u32>| {
        let mut values = Vec::from_iter(counts);
        values.sort_by_key(|&(_, count)| Reverse(count));
        // The values that the sample lacks have about as many rows as those that it has once.
        let unseen = values.iter().filter(|&&(_, count)| count == 1).count();
        let mut room = MAX_SHARE_PASSED * budget * rate - unseen as f64;
        let is_rare = |count: u32| f64::from(count) <= (MAX_RARE_ROWS as f64 * rate).max(2.0);
        while room >= 0.0
            && let Some((_, count)) =
                values.pop_if(|(_, count)| is_rare(*count) && f64::from(*count) <= room)
        {
            room -= f64::from(count);
        }
        (room >= 0.0).then(|| values.into_iter().map(|(value, _)| value).collect())
    };
    counts.into_iter().map(|counts| common(counts?)).collect()
}

/// SQL for a number from 0 to 1 that is independent from row to row. It follows from `seed` where rows have a `ctid`.
fn uniform(request: &ScanRequest, seed: u64) -> String {
    if request
        .leaves
        .iter()
        .any(|leaf| has_other_access_method(leaf.oid))
    {
        return "random()".to_owned();
    }
    // Shards on different workers can have the same OID, but never the same distribution value.
    let sql = "SELECT column_to_column_name(logicalrelid, partkey) FROM pg_dist_partition WHERE logicalrelid = $1 AND partmethod = 'h'";
    let key = spi::texts(sql, &[Arg::of(request.table.oid)]).pop();
    let key = key.map_or(String::new(), |name| {
        format!(" # (worker_hash(t.{})::int8 << 32)", quote_name(&name))
    });
    thinning::hash_of_row(&format!("'{}'::int8 # t.tableoid::int8{key}", seed as i64))
}

fn is_time(column: &Column) -> bool {
    Codec::of(column.type_oid).is_some_and(|codec| codec.time_scale().is_some())
}

fn sql_of(column: &Column) -> String {
    format!("t.{}", quote_name(&column.name))
}
