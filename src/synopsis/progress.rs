//! Progress reports and cancellation during long work.

use std::cell::Cell;
use std::time::{Duration, Instant};

use crate::pg::backend::session;
use crate::pg::error::report::Report;
use crate::pg::storage::tape::TempFile;
use stats::spool::{Host, Tape};

/// How often `pg_stat_activity` is updated, and the client is told.
const ACTIVITY_EVERY: Duration = Duration::from_millis(200);
const NOTICE_EVERY: Duration = Duration::from_secs(3);

pub struct Progress {
    /// The table's name for SQL, or `None` for work that reports nothing.
    table: Option<String>,
    phase: Cell<&'static str>,
    last_activity: Cell<Instant>,
    last_notice: Cell<Instant>,
}

impl Progress {
    pub fn new(table: Option<String>) -> Self {
        let now = Cell::new(Instant::now());
        Self {
            table,
            phase: Cell::new(""),
            last_activity: now.clone(),
            last_notice: now,
        }
    }

    pub fn enter(&self, phase: &'static str) {
        self.phase.set(phase);
        self.report(0.0);
    }

    fn report(&self, done: f64) {
        let Some(table) = &self.table else { return };
        let (phase, percent) = (self.phase.get(), (done * 100.0).min(99.0) as u32);
        // The view approx.build_progress reads this line.
        session::show_activity(&format!("/* pg_approx: {phase}, {percent}% of {table} */ "));
        self.last_activity.set(Instant::now());
        if self.last_notice.get().elapsed() >= NOTICE_EVERY {
            Report::remark(format!(
                "building the synopsis of {table}: {phase}, {percent}%"
            ))
            .notice();
            self.last_notice.set(Instant::now());
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.table.is_some() && !std::thread::panicking() {
            session::show_activity("");
        }
    }
}

impl Host for Progress {
    fn new_tape(&self) -> Box<dyn Tape> {
        Box::new(TempFile::new())
    }

    fn tick(&self, done: f64) {
        pgrx::check_for_interrupts!();
        if self.last_activity.get().elapsed() >= ACTIVITY_EVERY {
            self.report(done);
        }
    }
}

impl Tape for TempFile {
    fn write(&mut self, words: &[u32]) {
        Self::write(self, words);
    }

    fn rewind(&mut self) {
        Self::rewind(self);
    }

    fn read(&mut self, words: &mut [u32]) {
        Self::read(self, words);
    }
}
