//! Running programs, as an account that PostgreSQL accepts.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::LazyLock;
use std::time::{Duration, Instant};
use std::{fs, thread};

/// Long enough that only a hang reaches it, even on a loaded machine.
const PATIENCE: Duration = Duration::from_secs(180);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// PostgreSQL refuses to run as root, so root borrows the `postgres` account.
static BORROWED_ACCOUNT: LazyLock<Option<(u32, u32)>> = LazyLock::new(|| {
    let id = |arguments: &[&str]| -> u32 {
        let printed = output_of(Command::new("id").args(arguments));
        printed.trim().parse().expect("id prints a number")
    };
    (id(&["-u"]) == 0).then(|| (id(&["-u", "postgres"]), id(&["-g", "postgres"])))
});

/// Makes a command run as the account that owns the clusters.
pub(crate) fn as_server_account(command: &mut Command) -> &mut Command {
    if let Some((user, group)) = *BORROWED_ACCOUNT {
        command.uid(user).gid(group);
    }
    command
}

/// Runs a command and returns its standard output. Panics if it fails.
#[track_caller]
pub fn output_of(command: &mut Command) -> String {
    let output = match command.output() {
        Ok(output) => output,
        Err(error) => panic!("could not run {command:?}: {error}"),
    };
    let printed = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(
        output.status.success(),
        "{command:?} ended with {}\n{printed}{}",
        output.status,
        String::from_utf8_lossy(&output.stderr)
    );
    printed
}

/// Polls until `condition` holds. Panics, naming `what`, if it never does.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting for {what}");
        thread::sleep(POLL_INTERVAL);
    }
}

/// Sends a signal to a process, which may have ended already.
pub(crate) fn signal(name: &str, pid: u32) {
    Command::new("sh")
        .args(["-c", &format!("kill -s {name} {pid}")])
        .output()
        .expect("sh runs");
}

/// The processes whose parent is `pid`.
pub(crate) fn children_of(pid: u32) -> Vec<u32> {
    let parent_line = format!("PPid:\t{pid}");
    let entries = fs::read_dir("/proc").expect("/proc is readable");
    entries
        .flatten()
        .filter(|entry| {
            fs::read_to_string(entry.path().join("status"))
                .is_ok_and(|status| status.lines().any(|line| line == parent_line))
        })
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
        .collect()
}
