//! `approx.max_error` and `approx.on_miss`.

use pg_approx_client_tests::Session;

use crate::star::{self, APPROX_TOTAL, TOTAL, exact, forced};

const BY_CHANNEL: &str = "SELECT channel, sum(amount) FROM sales GROUP BY 1 ORDER BY 1";

fn with_target(max_error: f64, on_miss: &str) -> Session {
    let mut session = forced(star::sampled());
    session.run(&format!(
        "SET approx.max_error = {max_error}; SET approx.on_miss = {on_miss}"
    ));
    session
}

/// What EXPLAIN ANALYZE says was given.
pub fn answer(session: &mut Session, query: &str) -> String {
    let plan = session.text(&format!("EXPLAIN (ANALYZE, VERBOSE) {query}"));
    let line = plan
        .lines()
        .find_map(|line| line.trim().strip_prefix("Answer: "));
    line.unwrap_or_else(|| panic!("no answer in {plan}"))
        .to_owned()
}

#[track_caller]
pub fn assert_met(answer: &str) {
    assert!(
        answer.starts_with("estimated from ")
            && answer.ends_with("%, with 0 groups computed exactly")
            && !answer.contains("though"),
        "{answer}"
    );
}

#[test]
fn a_met_target_gives_the_estimate() {
    let mut session = with_target(0.3, "error");
    assert_eq!(
        session.rows(BY_CHANNEL),
        forced(star::sampled()).rows(BY_CHANNEL)
    );
    assert_met(&answer(&mut session, BY_CHANNEL));
    assert!(
        !session
            .text(&format!("EXPLAIN {BY_CHANNEL}"))
            .contains("Answer")
    );
    assert_eq!(session.notices(), [""; 0]);
}

#[test]
fn a_miss_is_exact_a_warning_or_an_error() {
    let mut session = with_target(1e-6, "exact");
    assert_eq!(session.rows(BY_CHANNEL), exact(&mut session, BY_CHANNEL));
    assert!(answer(&mut session, BY_CHANNEL).starts_with("exact"));
    assert_eq!(session.notices(), [""; 0]);
    assert_eq!(
        session.text("SELECT (approx_count_ci(*)).* FROM sales WHERE id <= 900"),
        "900|0|900|900|0"
    );
    assert_eq!(session.notices().len(), 1);

    let mut session = with_target(1e-6, "warn");
    assert_eq!(
        session.rows(BY_CHANNEL),
        forced(star::sampled()).rows(BY_CHANNEL)
    );
    let warnings = session.notices();
    assert!(
        warnings.len() == 1 && warnings[0].starts_with("WARNING: approx.max_error"),
        "{warnings:?}"
    );

    let mut session = with_target(1e-6, "error");
    assert_eq!(session.sqlstate(BY_CHANNEL), "22000");
    session.run(&format!("BEGIN; DECLARE c CURSOR FOR {BY_CHANNEL}"));
    assert_eq!(session.sqlstate("FETCH 1 FROM c"), "22000");
}

#[test]
fn every_estimate_counts_and_so_does_their_absence() {
    let mut session = with_target(0.3, "exact");
    let rare = "count(*) FILTER (WHERE id % 500 = 0)";
    for query in [
        &format!("SELECT sum(amount) FROM sales HAVING {rare} >= 0"),
        &format!("SELECT channel FROM sales GROUP BY 1 ORDER BY {rare}, 1"),
        &format!("SELECT sum(amount), (SELECT {rare} FROM sales) FROM sales"),
        "SELECT id, count(*) FROM sales WHERE id <= 50 GROUP BY 1 ORDER BY 1",
        "SELECT channel, count(*) FROM sales WHERE id < 0 GROUP BY 1",
        "SELECT sum(amount) FROM sales WHERE id < 0",
        "SELECT count(*) FROM sales HAVING count(*) < 0",
        "SELECT (SELECT count(*) FROM sales WHERE id < 0 GROUP BY channel)",
        "SELECT 1, count(*) FROM sales UNION ALL SELECT id, count(*) FROM sales WHERE id < 0 GROUP BY 1",
    ] {
        assert!(answer(&mut session, query).starts_with("exact"), "{query}");
        assert_eq!(session.rows(query), exact(&mut session, query));
    }
}

#[test]
fn a_whole_synopsis_never_misses() {
    let mut session = forced(star::whole());
    session.run("SET approx.max_error = 1e-9; SET approx.on_miss = error");
    for query in [
        "SELECT id, sum(amount) FROM sales GROUP BY 1",
        "SELECT id, count(*) FROM sales WHERE id < 0 GROUP BY 1",
    ] {
        assert_met(&answer(&mut session, query));
    }
}

#[test]
fn estimates_do_not_hide_in_parallel_workers() {
    let mut session = with_target(1e-6, "exact");
    session.run("SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0");
    session.run("SET approx.vectorize = off");
    let joined = "SELECT total, (SELECT count(*) FROM sales WHERE false) FROM products
                  JOIN (SELECT product_id, sum(amount) AS total FROM sales GROUP BY 1) s USING (product_id) ORDER BY 1";
    assert!(
        session
            .text(&format!("EXPLAIN {BY_CHANNEL}"))
            .contains("Gather")
    );
    for _ in 0..2 {
        for query in [BY_CHANNEL, joined] {
            assert_eq!(session.rows(query), exact(&mut session, query));
        }
        session.run(
            "SET parallel_setup_cost = 1e6; SELECT set_config(name, 'on', false) FROM pg_settings
             WHERE name IN ('force_parallel_mode', 'debug_parallel_query')",
        );
    }
}

#[test]
fn a_prepared_statement_is_judged_at_each_execution() {
    let mut session = with_target(0.2, "exact");
    session.run("SET plan_cache_mode = force_generic_plan; PREPARE p (int) AS SELECT count(*) FROM sales WHERE id <= $1");
    for _ in 0..2 {
        assert_met(&answer(&mut session, "EXECUTE p (15000)"));
        assert_eq!(session.text("EXECUTE p (33)"), "33");
    }
    let row = session
        .query_one("SELECT count(*) FROM sales WHERE id <= $1", &[&44])
        .unwrap();
    assert_eq!(row.get::<_, i64>(0), 44);
}

#[test]
fn a_cursor_scrolls_and_keeps_its_snapshot() {
    let database = star::fresh();
    let mut session = forced(database.connect());
    let query = "SELECT id, sum(amount) FROM sales GROUP BY 1 ORDER BY 1";
    let rows = exact(&mut session, query);
    session.run(&format!("SET approx.max_error = 0.1; SET work_mem = 64; BEGIN; DECLARE c SCROLL CURSOR WITH HOLD FOR {query}"));
    database.connect().run("DELETE FROM sales WHERE id = 2");
    session.run("UPDATE sales SET amount = 0 WHERE id = 1");
    assert_eq!(session.rows("FETCH 2 FROM c"), rows[..2]);
    assert_eq!(
        session.rows("FETCH LAST FROM c; FETCH PRIOR FROM c"),
        [rows[19_999].clone(), rows[19_998].clone()]
    );
    assert_eq!(
        session.rows("FETCH FIRST FROM c; COMMIT; FETCH ALL FROM c"),
        rows
    );
}

#[test]
fn effects_happen_once() {
    let mut session = with_target(1e-6, "exact");
    let total = star::exact_value(&mut session, TOTAL);
    session.run("CREATE TEMP SEQUENCE calls; CREATE TEMP TABLE kept (x numeric)");
    let query = "SELECT nextval('calls'), approx_sum(amount) FROM sales";
    assert_eq!(session.text(query), format!("1|{total}"));
    session.run(&format!(
        "INSERT INTO kept {APPROX_TOTAL}; CREATE TEMP TABLE made AS {APPROX_TOTAL}"
    ));
    assert_eq!(
        session.text("TABLE kept UNION ALL TABLE made"),
        format!("{total}\n{total}")
    );
    session.run("SET approx.on_miss = warn");
    session.assert_approximated(query);
    assert!(session.text(query).starts_with("2|"));
}

#[test]
fn groups_come_back_within_the_target() {
    let mut session = forced(star::fresh().connect());
    // Most samples have none of the eight small groups.
    session
        .run("ALTER TABLE sales ADD kind int; UPDATE sales SET kind = least(id, 9); ANALYZE sales");
    let queries = [
        "id > 0",
        "channel",
        "quantity > 2",
        "store_id",
        "floor(ln(amount))",
        "kind",
        "least(id, 9)",
    ]
    .map(|key| format!("SELECT {key}, sum(amount), count(*) FROM sales WHERE id > 0 GROUP BY 1"));
    let truths = queries.each_ref().map(|query| exact(&mut session, query));
    session.run("SET approx.max_error = 0.1");
    let (mut groups, mut within, mut estimated) = (0, 0, 0);
    for seed in 0..10 {
        session.run(&format!(
            "SELECT approx.refresh_synopsis('sales', seed => {seed})"
        ));
        for (query, truth) in queries.iter().zip(&truths) {
            let rows = session.rows(query);
            let number = |cell: &String| cell.parse::<f64>().unwrap();
            let is_near = |row: &Vec<String>, exact: &Vec<String>| {
                row[0] == exact[0]
                    && (1..3).all(|column| {
                        (number(&row[column]) / number(&exact[column]) - 1.0).abs() <= 0.1
                    })
            };
            groups += truth.len();
            within += truth
                .iter()
                .filter(|exact| rows.iter().any(|row| is_near(row, exact)))
                .count();
            estimated += usize::from(!truth.contains(&rows[0]));
        }
    }
    eprintln!("{within} of {groups} groups within 10%; {estimated} of 70 answers estimated");
    assert!(estimated >= 20 && within * 100 >= groups * 95);
}

#[test]
fn an_open_cursor_keeps_its_table_from_being_truncated() {
    let mut session = forced(star::fresh().connect());
    session.run("SET approx.max_error = 1e-9");
    for fetch in ["", "FETCH c"] {
        session.run(&format!("BEGIN; DECLARE c CURSOR FOR {TOTAL}; {fetch}"));
        assert_eq!(session.sqlstate("TRUNCATE sales"), "55006");
        session.run("ROLLBACK");
    }
    session.run(&format!(
        "BEGIN; DECLARE c CURSOR FOR {TOTAL}; CLOSE c; TRUNCATE sales; COMMIT"
    ));
    assert_eq!(session.notices(), [""; 0]);
}

#[test]
fn tiny_groups_beside_large_ones_are_noticed_under_any_key() {
    let mut session = forced(star::fresh().connect());
    session.run(
        "ALTER TABLE sales ADD kind int; UPDATE sales SET kind = least(id, 4); ANALYZE sales;
         CREATE TABLE kinds AS SELECT kind, 'kind ' || kind AS name FROM generate_series(1, 4) kind;
         CREATE TABLE orders AS SELECT order_id, order_id % 3 AS priority FROM generate_series(0, 10000) order_id;
         CREATE VIEW named AS SELECT * FROM sales JOIN kinds USING (kind);
         CREATE FUNCTION twice(int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN 2 * $1; END';
         SET approx.max_error = 0.2",
    );
    let by = |key: &str, from: &str| format!("SELECT {key}, count(*) FROM {from} GROUP BY 1");
    for method in ["auto", "uniform"] {
        session.run("SELECT approx.drop_synopsis('sales')");
        star::create_synopsis(
            &mut session,
            &format!("fraction => 0.1, method => '{method}'"),
        );
        // The three kinds with one row each are stored whole, except by the paper's methods.
        let least = if method == "auto" { "1" } else { "4" };
        assert_eq!(session.text("SELECT min(kind) FROM sales_synopsis"), least);
        for query in [
            by("kind", "sales"),
            by("kind", "sales WHERE kind > 1"),
            by("kind::text", "sales"),
            by("name", "sales JOIN kinds USING (kind)"),
            by("name", "named"),
        ]
        .into_iter()
        .chain((method == "auto").then(|| by("twice(kind)", "sales")))
        {
            let ones = session.rows(&query).into_iter().filter(|row| row[1] == "1");
            assert_eq!(
                ones.count(),
                if query.contains("> 1") { 2 } else { 3 },
                "{query}"
            );
        }
        for query in [
            by("kind", "sales WHERE kind > 3"),
            by("least(id, 4)", "sales WHERE id > 3"),
            by("id % 3", "sales"),
            by("date_trunc('quarter', sold_at)", "sales"),
            by("upper(channel)", "sales"),
            by("category", "sales JOIN products USING (product_id)"),
            by("priority", "sales JOIN orders USING (order_id)"),
        ] {
            assert_met(&answer(&mut session, &query));
        }
    }
}

#[test]
fn a_target_that_looks_like_a_percentage_is_pointed_out() {
    let warnings = with_target(5.0, "exact").notices().concat();
    assert!(warnings.contains("set it to 0.05"), "{warnings}");
}
