//! An outlier index of one measure (the paper's section 4.2).

use pgrx::pg_sys::{InvalidOid, Oid};

use super::with_readable;
use crate::pg::backend::session;
use crate::pg::catalog::relation::{self, Table};
use crate::pg::data::columns::NumberColumn;
use crate::pg::data::numeric::{Number, NumberType};
use crate::pg::data::row::Row;
use crate::pg::data::text::{quote_literal, quote_name};
use crate::pg::error::report::Report;
use crate::pg::execution::spi::{self, Arg};
use crate::synopsis::{limits, names, specification};
use stats::precise::{DOUBLE_LIMIT, Precise};
use stats::thresholds;

/// The most bytes that the search needs for each outlier allowed.
const BYTES_PER_OUTLIER: usize = 128;

#[derive(Default)]
pub struct Thresholds {
    /// The lowest and highest values that are not outliers, as text. `None` if there are no values.
    pub window: Option<(String, String)>,
    pub outlier_rows: usize,
    /// The population standard deviation of all values and of those in the window.
    pub stddev: Option<(f64, f64)>,
}

pub fn thresholds(relation: Oid, measure: &str, max_outliers: usize) -> Thresholds {
    with_readable(relation, |table, search_path| {
        find(
            table,
            &number_sql(table, measure, search_path),
            max_outliers,
        )
    })
}

/// Creates the materialized view, as `name` or else beside the table, and returns it.
pub fn create_index(relation: Oid, measure: &str, max_outliers: usize, name: Option<&str>) -> Oid {
    with_readable(relation, |table, search_path| {
        let name = match name {
            Some(name) => given_name(table, name),
            None => format!(
                "{}.{}",
                table.schema_sql(),
                quote_name(&names::free_in(table.namespace, &table.name, "_outliers"))
            ),
        };
        let measure = number_sql(table, measure, search_path);
        let window = find(table, &measure, max_outliers).window;
        let condition = window.map_or("false".to_owned(), |(low, high)| {
            predicate(&measure, &low, &high)
        });
        spi::run(
            &format!(
                "CREATE MATERIALIZED VIEW {name} AS SELECT * FROM {} WHERE {condition}",
                table.sql()
            ),
            &[],
        );
        let view = spi::query("SELECT $1::regclass::oid", &[Arg::text(&name)], |row| {
            row.get(0)
        })[0];
        let view = view.unwrap_or(InvalidOid);
        names::make_private(view);
        spi::run(&format!("ANALYZE {}", relation::sql_name(view)), &[]);
        view
    })
}

/// The SQL condition that an outlier meets.
fn predicate(measure: &str, low: &str, high: &str) -> String {
    let constant = |text: &str| match text.ends_with(|last: char| last.is_ascii_digit()) {
        true => text.to_owned(),
        false => quote_literal(text),
    };
    format!(
        "{measure} < {} OR {measure} > {}",
        constant(low),
        constant(high)
    )
}

/// A name as SQL would read it. Without a schema, it is in the table's.
fn given_name(table: &Table, name: &str) -> String {
    let sql = "SELECT quote_ident(part) FROM unnest(parse_ident($1)) AS part";
    match &spi::query(sql, &[Arg::text(name)], |row| {
        row.text(0).unwrap_or_default()
    })[..]
    {
        [name] => format!("{}.{name}", table.schema_sql()),
        [schema, name] => format!("{schema}.{name}"),
        _ => Report::invalid(format!("name \"{name}\" has too many parts")).raise(),
    }
}

fn number_sql(table: &Table, source: &str, search_path: &str) -> String {
    let measure = specification::parse_measure(table, source, search_path);
    if NumberType::of(measure.type_oid()).is_none() {
        specification::wrong_type("measure", source, measure)
            .hint("Cast money to numeric, or extract the epoch from an interval.")
            .raise();
    }
    measure.sql(table)
}

fn find(table: &Table, measure: &str, max_outliers: usize) -> Thresholds {
    if max_outliers.saturating_mul(BYTES_PER_OUTLIER) > session::maintenance_memory() {
        // A table with fewer values than that needs less.
        let sql = format!(
            "SELECT count(*) FROM (SELECT FROM {} WHERE {measure} IS NOT NULL LIMIT {max_outliers}) AS t",
            table.sql()
        );
        limits::require_memory(
            spi::number(&sql, &[]) as usize * BYTES_PER_OUTLIER,
            "max_outliers",
        );
    }
    let mut collector = thresholds::collector(max_outliers);
    let mut column = NumberColumn::new(0);
    // In SQL's order, -Infinity comes before the numbers, and Infinity and NaN after.
    let mut special = [("-Infinity", 0), ("Infinity", 0), ("NaN", 0)];
    spi::for_each(
        &format!("SELECT {measure} FROM {}", table.sql()),
        &[],
        |row| match column.read(row) {
            None => {}
            Some(Number::Float(value)) if value.is_nan() => special[2].1 += 1,
            Some(Number::Float(value)) if value.is_infinite() => {
                special[usize::from(value > 0.0)].1 += 1
            }
            Some(number) => collector.push(precise(number, row)),
        },
    );

    let not_finite: usize = special.iter().map(|kind| kind.1).sum();
    let tails = collector.finish();
    if let Some(tails) = tails.as_ref().filter(|_| not_finite <= max_outliers) {
        let cut = tails.best(max_outliers - not_finite);
        let (low, high) = tails.ends(cut);
        let before = if not_finite > 0 {
            f64::NAN
        } else {
            tails.cut(0, 0).stddev
        };
        return Thresholds {
            window: Some((low.to_string(), high.to_string())),
            outlier_rows: cut.outliers() + not_finite,
            stddev: Some((before, cut.stddev)),
        };
    }
    // If the cap is too small to make all NaNs and infinities outliers, no window helps, and there are no
    // outliers.
    let named = |kinds: &[(&str, usize)]| -> Vec<String> {
        kinds
            .iter()
            .filter(|kind| kind.1 > 0)
            .map(|kind| kind.0.to_owned())
            .collect()
    };
    let mut ends = named(&special[..1]);
    ends.extend(
        tails
            .iter()
            .flat_map(|tails| <[_; 2]>::from(tails.ends(tails.cut(0, 0))))
            .map(Precise::to_string),
    );
    ends.extend(named(&special[1..]));
    let window = ends.first().cloned().zip(ends.last().cloned());
    Thresholds {
        stddev: window.as_ref().map(|_| (f64::NAN, f64::NAN)),
        window,
        outlier_rows: 0,
    }
}

fn precise(number: Number, row: &Row) -> Precise {
    let fits = |digits: i128| digits.unsigned_abs() < u128::from(DOUBLE_LIMIT);
    let is_short = match number {
        Number::Float(_) | Number::Interval(_) => true,
        Number::Integer(value) | Number::Scaled(value, _) => fits(value.into()),
        Number::Decimal(value) => {
            value.exponent.abs() < 60 && value.coefficient().is_some_and(fits)
        }
    };
    match is_short {
        true => Precise::short(number.to_f64()),
        false => Precise::long(number.to_f64(), &row.text(0).unwrap_or_default()),
    }
}
