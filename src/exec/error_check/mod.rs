//! The error-check scan, which keeps an error target.
//!
//! It runs the plan below it to the end and holds the rows back until every estimate has been checked.
//! It also carries the exact query, whose rows it returns instead if an estimate misses the target.

pub mod target;

use std::ffi::CStr;
use std::mem::ManuallyDrop;

use pgrx::pg_sys::Oid;
use serde::{Deserialize, Serialize};

use self::target::Target;
use crate::aggregate::check;
use crate::pg::backend::role;
use crate::pg::catalog::relation::Open;
use crate::pg::execution::custom_scan::{self, CustomScan, Slot};
use crate::pg::execution::plan_state::{self, ScanState};
use crate::pg::execution::result::HeldRows;
use crate::pg::tree::{Node, Plan, Query};

/// What the plan carries beside the exact query.
#[derive(Serialize, Deserialize)]
struct Private {
    target: Target,
    cursor_options: i32,
}

/// Puts the scan on top of `plan`. `exact` is the same statement on the tables themselves.
pub fn add(plan: Plan, target: Target, exact: Query, cursor_options: i32) {
    let private = serde_json::to_string(&Private {
        target,
        cursor_options,
    })
    .expect("it is plain data");
    custom_scan::add_on_top::<ErrorCheck>(plan, &[Node::of_text(&private), exact.node()]);
}

pub struct ErrorCheck {
    private: Private,
    /// The role that started the statement. Another may fetch from its cursor.
    role: Oid,
    /// The plan of the exact query, if it was made at the start.
    exact: Option<Plan>,
    /// The rows, and the tables of `exact`, which a cursor's snapshot needs unchanged.
    held: Option<ManuallyDrop<(HeldRows, Vec<Open>)>>,
    /// What EXPLAIN ANALYZE says of the answer, once it has been checked.
    answer: Option<String>,
}

impl ErrorCheck {
    fn rows(&mut self) -> &mut HeldRows {
        &mut self.held.as_mut().expect("the scan has not ended").0
    }

    /// Fills the rows, and describes the answer.
    fn run(&mut self, node: ScanState) -> String {
        let check = self.private.target.start_check();
        let (rows, check) = check::watch(check, || node.run_below(self.rows()));
        let verdict = self
            .private
            .target
            .check_result(&check, rows == 0 || node.found_no_group());
        verdict.unwrap_or_else(|answer| {
            let exact = self
                .exact
                .unwrap_or_else(|| plan_exact(node, &self.private));
            node.run_instead(exact, self.role, self.rows());
            answer
        })
    }
}

fn plan_exact(node: ScanState, private: &Private) -> Plan {
    let query = node
        .private(1)
        .and_then(Node::cast)
        .expect("the node was made by `add`");
    node.plan(query, private.cursor_options)
}

impl CustomScan for ErrorCheck {
    const NAME: &'static CStr = c"Error Target";

    fn begin(node: ScanState) -> Self {
        let text = node.private(0).and_then(Node::as_text).unwrap_or_default();
        let private = serde_json::from_str(&text).expect("the node was made by `add`");
        node.count_groups();
        // The catalog and the search path may change before a cursor's first FETCH.
        let exact = node.is_for_cursor().then(|| plan_exact(node, &private));
        let tables = exact.map(plan_state::open_tables).unwrap_or_default();
        Self {
            private,
            role: role::current(),
            exact,
            held: Some(ManuallyDrop::new((node.new_rows(), tables))),
            answer: None,
        }
    }

    fn next_row(&mut self, node: ScanState) -> Slot {
        if self.answer.is_none() {
            self.answer = Some(self.run(node));
        }
        self.rows().step(node.reads_forwards())
    }

    fn rescan(&mut self) {
        self.rows().rewind();
    }

    fn explain(&self) -> Vec<(&'static CStr, String)> {
        Vec::from_iter(self.answer.clone().map(|answer| (c"Answer", answer)))
    }

    fn end(&mut self) {
        drop(self.held.take().map(ManuallyDrop::into_inner));
    }
}
