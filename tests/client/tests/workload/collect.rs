//! `add_workload`, `clear_workload` and the view.

use pg_approx_client_tests::{Cluster, Database, Session};

use crate::{SCHEMA, add, assert_usage, build};

#[test]
fn a_query_is_stored_without_being_run() {
    let mut session = Database::fresh().connect();
    session.run(SCHEMA);
    let query = "SELECT sum(amount / 0) FROM sales";
    let id: i64 = session.value(&format!("SELECT approx.add_workload('{query}', 2.5)"));
    add(&mut session, "SELECT count(*) FROM shops", 1.0);
    assert_eq!(
        session.text(
            "SELECT id, relation, query, weight, captured FROM approx.workload ORDER BY id LIMIT 1"
        ),
        format!("{id}|sales|{query}|2.5|f")
    );
    assert_eq!(
        session.value::<i64>("SELECT approx.clear_workload('sales')"),
        1
    );
    assert_eq!(
        session.text("SELECT relation FROM approx.workload"),
        "shops"
    );
}

#[test]
fn anything_but_one_aggregate_select_is_refused() {
    let mut session = Database::fresh().connect();
    session.run(SCHEMA);
    for (arguments, sqlstate) in [
        ("''", "22023"),
        ("'SELECT * FROM sales'", "22023"),
        ("'SELECT bit_or(id), sum(DISTINCT id) FROM sales'", "22023"),
        ("'SELECT count(*) FROM pg_class'", "22023"),
        ("'SELECT sum(i) FROM generate_series(1, 3) AS i'", "22023"),
        ("'SELECT count(*) FROM sales; DROP TABLE sales'", "22023"),
        ("'DELETE FROM sales'", "22023"),
        ("'SELECT count(*) INTO copy FROM sales'", "22023"),
        (
            "'WITH gone AS (DELETE FROM tags) SELECT count(*) FROM sales'",
            "22023",
        ),
        ("'SELECT count(*) FROM sales WHERE id = $1'", "22023"),
        ("'SELECT sum(nothing) FROM sales'", "42703"),
        ("'SELEC'", "42601"),
        ("NULL", "22004"),
        ("'SELECT count(*) FROM sales', NULL", "22004"),
        ("'SELECT count(*) FROM sales', 0", "22023"),
        ("'SELECT count(*) FROM sales', -1", "22023"),
        ("'SELECT count(*) FROM sales', 'NaN'", "22023"),
        ("'SELECT count(*) FROM sales', 'Infinity'", "22023"),
    ] {
        let call = format!("SELECT approx.add_workload({arguments})");
        assert_eq!(session.sqlstate(&call), sqlstate, "{arguments}");
    }
    assert_eq!(session.text("SELECT count(*) FROM approx.workload"), "0");
}

#[test]
fn a_query_belongs_to_its_fact_table() {
    let mut session = Database::fresh().connect();
    session.run(SCHEMA);
    session
        .run("CREATE VIEW joined AS SELECT size, amount FROM shops JOIN sales ON shop = shops.id");
    let fact_of = |session: &mut Session, query| {
        add(session, query, 1.0);
        session.text("SELECT relation FROM approx.workload ORDER BY id DESC LIMIT 1")
    };
    assert_eq!(
        fact_of(&mut session, "SELECT avg(size) FROM joined"),
        "shops"
    );
    assert_eq!(
        fact_of(&mut session, "SELECT count(*) FROM joined"),
        "sales"
    );
    assert_eq!(
        fact_of(
            &mut session,
            "SELECT (SELECT (approx_sum_ci(amount)).low FROM joined)"
        ),
        "sales"
    );
    session.run("SELECT approx.create_synopsis('shops', '{size}')");
    assert_eq!(
        fact_of(&mut session, "SELECT count(*) FROM joined"),
        "shops"
    );
}

#[test]
fn a_full_workload_refuses_more() {
    let mut session = Database::fresh().connect();
    session.run(SCHEMA);
    session.run(
        "INSERT INTO approx.workload_catalog (relation, query, weight, role, search_path)
         SELECT 'sales', 'SELECT count(*) FROM sales', 1, current_user, 'public' FROM generate_series(2, 20000)",
    );
    let call = "SELECT approx.add_workload('SELECT count(*) FROM sales')";
    session.run(call);
    assert_eq!(session.sqlstate(call), "54000");
    add(&mut session, "SELECT count(*) FROM shops", 1.0);
}

#[test]
fn a_restored_workload_is_used_under_its_own_search_path() {
    let source = Database::fresh();
    let mut session = source.connect();
    session.run(SCHEMA);
    session.run(
        "CREATE SCHEMA aside; ALTER TABLE shops SET SCHEMA aside; SET search_path = aside, public",
    );
    add(
        &mut session,
        "SELECT count(*) FROM sales JOIN shops ON shop = shops.id",
        1.0,
    );

    let copy = Cluster::shared().empty_database("");
    copy.psql(&source.dump());
    let mut session = copy.connect();
    assert_eq!(build(&mut session), [""; 0]);
    assert_usage(&mut session, "(shop < 16) IS TRUE");
    assert_eq!(
        session.text("SELECT approx.add_workload('SELECT count(*) FROM sales')"),
        "2"
    );
}

#[test]
fn text_survives_in_a_latin1_database() {
    let database = Cluster::shared().empty_database("ENCODING 'LATIN1' LOCALE 'C'");
    let mut session = database.connect();
    session.run("CREATE EXTENSION pg_approx");
    session.run(SCHEMA);
    session.run("ALTER TABLE sales RENAME item TO \"Pièce\"; UPDATE sales SET \"Pièce\" = 'é' WHERE quantity = 1");
    let query = "SELECT count(*) FROM sales WHERE \"Pièce\" LIKE 'é%'";
    add(&mut session, query, 1.0);
    session.run("SET approx.capture = on");
    session.run(query);
    assert_eq!(
        session.column::<String>("SELECT query FROM approx.workload"),
        [query; 2]
    );
    assert_eq!(build(&mut session), [""; 0]);
    assert_usage(&mut session, "quantity = 1");
}
