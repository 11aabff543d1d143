//! Finding the groups that a result lacks, and those that can be computed exactly to mend it.

use std::cell::OnceCell;

use pgrx::pg_sys::{INT8OID, Oid};
use rustc_hash::FxHashSet;

use super::candidates::{Candidates, Region, Unlisted};
use super::keys::{Carried, Key, LevelKeys};
use crate::aggregate::check::keys::SeenGroups;
use crate::pg::catalog::extension::Extension;
use crate::pg::data::hash::NULL_GROUP;
use crate::pg::execution::plan_state::ScanState;
use crate::pg::tree::Node;
use crate::synopsis::staleness::log::Log;
use crate::synopsis::staleness::pending;
use crate::synopsis::store::blobs::Blobs;
use crate::synopsis::summary::Summaries;
use stats::image::Image;
use stats::summary::Domain;

/// Why a result may lack groups.
#[derive(Clone)]
pub enum Gap {
    /// The synopsis has no row of so many groups that are known to be possible. The text names their column, if any.
    Missing(usize, Option<String>),
    /// The synopsis has no complete list of the values of this column.
    Unknown(String),
    /// An outer query needs every group, and nothing shows that the synopsis has them all.
    Possible,
    /// A LIMIT returns the smallest groups, and nothing shows that the synopsis has them.
    Smallest,
}

impl std::fmt::Display for Gap {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Missing(count, column) => {
                let groups = if *count == 1 {
                    "1 group".to_owned()
                } else {
                    format!("{count} groups")
                };
                let of = column
                    .as_ref()
                    .map(|name| format!(" of column \"{name}\""))
                    .unwrap_or_default();
                write!(
                    formatter,
                    "the synopsis has no rows for {groups}{of}, which the table may have"
                )
            }
            Self::Possible => formatter
                .write_str("an outer query needs every group, and the synopsis may lack some"),
            Self::Smallest => formatter
                .write_str("a LIMIT returns the smallest groups, and the synopsis may lack some"),
            Self::Unknown(name) => write!(
                formatter,
                "the synopsis cannot tell which values of column \"{name}\" the table has"
            ),
        }
    }
}

/// The groups that are to be computed exactly: those with one of some values of one key.
pub struct ExactGroups {
    pub key: usize,
    pub hashes: FxHashSet<u64>,
    /// A column of the sampled table, and the values of it that their rows have.
    pub column: i16,
    pub region: Region,
}

/// What is known of the values of one key.
enum Knowledge {
    /// They follow from these values of its column. The candidates are listed when they are first needed.
    Column(Domain, OnceCell<Result<Candidates, Unlisted>>),
    Hashes(Domain),
    /// There are too many to list, so only thin groups can show that others are missing.
    Open,
    Unknown(String),
}

/// The groups that one level of a running query should have.
pub struct ExpectedGroups<'a> {
    node: ScanState,
    level: &'a LevelKeys,
    carried: &'a dyn Fn(Carried) -> Node,
    keys: Vec<Knowledge>,
}

impl<'a> ExpectedGroups<'a> {
    pub fn new(
        node: ScanState,
        level: &'a LevelKeys,
        carried: &'a dyn Fn(Carried) -> Node,
    ) -> Self {
        let mut keys = Vec::from_iter(level.keys.iter().map(|_| Knowledge::Open));
        let is_summarised = |key: &Key| key.column.is_some() || key.entry.is_some();
        if let Some(build) = level
            .synopsis
            .as_ref()
            .filter(|_| level.keys.iter().any(is_summarised))
        {
            let (extension, snapshot) = (Extension::require(), node.snapshot());
            let summaries = Summaries::open(
                Blobs::of(&extension, build.id, build.built_at),
                Some(&snapshot),
            );
            let changes = Log::of(&extension, build.id)
                .read(Some(&snapshot))
                .plus(pending::read(build.id));
            let is_current =
                !changes.may_have_unlisted_values() && (build.is_maintained || changes.rows == 0);
            keys = level
                .keys
                .iter()
                .map(|key| Knowledge::of(key, &summaries, is_current))
                .collect();
        }
        Self {
            node,
            level,
            carried,
            keys,
        }
    }

    /// Whether a group that the sample lacks would be noticed for every key.
    pub fn are_listed(&self) -> bool {
        self.keys.iter().all(|key| match key {
            Knowledge::Column(_, candidates) => candidates.get().is_none_or(Result::is_ok),
            Knowledge::Hashes(_) => true,
            Knowledge::Open | Knowledge::Unknown(_) => false,
        })
    }

    /// Whether [`Self::gap`] would find any group that the result should have and `seen` lacks.
    pub fn would_notice_gaps(&self, seen: &SeenGroups) -> bool {
        seen.excludes_unseen || self.are_listed() && self.has_all_combinations(seen)
    }

    /// Whether `seen` has every combination of the values of its keys.
    fn has_all_combinations(&self, seen: &SeenGroups) -> bool {
        let combinations = seen
            .hashes
            .iter()
            .try_fold(1usize, |product, values| product.checked_mul(values.len()));
        self.keys.len() < 2 || !self.level.has_grouping_sets && combinations == Some(seen.count)
    }

    fn candidates(&self, at: usize, seen: &SeenGroups) -> Option<&Result<Candidates, Unlisted>> {
        let (Knowledge::Column(domain, candidates), Some(column)) =
            (&self.keys[at], &self.level.keys[at].column)
        else {
            return None;
        };
        let seen = seen.hashes.get(at).map_or(0, FxHashSet::len);
        Some(
            candidates
                .get_or_init(|| Candidates::list(self.node, column, domain, self.carried, seen)),
        )
    }

    /// The hashes of the possible values of the key `at` that no group has, or the name of a column whose values are unknown.
    fn missing(&self, at: usize, seen: &SeenGroups) -> Result<FxHashSet<u64>, String> {
        // A NULL may be the total of a grouping set.
        let is_missing = |hash: &u64| {
            !seen
                .hashes
                .get(at)
                .is_some_and(|hashes| hashes.contains(hash))
                || self.level.has_grouping_sets && *hash == NULL_GROUP
        };
        let hash = |(value, _): (Image, _)| {
            if let Image::Word(hash) = value {
                Some(hash as u64)
            } else {
                None
            }
        };
        match (&self.keys[at], self.candidates(at, seen)) {
            (Knowledge::Unknown(name), _) => Err(name.clone()),
            (Knowledge::Hashes(domain), _) => Ok(domain
                .values
                .iter()
                .filter_map(hash)
                .filter(is_missing)
                .collect()),
            (_, Some(Ok(candidates))) => Ok(candidates.groups().filter(is_missing).collect()),
            (_, Some(Err(Unlisted::Failed))) => Err(self.name(at).unwrap_or_default()),
            _ => Ok(FxHashSet::default()),
        }
    }

    fn name(&self, at: usize) -> Option<String> {
        self.level.keys[at]
            .column
            .as_ref()
            .map(|column| column.name.clone())
    }

    /// `known` are groups that have been looked for in the table itself.
    pub fn gap(&self, seen: &SeenGroups, known: Option<&(usize, FxHashSet<u64>)>) -> Option<Gap> {
        (0..self.keys.len())
            .filter(|_| !seen.excludes_unseen)
            .find_map(|at| match self.missing(at, seen) {
                Err(name) => Some(Gap::Unknown(name)),
                Ok(missing) => {
                    let is_known = |hash: &&u64| {
                        known.is_some_and(|(key, hashes)| *key == at && hashes.contains(hash))
                    };
                    let count = missing.iter().filter(|hash| !is_known(hash)).count();
                    (count > 0).then(|| Gap::Missing(count, self.name(at)))
                }
            })
            .or_else(|| {
                let gap = match self.level.needs_all_groups {
                    true => Some(Gap::Possible),
                    false => seen.may_return_unseen.then_some(Gap::Smallest),
                };
                gap.filter(|_| !self.would_notice_gaps(seen))
            })
    }

    /// The ways to settle every doubt about the level by computing some of its groups exactly.
    pub fn remedies(&self, seen: &SeenGroups) -> Vec<ExactGroups> {
        let missing = |at| {
            if seen.excludes_unseen {
                Ok(FxHashSet::default())
            } else {
                self.missing(at, seen)
            }
        };
        let missing: Result<Vec<_>, _> = (0..self.keys.len()).map(missing).collect();
        let Some(missing) = missing
            .ok()
            .filter(|_| !seen.has_other_doubts && !self.level.has_grouping_sets)
        else {
            return Vec::new();
        };
        let by_key = |at: usize| {
            let column = self.level.keys[at].column.as_ref()?;
            if missing
                .iter()
                .enumerate()
                .any(|(other, hashes)| other != at && !hashes.is_empty())
            {
                return None;
            }
            let doubtful: Vec<_> = seen
                .doubtful
                .iter()
                .map(|group| group.keys.get(at))
                .collect::<Option<_>>()?;
            let hashes: FxHashSet<u64> = doubtful
                .iter()
                .map(|key| key.0)
                .chain(missing[at].iter().copied())
                .collect();
            let region = match self.candidates(at, seen) {
                Some(Ok(candidates)) => candidates.region_of(&hashes)?,
                // Where the values are not listed, a thin group means that others may be missing.
                _ if column.is_plain
                    && (seen.excludes_unseen
                        || !seen.doubtful.iter().any(|group| group.is_thin)) =>
                {
                    Region {
                        values: doubtful.iter().map(|key| key.1.clone()).collect(),
                        ranges: Vec::new(),
                    }
                }
                _ => return None,
            };
            (!hashes.is_empty()).then_some(ExactGroups {
                key: at,
                hashes,
                column: column.number,
                region,
            })
        };
        (0..self.keys.len()).filter_map(by_key).collect()
    }
}

impl Knowledge {
    /// `is_current` says that the summaries have the values of all writes.
    fn of(key: &Key, summaries: &Summaries, is_current: bool) -> Self {
        let domain = |subject, type_oid: Oid| Some(summaries.get(subject, type_oid)?.domain);
        let unknown = || {
            Self::Unknown(
                key.column
                    .as_ref()
                    .map(|column| column.name.clone())
                    .unwrap_or_default(),
            )
        };
        let listed = match (
            key.column
                .as_ref()
                .map(|column| domain(column.summary, column.type_oid.into())),
            key.entry,
        ) {
            (Some(None), _) => return unknown(),
            (Some(Some(domain)), _) if domain.is_complete() => {
                Self::Column(domain, OnceCell::new())
            }
            (_, entry) => match entry
                .and_then(|entry| domain(entry, INT8OID))
                .filter(Domain::is_complete)
            {
                Some(hashes) => Self::Hashes(hashes),
                None => return Self::Open,
            },
        };
        if is_current { listed } else { unknown() }
    }
}
