//! The input and the output of a sample design.

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::admission::{Admission, MeasureRule};
use crate::keys::KeySample;
use crate::records::Summary;
use crate::spool::Host;
use crate::usage::Usage;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Method {
    Auto,
    Uniform,
    Usage,
}

pub struct Request<'a> {
    pub host: &'a dyn Host,
    pub summary: &'a Summary,
    pub usage: &'a Usage,
    pub method: Method,
    /// Rows to store, at least 1.
    pub budget: usize,
    pub outlier_cap: Option<usize>,
    /// How many of the records' measures and groupings, from the first, are the
    /// synopsis's own. The rest come from the workload.
    pub measures: usize,
    pub group_by: usize,
    /// The rows with a value that is to be stored whole: their locations, and the bits for their marks.
    /// They are at most [`Request::room_for_rare_rows`].
    pub rare_rows: &'a FxHashMap<u64, i32>,
    /// The workload's groupings that are by one column whose small groups may be stored whole, each with the bit for their marks.
    pub whole_bits: &'a [(usize, i32)],
    /// The samples of keys, and the size of each of their rows by its location.
    pub keys: &'a [KeySample],
    pub key_rows: &'a FxHashMap<u64, f64>,
    pub seed: u64,
    /// Bytes for the tables of groups and queries.
    pub memory: usize,
}

impl Request<'_> {
    /// At least the number of rows that are stored for their values or their keys.
    pub(super) fn listed_rows(&self) -> usize {
        self.rare_rows.len() + self.key_rows.len()
    }

    /// The bit of `grouping` in [`Self::whole_bits`], or 0.
    pub(super) fn whole_bit(&self, grouping: usize) -> i32 {
        let found = self.whole_bits.iter().find(|(own, _)| *own == grouping);
        found.map_or(0, |&(_, bit)| bit)
    }

    /// How much of `budget` may go to rare values: a twentieth of what one row for each of `groups` leaves.
    pub fn room_for_rare_rows(budget: usize, groups: usize) -> usize {
        budget.saturating_sub(groups) / 20
    }
}

/// A row to store, whether certain or drawn.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Draw {
    pub location: u64,
    pub probability: f64,
    /// See [`crate::draw_mark`].
    pub mark: i32,
}

/// A guarantee that the budget was too small for.
#[derive(Debug, Clone, PartialEq)]
pub enum Shortfall {
    /// Some groups of this `group_by` entry may be missing. `needed` rows would
    /// hold every group. Unless `exact` is set, `needed` is a lower bound.
    Groups {
        entry: usize,
        needed: usize,
        exact: bool,
    },
    /// Only some of this many rows with NaN or infinity are stored.
    NotFinite(u64),
}

pub struct SampleDesign {
    pub draws: Vec<Draw>,
    pub admission: Admission,
    /// What a draw typically stands for: rows, and a value for each measure.
    pub unseen_rows: f64,
    pub unseen_values: Vec<f64>,
    /// The `group_by` entry of which some groups are stored whole.
    pub whole_groups_of: Option<usize>,
    /// The bits of [`Request::whole_bits`] whose small groups are all stored whole.
    pub whole_bits: i32,
    pub shortfalls: Vec<Shortfall>,
}

impl SampleDesign {
    /// The design for a table that fits its budget. `draws` is empty: every row is
    /// stored, and so is every new one, since nothing says which would be outliers.
    pub fn whole(measures: usize, keys: usize, seed: u64) -> Self {
        let rule = MeasureRule {
            window: None,
            slope: 0.0,
        };
        Self {
            draws: Vec::new(),
            admission: Admission {
                salt: seed,
                floor: 1.0,
                measures: vec![rule; measures],
                groups: Vec::new(),
                keys: vec![KeySample::whole(seed); keys],
            },
            unseen_rows: 0.0,
            unseen_values: vec![0.0; measures],
            whole_groups_of: None,
            whole_bits: 0,
            shortfalls: Vec::new(),
        }
    }
}

/// The bytes that a design needs for each row of the budget.
pub const BYTES_PER_ROW: usize = 64;
/// The bytes that the outlier index needs for each outlier allowed and each measure.
pub const BYTES_PER_OUTLIER: usize = 96;
