//! The rows that a build takes a query to use, against those that the query really selects.

use pg_approx_client_tests::{Database, Session};

use crate::{SCHEMA, add, assert_usage, build};

fn fresh() -> Session {
    let mut session = Database::fresh().connect();
    session.run(SCHEMA);
    session
}

/// Traces `sum(amount)` from each of `selections`, alone and then all together.
fn assert_traced_exactly(session: &mut Session, selections: &[String]) {
    for workload in selections.chunks(1).chain([selections]) {
        session.run("SELECT approx.clear_workload('sales')");
        for selection in workload {
            add(
                session,
                &format!("SELECT sum(amount) FROM {selection}"),
                1.0,
            );
        }
        assert_eq!(build(session), [""; 0], "{workload:?}");
        let uses = workload
            .iter()
            .map(|selection| format!("(s.id IN (SELECT f.id FROM {selection}) IS TRUE)::int"));
        assert_usage(session, &uses.collect::<Vec<_>>().join(" + "));
    }
}

#[test]
fn conditions_are_traced_exactly() {
    let conditions = [
        "shop < 7",
        "7 <= shop",
        "shop BETWEEN 3::smallint AND 9::bigint",
        "shop <> 7 AND quantity > 2",
        "shop > 4.5",
        "shop IN (1, 3, 5, NULL)",
        "shop NOT IN (1, 3, 5)",
        "shop < ANY ('{2, 6}')",
        "NOT (shop >= 5 AND shop < 15)",
        "shop IS NULL OR shop = 2 OR shop > 17",
        "shop = NULL OR quantity = 1",
        "item IS NOT NULL",
        "item >= 'item 5'",
        "item COLLATE \"C\" IN ('item 1', 'item 2')",
        "item LIKE '%1%'",
        "amount <= 10.50 AND amount > 3",
        "amount::float8 > 12::real",
        "day >= '2024-02-01' AND day < timestamp '2024-02-20 12:00'",
        "day > date '2024-03-01' - interval '20 days' AND day < now()",
        "extract(isodow FROM day) > 5",
        "(shop, quantity) > (10, 2)",
        "shop IN (SELECT id FROM shops WHERE size > 4)",
        "NOT EXISTS (SELECT FROM tags WHERE tags.shop = f.shop)",
        "amount > (SELECT max(size) FROM shops)",
    ];
    assert_traced_exactly(
        &mut fresh(),
        &conditions.map(|condition| format!("sales AS f WHERE {condition}")),
    );
}

#[test]
fn joins_are_traced_exactly() {
    let selections = [
        "sales AS f JOIN shops AS d ON d.id = f.shop",
        "shops AS d, sales AS f WHERE f.shop = d.id AND d.size < 5",
        "sales AS f JOIN shops AS d ON d.id = f.shop + 1 AND d.size > f.quantity",
        "sales AS f JOIN shops AS d ON d.id = f.shop JOIN regions AS r ON r.id = d.region WHERE r.name <> 'east'",
        "sales AS f JOIN shops AS a ON a.id = f.shop JOIN shops AS b ON b.id = f.quantity WHERE a.size > b.size",
        "sales AS f LEFT JOIN shops AS d ON d.id = f.shop AND d.size < 5 WHERE d.id IS NULL",
        "shops AS d LEFT JOIN sales AS f ON d.id = f.shop AND d.size < 5",
        "sales AS f LEFT JOIN tags USING (shop) WHERE quantity = 1",
        "sales AS f JOIN tags USING (shop) WHERE tag > 'tag 2'",
        "sales AS f JOIN shops AS d ON d.size = f.quantity JOIN regions AS r ON r.id = d.region AND r.name = 'south'",
        "sales AS f JOIN (SELECT id AS shop FROM shops WHERE size > 3) AS big USING (shop)",
    ];
    assert_traced_exactly(&mut fresh(), &selections.map(String::from));
}

#[test]
fn views_and_subqueries_are_opened() {
    let mut session = fresh();
    session.run(
        "CREATE VIEW big_shops AS SELECT id FROM shops WHERE size > 3;
         CREATE VIEW named AS SELECT s.id, amount, shop, upper(name) AS name
         FROM sales AS s JOIN shops AS d ON d.id = shop JOIN regions AS r ON r.id = region",
    );
    let selections = [
        "named AS f WHERE name = 'NORTH'",
        "named AS f WHERE EXISTS (SELECT FROM big_shops WHERE id = f.shop)",
        "(SELECT id, amount, quantity * 2 AS twice FROM sales WHERE shop > 3) AS f WHERE twice > 4",
        "(WITH a AS (SELECT * FROM sales WHERE shop > 9), b AS (SELECT * FROM a WHERE quantity > 1) SELECT * FROM b) AS f",
    ];
    assert_traced_exactly(&mut session, &selections.map(String::from));
}

#[test]
fn weights_filters_and_levels_count() {
    let mut session = fresh();
    add(
        &mut session,
        "SELECT count(*) FILTER (WHERE shop < 9) FROM sales GROUP BY item, day",
        1.0,
    );
    add(
        &mut session,
        "SELECT avg(amount) FROM sales WHERE quantity = 1 GROUP BY ROLLUP (shop)",
        2.0,
    );
    add(
        &mut session,
        "SELECT count(*) FROM sales WHERE id < 999 UNION ALL SELECT count(*) FROM sales WHERE id > 3000",
        8.0,
    );
    assert_eq!(build(&mut session), [""; 0]);
    assert_usage(
        &mut session,
        "((shop < 9) IS TRUE)::int + 2 * (quantity = 1)::int + 4 * (id < 999 OR id > 3000)::int",
    );
}

#[test]
fn what_cannot_be_traced_is_left_out() {
    let mut session = fresh();
    add(
        &mut session,
        "SELECT sum(amount) FROM sales JOIN tags ON tags.shop < sales.shop, generate_series(1, 3) AS n
         WHERE quantity < 2 AND random() < 0.5 AND n < id GROUP BY tag",
        1.0,
    );
    assert_eq!(build(&mut session), [""; 0]);
    assert_usage(&mut session, "quantity < 2");
    assert_eq!(
        session.text("SELECT table_rows FROM approx.synopses"),
        "4000"
    );
}

#[test]
fn a_broken_query_is_skipped_with_a_warning() {
    let mut session = fresh();
    for query in [
        "SELECT count(*) FROM sales WHERE item > 'item 5'",
        "SELECT sum(amount / quantity) FROM sales WHERE quantity > 0",
        "SELECT count(*) FROM sales WHERE shop < 1 / 0",
        "SELECT count(*) FROM sales JOIN shops ON shops.id = 10 / quantity",
        "SELECT count(*) FROM sales WHERE quantity = 3",
    ] {
        add(&mut session, query, 1.0);
    }
    session.run("ALTER TABLE sales DROP COLUMN item");
    let warnings = build(&mut session);
    assert_eq!(warnings.len(), 4, "{warnings:?}");
    assert!(warnings[0].contains("query 1 of table sales: column \"item\" does not exist"));
    assert!(
        warnings[1..]
            .iter()
            .all(|warning| warning.contains("division by zero"))
    );
    assert_usage(&mut session, "quantity = 3");
}

#[test]
fn the_lightest_queries_give_way_at_a_limit() {
    let mut session = fresh();
    session.run(
        "SELECT approx.add_workload(format('SELECT count(*) FROM sales WHERE id + %s < 999', i), 1000 - i)
         FROM generate_series(1, 257) AS i",
    );
    let warnings = build(&mut session);
    assert_eq!(warnings.len(), 1, "{warnings:?}");
    assert!(warnings[0].contains("query 257 ") && warnings[0].contains("more than 256"));
}

#[test]
fn the_workload_chooses_the_measures() {
    let mut session = fresh();
    add(
        &mut session,
        "SELECT sum(amount * quantity), sum(amount * size) FROM sales JOIN shops ON shop = shops.id",
        2.0,
    );
    add(
        &mut session,
        "SELECT avg(quantity), count(shop) FROM sales",
        1.0,
    );
    add(
        &mut session,
        "SELECT sum(amount / quantity) FROM sales WHERE quantity > 0",
        1.0,
    );
    session.run("SELECT approx.create_synopsis('sales')");
    let measures: Vec<String> = session.value("SELECT measures FROM approx.synopses");
    assert_eq!(measures.len(), 2, "{measures:?}");
    assert!(measures[0].contains("amount *") && measures[1] == "quantity");
}
