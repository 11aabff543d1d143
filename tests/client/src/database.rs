//! One database of a throwaway cluster.

use std::fs;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::cluster::{PORT, SUPERUSER};
use crate::{Cluster, Session, output_of};

/// A handle on a database. It and its sessions keep the cluster alive.
#[derive(Clone)]
pub struct Database {
    cluster: Cluster,
    name: String,
}

impl Database {
    /// A new database in the shared cluster, with the extension created in it.
    pub fn fresh() -> Self {
        Cluster::shared().database()
    }

    pub(crate) fn new(cluster: Cluster, name: &str) -> Self {
        let name = name.to_owned();
        Self { cluster, name }
    }

    /// Its name, which needs no quoting.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The cluster that holds it.
    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    /// A superuser's session.
    #[track_caller]
    pub fn connect(&self) -> Session {
        self.connect_as(SUPERUSER)
    }

    /// A session of the given role.
    #[track_caller]
    pub fn connect_as(&self, role: &str) -> Session {
        Session::open(self.config(role), self.cluster.clone())
    }

    /// Creates an ordinary role that may log in and create objects in schema `public`.
    ///
    /// Roles belong to the whole cluster, so the name that is returned is `label` made unique.
    pub fn create_role(&self, label: &str) -> String {
        let role = format!("{label}_{}", self.name);
        self.connect().run(&format!(
            "CREATE ROLE {role} LOGIN; GRANT CREATE ON SCHEMA public TO {role}"
        ));
        role
    }

    /// The driver's settings for connecting as `role`.
    pub fn config(&self, role: &str) -> postgres::Config {
        let mut config = postgres::Config::new();
        config
            .host_path(self.cluster.directory())
            .port(PORT)
            .user(role)
            .dbname(&self.name);
        config
    }

    /// A libpq connection string for the superuser, as a subscription needs.
    pub fn connection_string(&self) -> String {
        let host = self.cluster.directory().display();
        let name = &self.name;
        format!("host={host} port={PORT} user={SUPERUSER} dbname={name}")
    }

    /// A client program, such as `pg_dump` or `pgbench`, set to connect here as the superuser.
    pub fn tool(&self, name: &str) -> Command {
        let mut command = self.cluster.tool(name);
        command.env("PGDATABASE", &self.name);
        command
    }

    /// Runs a script in psql and returns its rows, unaligned. Panics at the first error.
    #[track_caller]
    pub fn psql(&self, script: &str) -> String {
        static SCRIPTS_RUN: AtomicU32 = AtomicU32::new(0);
        let number = SCRIPTS_RUN.fetch_add(1, Ordering::Relaxed);
        let path = self.cluster.directory().join(format!("script{number}.sql"));
        fs::write(&path, script).expect("the cluster's directory is writable");
        output_of(
            self.tool("psql")
                .args(["--no-psqlrc", "--quiet", "--no-align", "--tuples-only"])
                .args(["--set=ON_ERROR_STOP=1", "--file"])
                .arg(path),
        )
    }

    /// The script that `pg_dump` writes for this database. [`Self::psql`] restores it.
    #[track_caller]
    pub fn dump(&self) -> String {
        output_of(&mut self.tool("pg_dump"))
    }
}
