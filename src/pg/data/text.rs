//! Text in and out of the server, whose encoding need not be UTF-8.
//!
//! pgrx's own `String` conversions assume UTF-8, so every name and value goes
//! through this file. SQL-callable functions take `text` as `&[u8]`.
//!
//! Nothing is transcoded, because SQL_ASCII and some bytes of other encodings have no Unicode
//! form. A byte that is not UTF-8 is carried as a private-use character, and restored on the way back.

use std::ffi::{CStr, CString, c_char};

use pgrx::{PgSqlErrorCode, pg_sys};

/// The character that encodes the byte 0. Bytes 1 to 255 follow it, up to the last Unicode code point.
const FIRST_ESCAPE: u32 = 0x10_FF00;

/// Converts text in the database's encoding.
pub fn from_server(bytes: &[u8]) -> String {
    if bytes.is_ascii() {
        return String::from_utf8_lossy(bytes).into_owned();
    }
    let escape = |&byte: &u8| char::from_u32(FIRST_ESCAPE + u32::from(byte));
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match u32::from(character) >= FIRST_ESCAPE {
                true => text.extend(character.to_string().as_bytes().iter().filter_map(escape)),
                false => text.push(character),
            }
        }
        text.extend(chunk.invalid().iter().filter_map(escape));
    }
    text
}

/// Converts a C string in the database's encoding.
///
/// # Safety
/// `text` points to a terminated string.
pub unsafe fn from_cstr(text: *const c_char) -> String {
    // SAFETY: the caller's promise.
    from_server(unsafe { CStr::from_ptr(text) }.to_bytes())
}

/// Converts text to the database's encoding.
pub fn to_server(text: &str) -> CString {
    if text.is_ascii() {
        return without_nul(text.as_bytes());
    }
    let mut bytes = Vec::with_capacity(text.len());
    for character in text.chars() {
        match u32::from(character).checked_sub(FIRST_ESCAPE) {
            Some(byte) => bytes.push(byte as u8),
            None => bytes.extend(character.encode_utf8(&mut [0; 4]).as_bytes()),
        }
    }
    without_nul(&bytes)
}

/// The most whole characters from the start of `text` that fit in `max_bytes` of the database's encoding.
pub fn clip(text: &str, max_bytes: usize) -> String {
    let encoded = to_server(text);
    let bytes = encoded.as_bytes();
    // SAFETY: the server reads at most the given length.
    let kept =
        unsafe { pg_sys::pg_mbcliplen(encoded.as_ptr(), bytes.len() as i32, max_bytes as i32) };
    from_server(&bytes[..kept as usize])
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
        let code = PgSqlErrorCode::ERRCODE_CHARACTER_NOT_IN_REPERTOIRE;
        pgrx::ereport!(ERROR, code, "text cannot hold a zero byte");
    })
}
