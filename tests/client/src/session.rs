//! A connection with the helpers that tests need.

use std::ops::{Deref, DerefMut};
use std::sync::mpsc::{self, Receiver};

use postgres::error::DbError;
use postgres::types::FromSqlOwned;
use postgres::{Client, Config, NoTls, SimpleQueryMessage};

use crate::{Cluster, wait_until};

/// A connection that collects the server's notices. It dereferences to the driver's [`Client`].
pub struct Session {
    client: Client,
    notices: Receiver<DbError>,
    _keep_alive: Cluster,
}

impl Session {
    #[track_caller]
    pub(crate) fn open(mut config: Config, cluster: Cluster) -> Self {
        let (sender, notices) = mpsc::channel();
        config.notice_callback(move |notice| {
            // The receiver is gone only while the session closes.
            let _ = sender.send(notice);
        });
        Self {
            client: succeed(config.connect(NoTls), "connecting"),
            notices,
            _keep_alive: cluster,
        }
    }

    /// Runs one or more statements, as one transaction unless they say otherwise.
    #[track_caller]
    pub fn run(&mut self, sql: &str) {
        succeed(self.client.batch_execute(sql), sql);
    }

    /// The first column of the query's only row. Cast a numeric to `float8`, or use [`Self::text`].
    #[track_caller]
    pub fn value<T: FromSqlOwned>(&mut self, sql: &str) -> T {
        let row = succeed(self.client.query_one(sql, &[]), sql);
        succeed(row.try_get(0), sql)
    }

    /// The first column of every row.
    #[track_caller]
    pub fn column<T: FromSqlOwned>(&mut self, sql: &str) -> Vec<T> {
        let rows = succeed(self.client.query(sql, &[]), sql);
        succeed(rows.iter().map(|row| row.try_get(0)).collect(), sql)
    }

    /// Every row as the server prints it, with `NULL` for a null.
    #[track_caller]
    pub fn rows(&mut self, sql: &str) -> Vec<Vec<String>> {
        let mut rows = Vec::new();
        for message in succeed(self.client.simple_query(sql), sql) {
            if let SimpleQueryMessage::Row(row) = message {
                let cell = |index| row.get(index).unwrap_or("NULL").to_owned();
                rows.push((0..row.len()).map(cell).collect());
            }
        }
        rows
    }

    /// The whole result as text: `|` between columns and a newline between rows.
    #[track_caller]
    pub fn text(&mut self, sql: &str) -> String {
        let lines: Vec<_> = self.rows(sql).iter().map(|row| row.join("|")).collect();
        lines.join("\n")
    }

    /// The error that the statements raise. Panics if they succeed.
    #[track_caller]
    pub fn error(&mut self, sql: &str) -> DbError {
        let Err(error) = self.client.batch_execute(sql) else {
            panic!("expected an error from: {sql}");
        };
        match error.as_db_error() {
            Some(error) => error.clone(),
            None => panic!("no answer from the server ({error:?}) to: {sql}"),
        }
    }

    /// The primary message of the error that the statements raise.
    #[track_caller]
    pub fn error_message(&mut self, sql: &str) -> String {
        self.error(sql).message().to_owned()
    }

    /// The SQLSTATE of the error that the statements raise.
    #[track_caller]
    pub fn sqlstate(&mut self, sql: &str) -> String {
        self.error(sql).code().code().to_owned()
    }

    /// Takes the notices and warnings received since they were last taken.
    pub fn raw_notices(&mut self) -> Vec<DbError> {
        self.notices.try_iter().collect()
    }

    /// As [`Self::raw_notices`], each as `NOTICE: message` with `DETAIL:` and `HINT:` lines.
    pub fn notices(&mut self) -> Vec<String> {
        self.raw_notices().iter().map(DbError::to_string).collect()
    }

    /// Polls until a query of one boolean returns true.
    #[track_caller]
    pub fn wait_for(&mut self, sql: &str) {
        wait_until(sql, || self.value::<Option<bool>>(sql) == Some(true));
    }

    /// Asserts that `approx.explain` says the query reads a synopsis.
    #[track_caller]
    pub fn assert_approximated(&mut self, query: &str) {
        let (approximated, reasons) = self.explain(query);
        assert!(approximated, "answered exactly ({reasons}): {query}");
    }

    /// Asserts that `approx.explain` says the query reads no synopsis, and returns its reasons.
    #[track_caller]
    pub fn assert_exact(&mut self, query: &str) -> String {
        let (approximated, reasons) = self.explain(query);
        assert!(!approximated, "unexpectedly approximated: {query}");
        reasons
    }

    #[track_caller]
    fn explain(&mut self, query: &str) -> (bool, String) {
        let summary = "SELECT coalesce(bool_or(approximated), false),
                              coalesce(string_agg(reason, '; '), '')
                       FROM approx.explain($1)";
        let row = succeed(self.client.query_one(summary, &[&query]), query);
        (row.get(0), row.get(1))
    }
}

impl Deref for Session {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl DerefMut for Session {
    fn deref_mut(&mut self) -> &mut Client {
        &mut self.client
    }
}

#[track_caller]
fn succeed<T>(result: Result<T, postgres::Error>, sql: &str) -> T {
    match result {
        Ok(value) => value,
        Err(error) => match error.as_db_error() {
            Some(error) => panic!("{error}\nSQLSTATE: {}\nin: {sql}", error.code().code()),
            None => panic!("{error:?}\nin: {sql}"),
        },
    }
}
