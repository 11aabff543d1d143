//! A cluster's temporary directory, which never outlives the process that made it.
//!
//! Destructors do not run for a static, nor when the process is killed. So a
//! small shell waits on a pipe from this process, and cleans up when it closes.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use crate::output_of;
use crate::process::as_server_account;

const CLEAN_UP: &str = r#"
read -r unused
"$1" stop --mode=immediate --timeout=20 --pgdata="$2/data"
rm -rf "$2"
"#;

pub(crate) struct Scratch {
    path: PathBuf,
    cleaner: Child,
}

impl Scratch {
    /// Makes a directory that only the server's account can enter. On removal,
    /// `pg_ctl` first stops any server that runs in its `data` subdirectory.
    pub(crate) fn new(pg_ctl: &Path) -> Self {
        // Not TMPDIR: it may be closed to the server's account, or too long for a socket.
        let path = output_of(
            as_server_account(&mut Command::new("mktemp")).args(["-d", "/tmp/pg_approx.XXXXXXXX"]),
        );
        let path = PathBuf::from(path.trim());
        let cleaner = as_server_account(&mut Command::new("sh"))
            .args(["-c", CLEAN_UP, "pg_approx-cleaner"])
            .args([pg_ctl, &path])
            .current_dir("/")
            .process_group(0) // out of reach of the terminal's Ctrl-C
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .expect("sh starts");
        Self { path, cleaner }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // Waiting closes the pipe first.
        let _ = self.cleaner.wait();
    }
}
