//! Percentiles, variances, and sums of money and intervals.

use crate::support::{Comparison, answer, forced, orders, outcome, share_held, without};

const AGGREGATES: [&str; 14] = [
    "stddev(amount)",
    "stddev_pop(serial)",
    "var_samp(items::float4)",
    "variance(amount) FILTER (WHERE items > 4)",
    "percentile_cont(0.95) WITHIN GROUP (ORDER BY amount)",
    "percentile_cont(0.5) WITHIN GROUP (ORDER BY wait)",
    "percentile_cont('{{0.1,NULL},{0.5,0.9}}'::float8[]) WITHIN GROUP (ORDER BY items)",
    "percentile_disc(0.25) WITHIN GROUP (ORDER BY amount)",
    "percentile_disc(ARRAY[0.25, 0.75]) WITHIN GROUP (ORDER BY serial)",
    "percentile_disc(NULL::float8) WITHIN GROUP (ORDER BY items)",
    "var_pop(amount) FILTER (WHERE items > 9)",
    "sum(fee)",
    "sum(wait)",
    "avg(wait)",
];

fn by_shop(aggregate: &str) -> String {
    format!(
        "SELECT shop, a, pg_typeof(a) FROM (SELECT shop, {aggregate} AS a FROM t GROUP BY 1) AS s"
    )
}

#[test]
fn a_whole_synopsis_gives_the_results_of_the_built_in_aggregates() {
    let mut session = forced(&orders("fraction => 1"));
    for aggregate in AGGREGATES {
        let expected = without(&mut session, "approx.mode", &by_shop(aggregate));
        for query in [by_shop(aggregate), by_shop(&format!("approx_{aggregate}"))] {
            session.assert_approximated(&query);
            let difference =
                crate::support::difference(&outcome(&mut session, &query), &expected, 1e-9);
            assert_eq!(difference, None, "{query}");
        }
    }
}

#[test]
fn both_paths_agree_and_keep_the_types_of_the_built_in_aggregates() {
    let (mut session, mut comparison) = (
        forced(&orders("'{amount, fee, wait}', 6000, seed => 1")),
        Comparison::default(),
    );
    let types = |outcome: crate::support::Outcome| outcome.unwrap()[0][2].clone();
    for aggregate in AGGREGATES {
        let query = by_shop(aggregate);
        assert_eq!(
            types(outcome(&mut session, &query)),
            types(without(&mut session, "approx.mode", &query))
        );
        let number = if aggregate.contains("wait") {
            format!("extract(epoch FROM {aggregate})")
        } else {
            aggregate.to_owned()
        };
        comparison.add(&mut session, &by_shop(&number), false, 1e-4);
    }
    comparison.assert_agreed(0);
}

#[test]
fn intervals_hold() {
    let pairs = [
        (
            "approx_percentile_cont_ci(0.99) WITHIN GROUP (ORDER BY amount)",
            "percentile_cont(0.99) WITHIN GROUP (ORDER BY amount)",
        ),
        (
            "approx_percentile_disc_ci(0.5) WITHIN GROUP (ORDER BY items)",
            "percentile_disc(0.5) WITHIN GROUP (ORDER BY items)",
        ),
        ("approx_stddev_ci(amount)", "stddev(amount)"),
        ("approx_var_pop_ci(serial)", "var_pop(serial)"),
        ("approx_sum_ci(fee)", "sum(fee)::numeric"),
        ("approx_avg_ci(wait)", "extract(epoch FROM avg(wait))"),
    ];
    let held = share_held(&mut orders("'{amount}', 6000").connect(), &pairs);
    assert!(held >= 0.93, "{held}");
}

#[test]
fn the_target_applies_to_the_value() {
    let mut session = orders("'{amount}', 8000, seed => 1").connect();
    session.run("SET approx.mode = auto; SET approx.min_speedup = 1");
    let percentile = |fraction, value| {
        format!("SELECT percentile_disc({fraction}) WITHIN GROUP (ORDER BY {value}) FROM t")
    };
    assert!(answer(&mut session, &percentile(0.9, "amount")).starts_with("estimated"));
    // Half of the values are 0 and half are 100, so a precise rank leaves the median open.
    assert!(answer(&mut session, &percentile(0.5, "id % 2 * 100")).starts_with("exact"));
}

#[test]
fn a_bad_fraction_or_type_gets_the_error_of_the_built_in_aggregate() {
    let mut session = orders("'{amount}', 2000").connect();
    for rest in [
        "(1.5) WITHIN GROUP (ORDER BY amount) FROM t",
        "('{0.5,-1}'::float8[]) WITHIN GROUP (ORDER BY amount) FROM t",
    ] {
        let [ours, built_in] = ["approx_", ""]
            .map(|prefix| session.error(&format!("SELECT {prefix}percentile_cont{rest}")));
        assert_eq!(
            (ours.code(), ours.message()),
            (built_in.code(), built_in.message())
        );
    }
    assert_eq!(
        session.sqlstate("SELECT approx_stddev(wait) FROM t"),
        "42883"
    );
    let descending = "percentile_disc(0.1) WITHIN GROUP (ORDER BY amount DESC) FROM t";
    assert_eq!(
        session.text(&format!("SELECT approx_{descending}")),
        session.text(&format!("SELECT {descending}"))
    );
}

#[test]
fn without_a_synopsis_an_interval_has_no_width() {
    let mut session = pg_approx_client_tests::Database::fresh().connect();
    let row = session.rows(
        "SELECT approx_var_pop_ci(x), approx_percentile_cont_ci(0.5) WITHIN GROUP (ORDER BY x),
                approx_percentile_disc_ci(0.5) WITHIN GROUP (ORDER BY x), approx_percentile_cont_ci(1) WITHIN GROUP (ORDER BY x * interval '1 minute')
         FROM (VALUES (1), (3), (NULL)) AS v (x)",
    );
    assert_eq!(
        row[0],
        [
            "(1,0,1,1,0)",
            "(2,0,2,2,0)",
            "(1,0,1,1,0)",
            "(180,0,180,180,0)"
        ]
    );
}

#[test]
fn a_column_that_is_named_like_a_key_is_no_measure() {
    let mut session = pg_approx_client_tests::Database::fresh().connect();
    session.run(r#"CREATE TABLE t ("userId" int, "orderID" int, paid int, fee money, wait interval); SELECT approx.create_synopsis('t')"#);
    assert!(
        session
            .notices()
            .iter()
            .any(|notice| notice.ends_with(": paid, fee, wait"))
    );
}
