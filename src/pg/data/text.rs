//! Text in and out of the server, whose encoding need not be UTF-8.
//!
//! pgrx's own `String` conversions assume UTF-8, so every name and value goes
//! through this file. SQL-callable functions take `text` as `&[u8]`.

use std::ffi::{CStr, CString, c_char};

use pgrx::{PgSqlErrorCode, pg_sys};

use crate::pg::report::Report;

const UTF8: i32 = pg_sys::pg_enc::PG_UTF8 as i32;

/// Converts text in the database's encoding.
pub fn from_server(bytes: &[u8]) -> String {
    if bytes.is_ascii() {
        return String::from_utf8_lossy(bytes).into_owned();
    }
    let terminated = without_nul(bytes);
    let length = terminated.as_bytes().len() as i32;
    // SAFETY: the input is terminated, so the result is too, even when it is the input.
    let converted =
        unsafe { CStr::from_ptr(pg_sys::pg_server_to_any(terminated.as_ptr(), length, UTF8)) };
    converted.to_string_lossy().into_owned()
}

/// Converts a C string in the database's encoding.
///
/// # Safety
/// `text` points to a terminated string.
pub unsafe fn from_cstr(text: *const c_char) -> String {
    // SAFETY: the caller's promise.
    from_server(unsafe { CStr::from_ptr(text) }.to_bytes())
}

/// As [`from_cstr`] for a name that is only listed, which must not raise an error.
/// A SQL_ASCII database allows bytes that have no meaning, and those are replaced.
///
/// # Safety
/// `name` points to a terminated string.
pub unsafe fn from_name(name: *const c_char) -> String {
    // SAFETY: the caller's promise.
    unsafe {
        match pg_sys::GetDatabaseEncoding() == pg_sys::pg_enc::PG_SQL_ASCII as i32 {
            true => CStr::from_ptr(name).to_string_lossy().into_owned(),
            false => from_cstr(name),
        }
    }
}

/// Converts text to the database's encoding.
pub fn to_server(text: &str) -> CString {
    let terminated = without_nul(text.as_bytes());
    if text.is_ascii() {
        return terminated;
    }
    let length = terminated.as_bytes().len() as i32;
    // SAFETY: the input is terminated, so the result is too, even when it is the input.
    unsafe { CStr::from_ptr(pg_sys::pg_any_to_server(terminated.as_ptr(), length, UTF8)) }.into()
}

/// A copy of `text` in the database's encoding and the current memory context.
pub fn palloc(text: &str) -> *mut c_char {
    // SAFETY: the string is terminated and outlives the call.
    unsafe { pg_sys::pstrdup(to_server(text).as_ptr()) }
}

/// `text` as a datum of type text.
pub fn datum(text: &str) -> pg_sys::Datum {
    // SAFETY: the string is terminated and outlives the call.
    unsafe { pg_sys::cstring_to_text(to_server(text).as_ptr()) }.into()
}

/// A name as SQL writes it, in quotes where it needs them.
pub fn quote_name(name: &str) -> String {
    let name = to_server(name);
    // SAFETY: the result is `name` or a new terminated string, and is copied at once.
    unsafe { from_cstr(pg_sys::quote_identifier(name.as_ptr())) }
}

/// A value as a SQL string literal.
pub fn quote_literal(value: &str) -> String {
    // SAFETY: the argument is terminated, and so is the result.
    unsafe { from_cstr(pg_sys::quote_literal_cstr(to_server(value).as_ptr())) }
}

fn without_nul(bytes: &[u8]) -> CString {
    CString::new(bytes).unwrap_or_else(|_| {
        Report::new(
            PgSqlErrorCode::ERRCODE_CHARACTER_NOT_IN_REPERTOIRE,
            "text cannot hold a zero byte",
        )
        .raise()
    })
}
