//! Generated dashboard queries over awkward tables, in auto mode with default settings.
//!
//! `PG_APPROX_DASHBOARD_QUERIES` sets how many are run, and `PG_APPROX_SEED` which.

use pg_approx_client_tests::Database;
use pg_approx_client_tests::dashboards::{Cases, Trial};

use crate::generated::variable;

/// The hard cases that auto mode is held to. The benchmark runs them all.
const CASES: Cases = Cases {
    thin_groups: true,
    rare_large_values: true,
};

#[test]
fn the_rows_are_right_and_the_numbers_keep_the_target() {
    let trial = Trial {
        seed: variable("PG_APPROX_SEED", 1),
        cases: CASES,
        rows: 120_000,
        queries: variable("PG_APPROX_DASHBOARD_QUERIES", 300),
        queries_per_table: 75,
    };
    let score = trial.run(&Database::fresh(), |_, _| {});
    let (count, estimated) = (score.queries, score.estimated());
    let [over_5, over_10] = [0.05, 0.1].map(|limit| score.errors.share_over(limit));
    eprintln!(
        "{estimated} of {count} estimated; {} with wrong rows within the guarantee and {} outside it; \
         of {} numbers, {over_5:.5} over 5% off and {over_10:.5} over 10%",
        score.guaranteed.queries.len(),
        score.unguaranteed.queries.len(),
        score.errors.0.len(),
    );
    assert!(
        estimated * 10 >= count,
        "only {estimated} of {count} were estimated"
    );
    assert_eq!(score.failed, [""; 0]);
    assert_eq!(score.guaranteed.queries, [""; 0]);
    // Outside the guarantee a thin group may be missed, and no other.
    if !trial.cases.thin_groups {
        assert_eq!(score.unguaranteed.queries, [""; 0]);
    }
    assert!(over_5 <= 0.05 && over_10 < 0.001, "{:#?}", score.far_off);
}
