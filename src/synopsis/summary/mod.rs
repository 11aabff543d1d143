//! The summaries of a table's columns: which values occur, and how large the rare ones are.
//!
//! A build collects them from all rows (`collect`). A write that brings a new value appends it to a log in its own
//! transaction (`tracker`), so under every snapshot a summary and the log together list every value that occurs.

pub mod collect;
pub mod tracker;

use pgrx::pg_sys::Oid;
use serde::{Deserialize, Serialize};

use super::store::blobs::{Blobs, Kind};
use crate::pg::storage::snapshot::Snapshot;
use stats::summary::{ColumnSummary, Domain};

/// What a summary describes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Subject {
    /// The attribute of `t_stored` with this number.
    Column(i16),
    /// The hashes of the groups of the `group_by` entry at this position.
    Entry(usize),
}

impl Subject {
    fn number(self) -> u64 {
        match self {
            Self::Column(number) => number as u64,
            Self::Entry(position) => 1 << 16 | position as u64,
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Stored {
    type_oid: u32,
    summary: ColumnSummary,
}

/// One record of the log.
type NewValues = Vec<(Subject, Domain)>;

/// Keeps the summary of a stored column that has been given a type with the same representation.
pub fn retype(blobs: &Blobs, number: i16, type_oid: Oid) {
    let number = Subject::Column(number).number();
    if let Ok(Some(Stored { summary, .. })) = blobs.get_value(Kind::Summary, number, None) {
        blobs.remove(Kind::Summary, number);
        blobs.put_value(
            Kind::Summary,
            number,
            &Stored {
                type_oid: type_oid.to_u32(),
                summary,
            },
        );
    }
}

/// Reads the summaries of one build under one snapshot, or with `None` the latest.
pub struct Summaries<'a> {
    blobs: Blobs,
    snapshot: Option<&'a Snapshot>,
    /// `None` if it is damaged.
    log: Option<NewValues>,
}

impl<'a> Summaries<'a> {
    pub fn open(blobs: Blobs, snapshot: Option<&'a Snapshot>) -> Self {
        let records = blobs.all::<NewValues>(Kind::NewValues, snapshot).ok();
        let log =
            records.map(|records| records.into_iter().flat_map(|(_, record)| record).collect());
        Self {
            blobs,
            snapshot,
            log,
        }
    }

    /// The summary of `subject`, with the values of this transaction's writes. `None` if there is none for
    /// values of type `type_oid`.
    pub fn get(&self, subject: Subject, type_oid: Oid) -> Option<ColumnSummary> {
        let stored: Stored = self
            .blobs
            .get_value(Kind::Summary, subject.number(), self.snapshot)
            .ok()??;
        let mut summary = Some(stored.summary).filter(|_| stored.type_oid == type_oid.to_u32())?;
        for (_, added) in self.log.as_ref()?.iter().filter(|(of, _)| *of == subject) {
            summary.domain.merge(added);
        }
        tracker::add_pending(self.blobs, subject, &mut summary.domain);
        Some(summary)
    }
}
