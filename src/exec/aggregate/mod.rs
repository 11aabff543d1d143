//! The node that aggregates the stored rows of a synopsis.
//!
//! It takes the place of the planner's own aggregation, which it keeps as its first child. Where it can, it runs the
//! kernel over the column segments. Otherwise it returns the rows of that child, and says why. It can turn to the child
//! at any time before it has returned a row.

mod compile;
mod joins;
pub mod plan;
mod refusal;
mod run;
mod server;

use std::ffi::CStr;

use self::plan::Private;
use self::refusal::Refusal;
use self::run::Run;
use crate::pg::catalog::access;
use crate::pg::execution::children::Child;
use crate::pg::execution::custom_scan::{CustomScan, Slot};
use crate::pg::execution::plan_state::{AGGREGATE_NODE, ScanState};
use crate::pg::tree::Node;

pub struct SynopsisAggregate {
    private: Private,
    /// The plans that read the joined tables.
    joined: Vec<Child>,
    progress: Progress,
}

enum Progress {
    Unstarted,
    Vectorised(Box<Run>),
    Rows(Child, Refusal),
}

impl CustomScan for SynopsisAggregate {
    const NAME: &'static CStr = AGGREGATE_NODE;

    fn begin(node: ScanState) -> Self {
        let text = node.private(0).and_then(Node::as_text).unwrap_or_default();
        let private = serde_json::from_str(&text).expect("the node was made by `plan`");
        let (joins, progress) = match &private {
            Private::Rows(refusal) => (0, Progress::Rows(node.start_child(0), refusal.clone())),
            Private::Vectorised(plan) => (plan.joins().count(), Progress::Unstarted),
        };
        Self {
            private,
            joined: (1..=joins)
                .map(|position| node.start_child(position))
                .collect(),
            progress,
        }
    }

    fn next_row(&mut self, node: ScanState) -> Slot {
        if let (Progress::Unstarted, Private::Vectorised(plan)) = (&self.progress, &self.private) {
            self.progress = match node.in_execution_memory(|| Run::start(node, plan, &self.joined))
            {
                Ok(run) => Progress::Vectorised(Box::new(run)),
                Err(refusal) => Progress::Rows(node.start_child(0), refusal),
            };
        }
        match &mut self.progress {
            Progress::Vectorised(run) => run.next_row(node).unwrap_or_else(|| node.no_row()),
            Progress::Rows(child, _) => node.row_of(*child),
            Progress::Unstarted => node.no_row(),
        }
    }

    fn rescan(&mut self, node: ScanState) {
        match self.progress {
            Progress::Rows(child, _) => node.rescan_child(child),
            _ => {
                self.joined
                    .iter()
                    .for_each(|&child| node.rescan_child(child));
                self.progress = Progress::Unstarted;
            }
        }
    }

    fn explain(&self) -> Vec<(&'static CStr, String)> {
        let mut lines = Vec::new();
        if let Progress::Rows(_, refusal) = &self.progress {
            lines.push((c"Path", format!("rows, because {refusal}")));
        } else if let Private::Vectorised(plan) = &self.private {
            let tables = plan.tables.map(|table| access::visible_name(table.into()));
            lines.push((
                c"Path",
                format!(
                    "vectorised, on the column segments of {}",
                    tables.join(" and ")
                ),
            ));
        }
        if let Progress::Vectorised(run) = &self.progress {
            lines.push((c"Stored Rows Read", run.rows_read.to_string()));
        }
        lines
    }

    fn end(&mut self) {
        self.progress = Progress::Unstarted;
    }
}
