//! Tables with foreign partitions, or shards, which `postgres_fdw` reads.

use pgrx::pg_sys::Oid;

use super::kind::{ScanPlan, ScanQuery, ScanRequest, TableKind};
use super::thinning::{self, Thinning};
use crate::pg::catalog::relation::{Kind, Table};

pub struct Sharded;

impl TableKind for Sharded {
    fn matches(&self, _: Oid, members: &[Oid]) -> bool {
        members.iter().any(|&member| self.is_remote(member))
    }

    fn why_not_maintained(&self) -> Option<&'static str> {
        Some("Writes to a foreign partition can bypass this server.")
    }

    fn is_remote(&self, member: Oid) -> bool {
        Kind::of(member) == Kind::Foreign
    }

    /// One query for each leaf. Writes on a shard are never seen, so a summary of its rows could not be kept complete.
    fn plan_scan(&self, request: &ScanRequest) -> ScanPlan {
        let sources = Vec::from_iter(
            request
                .leaves
                .iter()
                .map(|leaf| format!("ONLY {}", leaf.sql())),
        );
        let thinning = Thinning::new(request, &sources, &[], |_| ());
        let query = |(index, (leaf, from)): (usize, (&Table, String))| {
            let thinning = (leaf.kind == Kind::Foreign && thinning.is_needed()).then(|| {
                let mut terms = thinning.terms();
                terms.extend(
                    request
                        .definition
                        .groups
                        .iter()
                        .filter_map(|&group| thinning.group_term(&from, group)),
                );
                let salt = request.seed.wrapping_add(index as u64) as i64;
                thinning::filter(&thinning::hash_of_row(&format!("'{salt}'::int8")), &terms)
            });
            ScanQuery {
                from,
                leaf: Some(index),
                thinning,
            }
        };
        ScanPlan {
            table_rows: Some(thinning.rows),
            queries: request
                .leaves
                .iter()
                .zip(sources)
                .enumerate()
                .map(query)
                .collect(),
            summariser: None,
        }
    }
}
