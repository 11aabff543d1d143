//! Measures with awkward values.

use crate::{assert_unbiased, create, estimates, fingerprint, table};

const METHODS: [&str; 2] = ["auto", "uniform"];

#[test]
fn the_papers_first_example_is_exact_for_every_seed() {
    for method in METHODS {
        let (_database, mut session) =
            table(10_000, "CASE WHEN id % 100 = 3 THEN 1000 ELSE 1 END AS x");
        create(
            &mut session,
            &format!("'{{x}}', max_rows => 200, outlier_rows => 100, method => '{method}'"),
        );
        assert_eq!(estimates(&mut session, 10), [109_900.0; 10]);
        assert_eq!(session.text("SELECT count(*) FROM t_outliers"), "100");
        assert_eq!(session.text("SELECT count(*) FROM t_sample"), "100");
    }
}

#[test]
fn tiny_constant_and_null_measures_give_exact_answers() {
    let cases = [
        (0, "id", ""),
        (1, "id", ""),
        (10, "id", ""),
        (5000, "7", ", 50"),
        (5000, "NULL::int", ", 50"),
    ];
    for (rows, value, budget) in cases {
        let (_database, mut session) = table(rows, &format!("{value} AS x"));
        create(&mut session, &format!("'{{x}}'{budget}"));
        let estimated = session.rows(
            "SELECT approx_sum(x, approx_probability), approx_count(1, approx_probability) FROM t_synopsis",
        );
        assert_eq!(estimated, session.rows("SELECT sum(x), count(*) FROM t"));
        let intervals = session.text(
            "SELECT concat(approx_sum_ci(x, approx_probability), approx_avg_ci(x, approx_probability)) \
             FROM t_synopsis",
        );
        assert!(!intervals.contains("NaN"), "{intervals}");
    }
}

#[test]
fn ties_at_the_top_stay_within_the_cap() {
    let (_database, mut session) = table(5000, "CASE WHEN id % 5 < 3 THEN 10000 ELSE id END AS x");
    create(&mut session, "'{x}', max_rows => 200, outlier_rows => 50");
    assert_eq!(session.text("SELECT count(*) FROM t_outliers"), "50");
    assert_eq!(session.text("SELECT count(*) FROM t_synopsis"), "200");
}

#[test]
fn refunds_are_outliers_like_the_sales_they_cancel() {
    for method in METHODS {
        let (_database, mut session) = table(
            5000,
            "CASE id % 500 WHEN 0 THEN 1e6 WHEN 1 THEN -1e6 ELSE id % 7 END AS x",
        );
        create(
            &mut session,
            &format!("'{{x}}', max_rows => 200, method => '{method}'"),
        );
        assert_eq!(
            session.text("SELECT count(*) FROM t_outliers WHERE x > 100"),
            "10"
        );
        assert_eq!(
            session.text("SELECT count(*) FROM t_outliers WHERE x < 0"),
            "10"
        );
    }
}

#[test]
fn huge_values_beside_small_ones_are_added_exactly() {
    let huge = [
        "1e15::float8",
        "9223372036854775807 - id",
        "repeat('9', 40)::numeric - id",
    ];
    for (value, method) in huge
        .into_iter()
        .flat_map(|value| METHODS.map(|method| (value, method)))
    {
        let (_database, mut session) = table(
            4000,
            &format!("CASE WHEN id <= 4 THEN {value} ELSE 1 END AS x"),
        );
        create(
            &mut session,
            &format!("'{{x}}', max_rows => 104, method => '{method}'"),
        );
        assert_eq!(session.text("SELECT count(*) FROM t_outliers"), "4");
        let gap = "SELECT abs(approx_sum(x, approx_probability) - (SELECT sum(x) FROM t))::float8 FROM t_synopsis";
        assert!(session.value::<f64>(gap) < 50.0, "{value}");
    }
}

#[test]
fn nan_and_infinity_reach_the_result() {
    for special in ["NaN", "Infinity", "-Infinity"] {
        for options in [
            "method => 'auto'",
            "method => 'uniform'",
            "outlier_rows => 0",
        ] {
            let (_database, mut session) = table(
                3000,
                &format!("CASE id WHEN 77 THEN '{special}'::float8 ELSE id END AS x"),
            );
            create(&mut session, &format!("'{{x}}', max_rows => 50, {options}"));
            assert_eq!(
                session.text("SELECT approx_sum(x, approx_probability) FROM t_synopsis"),
                special
            );
        }
    }
}

#[test]
fn ordered_and_periodic_tables_are_estimated_without_bias() {
    for value in ["id * id", "CASE WHEN id % 100 = 0 THEN 5 ELSE 1 END"] {
        let (_database, mut session) = table(5000, &format!("{value} AS x"));
        create(
            &mut session,
            "'{x}', fraction => 0.01, outlier_rows => 0, method => 'uniform'",
        );
        assert_unbiased(&mut session, 40);
    }
}

#[test]
fn a_seed_gives_one_synopsis_with_or_without_parallel_workers() {
    let (_database, mut session) = table(30_000, "1 / random() AS x");
    session.run("SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0");
    create(&mut session, "'{x}', fraction => 0.01, seed => 5");
    let first = fingerprint(&mut session);
    session.run("SET max_parallel_workers_per_gather = 0; SELECT approx.refresh_synopsis('t', 5)");
    assert_eq!(fingerprint(&mut session), first);
    session.run("SELECT approx.refresh_synopsis('t', 6)");
    assert_ne!(fingerprint(&mut session), first);
}

#[test]
fn several_measures_share_one_index_whose_predicate_gives_its_rows() {
    for method in METHODS {
        let (_database, mut session) = table(
            20_000,
            "1 / random() AS x, (1 / random())::numeric / 3 AS y",
        );
        create(
            &mut session,
            &format!("'{{x, y}}', max_rows => 400, method => '{method}'"),
        );
        let stored = session.rows("SELECT id FROM t_outliers ORDER BY id");
        assert_eq!(
            stored,
            session.rows("SELECT id FROM t_outliers_live ORDER BY id")
        );
        session.run("REFRESH MATERIALIZED VIEW t_outliers");
        assert_eq!(
            stored,
            session.rows("SELECT id FROM t_outliers ORDER BY id")
        );
        let largest = "SELECT max(x), max(y) FROM";
        assert_eq!(
            session.rows(&format!("{largest} t_outliers")),
            session.rows(&format!("{largest} t"))
        );
        assert_eq!(session.text("SELECT count(*) FROM t_synopsis"), "400");
    }
}

#[test]
fn the_best_split_beats_both_extremes() {
    let (_database, mut session) = table(20_000, "random() ^ -0.9 AS x");
    let exact: f64 = session.value("SELECT sum(x) FROM t");
    let mut error = |cap: &str| {
        create(
            &mut session,
            &format!("'{{x}}', max_rows => 300, outlier_rows => {cap}, method => 'uniform'"),
        );
        let squares: f64 = estimates(&mut session, 12)
            .iter()
            .map(|sum| (sum - exact).powi(2))
            .sum();
        session.run("SELECT approx.drop_synopsis('t')");
        squares
    };
    assert!(error("NULL") < error("0").min(error("295")));
}

#[test]
fn a_synopsis_of_an_empty_table_misses_no_later_value() {
    let (_database, mut session) = table(0, "id::numeric AS x");
    create(&mut session, "'{x}', fraction => 0.01");
    session.run("INSERT INTO t VALUES (1, 1e12), (2, 1)");
    assert_eq!(
        session.text("SELECT approx_sum(x, approx_probability) FROM t_synopsis"),
        "1000000000001"
    );
}
