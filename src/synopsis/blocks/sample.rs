//! A weighted sample of a fixed size (the paper's section 5.2).

use pgrx::{PgSqlErrorCode, pg_sys};

use super::with_readable;
use crate::pg::backend::session;
use crate::pg::catalog::relation::{Lock, Open, Table};
use crate::pg::data::columns::NumberColumn;
use crate::pg::data::numeric::NumberType;
use crate::pg::entry::call::FunctionCall;
use crate::pg::error::report::Report;
use crate::pg::execution::expression::Expression;
use crate::pg::execution::spi;
use crate::synopsis::progress::Progress;
use crate::synopsis::{limits, specification};
use stats::probability;
use stats::sampler::Sampler;
use stats::spool::{self, Spool};

/// The most bytes that the sampler needs for each row of the sample.
const BYTES_PER_ROW: usize = 56;

pub struct Request {
    pub relation: pg_sys::Oid,
    pub size: usize,
    pub weight: Option<String>,
    pub filter: Option<String>,
    pub seed: Option<i64>,
}

/// Draws from the weights of a first scan, and returns the rows from a second.
pub fn weighted_sample(call: FunctionCall, request: &Request) {
    with_readable(request.relation, |table, search_path| {
        let sql = query(table, request, search_path);
        let progress = Progress::new(None);
        let mut all_weights = Spool::new(&progress, 2);
        let mut column = NumberColumn::new(0);
        let (mut positive, mut zero) = (0usize, 0usize);
        spi::for_each(&sql, &[], |row| {
            let weight = checked(column.read_f64(row));
            *(if weight > 0.0 {
                &mut positive
            } else {
                &mut zero
            }) += 1;
            all_weights.push(&spool::split(weight.to_bits()));
        });
        if zero > 0 && positive == 0 {
            Report::invalid("weight is zero for every row").raise();
        } else if zero > 0 {
            Report::remark(format!("{zero} rows have weight 0 and are never drawn"))
                .detail("An estimate from this sample leaves them out.")
                .hint("Add a small constant to the weight.")
                .warning();
        }
        let size = request.size.min(positive);
        limits::require_memory(size * BYTES_PER_ROW, "size");

        let mut weights = probability::weights(size);
        for_each_positive(&mut all_weights, |_, weight| weights.push(weight));
        let ranking = weights.finish();
        if !ranking.total().is_finite() {
            Report::invalid("the sum of the weight is out of range").raise();
        }
        let scale = ranking.scale(size as f64);
        let mut sampler = Sampler::new(
            request
                .seed
                .map_or_else(session::random_bits, |seed| seed as u64),
            1,
        );
        for_each_positive(&mut all_weights, |number, weight| {
            sampler.offer(0, (number, weight), scale.probability(weight));
        });
        let mut drawn = sampler.finish(|_| 0);
        drawn.sort_unstable_by_key(|row| row.0);

        let Some(open) = Open::new(table.oid, Lock::AccessShare) else {
            changed(table)
        };
        let (mut result, mut drawn, mut number) =
            (call.row_set(&open), drawn.into_iter().peekable(), 0);
        spi::for_each(&sql, &[], |row| {
            if let Some((_, weight)) = drawn.next_if(|row| row.0 == number) {
                if column.read_f64(row) != Some(weight) {
                    changed(table);
                }
                result.push(row, 1, scale.probability(weight));
            }
            number += 1;
        });
        if number != positive + zero {
            changed(table);
        }
    });
}

fn query(table: &Table, request: &Request, search_path: &str) -> String {
    let parse =
        |what: &str, source: &Option<String>, wanted: &str, fits: fn(pg_sys::Oid) -> bool| {
            let source = source.as_deref()?;
            let expression = Expression::parse(table, what, source, search_path);
            if !fits(expression.type_oid()) {
                specification::wrong_type(what, source, expression)
                    .detail(format!("It must be {wanted}."))
                    .raise();
            }
            Some(expression.sql(table))
        };
    let weight = parse("weight", &request.weight, "a number", |oid| {
        NumberType::of(oid).is_some()
    });
    let filter = parse("filter", &request.filter, "a boolean", |oid| {
        oid == pg_sys::BOOLOID
    });
    let (weight, filter) = (
        weight.unwrap_or("1".to_owned()),
        filter.unwrap_or("true".to_owned()),
    );
    format!("SELECT {weight}, * FROM {} WHERE {filter}", table.sql())
}

fn checked(weight: Option<f64>) -> f64 {
    match weight {
        Some(weight) if weight.is_finite() && weight >= 0.0 => weight,
        _ => Report::invalid("weight must be a finite number that is not negative")
            .detail(format!(
                "A row has weight {}.",
                weight.map_or("NULL".to_owned(), |weight| weight.to_string())
            ))
            .hint("Map such values with CASE or coalesce, or leave their rows out with filter.")
            .raise(),
    }
}

fn for_each_positive(weights: &mut Spool, mut visit: impl FnMut(usize, f64)) {
    let (mut reader, mut number) = (weights.read(), 0);
    while let Some(words) = reader.next_record() {
        let weight = f64::from_bits(spool::join(words));
        if weight > 0.0 {
            visit(number, weight);
        }
        number += 1;
    }
}

fn changed(table: &Table) -> ! {
    let message = format!("{} gave different rows when it was read again", table.name);
    Report::new(PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED, message)
        .hint("Copy its rows into a table, and sample that.")
        .raise()
}
