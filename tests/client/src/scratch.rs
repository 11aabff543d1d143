//! A cluster's temporary directory, which never outlives the process that made it.
//!
//! Destructors do not run for a static, nor when the process is killed. So a
//! small shell waits on a pipe from this process, and cleans up when it closes.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use crate::output_of;
use crate::process::as_server_account;

pub(crate) struct Scratch {
    path: PathBuf,
    /// Stops the server, as its account; then removes the files, some of which are the caller's.
    cleaners: [Child; 2],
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
        let mut stopper = as_server_account(&mut after_input_ends())
            .arg(pg_ctl)
            .args(["stop", "--mode=immediate", "--timeout=20", "--pgdata"])
            .arg(path.join("data"))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .expect("sh starts");
        let remover = after_input_ends()
            .args(["rm", "-rf"])
            .arg(&path)
            .stdin(stopper.stdout.take().expect("it was piped"))
            .stdout(Stdio::null())
            .spawn()
            .expect("sh starts");
        let cleaners = [stopper, remover];
        Self { path, cleaners }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }
}

/// A shell that runs its arguments once its standard input has closed.
fn after_input_ends() -> Command {
    let mut shell = Command::new("sh");
    shell
        .args(["-c", r#"cat >/dev/null; exec "$@""#, "pg_approx-cleaner"])
        .current_dir("/")
        .process_group(0) // out of reach of the terminal's Ctrl-C
        .stderr(Stdio::null());
    shell
}

impl Drop for Scratch {
    fn drop(&mut self) {
        for cleaner in &mut self.cleaners {
            // Waiting closes the pipe first.
            let _ = cleaner.wait();
        }
    }
}
