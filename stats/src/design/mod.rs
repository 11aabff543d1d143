//! Chooses the rows of a synopsis from the records of a table scan.
//!
//! Each step takes a pass or two over the records: find the rows that must be stored
//! (`certain`), weigh the others (`weigh`), raise the weights that the workload's panels need (`serve`),
//! give every group a row (`balance`), and draw the sample (`draw_rows`). A *weight* here is what a row's probability is proportional to.

mod balance;
mod certain;
mod draw_rows;
mod groups;
mod needs;
mod new_rows;
mod serve;
#[cfg(test)]
mod serve_tests;
#[cfg(test)]
mod tests;
mod types;
mod weigh;

use crate::records::Records;
pub use types::{BYTES_PER_OUTLIER, BYTES_PER_ROW, Draw, Method, Request, SampleDesign, Shortfall};

/// The steps that [`make`] announces.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    FindOutliers,
    Weigh,
    Draw,
}

pub fn make(request: &Request, records: &mut Records, announce: impl Fn(Step)) -> SampleDesign {
    let mut shortfalls = Vec::new();
    let covered = groups::CoveredEntries::choose(request, &mut shortfalls);
    announce(Step::FindOutliers);
    let certain = certain::find(request, &covered, records, &mut shortfalls);
    announce(Step::Weigh);
    let mut weights = weigh::weigh(request, &certain, records);
    let served = match weights.has_protected_share() {
        true => serve::serve(request, &covered, &mut weights, records),
        false => serve::Served::default(),
    };
    let balance = balance::balance(request, &covered, &mut weights, records);
    announce(Step::Draw);
    draw_rows::draw_rows(
        request,
        &certain,
        &balance,
        &served,
        &mut weights,
        records,
        shortfalls,
    )
}
