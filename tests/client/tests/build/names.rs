//! Names, types and encodings that need care.

use pg_approx_client_tests::{Cluster, Database};

use crate::{create, table};

#[test]
fn quoted_names_and_unusual_columns_work() {
    let database = Database::fresh();
    let mut session = database.connect();
    session.run(
        r#"CREATE TABLE "Order Lines" (
               gone int, id int PRIMARY KEY, "Net €" numeric(9, 2), "view" text COLLATE "C",
               approx_probability text, approx_draw int, doc json, list int[], long text,
               twice numeric GENERATED ALWAYS AS ("Net €" * 2) STORED);
           ALTER TABLE "Order Lines" DROP COLUMN gone, ALTER long SET STORAGE EXTERNAL;
           INSERT INTO "Order Lines"
           SELECT id, 1000.0 / id, id % 3, 'mine', 4, '{"a": 1}', ARRAY[id], repeat('x', 3000)
           FROM generate_series(1, 1000) AS id;
           SELECT approx.create_synopsis('"Order Lines"', ARRAY['"Net €"', 'twice'], 100, group_by => '{view}');
           SELECT approx.refresh_synopsis('"Order Lines"');
           DELETE FROM "Order Lines" WHERE id = 1000"#,
    );
    let stored = session.rows(
        r#"SELECT DISTINCT approx_probability_1, doc::text, length(long), twice = 2 * "Net €", list[1] = id
           FROM "Order Lines_synopsis""#,
    );
    assert_eq!(stored, [["mine", r#"{"a": 1}"#, "3000", "t", "t"]]);
    assert_eq!(
        session.text(r#"SELECT DISTINCT length(long) FROM "Order Lines_outliers""#),
        "3000"
    );
}

#[test]
fn long_and_taken_names_are_shortened_and_numbered() {
    let (_database, mut session) = table(10, "id AS x");
    session.run("CREATE TABLE t_synopsis (); CREATE TYPE t_sample AS ENUM ()");
    assert_eq!(
        session.text("SELECT approx.create_synopsis('t', '{x}')"),
        "t_synopsis_1"
    );
    let stem = "é".repeat(31);
    for (last, ending) in [("a", "_synopsis"), ("b", "_synopsis_1")] {
        session.run(&format!("CREATE TABLE {stem}{last} AS TABLE t"));
        let view = session.text(&format!(
            "SELECT approx.create_synopsis('{stem}{last}', '{{x}}')"
        ));
        assert!(view.trim_end_matches('"').ends_with(ending), "{view}");
        assert_eq!(session.text(&format!("SELECT count(*) FROM {view}")), "10");
    }
}

#[test]
fn a_latin1_database_works() {
    let database = Cluster::shared().empty_database("ENCODING 'LATIN1' LOCALE 'C'");
    let mut session = database.connect();
    session.run(
        "CREATE EXTENSION pg_approx;
         CREATE TABLE t AS SELECT id AS größe, 'café' AS lieu FROM generate_series(1, 500) AS id",
    );
    create(
        &mut session,
        "'{größe * length(''é'')}', 50, group_by => '{lieu}'",
    );
    session.run("SELECT approx.refresh_synopsis('t')");
    assert_eq!(
        session.text("SELECT DISTINCT lieu FROM t_synopsis WHERE größe > 0"),
        "café"
    );
    let message =
        session.error_message("SELECT approx.outlier_thresholds('t', 'lieu || ''é''', 1)");
    assert!(message.contains("lieu || 'é'"), "{message}");
}

#[test]
fn the_views_show_a_measure_that_was_chosen() {
    let (_database, mut session) = table(100, "id * 2 AS x, 'a' AS g");
    create(&mut session, "columns => '{g}'");
    assert_eq!(session.text("SELECT sum(x) FROM t_synopsis"), "10100");
    assert_eq!(session.text("SELECT count(x) FROM t_outliers"), "0");
}
