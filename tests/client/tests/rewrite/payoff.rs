//! `approx.min_speedup`: a synopsis is used only where it pays.

use crate::star::{self, APPROX_TOTAL, assert_refused};

#[test]
fn a_lookup_by_index_is_exact() {
    let mut session = star::sampled();
    let query = "SELECT approx_sum(amount) FROM sales WHERE id = 7";
    assert_refused(&mut session, query, "cheaper");
    session.run("SET approx.min_speedup = 0");
    session.assert_approximated(query);
}

#[test]
fn a_speedup_that_is_out_of_reach_is_exact() {
    let mut session = star::sampled();
    session.assert_approximated(APPROX_TOTAL);
    session.run("SET approx.min_speedup = 20; SET approx.vectorize = off");
    assert_refused(&mut session, APPROX_TOTAL, "approx.min_speedup");
    // Read by row, a copy of the whole table saves nothing.
    let mut session = star::whole();
    session.run("SET approx.vectorize = off");
    session.assert_exact(APPROX_TOTAL);
}

#[test]
fn thin_groups_are_exact() {
    let mut session = star::sampled();
    for rest in [
        "GROUP BY order_id ORDER BY 1 DESC LIMIT 10",
        "GROUP BY order_id HAVING approx_count(*) > 2",
        "GROUP BY ROLLUP (channel, order_id) ORDER BY 1",
        "GROUP BY order_id / 3 ORDER BY 1",
        "GROUP BY order_id::text ORDER BY 1",
        "GROUP BY date_trunc('hour', sold_at) ORDER BY 1",
        "WHERE store_id = 1 AND product_id = 1",
        "CROSS JOIN products p WHERE store_id = 1 AND sales.product_id = 1",
    ] {
        assert_refused(
            &mut session,
            &format!("SELECT approx_sum(amount) FROM sales {rest}"),
            "thin",
        );
    }
}

#[test]
fn buckets_of_a_column_with_many_values_are_not_thin() {
    let mut session = star::sampled();
    for keys in [
        "date_trunc('month', sold_at), channel",
        "date_trunc('week', sold_at::timestamptz)",
        "extract(hour FROM sold_at)",
        "extract(year FROM sold_at), extract(month FROM sold_at)",
        "to_char(sold_at, 'YYYY-MM')",
        "date_bin('10 days', sold_at, '2024-01-01')",
        "id % 10",
        "id / 1000",
        "floor(rating * 2)",
        "floor(ln(amount))",
        "width_bucket(amount, 0, 100, 10)",
        "CASE WHEN amount > 20 THEN 'large' ELSE 'small' END",
        "GROUPING SETS (product_id, store_id)",
    ] {
        session.assert_approximated(&format!("{APPROX_TOTAL} GROUP BY {keys}"));
    }
    session.assert_approximated(&format!(
        "{APPROX_TOTAL} WHERE sold_at < '2024-02-01' GROUP BY date_trunc('week', sold_at)"
    ));
}

#[test]
fn each_parameter_value_gets_its_own_verdict() {
    let mut session = star::sampled();
    let statement = session
        .prepare("SELECT approx_count(*) FROM sales WHERE amount < $1::int")
        .unwrap();
    for _ in 0..10 {
        session.query(&statement, &[&1000]).unwrap();
    }
    assert_eq!(session.notices(), [""; 0]);
    session.query(&statement, &[&10]).unwrap();
    assert!(session.notices().concat().contains("thin"));
}

#[test]
fn a_join_narrows_the_groups_of_a_dimension() {
    let mut session = star::sampled();
    session.run(
        "CREATE TEMP TABLE featured AS SELECT generate_series(1, 5) AS product_id; ANALYZE featured",
    );
    session.assert_approximated(&format!(
        "{APPROX_TOTAL} JOIN products p USING (product_id) JOIN featured USING (product_id) GROUP BY p.product_id"
    ));
}
