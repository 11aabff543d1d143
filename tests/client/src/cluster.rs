//! A throwaway PostgreSQL cluster that listens on a private Unix socket only.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};
use std::{env, thread};

use crate::process::{as_server_account, children_of, signal};
use crate::scratch::Scratch;
use crate::{Database, Installation, Session, output_of, wait_until};

pub(crate) const SUPERUSER: &str = "postgres";

/// Only names the socket file: no TCP port is opened.
pub(crate) const PORT: u16 = 5432;

const DEFAULT_SETTINGS: [(&str, &str); 7] = [
    ("shared_preload_libraries", "pg_approx"),
    ("approx.auto_refresh_interval", "1d"),
    ("fsync", "off"),
    ("autovacuum", "off"),
    ("jit", "off"),
    ("timezone", "UTC"),
    ("wal_retrieve_retry_interval", "100ms"),
];

const LOG_LINES_ON_FAILURE: usize = 30;

/// The choices made before a cluster starts.
pub struct ClusterBuilder {
    installation: Installation,
    settings: Vec<(String, String)>,
}

impl ClusterBuilder {
    /// Uses another PostgreSQL than that of `PG_CONFIG`.
    pub fn installation(mut self, installation: Installation) -> Self {
        self.installation = installation;
        self
    }

    /// Adds a line to `postgresql.conf`.
    pub fn set(mut self, name: &str, value: &str) -> Self {
        self.settings.push((name.to_owned(), value.to_owned()));
        self
    }

    /// Leaves pg_approx out of `shared_preload_libraries`.
    pub fn without_preload(self) -> Self {
        self.set("shared_preload_libraries", "")
    }

    /// Creates the cluster and leaves it stopped.
    pub fn create(self) -> Cluster {
        // Checksums are on by default from 18, and pg_upgrade needs both sides alike.
        let checksums = (self.installation.major_version() >= 18).then_some("--no-data-checksums");
        let cluster = Cluster::empty(self.installation);
        output_of(
            cluster
                .server_tool("initdb")
                .args(["--no-sync", "--auth=trust", "--encoding=UTF8", "--locale=C"])
                .args(checksums)
                .args(["--username", SUPERUSER, "--pgdata"])
                .arg(cluster.data_directory()),
        );
        cluster.configure_socket();
        for (name, value) in DEFAULT_SETTINGS {
            cluster.configure(name, value);
        }
        for (name, value) in &self.settings {
            cluster.configure(name, value);
        }
        cluster
    }

    /// Creates the cluster and starts it.
    pub fn start(self) -> Cluster {
        let cluster = self.create();
        cluster.resume();
        cluster
    }

    /// Starts it as a node of Citus, with that extension created and its telemetry off.
    pub fn start_with_citus(self) -> Cluster {
        let cluster = self
            .set("shared_preload_libraries", "citus, pg_approx")
            .set("citus.enable_statistics_collection", "off")
            .create();
        // Citus connects to itself under this name.
        cluster.configure(
            "citus.local_hostname",
            &cluster.directory().to_string_lossy(),
        );
        cluster.resume();
        cluster.connect().run("CREATE EXTENSION citus");
        cluster
    }
}

/// A handle on a cluster, which is stopped and removed when the last handle is
/// dropped or the process ends.
///
/// Unless told otherwise it preloads pg_approx, and has `fsync`, `autovacuum` and `jit` off. Its background
/// worker rests for a day.
#[derive(Clone)]
pub struct Cluster(Arc<Inner>);

struct Inner {
    installation: Installation,
    postmaster: Mutex<Option<Child>>,
    databases_made: AtomicU32,
    scratch: Scratch,
}

impl Cluster {
    /// Begins a cluster with settings of its own.
    pub fn builder() -> ClusterBuilder {
        ClusterBuilder {
            installation: Installation::from_env(),
            settings: Vec::new(),
        }
    }

    /// Starts a private cluster, for a test that restarts it or changes it as a whole.
    pub fn start() -> Self {
        Self::builder().start()
    }

    /// The cluster that all tests of this process share.
    pub fn shared() -> &'static Self {
        static SHARED: LazyLock<Cluster> = LazyLock::new(Cluster::start);
        &SHARED
    }

    fn empty(installation: Installation) -> Self {
        Self(Arc::new(Inner {
            scratch: Scratch::new(&installation.program("pg_ctl")),
            installation,
            postmaster: Mutex::new(None),
            databases_made: AtomicU32::new(0),
        }))
    }

    /// A new database with the extension created in it.
    pub fn database(&self) -> Database {
        let database = self.empty_database("");
        database.connect().run("CREATE EXTENSION pg_approx");
        database
    }

    /// A new database without the extension. `options` go to `CREATE DATABASE`,
    /// such as `ENCODING 'LATIN1'`.
    pub fn empty_database(&self, options: &str) -> Database {
        let number = self.0.databases_made.fetch_add(1, Ordering::Relaxed);
        let name = format!("db{number}");
        self.connect().run(&format!(
            "CREATE DATABASE {name} TEMPLATE template0 {options}"
        ));
        self.existing_database(&name)
    }

    /// A database that is already there, as on a standby or after pg_upgrade.
    pub fn existing_database(&self, name: &str) -> Database {
        Database::new(self.clone(), name)
    }

    /// A superuser's session in the database `postgres`.
    pub fn connect(&self) -> Session {
        self.existing_database("postgres").connect()
    }

    /// The PostgreSQL that this cluster runs.
    pub fn installation(&self) -> &Installation {
        &self.0.installation
    }

    /// The directory of the socket. A test may keep files there: it goes with the cluster.
    pub fn directory(&self) -> &Path {
        self.0.scratch.path()
    }

    /// `PGDATA`.
    pub fn data_directory(&self) -> PathBuf {
        self.directory().join("data")
    }

    /// All that the server has logged.
    pub fn log(&self) -> String {
        self.0.log()
    }

    /// A client program, such as `pg_dumpall`, set to connect here as the superuser.
    pub fn tool(&self, name: &str) -> Command {
        let mut command = Command::new(self.installation().program(name));
        // The caller's PGSERVICE or PGHOSTADDR would send it to another server.
        for (variable, _) in env::vars_os() {
            if variable.as_encoded_bytes().starts_with(b"PG") {
                command.env_remove(variable);
            }
        }
        command
            .env("PGHOST", self.directory())
            .env("PGPORT", PORT.to_string())
            .env("PGUSER", SUPERUSER)
            .env("PGDATABASE", "postgres");
        command
    }

    /// A program that must run as the owner of the data, such as `pg_upgrade`.
    pub fn server_tool(&self, name: &str) -> Command {
        let mut command = self.tool(name);
        as_server_account(&mut command)
            .current_dir(self.directory())
            .env("HOME", self.directory())
            .env("LC_ALL", "C");
        command
    }

    /// Adds a line to `postgresql.conf`, which counts from the next start.
    pub fn configure(&self, name: &str, value: &str) {
        let mut file = File::options()
            .append(true)
            .open(self.data_directory().join("postgresql.conf"))
            .expect("postgresql.conf opens");
        writeln!(file, "{name} = '{}'", value.replace('\'', "''"))
            .expect("postgresql.conf is writable");
    }

    fn configure_socket(&self) {
        self.configure("listen_addresses", "");
        self.configure("port", &PORT.to_string());
        self.configure(
            "unix_socket_directories",
            &self.directory().to_string_lossy(),
        );
    }

    /// Starts a stopped cluster and waits until it takes connections.
    pub fn resume(&self) {
        let mut postmaster = self.0.postmaster();
        assert!(postmaster.is_none(), "the cluster is already running");
        let probe = self.existing_database("postgres").config(SUPERUSER);
        wait_until("the server to start", || {
            let child = postmaster.get_or_insert_with(|| self.spawn_postmaster());
            if let Ok(Some(status)) = child.try_wait() {
                *postmaster = None;
                // After a kill, the old backends hold the shared memory a moment longer.
                let log = self.0.log_tail(3);
                assert!(
                    log.contains("pre-existing shared memory"),
                    "the server ended with {status}:\n{log}"
                );
            }
            probe.connect(postgres::NoTls).is_ok()
        });
    }

    fn spawn_postmaster(&self) -> Child {
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.0.log_path())
            .expect("the log opens");
        self.server_tool("postgres")
            .arg("-D")
            .arg(self.data_directory())
            .env("RUST_BACKTRACE", "1") // which must not show in any error
            .process_group(0) // Ctrl-C in a psql on this cluster must not stop it
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(log)
            .spawn()
            .expect("postgres starts")
    }

    /// Shuts the cluster down cleanly, ending its sessions.
    pub fn stop(&self) {
        self.0.end_postmaster(|pid| signal("INT", pid));
    }

    /// Stops and starts the cluster.
    pub fn restart(&self) {
        self.stop();
        self.resume();
    }

    /// Sends SIGKILL to every process of the cluster. [`Self::resume`] then runs crash recovery.
    pub fn kill(&self) {
        self.0.end_postmaster(|pid| {
            signal("STOP", pid);
            for child in children_of(pid) {
                signal("KILL", child);
            }
            signal("KILL", pid);
        });
    }

    /// Starts a streaming hot standby of this cluster.
    pub fn standby(&self) -> Self {
        let standby = Self::empty(self.installation().clone());
        output_of(
            self.server_tool("pg_basebackup")
                .args(["--write-recovery-conf", "--checkpoint=fast", "--no-sync"])
                .arg("--pgdata")
                .arg(standby.data_directory()),
        );
        let databases_made = self.0.databases_made.load(Ordering::Relaxed);
        (standby.0.databases_made).store(databases_made, Ordering::Relaxed);
        standby.configure_socket();
        standby.resume();
        standby
    }

    /// Waits until this standby has replayed all that `primary` has committed.
    pub fn catch_up_with(&self, primary: &Self) {
        let position = primary.connect().text("SELECT pg_current_wal_lsn()");
        self.connect()
            .wait_for(&format!("SELECT pg_last_wal_replay_lsn() >= '{position}'"));
    }

    /// Turns this standby into a primary.
    pub fn promote(&self) {
        assert!(self.connect().value::<bool>("SELECT pg_promote()"));
    }
}

impl Inner {
    fn postmaster(&self) -> MutexGuard<'_, Option<Child>> {
        self.postmaster
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    fn end_postmaster(&self, end: impl FnOnce(u32)) {
        if let Some(mut child) = self.postmaster().take() {
            end(child.id());
            child.wait().expect("the postmaster is our child");
        }
    }

    fn log_path(&self) -> PathBuf {
        self.scratch.path().join("server.log")
    }

    fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log_path()).unwrap_or_default()).into_owned()
    }

    fn log_tail(&self, count: usize) -> String {
        let log = self.log();
        let lines: Vec<_> = log.lines().collect();
        lines[lines.len().saturating_sub(count)..].join("\n")
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("server log:\n{}", self.log_tail(LOG_LINES_ON_FAILURE));
        }
        self.end_postmaster(|pid| signal("QUIT", pid));
    }
}
