//! A temporary file of the server's, which obeys `temp_tablespaces` and
//! `temp_file_limit` and is removed after an error.
//!
//! It is read and written in large blocks, so it has no buffer of its own.

use pgrx::{PgSqlErrorCode, pg_sys};

use crate::pg::error::report::Report;

/// No wait event is reported.
const UNNAMED_WAIT: u32 = 0;

pub struct TempFile {
    file: pg_sys::File,
    offset: pg_sys::off_t,
}

impl TempFile {
    pub fn new() -> Self {
        // SAFETY: the file belongs to the current resource owner.
        let file = unsafe {
            pg_sys::PrepareTempTablespaces();
            pg_sys::OpenTemporaryFile(false)
        };
        Self { file, offset: 0 }
    }

    pub fn write(&mut self, words: &[u32]) {
        let bytes = size_of_val(words);
        // SAFETY: the server only reads these bytes.
        let done = unsafe {
            pg_sys::FileWrite(
                self.file,
                words.as_ptr() as _,
                bytes as _,
                self.offset,
                UNNAMED_WAIT,
            )
        };
        self.advance(bytes, done as _, "write");
    }

    pub fn rewind(&mut self) {
        self.offset = 0;
    }

    pub fn read(&mut self, words: &mut [u32]) {
        let (buffer, bytes) = (words.as_mut_ptr().cast(), size_of_val(words));
        // SAFETY: the buffer has that many bytes, and any bytes make a `u32`.
        let done =
            unsafe { pg_sys::FileRead(self.file, buffer, bytes as _, self.offset, UNNAMED_WAIT) };
        self.advance(bytes, done as _, "read");
    }

    fn advance(&mut self, wanted: usize, done: i64, verb: &str) {
        if done != wanted as i64 {
            let cause = std::io::Error::last_os_error();
            Report::new(
                PgSqlErrorCode::ERRCODE_IO_ERROR,
                format!("could not {verb} a temporary file: {cause}"),
            )
            .raise();
        }
        self.offset += done;
    }
}

impl Drop for TempFile {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: the file is open. After an error, the abort closes it.
            unsafe { pg_sys::FileClose(self.file) };
        }
    }
}
