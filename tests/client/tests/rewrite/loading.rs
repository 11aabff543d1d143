//! The hooks among other libraries, other statements and other servers.

use pg_approx_client_tests::{Cluster, Database};

use crate::star::{self, APPROX_TOTAL, ROWS, TOTAL, forced};

#[test]
fn the_library_may_be_loaded_by_the_session() {
    let cluster = Cluster::builder().without_preload().start();
    let database = star::load(cluster.database(), ROWS, 0.1);
    let mut session = database.connect();
    let exact = session.text(TOTAL);
    assert_eq!(
        session.text(&format!("PREPARE p AS {APPROX_TOTAL}; EXECUTE p")),
        exact
    );
    assert!(session.notices().concat().contains("preload"));
    assert_ne!(
        session.text("EXECUTE p"),
        exact,
        "the first call has loaded the library"
    );

    let mut session = database.connect();
    session.run("SET approx.mode = auto; LOAD 'pg_approx'");
    assert_ne!(session.text(TOTAL), exact);

    session.run(&format!(
        "ALTER DATABASE {} SET session_preload_libraries = pg_approx",
        database.name()
    ));
    assert_ne!(database.connect().text(APPROX_TOTAL), exact);
}

#[test]
fn other_hooks_work_in_either_order() {
    let others = ["pg_stat_statements", "auto_explain"];
    let libraries = Cluster::shared()
        .connect()
        .text("SELECT setting FROM pg_config WHERE name = 'PKGLIBDIR'");
    if !others.iter().all(|name| {
        std::path::Path::new(&libraries)
            .join(format!("{name}.so"))
            .exists()
    }) {
        return eprintln!("skipped: this PostgreSQL has no {others:?}");
    }
    let others = others.join(", ");
    for order in [
        format!("pg_approx, {others}"),
        format!("{others}, pg_approx"),
    ] {
        let cluster = Cluster::builder()
            .set("shared_preload_libraries", &order)
            .start();
        let mut session = star::load(cluster.database(), ROWS, 0.1).connect();
        session.run("CREATE EXTENSION pg_stat_statements; SET pg_stat_statements.track = 'all'");
        let exact = session.text(TOTAL);
        session.run("SET auto_explain.log_min_duration = 0; SET auto_explain.log_level = notice");
        session.run("SET auto_explain.log_analyze = on; SET approx.mode = auto");
        assert_ne!(session.text(TOTAL), exact);
        assert!(session.notices().concat().contains("sales_sample"));
        session.run("SET approx.max_error = 1e-9");
        assert_eq!(session.text(TOTAL), exact);
        assert!(session.notices().concat().contains("Answer: exact"));
        session.run("RESET approx.mode");
        let calls = session.text(&format!(
            "SELECT sum(calls) FROM pg_stat_statements WHERE query = '{TOTAL}'"
        ));
        assert_eq!(calls, "3");
    }
}

#[test]
fn a_hot_standby_answers_from_the_synopsis() {
    let primary = Cluster::start();
    let database = star::load(primary.database(), ROWS, 0.1);
    let standby = primary.standby();
    let mut reader = forced(standby.existing_database(database.name()).connect());
    let mut writer = database.connect();
    reader.run(&format!("PREPARE p AS {TOTAL}"));
    for change in [
        "SELECT",
        "SELECT approx.refresh_synopsis('sales', seed => 2)",
        "SELECT approx.drop_synopsis('sales')",
    ] {
        writer.run(change);
        standby.catch_up_with(&primary);
        assert_eq!(
            reader.text("EXECUTE p"),
            writer.text(APPROX_TOTAL),
            "after {change}"
        );
    }
    star::create_synopsis(&mut writer, "fraction => 0.1");
    standby.catch_up_with(&primary);
    reader.assert_approximated(TOTAL);
    assert!(reader.value::<bool>(&format!(
        "SELECT mean_error > 0 FROM approx.evaluate('{TOTAL}')"
    )));
}

#[test]
fn a_database_without_the_extension_is_left_alone() {
    let mut session = forced(Cluster::shared().empty_database("").connect());
    session.run("CREATE SCHEMA approx; CREATE TABLE t AS SELECT generate_series(1, 100) AS x");
    session.run("CREATE AGGREGATE approx_sum(int) (sfunc = int4larger, stype = int)");
    assert_eq!(
        session.text("SELECT sum(x), approx_sum(x) FROM t"),
        "5050|100"
    );
    assert_eq!(session.notices(), [""; 0]);
}

#[test]
fn a_catalog_of_another_version_is_not_read() {
    let mut session = star::fresh().connect();
    session.run("UPDATE pg_extension SET extversion = '9.9.9' WHERE extname = 'pg_approx'");
    assert_eq!(session.text(APPROX_TOTAL), session.text(TOTAL));
    assert!(session.notices().concat().contains("different versions"));
}

#[test]
fn errors_pass_through_the_hooks_unchanged() {
    let mut session = forced(star::sampled());
    session.run(
        "CREATE FUNCTION pg_temp.fail(int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS
         $$ BEGIN RAISE 'mine' USING ERRCODE = 'ZZ123', CONSTRAINT = 'my_rule'; END $$;
         PREPARE p AS SELECT pg_temp.fail(id) FROM sales; SET approx.max_error = 1e-9",
    );
    for statement in [
        "SELECT pg_temp.fail(1)",
        "SELECT sum(amount + pg_temp.fail(1)) FROM sales",
        "SELECT sum(pg_temp.fail(id)) FROM sales",
        "EXECUTE p",
        "EXPLAIN SELECT sum(amount + pg_temp.fail(1)) FROM sales",
        "DO 'BEGIN PERFORM pg_temp.fail(1); END'",
    ] {
        let error = session.error(statement);
        assert_eq!(
            (error.code().code(), error.constraint(), error.detail()),
            ("ZZ123", Some("my_rule"), None),
            "{statement}"
        );
        assert!(error.where_().unwrap().contains("at RAISE"), "{statement}");
    }
    assert!(
        Database::fresh()
            .connect()
            .error("COPY (SELECT nothing) TO STDOUT")
            .position()
            .is_some()
    );
}

#[test]
fn reasons_are_in_the_databases_encoding() {
    let mut session = Cluster::shared()
        .empty_database("ENCODING 'LATIN1' LOCALE 'C' ")
        .connect();
    session.run("CREATE EXTENSION pg_approx; CREATE TABLE größe AS SELECT 1 AS maß");
    let query = "SELECT approx_sum(maß) AS maß FROM größe";
    star::assert_refused(&mut session, query, "größe");
    assert!(session.notices().concat().contains("größe"));
    assert_eq!(
        session.text(&format!(
            "SELECT output_column FROM approx.evaluate('{query}')"
        )),
        "maß"
    );
}

#[test]
fn an_inlined_function_is_not_blamed_on_loading() {
    let mut session = star::forced(star::sampled());
    session.run(&format!(
        "CREATE FUNCTION pg_temp.total() RETURNS SETOF numeric LANGUAGE sql STABLE AS '{APPROX_TOTAL}'"
    ));
    let (query, exact) = (
        "SELECT * FROM pg_temp.total()",
        star::exact_value(&mut session, star::TOTAL),
    );
    assert_eq!(session.text(query), exact);
    let notices = session.notices().concat();
    assert!(notices.contains("inlined"), "{notices}");
    session.run("ALTER FUNCTION pg_temp.total STRICT");
    assert_eq!(session.text(query), session.text(APPROX_TOTAL));
    assert_ne!(session.text(query), exact);
}
