//! The table `approx.synopsis_catalog`: one entry for each synopsis.

use pgrx::{PgSqlErrorCode, pg_sys::Oid};
use rustc_hash::FxHashSet;
use serde::de::DeserializeOwned;

use super::design::{Design, FORMAT};
use super::staleness::{Tally, pending};
use crate::pg::extension::{Extension, KeyValue};
use crate::pg::relation::Kind;
use crate::pg::report::Report;
use crate::pg::row::Row;
use crate::pg::snapshot::Snapshot;
use crate::pg::spi::{self, Arg};
use crate::stats::admission::Admission;

const BY_RELATION: (&str, &str) = ("synopsis_catalog", "synopsis_catalog_pkey");
const BY_ID: (&str, &str) = ("synopsis_catalog", "synopsis_catalog_id_key");

/// The relations that make up the synopsis of a table `t`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Parts {
    /// `t_synopsis`, the users' view of `stored`.
    pub synopsis: Oid,
    /// `t_stored`, the partitioned table that queries read.
    pub stored: Oid,
    /// `t_sample`, a partition of `stored`.
    pub sample: Oid,
    /// `t_outliers_live`, a partition of `stored`: the outlier index, corrected for writes.
    pub live_outliers: Oid,
    /// `t_outliers`, the outlier index.
    pub outliers: Oid,
    /// `t_definition`, the view that holds the expressions.
    pub definition: Oid,
}

impl Parts {
    /// In the order of the catalog's columns.
    pub fn all(&self) -> [Oid; 6] {
        [
            self.synopsis,
            self.stored,
            self.sample,
            self.live_outliers,
            self.outliers,
            self.definition,
        ]
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Entry {
    pub relation: Oid,
    /// Names the synopsis where an OID would not survive a dump.
    pub id: i32,
    pub parts: Parts,
    /// The table and all its partitions or children, as the synopsis knows them.
    pub members: Vec<Oid>,
    /// The time of the build, which tells one build from the next.
    pub built_at: i64,
    pub design: Design,
}

impl Entry {
    /// Records something that the synopsis does not reflect.
    pub fn note(&self, tally: Tally) {
        pending::add(self.id, self.parts.stored, tally);
    }

    /// Whether its members are just these, in any order.
    pub fn has_members(&self, members: &[Oid]) -> bool {
        let set = |oids: &[Oid]| oids.iter().copied().collect::<FxHashSet<Oid>>();
        set(&self.members) == set(members)
    }

    /// Whether some of the table's rows are on other servers.
    pub fn has_shards(&self) -> bool {
        self.members
            .iter()
            .any(|&member| Kind::of(member) == Kind::Foreign)
    }

    /// The entry of a table as `snapshot` sees it, or with `None` the latest.
    pub fn of_table(
        extension: &Extension,
        table: Oid,
        snapshot: Option<&Snapshot>,
    ) -> Option<Self> {
        let mut entry = None;
        extension.find_rows(BY_RELATION, (1, KeyValue::Oid(table)), snapshot, |row| {
            entry = Self::read(row);
        });
        entry
    }

    /// The latest entry with this id, and its rule for new rows.
    pub fn with_admission(extension: &Extension, id: i32) -> Option<(Self, Admission)> {
        let find = |snapshot: Option<&Snapshot>| {
            let mut found = None;
            extension.find_rows(BY_ID, (2, KeyValue::Int(id)), snapshot, |row| {
                found = Self::read(row).zip(row.text(11).map(|text| decode(&text)));
            });
            found
        };
        // The first way cannot make a serializable writer fail; the second cannot miss the row.
        find(Some(&Snapshot::moving())).or_else(|| find(None))
    }

    /// Reads a row of the catalog.
    pub fn read(row: &Row) -> Option<Self> {
        let oid = |column: usize| {
            row.datum(column)
                .map(|datum| Oid::from(datum.value() as u32))
        };
        let design: Design = decode(&row.text(10)?);
        if design.format != FORMAT {
            unreadable(&format!("It is in format {}, not {FORMAT}.", design.format));
        }
        Some(Self {
            relation: oid(0)?,
            id: row.get(1)?,
            parts: Parts {
                synopsis: oid(2)?,
                stored: oid(3)?,
                sample: oid(4)?,
                live_outliers: oid(5)?,
                outliers: oid(6)?,
                definition: oid(7)?,
            },
            members: row.oids(8),
            built_at: row.datum(9)?.value() as i64,
            design,
        })
    }

    /// Writes this entry, as built now, in place of any that the table has.
    pub fn save(&self, extension: &Extension, admission: &Admission) {
        let mut args = vec![Arg::of(self.relation), Arg::of(self.id)];
        args.extend(self.parts.all().map(Arg::of));
        args.push(Arg::of(self.members.clone()));
        args.push(Arg::text(&encode(&self.design)));
        args.push(Arg::text(&encode(admission)));
        Self::remove(extension, self.relation);
        extension.run_as_owner(|| {
            spi::run(
                "INSERT INTO approx.synopsis_catalog VALUES ($1, $2, $3, $4, $5, $6, $7, $8, \
                 $9::regclass[], clock_timestamp(), $10::jsonb, $11::jsonb)",
                &args,
            )
        });
    }

    pub fn remove(extension: &Extension, table: Oid) {
        let sql = "DELETE FROM approx.synopsis_catalog WHERE relation = $1::regclass";
        extension.run_as_owner(|| Snapshot::latest().apply(|| spi::run(sql, &[Arg::of(table)])));
    }
}

fn encode(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).unwrap_or_else(|error| unreadable(&error.to_string()))
}

fn decode<T: DeserializeOwned>(text: &str) -> T {
    serde_json::from_str(text).unwrap_or_else(|error| unreadable(&error.to_string()))
}

fn unreadable(detail: &str) -> ! {
    Report::new(
        PgSqlErrorCode::ERRCODE_DATA_CORRUPTED,
        "could not read the design of a synopsis",
    )
    .detail(detail)
    .hint("Install the version of pg_approx that built it, or a later one.")
    .raise()
}
