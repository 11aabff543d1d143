//! How many sampled rows each group of a result is likely to get.
//!
//! The planner takes an expression to have as many values as its columns, so
//! it expects a group for each row under `GROUP BY date_trunc('month', ts)`.
//! Here the usual ways of making buckets get a bound from the column's range.

use pgrx::pg_sys;

use crate::pg::hooks::grouping::Grouping;
use crate::pg::tree::Node;

/// With fewer sampled rows than this, the estimate for a group is mostly noise.
const MIN_ROWS_PER_GROUP: f64 = 10.0;

const DAY: f64 = 86_400.0;
const YEAR: f64 = 365.25 * DAY;

/// Units of time: the start of the name, patterns in `to_char`, seconds, and how many values `extract` gives.
const UNITS: [(&str, &[&str], f64, f64); 15] = [
    ("sec", &["SS", "MS", "US", "FF"], 1.0, f64::INFINITY),
    ("min", &["MI"], 60.0, 60.0),
    ("hour", &["HH"], 3600.0, 24.0),
    ("day", &["D", "J"], DAY, 31.0),
    ("dow", &[], DAY, 7.0),
    ("isodow", &[], DAY, 7.0),
    ("doy", &[], DAY, 366.0),
    ("week", &["W"], 7.0 * DAY, 53.0),
    ("mon", &["MM", "MON", "RM"], YEAR / 12.0, 12.0),
    ("quarter", &["Q"], YEAR / 4.0, 4.0),
    ("year", &["Y"], YEAR, f64::INFINITY),
    ("isoyear", &[], YEAR, f64::INFINITY),
    ("decade", &[], 10.0 * YEAR, f64::INFINITY),
    ("centur", &[], 100.0 * YEAR, f64::INFINITY),
    ("millenn", &[], 1000.0 * YEAR, f64::INFINITY),
];

/// The rows per group, if they are too few. At most `sampled` distinct rows of the synopsis reach the aggregates.
pub fn too_thin(grouping: Grouping, sampled: f64) -> Option<f64> {
    let rows = grouping.input_rows().min(sampled);
    let thinnest =
        grouping
            .key_sets()
            .into_iter()
            .map(|keys| match rows / grouping.groups(&keys) {
                enough if enough >= MIN_ROWS_PER_GROUP => enough,
                planned => planned.max(rows / groups(grouping, &keys)),
            });
    Some(thinnest.fold(rows, f64::min)).filter(|&per_group| per_group < MIN_ROWS_PER_GROUP)
}

/// Whether there are keys, and the planner has statistics of each.
pub fn are_predictable(grouping: Grouping) -> bool {
    let keys = grouping.key_sets().concat();
    !keys.is_empty()
        && keys
            .iter()
            .all(|key| key.without_implicit_casts().is::<pg_sys::Var>())
}

/// The planner's estimate, but with our own for the keys where that is lower.
fn groups(grouping: Grouping, keys: &[Node]) -> f64 {
    let (mut product, mut rest) = (1.0, Vec::new());
    for &key in keys {
        match values(grouping, key) {
            bound if bound < grouping.groups(&[key]) => product *= bound,
            _ => rest.push(key),
        }
    }
    product * grouping.groups(&rest)
}

/// Roughly the most values that `expr` takes.
fn values(grouping: Grouping, expr: Node) -> f64 {
    crate::pg::catalog::access::check_depth();
    if let Some(column) = expr.cast::<pg_sys::Var>() {
        let filtered = grouping.spread(column).0 * grouping.share_kept(column);
        // A filter on one dimension also limits the values of those joined to it: a region has few nations.
        return filtered.min(grouping.fewest_rows(column)).max(1.0);
    }
    if let Some(case) = expr.cast::<pg_sys::CaseExpr>() {
        return case
            .results()
            .into_iter()
            .map(|result| values(grouping, result))
            .sum();
    }
    if expr.is::<pg_sys::List>() || expr.is::<pg_sys::Query>() {
        return f64::INFINITY;
    }
    let arguments = expr.children();
    let combinations = arguments
        .iter()
        .map(|&argument| values(grouping, argument))
        .product();
    let name = if expr.is_time_bucket() {
        "date_bin".to_owned()
    } else {
        expr.built_in_name()
    };
    buckets(grouping, &name, &arguments)
        .map_or(combinations, |buckets| buckets.max(1.0).min(combinations))
}

fn number(expr: Node) -> Option<f64> {
    expr.cast::<pg_sys::Const>()?.magnitude().map(f64::abs)
}

/// The number of values of a call that sorts its argument into buckets.
fn buckets(grouping: Grouping, name: &str, arguments: &[Node]) -> Option<f64> {
    let text = |expr: Node| expr.cast::<pg_sys::Const>()?.text();
    let unit = |expr| {
        text(expr).and_then(|name| {
            UNITS
                .into_iter()
                .find(|unit| name.to_lowercase().starts_with(unit.0))
        })
    };
    let steps = |expr, width: f64| Some(range(grouping, expr)? / width + 1.0);
    match (name, arguments) {
        ("date_trunc", &[field, time, ..]) => steps(time, unit(field)?.2),
        ("extract" | "date_part", &[field, time]) => {
            let (_, _, width, cycle) = unit(field)?;
            Some(steps(time, width).map_or(cycle, |steps| steps.min(cycle)))
        }
        ("to_char", &[time, format]) => {
            let format = text(format)?.to_uppercase();
            steps(
                time,
                UNITS
                    .iter()
                    .find(|unit| unit.1.iter().any(|pattern| format.contains(pattern)))?
                    .2,
            )
        }
        ("date", &[time]) => steps(time, DAY),
        ("date_bin", &[width, time, ..]) => steps(time, number(width)?),
        ("width_bucket", &[_, _, _, count]) => Some(number(count)? + 2.0),
        ("floor" | "ceil" | "ceiling" | "round" | "trunc" | "int2" | "int4" | "int8", &[x]) => {
            steps(x, 1.0)
        }
        ("sign", _) => Some(3.0),
        ("left", &[_, length]) | ("substr" | "substring", &[_, _, length]) => {
            Some(26f64.powf(number(length)?))
        }
        (_, &[_, divisor]) if name.ends_with("mod") => number(divisor),
        (_, &[x, divisor]) if name.starts_with("int") && name.ends_with("div") => {
            steps(x, number(divisor)?)
        }
        _ => None,
    }
}

/// The distance from the least value of `expr` to the greatest.
fn range(grouping: Grouping, expr: Node) -> Option<f64> {
    if let Some(column) = expr.cast::<pg_sys::Var>() {
        return Some(grouping.spread(column).1? * grouping.share_kept(column));
    }
    let name = expr.built_in_name();
    let shifts = ["pl", "mi", "_add", "_sub", "_interval"]
        .iter()
        .any(|suffix| name.ends_with(suffix));
    match (name.as_str(), &expr.children()[..]) {
        ("date" | "timestamp" | "timestamptz" | "numeric" | "float8" | "int8", &[x])
        | ("timezone" | "date_trunc", &[_, x]) => range(grouping, x),
        (_, &[x, divisor]) if name.ends_with("div") => Some(range(grouping, x)? / number(divisor)?),
        (_, &[x, factor] | &[factor, x])
            if name.ends_with("mul") && factor.is::<pg_sys::Const>() =>
        {
            Some(range(grouping, x)? * number(factor)?)
        }
        ("ln" | "log" | "log10", &[.., x]) => Some(range(grouping, x)?.max(2.0).log2()),
        (_, &[x, offset]) if shifts && offset.is::<pg_sys::Const>() => range(grouping, x),
        _ => None,
    }
}
