//! What an interval says in the cases where the textbook one is wrong or undefined.

use pg_approx_client_tests::Session;

use crate::session;

#[derive(Debug)]
struct Interval {
    estimate: f64,
    std_error: f64,
    low: f64,
    high: f64,
    sample_rows: i64,
}

/// The interval of `call` over `rows`, whose columns are `x`, `p` and `draw`.
#[track_caller]
fn interval(session: &mut Session, call: &str, rows: &str) -> Interval {
    let query = format!("SELECT ({call}).* FROM ({rows}) AS t (x, p, draw)");
    let row = session.query_one(&query, &[]).unwrap();
    let interval = Interval {
        estimate: row.get(0),
        std_error: row.get(1),
        low: row.get(2),
        high: row.get(3),
        sample_rows: row.get(4),
    };
    let in_order = interval.low <= interval.estimate && interval.estimate <= interval.high;
    assert!(
        in_order && interval.std_error >= 0.0,
        "{query}: {interval:?}"
    );
    interval
}

fn paired(statistic: &str, grouped_whole: bool) -> String {
    format!("approx.estimate_{statistic}_ci(x, p, draw, 100, 'NaN', {grouped_whole}::int, '')")
}

#[test]
fn independent_draws_have_the_textbook_standard_error() {
    let mut session = session();
    let rows = "VALUES (10, 0.5, 0), (30, 0.25, 0), (1000, 1, 0), (NULL, 0.1, 0)";
    let sum = interval(&mut session, "approx_sum_ci(x, p)", rows);
    assert_eq!((sum.estimate, sum.sample_rows), (1140.0, 2));
    assert_eq!(sum.std_error, f64::sqrt(0.5 * 400.0 + 0.75 * 14400.0));
    let count = interval(&mut session, "approx_count_ci(x, p)", rows);
    assert_eq!((count.estimate, count.std_error), (7.0, f64::sqrt(14.0)));
}

#[test]
fn many_rows_give_the_normal_interval_at_the_set_confidence() {
    let mut session = session();
    let rows = "SELECT i % 100, 0.1, 0 FROM generate_series(1, 50000) i";
    for (confidence, quantile) in [(0.5, 0.6745), (0.95, 1.96), (0.999, 3.2905)] {
        session.run(&format!("SET approx.confidence = {confidence}"));
        for statistic in ["sum", "count", "avg"] {
            let found = interval(&mut session, &format!("approx_{statistic}_ci(x, p)"), rows);
            let width = (found.high - found.low) / (2.0 * quantile * found.std_error);
            assert!((width - 1.0).abs() < 0.01, "{statistic}: {found:?}");
        }
    }
}

#[test]
fn certain_rows_have_no_width_only_when_nothing_else_can_exist() {
    let mut session = session();
    let (whole, partial) = (
        "VALUES (5, 1, -1), (7, 1, 1)",
        "VALUES (5, 1, -2), (7, 1, 0)",
    );
    for statistic in ["sum", "count", "avg"] {
        let whole_table = format!("approx.estimate_{statistic}_ci(x, p, draw, 0, 0, 0, '')");
        for (call, rows, exact) in [
            (format!("approx_{statistic}_ci(x, p)"), partial, true),
            (whole_table, partial, true),
            (paired(statistic, true), whole, true),
            (paired(statistic, true), partial, false),
            (paired(statistic, false), whole, false),
        ] {
            let found = interval(&mut session, &call, rows);
            assert_eq!(
                found.low == found.high,
                exact,
                "{call} over {rows}: {found:?}"
            );
            assert_eq!(found.sample_rows, 0);
        }
    }
}

#[test]
fn no_rows_never_claim_that_there_are_none() {
    let mut session = session();
    for rows in [
        "SELECT 1, 0.01, 0 WHERE false",
        "VALUES (NULL::int, 0.01, 0)",
    ] {
        for call in ["approx_count_ci(x, p)", &paired("count", true)] {
            // A subquery that is not flattened keeps `p` from being a constant.
            let found = interval(&mut session, call, &format!("{rows} OFFSET 0"));
            assert_eq!((found.estimate, found.low), (0.0, 0.0));
            assert!(found.high >= 300.0, "{call}: {found:?}");
        }
        assert!(session.value::<bool>(&format!(
            "SELECT approx_sum_ci(x, p) IS NULL AND approx_avg_ci(x, p) IS NULL
             FROM ({rows}) AS t (x, p, draw)"
        )));
    }
}

#[test]
fn a_count_is_never_below_the_rows_seen() {
    let mut session = session();
    let rows = "VALUES (1, 0.001, 0), (1, 1, 0), (1, 0.5, 2)";
    for call in ["approx_count_ci(x, p)", &paired("count", false)] {
        assert!(interval(&mut session, call, rows).low >= 3.0);
    }
}

#[test]
fn rows_that_show_no_spread_still_leave_room_for_error() {
    let mut session = session();
    for rows in [
        "VALUES (3, 0.01, 0)",
        "SELECT 0, 0.01, generate_series(0, 9)",
        "SELECT 4, 0.01, generate_series(0, 99)",
        "SELECT 1e200::float8 * i, 0.01, i FROM generate_series(0, 99) i",
        "SELECT 1e-200::float8 * i, 0.01, i FROM generate_series(0, 99) i",
    ] {
        for statistic in ["sum", "count", "avg"] {
            for call in [
                format!("approx_{statistic}_ci(x, p)"),
                paired(statistic, false),
            ] {
                let found = interval(&mut session, &call, rows);
                assert!(found.low < found.high, "{call} over {rows}: {found:?}");
            }
        }
    }
}

#[test]
fn pairs_that_cancel_leave_the_error_of_the_edges() {
    let mut session = session();
    let rows = "SELECT 1, 0.01, generate_series(0, 999)";
    let found = interval(&mut session, &paired("count", false), rows);
    assert!((40.0..100.0).contains(&found.std_error), "{found:?}");
    assert!(found.low <= found.estimate - 100.0 && found.high >= found.estimate + 100.0);
}

#[test]
fn copies_made_by_a_join_are_not_more_evidence() {
    let mut session = session();
    let rows = "SELECT i * 37 % 101, 0.01, 2 * i FROM generate_series(1, 300) i";
    let once = interval(&mut session, &paired("sum", false), rows);
    let joined = format!("{rows}, generate_series(1, 50)");
    let copied = interval(&mut session, &paired("sum", false), &joined);
    let ratio = (copied.high - copied.low) / (once.high - once.low);
    assert!((45.0..55.0).contains(&ratio), "{once:?} {copied:?}");
}

#[test]
fn an_average_far_from_zero_keeps_its_precision() {
    let mut session = session();
    let rows = |base| format!("SELECT {base} + i % 10, 0.01, 2 * i FROM generate_series(1, 500) i");
    for call in ["approx_avg_ci(x, p)", &paired("avg", false)] {
        let near = interval(&mut session, call, &rows("0"));
        let far = interval(&mut session, call, &rows("1e15"));
        assert!(
            (far.std_error / near.std_error - 1.0).abs() < 1e-6,
            "{near:?} {far:?}"
        );
    }
}

#[test]
fn estimates_from_bernoulli_samples_are_unbiased_and_their_intervals_hold() {
    let mut session = session();
    // Skewed values in groups that expect 3, 9, 27 and 81 sampled rows.
    session.run(
        "SELECT setseed(0.5);
         CREATE TABLE t AS
         SELECT g, -ln(1 - random()) AS x FROM generate_series(1, 4) g, generate_series(1, 20 * (3 ^ g)::int)",
    );
    for statistic in ["sum", "count", "avg"] {
        let groups = session.rows(&format!(
            "SELECT avg((truth BETWEEN (e).low AND (e).high)::int),
                    abs(sum((e).estimate) / 600 - truth) / (stddev((e).estimate) / sqrt(600))
             FROM generate_series(1, 600) seed,
                  LATERAL (SELECT g, approx_{statistic}_ci(x, 0.05) AS e
                           FROM t TABLESAMPLE BERNOULLI (5) REPEATABLE (seed) GROUP BY g) estimates
                  JOIN (SELECT g, {statistic}(x) AS truth FROM t GROUP BY g) truths USING (g)
             GROUP BY g, truth ORDER BY g"
        ));
        assert_eq!(groups.len(), 4);
        for group in &groups {
            let (coverage, bias): (f64, f64) =
                (group[0].parse().unwrap(), group[1].parse().unwrap());
            assert!(coverage >= 0.92 && bias < 4.0, "{statistic}: {groups:?}");
        }
    }
}

#[test]
fn an_average_of_outliers_alone_may_be_off_by_about_its_own_size() {
    let found = interval(
        &mut session(),
        &paired("avg", false),
        "VALUES (5000, 1, -2)",
    );
    assert!((2000.0..5000.0).contains(&found.std_error), "{found:?}");
    assert!(found.low < 0.0);
}
