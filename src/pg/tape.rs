//! A temporary file of the server's, which obeys `temp_tablespaces` and
//! `temp_file_limit` and is removed after an error.

use pgrx::pg_sys;

use super::report::Report;

pub struct TempFile {
    file: *mut pg_sys::BufFile,
}

impl TempFile {
    pub fn new() -> Self {
        // SAFETY: the file's state goes in a context that lasts as long as the
        // transaction, since the caller's may be emptied between rows.
        unsafe {
            let outer = pg_sys::MemoryContextSwitchTo(pg_sys::CurTransactionContext);
            let file = pg_sys::BufFileCreateTemp(false);
            pg_sys::MemoryContextSwitchTo(outer);
            Self { file }
        }
    }

    pub fn write(&mut self, words: &[u32]) {
        // SAFETY: the server only reads these bytes.
        unsafe { pg_sys::BufFileWrite(self.file, words.as_ptr() as _, size_of_val(words)) };
    }

    pub fn rewind(&mut self) {
        // SAFETY: the file is open.
        if unsafe { pg_sys::BufFileSeek(self.file, 0, 0, 0) } != 0 {
            damaged();
        }
    }

    pub fn read(&mut self, words: &mut [u32]) {
        let bytes = size_of_val(words);
        // SAFETY: the buffer has that many bytes, and any bytes make a `u32`.
        if unsafe { pg_sys::BufFileRead(self.file, words.as_mut_ptr().cast(), bytes) } != bytes {
            damaged();
        }
    }
}

impl Drop for TempFile {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: the file is open. After an error, the abort closes it.
            unsafe { pg_sys::BufFileClose(self.file) };
        }
    }
}

fn damaged() -> ! {
    Report::new(
        pgrx::PgSqlErrorCode::ERRCODE_IO_ERROR,
        "could not read back a temporary file",
    )
    .raise()
}
