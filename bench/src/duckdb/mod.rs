//! Exact DuckDB as a contender, in a Python process that `scripts/bench` has provided with the package.
//!
//! It has its default settings and its own compressed copy of the tables. It is timed inside its process,
//! so unlike PostgreSQL it pays for no round trip.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};

use pg_approx_client_tests::{Cluster, Session};

use crate::data::downloads;
use crate::timing;

/// Sums of floats differ in their last digits with the order of the rows.
const TOLERANCE: f64 = 1e-6;

pub struct DuckDb {
    process: Child,
    replies: BufReader<ChildStdout>,
    folder: PathBuf,
    pub version: String,
}

/// What a statement took and gave.
struct Reply {
    time: f64,
    rows: usize,
    /// The sum of the last column.
    total: f64,
}

impl DuckDb {
    /// Starts it with an empty database in the cluster's directory, or says why it is not to be had.
    pub fn start(cluster: &Cluster) -> Result<Self, String> {
        let python = downloads().join("duckdb/bin/python");
        let problem = |cause: &str| {
            let python = python.display();
            format!("DuckDB did not start in {python} ({cause}); scripts/bench installs it")
        };
        let folder = cluster.directory().join("duckdb");
        fs::create_dir_all(&folder).expect("the cluster's directory is writable");
        let mut process = Command::new(&python)
            .args(["-I", "-c", include_str!("serve.py")])
            .arg(folder.join("bench.duckdb"))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .map_err(|error| problem(&error.to_string()))?;
        let mut duckdb = Self {
            replies: BufReader::new(process.stdout.take().expect("the output is piped")),
            process,
            folder,
            version: String::new(),
        };
        duckdb.version = duckdb.read_line().ok_or_else(|| problem("Python ended"))?;
        Ok(duckdb)
    }

    /// Runs a statement. Panics if it fails.
    pub fn run(&mut self, sql: &str) {
        self.ask(sql);
    }

    /// One turn of a query: its median time.
    pub fn time(&mut self, query: &str) -> f64 {
        timing::turn(|| self.ask(query).time)
    }

    /// Panics unless the query has as many rows as PostgreSQL's exact answer, and the same sum of the last column.
    pub fn assert_agrees(&mut self, query: &str, exact: &[Vec<String>]) {
        let Reply { rows, total, .. } = self.ask(query);
        let numbers = exact
            .iter()
            .filter_map(|row| row.last()?.parse::<f64>().ok());
        let expected: f64 = numbers.sum();
        assert!(
            rows == exact.len() && (total - expected).abs() <= TOLERANCE * expected.abs(),
            "DuckDB has {rows} rows that sum to {total}, and PostgreSQL {} that sum to {expected}: {query}",
            exact.len()
        );
    }

    /// Creates or replaces its copy of a table.
    ///
    /// A `timestamptz` becomes a plain timestamp in UTC, on which DuckDB is faster, and a `numeric`
    /// without a scale gets the two decimals that the generated tables have.
    pub fn copy_table(&mut self, session: &mut Session, table: &str) {
        let columns = session.text(&format!(
            "SELECT string_agg(format('\"%s\" %s', attname,
                        CASE WHEN atttypid = 'timestamptz'::regtype THEN 'timestamp'
                             WHEN atttypid = 'numeric'::regtype AND atttypmod < 0 THEN 'numeric(18, 2)'
                             ELSE format_type(atttypid, atttypmod) END), ', ' ORDER BY attnum)
             FROM pg_attribute WHERE attrelid = '{table}'::regclass AND attnum > 0"
        ));
        let path = self.csv_path();
        let mut rows = session
            .copy_out(&format!("COPY {table} TO STDOUT (FORMAT csv, HEADER)"))
            .expect("COPY starts");
        let mut file = File::create(&path).expect("the cluster's directory is writable");
        io::copy(&mut rows, &mut file).expect("COPY gives the rows");
        self.run(&format!("CREATE OR REPLACE TABLE {table} ({columns})"));
        self.run(&format!("COPY {table} FROM {} (HEADER)", literal(&path)));
        self.run("CHECKPOINT");
        fs::remove_file(path).expect("the file was just written");
    }

    /// Writes a query's rows to a CSV file with a header, which lasts until the next copy.
    pub fn export(&mut self, query: &str) -> PathBuf {
        let path = self.csv_path();
        self.run(&format!("COPY ({query}) TO {} (HEADER)", literal(&path)));
        path
    }

    fn csv_path(&self) -> PathBuf {
        self.folder.join("rows.csv")
    }

    fn ask(&mut self, sql: &str) -> Reply {
        let input = self.process.stdin.as_mut().expect("the input is piped");
        writeln!(input, "{}", sql.replace('\n', " ")).expect("DuckDB is running");
        let line = self.read_line().expect("DuckDB replies");
        let parse = || {
            let mut words = line.strip_prefix("ok ")?.split(' ');
            Some(Reply {
                time: words.next()?.parse().ok()?,
                rows: words.next()?.parse().ok()?,
                total: words.next()?.parse().ok()?,
            })
        };
        parse().unwrap_or_else(|| panic!("DuckDB: {line}\nin: {sql}"))
    }

    fn read_line(&mut self) -> Option<String> {
        (&mut self.replies).lines().next()?.ok()
    }
}

impl Drop for DuckDb {
    fn drop(&mut self) {
        // Waiting closes its input, which ends it.
        let _ = self.process.wait();
        let _ = fs::remove_dir_all(&self.folder);
    }
}

/// A path as an SQL string.
pub fn literal(path: &Path) -> String {
    format!("'{}'", path.display().to_string().replace('\'', "''"))
}
