//! Parallel workers, windows, spilling, shared state, and a library that was not preloaded.

use pg_approx_client_tests::{Cluster, Session};

use crate::session;

const FORCE_PARALLEL: &str = "
    SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;
    SET max_parallel_workers_per_gather = 2; SET parallel_leader_participation = off";

/// Calls of each family, as `double precision`. `{}` follows the call.
const CALLS: [&str; 11] = [
    "approx_sum(x, p){}::float8",
    "approx_avg(x, p){}::float8",
    "approx_count(x, p){}::float8",
    "(approx_sum_ci(x, p){}).high",
    "(approx_avg_ci(x, p){}).low",
    "(approx_avg_ci(x, p){}).high",
    "(approx_count_ci(x, p){}).std_error",
    "approx.estimate_sum(x, p, id, 10, 'NaN', 0, ''){}::float8",
    "(approx.estimate_sum_ci(x, p, id, 10, 'NaN', 0, ''){}).high",
    "(approx.estimate_avg_ci(x, p, id, 10, 'NaN', 0, ''){}).low",
    "(approx.estimate_count_ci(x, p, id, 10, 'NaN', 0, ''){}).high",
];

fn session_with_rows() -> Session {
    let mut session = session();
    session.run(
        "CREATE TABLE t AS
         SELECT id, id % 7 AS g, nullif(id * 37 % 1000, 5) * id / 100.0 AS x, (1 + id % 10) / 10::float8 AS p
         FROM generate_series(1, 30000) id;
         ANALYZE t",
    );
    session
}

fn all_calls(suffix: &str) -> String {
    CALLS.map(|call| call.replace("{}", suffix)).join(", ")
}

#[track_caller]
fn assert_close(actual: Vec<Vec<String>>, expected: Vec<Vec<String>>) {
    assert_eq!(actual.len(), expected.len());
    for (actual, expected) in actual.concat().iter().zip(expected.concat()) {
        if *actual != expected {
            let (actual, expected): (f64, f64) =
                (actual.parse().unwrap(), expected.parse().unwrap());
            assert!(
                (actual / expected - 1.0).abs() < 1e-8,
                "{actual} is not {expected}"
            );
        }
    }
}

#[test]
fn parallel_workers_give_the_serial_result() {
    let mut session = session_with_rows();
    let query = format!("SELECT {} FROM t GROUP BY g ORDER BY g", all_calls(""));
    let serial = session.rows(&query);
    session.run(FORCE_PARALLEL);
    assert!(
        session
            .text(&format!("EXPLAIN {query}"))
            .contains("Partial")
    );
    assert_close(session.rows(&query), serial);
    assert!(session.value::<bool>(
        "SELECT approx_sum(x * 1e50 + x, 1)::text = sum(x * 1e50 + x)::text FROM t"
    ));
}

#[test]
fn an_empty_count_learns_its_scale_from_the_call_in_a_parallel_plan_too() {
    let mut session = session_with_rows();
    let query = "SELECT approx_count_ci(1, 1), approx_count_ci(1, 0.01),
                        approx.estimate_count_ci(1, p, id, 100, 'NaN', 0, '')
                 FROM t WHERE id + g = 0 OR id + g < 0";
    let serial = session.rows(query).concat();
    assert_eq!(serial[0], "(0,0,0,0,0)");
    assert_eq!(serial[1], serial[2]);
    assert!(!serial[1].contains("Infinity"));
    session.run(FORCE_PARALLEL);
    assert!(
        session
            .text(&format!("EXPLAIN {query}"))
            .contains("Partial")
    );
    assert_eq!(session.rows(query).concat(), serial);
}

#[test]
fn a_window_gives_what_its_frame_would() {
    let mut session = session_with_rows();
    session.run("DELETE FROM t WHERE id > 60");
    for (frame, rows) in [
        ("UNBOUNDED PRECEDING", "id <= last"),
        ("5 PRECEDING", "id BETWEEN last - 5 AND last"),
    ] {
        let windows = session.rows(&format!(
            "SELECT {} FROM t WINDOW w AS (ORDER BY id ROWS {frame}) ORDER BY id",
            all_calls(" OVER w")
        ));
        let groups = session.rows(&format!(
            "SELECT {} FROM t JOIN generate_series(1, 60) last ON {rows} GROUP BY last ORDER BY last",
            all_calls("")
        ));
        assert_close(windows, groups);
    }
}

#[test]
fn groups_that_spill_from_the_hash_table_keep_their_results() {
    let mut session = session_with_rows();
    let query = format!("SELECT id % 499, {} FROM t GROUP BY 1", all_calls(""));
    let sorted_rows = |session: &mut Session| {
        let mut rows = session.rows(&query);
        rows.sort();
        rows
    };
    let in_memory = sorted_rows(&mut session);
    session.run("SET work_mem = '64kB'; SET enable_sort = off");
    assert!(
        session
            .text(&format!("EXPLAIN ANALYZE {query}"))
            .contains("Disk Usage")
    );
    assert_close(sorted_rows(&mut session), in_memory);
}

#[test]
fn a_sum_and_an_average_of_one_argument_share_their_state() {
    let mut session = session_with_rows();
    // An argument is evaluated once for each state.
    session.run(
        "CREATE FUNCTION noisy(x numeric) RETURNS numeric STABLE LANGUAGE plpgsql
         AS 'BEGIN RAISE NOTICE ''read''; RETURN x; END'",
    );
    for suffix in ["", "_ci"] {
        session.run(&format!(
            "SELECT approx_sum{suffix}(noisy(x), p), approx_avg{suffix}(noisy(x), p) FROM t WHERE id = 1"
        ));
        assert_eq!(session.notices().len(), 1);
    }
}

#[test]
fn without_preloading_a_table_is_read_exactly_with_one_notice() {
    let database = Cluster::builder().without_preload().start().database();
    let mut session = database.connect();
    assert_eq!(
        session.text(
            "SELECT approx_sum(x), approx_avg(x::float8), approx_count(*), approx_count(nullif(x, 2)),
                    approx_sum_ci(x), approx_count_ci(*)
             FROM generate_series(1, 4) x GROUP BY x % 2 ORDER BY 1"
        ),
        "4|2|2|2|(4,0,4,4,0)|(2,0,2,2,0)\n6|3|2|1|(6,0,6,6,0)|(2,0,2,2,0)"
    );
    let notices = session.notices();
    assert_eq!(notices.len(), 1);
    assert!(
        notices[0].contains("shared_preload_libraries"),
        "{notices:?}"
    );

    let mut session = database.connect();
    assert_eq!(
        session.text("SELECT approx_sum(3, 0.5), (approx_count_ci(3, 0.5)).low"),
        "6|1"
    );
    assert!(session.notices().is_empty());
}
