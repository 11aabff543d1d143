//! Errors, warnings and notices in PostgreSQL's style and the database's encoding.

use std::ffi::{CString, c_char, c_int};
use std::panic::AssertUnwindSafe;

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::panic::CaughtError;
use pgrx::{PgLogLevel, PgSqlErrorCode, PgTryBuilder, pg_sys};

use crate::pg::data::text;

unsafe extern "C-unwind" {
    fn errstart(level: c_int, domain: *const c_char) -> bool;
    fn errcode(code: c_int) -> c_int;
    fn errmsg_internal(format: *const c_char, ...) -> c_int;
    fn errdetail_internal(format: *const c_char, ...) -> c_int;
    fn errhint(format: *const c_char, ...) -> c_int;
    fn errfinish(file: *const c_char, line: c_int, function: *const c_char);
}

/// A short lower-case message, with the facts in `detail` and the next step in `hint`.
#[must_use]
#[derive(Debug, Clone)]
pub struct Report {
    pub code: PgSqlErrorCode,
    pub message: String,
    detail: Option<String>,
    hint: Option<String>,
}

impl Report {
    pub fn new(code: PgSqlErrorCode, message: impl Into<String>) -> Self {
        Self {
            code,
            message: message.into(),
            detail: None,
            hint: None,
        }
    }

    /// A report about an argument's value.
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(PgSqlErrorCode::ERRCODE_INVALID_PARAMETER_VALUE, message)
    }

    /// A report for [`Self::notice`] or [`Self::warning`] that needs no code of its own.
    pub fn remark(message: impl Into<String>) -> Self {
        Self::new(PgSqlErrorCode::ERRCODE_WARNING, message)
    }

    pub fn detail(mut self, detail: impl Into<String>) -> Self {
        self.detail = Some(detail.into());
        self
    }

    pub fn hint(mut self, hint: impl Into<String>) -> Self {
        self.hint = Some(hint.into());
        self
    }

    /// Ends the statement with this error.
    pub fn raise(self) -> ! {
        self.emit(PgLogLevel::ERROR);
        unreachable!("an ERROR does not return")
    }

    pub fn warning(self) {
        self.emit(PgLogLevel::WARNING);
    }

    /// Writes it to the server's log.
    pub fn log(mut self) {
        self.code = PgSqlErrorCode::ERRCODE_SUCCESSFUL_COMPLETION;
        self.emit(PgLogLevel::LOG_SERVER_ONLY);
    }

    pub fn notice(mut self) {
        if self.code == PgSqlErrorCode::ERRCODE_WARNING {
            self.code = PgSqlErrorCode::ERRCODE_SUCCESSFUL_COMPLETION;
        }
        self.emit(PgLogLevel::NOTICE);
    }

    fn emit(&self, level: PgLogLevel) {
        let encode = |part: &Option<String>| part.as_deref().map(text::to_server);
        let message = text::to_server(&self.message);
        let (detail, hint): (Option<CString>, _) = (encode(&self.detail), encode(&self.hint));
        // SAFETY: this is the sequence of the `ereport` macro. The strings outlive
        // it, and the closure owns nothing that a jump out of it would leak.
        unsafe {
            pg_guard_ffi_boundary(|| {
                if errstart(level as c_int, std::ptr::null()) {
                    errcode(self.code as c_int);
                    errmsg_internal(c"%s".as_ptr(), message.as_ptr());
                    if let Some(detail) = &detail {
                        errdetail_internal(c"%s".as_ptr(), detail.as_ptr());
                    }
                    if let Some(hint) = &hint {
                        errhint(c"%s".as_ptr(), hint.as_ptr());
                    }
                    errfinish(c"pg_approx".as_ptr(), 0, c"pg_approx".as_ptr());
                }
            });
        }
    }
}

/// Runs `work` in a subtransaction. An error undoes the work and comes back as a
/// value, except for a cancellation, which still ends the statement.
pub fn attempt<T>(work: impl FnOnce() -> T) -> Result<T, Report> {
    // SAFETY: the pattern of PL/pgSQL's exception blocks: the memory context and
    // resource owner are put back however the subtransaction ends.
    unsafe {
        let (context, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::CurrentMemoryContext = context;
        let result = PgTryBuilder::new(AssertUnwindSafe(|| Ok(work())))
            .catch_others(|caught| Err(report_of(&caught)))
            .execute();
        match result {
            Ok(_) => pg_sys::ReleaseCurrentSubTransaction(),
            Err(_) => pg_sys::RollbackAndReleaseCurrentSubTransaction(),
        }
        pg_sys::CurrentMemoryContext = context;
        pg_sys::CurrentResourceOwner = owner;
        match result {
            Err(report) if report.code == PgSqlErrorCode::ERRCODE_QUERY_CANCELED => report.raise(),
            result => result,
        }
    }
}

fn report_of(caught: &CaughtError) -> Report {
    let (CaughtError::PostgresError(error)
    | CaughtError::ErrorReport(error)
    | CaughtError::RustPanic { ereport: error, .. }) = caught;
    // pgrx replaces bytes that are not UTF-8 with U+FFFD, which may not be valid in the database's
    // encoding.
    let readable = |part: &str| part.replace(char::REPLACEMENT_CHARACTER, "?");
    Report {
        code: error.sql_error_code(),
        message: readable(error.message()),
        detail: error.detail().map(readable),
        hint: error.hint().map(readable),
    }
}
