//! The steps of a build, in order.
//!
//! It scans the table once, chooses rows from the records of that scan, and fetches them by their
//! location. It changes nothing until then. A refresh deletes and inserts rows like any other
//! transaction, so readers keep the old synopsis until it commits.

use pgrx::pg_sys::Oid;

use super::design::{self, Chosen};
use super::failing::FailingRows;
use super::handover::Handover;
use super::rows::Copier;
use super::scan;
use crate::pg::backend::{role, session};
use crate::pg::catalog::extension::Extension;
use crate::pg::catalog::relation::Table;
use crate::pg::error::report::{self, Report};
use crate::pg::execution::expression::Expression;
use crate::pg::execution::result::HeldRows;
use crate::pg::storage::heap::Version;
use crate::pg::storage::snapshot::Snapshot;
use crate::synopsis::catalog::Entry;
use crate::synopsis::limits;
use crate::synopsis::metadata::{ColumnLayout, FORMAT, Follows, Metadata, Method};
use crate::synopsis::progress::Progress;
use crate::synopsis::source::citus::counters::Counters;
use crate::synopsis::source::kind::Locator;
use crate::synopsis::source::{self, Source};
use crate::synopsis::specification::Specification;
use crate::synopsis::store::parts::Parts;
use crate::synopsis::store::prepare::Contents;
use crate::synopsis::store::relations::Store;
use crate::synopsis::store::{self, indexes, outlier_view, privileges};
use crate::synopsis::summary::collect::{self, Summariser};
use crate::synopsis::{segments, triggers};
use crate::workload::Workload;
use stats::ladder::Ladder;

/// Settings that make a scan read the same rows in the same order every time.
const SCAN_SETTINGS: [(&std::ffi::CStr, &str); 3] = [
    (c"synchronize_seqscans", "off"),
    (c"row_security", "off"),
    (c"jit", "off"),
];

/// Further settings that make it read them in that order whichever columns it needs.
const SAME_ORDER: [(&std::ffi::CStr, &str); 4] = [
    (c"enable_indexscan", "off"),
    (c"enable_indexonlyscan", "off"),
    (c"enable_bitmapscan", "off"),
    (c"max_parallel_workers_per_gather", "0"),
];

pub struct Request<'a> {
    /// The synopsis that is to be replaced.
    pub old: Option<&'a Entry>,
    /// The relations, if there are any already.
    pub parts: Option<Parts>,
    /// Where else than beside the table new relations go.
    pub schema: Option<Oid>,
    /// Writers go on until near the end. The transaction must have written nothing.
    pub is_concurrent: bool,
}

/// Builds a synopsis, and returns its view. `specify` is called as the table's owner.
pub fn build(
    extension: &Extension,
    source: &Source,
    Request {
        old,
        parts,
        schema,
        is_concurrent,
    }: Request,
    specify: impl FnOnce(&Table) -> Specification,
) -> Oid {
    let table = &source.table;
    // A superuser may build for an owner who cannot create tables in the schema.
    let creator = if session::is_superuser() {
        role::current()
    } else {
        table.owner
    };
    let mut store = Store::of(table, parts.unwrap_or_default(), creator);
    store.schema = schema.unwrap_or(store.schema);
    let progress = Progress::new(Some(table.sql()));
    let run = || {
        let specification = specify(table);
        let (follows, key) = source.follows(specification.options.maintain);
        let id = old.map_or_else(|| triggers::free_id(extension, table), |old| old.id);
        let mut build = Build {
            extension,
            source,
            old,
            specification,
            follows,
            progress: &progress,
            keeps_old_rows: false,
        };

        progress.enter("waiting for writers");
        let mut handover = Handover::begin(source, id, follows, is_concurrent);
        let snapshot = Snapshot::latest();
        snapshot.apply(|| {
            let workload = build.load_workload();
            let key = build.specification.store(key);
            build.specification.store(source.partition_columns());
            limits::require_columns(build.specification.definition.columns.len());
            let counters = source
                .kind
                .is_distributed()
                .then(|| Counters::read(extension, &source.members));
            let mut held = source
                .kind
                .is_distributed()
                .then(|| HeldRows::with_columns(build.contents().columns.into_iter()));
            let chosen = build.draw(workload, &mut held);
            build.keeps_old_rows = handover
                .before_storing(|| store.is_ready(&build.contents(), &key, source.is_unlogged()));
            let metadata = build.fill(&mut store, key, &chosen, held);
            let entry = build.publish(id, store.parts, metadata, chosen);
            counters.inspect(|counters| counters.save(&entry.blobs(extension)));
            handover.finish(&entry, &snapshot, &progress);
            build.restrict(&entry);
            entry.parts.synopsis
        })
    };
    // The server refuses to name the database's own tablespace for a partitioned table.
    let tablespace = session::names_own_tablespace().then_some((c"default_tablespace", ""));
    let in_order = SAME_ORDER
        .into_iter()
        .filter(|_| source.locators.contains(&Locator::Position));
    let settings = Vec::from_iter(SCAN_SETTINGS.into_iter().chain(tablespace).chain(in_order));
    role::run_as_owner(table, || role::with_settings(&settings, run))
}

struct Build<'a> {
    extension: &'a Extension,
    source: &'a Source,
    old: Option<&'a Entry>,
    specification: Specification,
    follows: Follows,
    progress: &'a Progress,
    /// Whether the new rows are stored beside the old ones, which writers go on changing until the handover.
    keeps_old_rows: bool,
}

impl Build<'_> {
    /// Reads the queries that the sample is to serve, and chooses the measures if the user named none.
    fn load_workload(&mut self) -> Workload {
        let table = &self.source.table;
        let mut workload = Workload::load(self.extension, table);
        if self.specification.options.choose_measures {
            self.specification
                .choose_measures(table, &workload.measures(table));
        }
        // A shard does not send all rows of a key.
        let has_shards = self.source.has_shards();
        if self.specification.options.choose_distinct_on && !has_shards {
            self.specification
                .choose_distinct_on(table, &workload.counted());
        } else if has_shards && !self.specification.distinct_on.is_empty() {
            Report::invalid(format!(
                "distinct_on cannot be used on {}, which has rows on other servers",
                table.name
            ))
            .raise();
        }
        match self.specification.options.method {
            Method::Uniform => Workload::default(),
            _ => workload,
        }
    }

    /// Scans the table, and chooses the rows to store.
    fn draw(&self, workload: Workload, held: &mut Option<HeldRows>) -> Chosen {
        let Self {
            source,
            specification,
            progress,
            ..
        } = self;
        let seed = specification
            .options
            .seed
            .map_or_else(session::random_bits, |seed| seed as u64);
        design::refuse_unaffordable(source, specification);
        workload.tolerate(&source.table, |workload, has_scanned| {
            let mut draw = |failing: &FailingRows| {
                progress.enter("scanning the table");
                let scanned = scan::scan(
                    source,
                    specification,
                    workload,
                    failing,
                    held,
                    seed,
                    progress,
                );
                *has_scanned = true;
                let mut chosen = design::choose_rows(
                    source,
                    specification,
                    scanned,
                    seed,
                    self.old.is_none(),
                    progress,
                );
                failing.add_to(&mut chosen.sample.draws);
                chosen
            };
            // An error in a new synopsis's measure is more likely a mistake in the measure than in the row.
            if self.old.is_none() || !FailingRows::are_possible(source, specification) {
                return draw(&FailingRows::default());
            }
            report::attempt(|| draw(&FailingRows::default())).unwrap_or_else(|error| {
                draw(
                    &FailingRows::find(source, specification, progress)
                        .unwrap_or_else(|| error.raise()),
                )
            })
        })
    }

    fn contents(&self) -> Contents<'_> {
        let old_key = self.old.map_or(&[][..], |old| &old.metadata.layout.key);
        self.specification.contents(&self.source.table, old_key)
    }

    /// Replaces the stored rows by the chosen ones, and describes them. `key` has positions among the stored columns.
    fn fill(
        &self,
        store: &mut Store,
        key: Vec<usize>,
        chosen: &Chosen,
        held: Option<HeldRows>,
    ) -> Metadata {
        let Chosen {
            table_rows,
            sample,
            summariser,
        } = chosen;
        let Self {
            source,
            specification,
            progress,
            ..
        } = self;
        let (table, definition) = (&source.table, &specification.definition);
        let old_layout = self.old.map(|old| &old.metadata.layout);
        progress.enter("storing rows");
        if !self.keeps_old_rows {
            store.empty(&key);
        }
        let contents = self.contents();
        let chosen_measures = store.prepare(&contents);
        store.set_unlogged(source.is_unlogged());
        let copier = Copier {
            source,
            parts: &store.parts,
            columns: &contents.columns,
            has_old_rows: self.keeps_old_rows,
            progress,
        };
        let (outlier_rows, sample_rows) = copier.store(&sample.draws, held);
        if !self.keeps_old_rows {
            progress.enter("indexing");
            indexes::create_missing(
                store,
                &definition.columns,
                &key,
                source.partition_columns().first().copied(),
            );
        }
        progress.enter("analysing");
        store.analyse();
        if self.keeps_old_rows {
            store.set_row_counts(self.extension, outlier_rows, sample_rows);
        }

        let has_shards = source.members.iter().copied().any(source::is_remote);
        Metadata {
            format: FORMAT,
            layout: ColumnLayout {
                measures: definition.measures.len(),
                groups: definition.groups.len(),
                columns: definition.columns.len(),
                shown_columns: specification.shown_columns,
                key,
                chosen_measures,
                dropped_columns: old_layout.map_or(0, |layout| layout.dropped_columns),
                distinct_on: specification
                    .distinct_on
                    .iter()
                    .copied()
                    .map(Some)
                    .collect(),
                whole_columns: summariser
                    .as_ref()
                    .map_or_else(Vec::new, Summariser::whole_columns),
            },
            options: specification.options.clone(),
            follows: self.follows,
            table_rows: *table_rows,
            outlier_rows,
            sample_rows,
            moved_rows: 0,
            unseen_rows: sample.unseen_rows,
            unseen_values: sample.unseen_values.clone(),
            whole_groups_of: sample
                .whole_groups_of
                .filter(|&at| stays_whole(definition.groups[at], self.follows)),
            // A crash would empty unlogged rows and leave their segments. Smaller samples of a whole table are of no use.
            ladder: (!source.is_unlogged())
                .then(|| Ladder::new(sample.admission.salt, sample.draws.len() as u64)),
            is_summarised: summariser.is_some(),
            restoring: None,
            counts_statements: source.kind.refuses_triggers(),
            is_distributed: source.kind.is_distributed(),
            shard_reader: has_shards.then(|| role::name(table.owner)),
        }
    }

    /// Writes the catalog's entry, and all that is derived from the stored rows.
    fn publish(&self, id: i32, parts: Parts, metadata: Metadata, chosen: Chosen) -> Entry {
        let (relation, members) = (self.source.table.oid, self.source.members.clone());
        let entry = Entry {
            relation,
            id,
            parts,
            members,
            built_at: session::now(),
            metadata,
        };
        let blobs = entry.blobs(self.extension);
        blobs.remove_all_builds();
        if let Some(summariser) = chosen.summariser {
            let stored = store::stored_columns(parts.stored);
            summariser.save(
                &blobs,
                &Vec::from_iter(stored.iter().map(|column| column.number)),
            );
        }
        entry.save(self.extension, &chosen.sample.admission);
        if !self.keeps_old_rows {
            outlier_view::populate(&parts);
        }
        self.progress.enter("storing columns");
        segments::write::rebuild_from(self.extension, &entry, |row| {
            !self.keeps_old_rows || Version::of(row).is_own_write
        });
        entry
    }

    /// Lets the table's readers see the stored rows, and no others.
    fn restrict(
        &self,
        Entry {
            relation,
            parts,
            members,
            ..
        }: &Entry,
    ) {
        privileges::restrict(parts, members, true);
        if self.old.is_none_or(|old| old.metadata.format < FORMAT) {
            // Relations that a restore left behind may have grants that the table has lost since.
            privileges::revoke_from_former_readers(parts, *relation, None);
            privileges::grant_to_readers(parts, *relation);
        }
    }
}

/// Whether rows written later will be recognised as members of a group that is stored in full.
fn stays_whole(group: Expression, follows: Follows) -> bool {
    match follows {
        Follows::Nothing => collect::ignores_settings(group),
        Follows::Inserts | Follows::AllWrites => collect::has_lasting_hashes(group),
    }
}
