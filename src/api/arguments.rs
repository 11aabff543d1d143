//! Checking arguments, with errors that name them.

use std::ffi::CString;

use pgrx::{Array, PgSqlErrorCode};

use crate::pg::data::text;
use crate::pg::error::report::Report;
use crate::pg::tree::{self, Query};

/// A `text[]` argument, in the database's encoding.
pub type TextArray<'a> = Array<'a, &'a [u8]>;

pub fn required<T>(name: &str, value: Option<T>) -> T {
    value.unwrap_or_else(|| {
        Report::new(
            PgSqlErrorCode::ERRCODE_NULL_VALUE_NOT_ALLOWED,
            format!("{name} must not be NULL"),
        )
        .raise()
    })
}

pub fn required_text(name: &str, value: Option<&[u8]>) -> String {
    text::from_server(required(name, value))
}

pub fn at_least(name: &str, value: i64, least: u64) -> u64 {
    u64::try_from(value)
        .ok()
        .filter(|&value| value >= least)
        .unwrap_or_else(|| {
            Report::invalid(format!("{name} must be at least {least}"))
                .detail(format!("It is {value}."))
                .raise()
        })
}

/// The entries of an array, or none if it is NULL.
pub fn entries(name: &str, array: Option<&TextArray>) -> Vec<String> {
    let name = format!("an entry of {name}");
    array
        .iter()
        .flat_map(|array| array.iter())
        .map(|entry| required_text(&name, entry))
        .collect()
}

/// The argument `query` as a C string for the parser, and its analysed tree.
pub fn statement(query: Option<&[u8]>) -> (CString, Query) {
    let source = CString::new(required("query", query)).unwrap_or_default();
    let analyzed = tree::analyze(&source).unwrap_or_else(|| {
        Report::invalid("query must be exactly one statement")
            .detail("The text has none or several, or a rule turns it into none or several.")
            .raise()
    });
    (source, analyzed)
}
