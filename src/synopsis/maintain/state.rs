//! What a session must know to follow the writes to one table, loaded once.
//!
//! It always describes the latest build, whatever the writer's snapshot: a build that follows writes
//! keeps writers out as it commits, so each write comes wholly before or after it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use pgrx::pg_sys::Oid;

use crate::pg::catalog::cache::{Cache, Validity};
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::{self, Column, Lock, Open};
use crate::pg::catalog::{attributes, replication};
use crate::pg::data::hash::{GroupHasher, NULL_GROUP};
use crate::pg::data::value::Value;
use crate::pg::execution::evaluate::{Evaluator, Features};
use crate::pg::storage::index::KeyIndex;
use crate::pg::storage::{partition, transaction};
use crate::pg::tree::Node;
use crate::synopsis::catalog::Entry;
use crate::synopsis::definition::Definition;
use crate::synopsis::metadata::Follows;
use crate::synopsis::source::hypertable;
use crate::synopsis::staleness::{Changes, Invalidation, pending};
use crate::synopsis::store::blobs::Blobs;
use crate::synopsis::store::changes::ChangeLog;
use crate::synopsis::store::rows::StoredRows;
use crate::synopsis::summary::tracker::Tracker;
use crate::synopsis::{chunks, health};
use stats::admission::{Admission, InclusionProbability};
use stats::keys::KeySample;
use stats::poisson::{self, PoissonSampler};

/// A row for which a measure or group raises an error is always stored.
const UNCLASSIFIED: InclusionProbability = InclusionProbability {
    probability: 1.0,
    size: f64::INFINITY,
    outlier: false,
    whole: 0,
};

thread_local! {
    static SYNOPSES: Cache<i32, Option<Rc<Synopsis>>> = Cache::default();
    static STATES: Cache<(i32, Oid), Option<Rc<MaintenanceState>>> = Cache::default();
}

/// The maintenance state that all partitions of a table share.
pub struct Synopsis {
    pub entry: Entry,
    /// Whether the table is a hypertable.
    pub has_chunks: bool,
    changes: ChangeLog,
    /// `None` if the synopsis follows no writes.
    rules: Option<Result<Rc<Rules>, Invalidation>>,
    /// Whether a subscription fills the synopsis, and the id of the transaction that last checked.
    subscribed: Cell<(bool, u32)>,
    validity: Validity,
}

pub struct Rules {
    admission: Admission,
    /// Computes the measures and groups of a row, into the buffer beside it.
    evaluator: RefCell<(Evaluator, Features)>,
    /// The names of the stored columns.
    column_names: Vec<String>,
    /// Their attribute numbers in `t_stored`.
    pub stored: Vec<i16>,
    tracker: Tracker,
    /// For each sample of keys, the hasher of its column.
    keys: Vec<(GroupHasher, KeySample)>,
    /// The columns that [`Self::assess`] reads: the evaluator's inputs, those of `keys`, and the tracker's.
    pub inputs: Vec<Column>,
    /// The indexes on the key of the sample and of the outliers. Empty if the table has no key.
    pub indexes: Vec<KeyIndex>,
    /// Whether [`Self::assess`] is cheap and always gives one answer for one row. Only then may a prefilter
    /// draw a row before the trigger does: two different answers would bias the sample.
    pub is_repeatable: bool,
    /// Whether [`Self::assess`] tells if an earlier row was stored as an outlier. It cannot once a measure's column
    /// has been dropped.
    pub knows_outliers: bool,
}

/// What is needed to follow the writes to one table or partition.
pub struct MaintenanceState {
    pub synopsis: Rc<Synopsis>,
    pub table: Oid,
    mapping: Option<Result<Rc<Mapping>, Invalidation>>,
}

/// The rules in one table's attribute numbers, which can differ from its parent's.
pub struct Mapping {
    pub rules: Rc<Rules>,
    pub columns: Vec<i16>,
    pub inputs: Vec<i16>,
    pub key: Option<(Vec<i16>, KeyIndex)>,
    /// How many of the table's columns it takes to reach the inputs and the key.
    pub width: usize,
}

/// What to do about a write.
pub enum Action<'a> {
    /// A dump or a subscription brings the stored rows too, so nothing is to be done.
    Ignore,
    /// The write is counted toward staleness.
    Count,
    /// The synopsis is invalidated. The write itself succeeds.
    Fail(Invalidation),
    Follow(&'a Rc<Mapping>),
}

impl MaintenanceState {
    /// `None` unless `table` is a member of the synopsis `id`, or holds its stored rows.
    pub fn find(id: i32, table: Oid) -> Option<Rc<Self>> {
        STATES.with(|cache| {
            cache.get((id, table), |validity| {
                let synopsis = Synopsis::find(id);
                let Some(synopsis) = synopsis.filter(|synopsis| synopsis.watches(table)) else {
                    validity.expire();
                    return None;
                };
                validity.depend_on([table]);
                validity.follow(&synopsis.validity);
                let mapping = (synopsis.rules.clone())
                    .filter(|_| !synopsis.entry.parts.partitions().contains(&table))
                    .map(|rules| Mapping::load(&synopsis.entry, rules?, table).map(Rc::new));
                Some(Rc::new(Self {
                    synopsis,
                    table,
                    mapping,
                }))
            })
        })
    }

    #[inline]
    pub fn action(&self) -> Action<'_> {
        if self.synopsis.ignores_writes() {
            return Action::Ignore;
        }
        match &self.mapping {
            Some(Ok(mapping)) if !self.synopsis.is_subscribed() => Action::Follow(mapping),
            Some(Err(cause)) => Action::Fail(*cause),
            _ => Action::Count,
        }
    }

    #[inline]
    pub fn sampler(&self, rules: &Rules) -> PoissonSampler {
        PoissonSampler::new(rules.admission.salt, self.table.to_u32(), transaction::id())
    }

    /// Records something that the synopsis does not reflect.
    pub fn note(&self, changes: Changes) {
        self.synopsis.entry.note(changes);
    }
}

impl Synopsis {
    pub fn find(id: i32) -> Option<Rc<Self>> {
        SYNOPSES.with(|cache| cache.get(id, |validity| Self::load(id, validity)))
    }

    /// Whether this session restores or replicates the stored rows along with the table.
    #[inline]
    pub fn ignores_writes(&self) -> bool {
        self.is_subscribed() && replication::is_applying() || super::is_being_restored(&self.entry)
    }

    fn load(id: i32, validity: &Validity) -> Option<Rc<Self>> {
        let extension = Extension::readable();
        let found = match &extension {
            Some(extension) => Entry::with_admission(extension, id),
            None => {
                // This library cannot read the catalog. The write must not go unnoticed.
                pending::add(
                    id,
                    Oid::INVALID,
                    Changes::invalidation(Invalidation::MissedWrite),
                );
                None
            }
        };
        let Some((entry, admission)) = found else {
            validity.expire();
            return None;
        };
        validity.depend_on([entry.relation]);
        validity.depend_on(entry.parts.in_use());
        let (follows, changes) = (
            entry.metadata.follows != Follows::Nothing,
            entry.change_log(&extension?),
        );
        let has_chunks = hypertable::is_hypertable(entry.relation);
        // The creation of a chunk invalidates this state, so the transaction that made one comes here.
        if has_chunks && !entry.has_members(&relation::unlocked_members(entry.relation)) {
            chunks::check_at_commit(id);
        }
        Some(Rc::new(Self {
            has_chunks,
            rules: follows.then(|| {
                Rules::load(&entry, admission, changes.blobs, validity)
                    .map(Rc::new)
                    .ok_or(Invalidation::Parts)
            }),
            subscribed: Cell::new((health::is_subscribed(&entry), transaction::id())),
            validity: validity.clone(),
            changes,
            entry,
        }))
    }

    /// The stored rows, for a transaction that is about to change them.
    pub fn stored_rows(&self) -> StoredRows<'_> {
        pending::mark_written(self.entry.id);
        StoredRows {
            parts: &self.entry.parts,
            key: &self.entry.metadata.layout.key,
            changes: &self.changes,
        }
    }

    /// Whether no relation that this state was loaded from has changed since.
    #[inline]
    pub fn is_current(&self) -> bool {
        self.validity.holds()
    }

    fn watches(&self, table: Oid) -> bool {
        let parts = self.entry.parts;
        let is_new_chunk = || self.has_chunks && partition::parents(table) == [self.entry.relation];
        self.entry.members.contains(&table) || parts.partitions().contains(&table) || is_new_chunk()
    }

    /// The server sends no invalidation when a subscription changes. So an apply worker, and any session that
    /// has seen a subscription, checks again in each transaction.
    #[inline]
    fn is_subscribed(&self) -> bool {
        let (was, when) = self.subscribed.get();
        if (was || replication::is_applying()) && when != transaction::id() {
            self.subscribed
                .set((health::is_subscribed(&self.entry), transaction::id()));
            if was && !self.subscribed.get().0 {
                self.validity.expire();
            }
        }
        self.subscribed.get().0
    }
}

impl Rules {
    /// Does not lock the parent table: a writer to a partition would then deadlock with a TRUNCATE of the
    /// parent. The writer's lock on the partition keeps the columns from changing.
    fn load(
        entry: &Entry,
        mut admission: Admission,
        blobs: Blobs,
        validity: &Validity,
    ) -> Option<Self> {
        let (columns, owner) = (
            attributes::columns(entry.relation),
            relation::owner(entry.relation)?,
        );
        let mut definition = Definition::read(entry)?;
        let mut tracker = Tracker::load(blobs, entry, &definition, &columns, validity)?;
        let kept = admission.keep_entries(|at| tracker.tracks_entry(at));
        tracker.keep_entries(&kept);
        definition.groups = kept
            .iter()
            .map(|&at| definition.groups.get(at).copied())
            .collect::<Option<_>>()?;
        let evaluator = Evaluator::new(&columns, owner, &definition.measures, &definition.groups)?;
        let key = entry
            .metadata
            .layout
            .key
            .iter()
            .map(|&at| definition.stored[at]);
        let (key, mut indexes) = (key.collect::<Vec<_>>(), Vec::new());
        for part in entry.parts.partitions() {
            let part =
                Open::new(part, Lock::RowExclusive).filter(|p| definition.fits(&columns, p))?;
            if !key.is_empty() {
                indexes.push(KeyIndex::find(&part, &key)?);
            }
        }
        let (mut keys, mut key_columns) = (Vec::new(), Vec::new());
        for (at, sample) in entry
            .metadata
            .layout
            .distinct_on
            .iter()
            .zip(std::mem::take(&mut admission.keys))
        {
            if let Some(&number) = at.and_then(|at| definition.columns.get(at)) {
                let column = Column::find(&columns, number)?;
                keys.push((GroupHasher::new(column.type_oid, column.collation)?, sample));
                key_columns.push(column.clone());
            }
        }
        let name = |&number| Column::find(&columns, number).map(|column| column.name.clone());
        let is_repeatable = (definition.measures.iter().chain(&definition.groups))
            .all(|&e| Node::from(e).is_deterministic());
        Some(Self {
            admission,
            is_repeatable,
            knows_outliers: is_repeatable
                && !definition.measures.iter().any(|measure| measure.is_null()),
            column_names: definition.columns.iter().map(name).collect::<Option<_>>()?,
            stored: definition.stored,
            inputs: [evaluator.inputs(), &key_columns, &tracker.columns].concat(),
            keys,
            tracker,
            evaluator: RefCell::new((evaluator, Features::default())),
            indexes,
        })
    }

    pub fn tracks_columns(&self) -> bool {
        !self.tracker.columns.is_empty() || !self.keys.is_empty()
    }

    /// The inclusion probability of a row with these inputs, and one hash of all its groups.
    /// The summaries get any value of the row that they lack.
    #[inline(always)]
    pub fn assess<'a>(&self, input: impl Fn(usize) -> Value<'a>) -> (InclusionProbability, u64) {
        let first_tracked = self.inputs.len() - self.tracker.columns.len();
        let whole = self.tracker.see_values(|at| input(first_tracked + at));
        // The evaluator is already borrowed if a measure's function writes to the table itself.
        if let Ok((evaluator, features)) = self.evaluator.try_borrow_mut().as_deref_mut()
            && evaluator.evaluate(&input, features)
        {
            let Features { measures, groups } = features;
            let mut hash = (groups.iter()).fold(0, |hash, group| poisson::split_mix(hash) ^ group);
            self.tracker.see_groups(groups);
            let mut inclusion = self.admission.inclusion(measures, groups, whole);
            for ((hasher, sample), at) in self.keys.iter().zip(first_tracked - self.keys.len()..) {
                let key = hasher.hash_value(input(at));
                if let Some(size) = sample.size(key).filter(|_| key != NULL_GROUP) {
                    (inclusion, hash) = (
                        inclusion.of_sampled_key(size),
                        poisson::split_mix(hash) ^ key,
                    );
                }
            }
            return (inclusion, hash);
        }
        (
            InclusionProbability {
                whole,
                ..UNCLASSIFIED
            },
            0,
        )
    }
}

impl Mapping {
    fn load(entry: &Entry, rules: Rc<Rules>, table: Oid) -> Result<Self, Invalidation> {
        let table = Open::new(table, Lock::AccessShare).ok_or(Invalidation::Partitions)?;
        let own = table.columns();
        let number = |name: &String| {
            let column = own.iter().find(|column| column.name == *name);
            column
                .map(|column| column.number)
                .ok_or(Invalidation::Partitions)
        };
        let columns: Vec<i16> = rules
            .column_names
            .iter()
            .map(number)
            .collect::<Result<_, _>>()?;
        let inputs = rules.inputs.iter().map(|input| number(&input.name));
        let inputs: Vec<i16> = inputs.collect::<Result<_, _>>()?;
        let key: Vec<i16> = entry
            .metadata
            .layout
            .key
            .iter()
            .map(|&at| columns[at])
            .collect();
        let width = inputs
            .iter()
            .chain(&key)
            .max()
            .map_or(0, |&last| last as usize);
        let key = match key.is_empty() {
            true => None,
            false => Some((
                key.clone(),
                KeyIndex::find_unique(&table, &key).ok_or(Invalidation::Key)?,
            )),
        };
        Ok(Self {
            rules,
            columns,
            inputs,
            key,
            width,
        })
    }
}
