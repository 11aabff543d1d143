//! Arguments and callers that are refused, and the defaults.

use crate::{create, table};

const RELATIONS: &str = "SELECT count(*) FROM pg_class WHERE relnamespace = 'public'::regnamespace";

#[test]
fn a_bad_argument_is_named_and_leaves_nothing_behind() {
    let (_database, mut session) =
        table(2000, "id % 9 AS x, 'a'::text AS label, '{}'::json AS doc");
    let before = session.text(RELATIONS);
    let cases = [
        ("fraction => 0", "fraction"),
        ("fraction => 1.3", "fraction"),
        ("fraction => -1", "fraction"),
        ("fraction => 'NaN'", "fraction"),
        ("max_rows => 0", "max_rows"),
        ("max_rows => 5, fraction => 0.5", "max_rows and fraction"),
        ("max_rows => 5, outlier_rows => 6", "outlier_rows"),
        ("fraction => 0.01, outlier_rows => 21", "outlier_rows"),
        ("outlier_rows => -1", "outlier_rows"),
        ("method => 'best'", "method"),
        ("method => NULL", "method"),
        ("measures => '{NULL}'", "measures"),
        ("measures => '{label}'", "of type text"),
        ("measures => '{nothing}'", "does not exist"),
        ("measures => '{1 / x}', max_rows => 9", "division by zero"),
        (
            "measures => array_fill('x'::text, '{33}')",
            "too many measures",
        ),
        ("group_by => '{doc}'", "of type json"),
        ("columns => '{x + 1}'", "not a column"),
    ];
    for (arguments, cause) in cases {
        let message =
            session.error_message(&format!("SELECT approx.create_synopsis('t', {arguments})"));
        assert!(message.contains(cause), "{arguments}: {message}");
        assert_eq!(session.text(RELATIONS), before);
    }
}

#[test]
fn a_measure_is_one_harmless_expression() {
    let (_database, mut session) = table(10, "id AS x");
    session.run("CREATE SEQUENCE ran");
    let measures = [
        "1); DROP TABLE t; --",
        "1; DROP TABLE t",
        "x, id",
        "x FROM t",
        "random()",
        "nextval('ran')",
        "sum(x)",
        "rank() OVER ()",
        "generate_series(1, x)",
        "(SELECT nextval('ran'))",
        "xmin::text::int",
        "*",
        "$1",
        "",
    ];
    for measure in measures {
        let message = session.error_message(&format!(
            "SELECT approx.create_synopsis('t', ARRAY[$m${measure}$m$])"
        ));
        assert!(
            message.starts_with("invalid measure"),
            "{measure}: {message}"
        );
    }
    assert_eq!(session.text("SELECT is_called FROM ran, t LIMIT 1"), "f");
}

#[test]
fn only_tables_and_materialized_views_qualify() {
    let (_database, mut session) = table(3000, "id AS x");
    session.run(
        "CREATE VIEW v AS TABLE t; CREATE TEMP TABLE passing AS TABLE t; CREATE MATERIALIZED VIEW m AS TABLE t;
         CREATE UNLOGGED TABLE fast AS TABLE t;
         CREATE TABLE p (x int, id int) PARTITION BY RANGE (id);
         CREATE TABLE p1 (id int, x int); ALTER TABLE p ATTACH PARTITION p1 FOR VALUES FROM (0) TO (1000);
         CREATE TABLE p2 PARTITION OF p DEFAULT; INSERT INTO p SELECT 2, id FROM t",
    );
    for refused in ["v", "passing", "pg_class", "t_pkey"] {
        assert_eq!(
            session.sqlstate(&format!("SELECT approx.create_synopsis('{refused}')")),
            "42809"
        );
    }
    for name in ["m", "fast", "p"] {
        session.run(&format!(
            "SELECT approx.create_synopsis('{name}', '{{x}}', 100, method => 'UNIFORM')"
        ));
        assert_eq!(
            session.text(&format!(
                "SELECT approx_count(1, approx_probability) FROM {name}_synopsis"
            )),
            "3000"
        );
    }
    assert_eq!(
        session.text("SELECT approx_sum(x, approx_probability) FROM p_synopsis"),
        "6000"
    );
    assert_eq!(
        session.text("SELECT relpersistence FROM pg_class WHERE relname = 'fast_sample'"),
        "u"
    );
}

#[test]
fn the_default_measures_are_the_number_columns_that_are_not_keys() {
    let (_database, mut session) = table(
        20_000,
        "id % 5 AS shop_id, 1.5 AS price, 2 AS units, 'a' AS label",
    );
    session.run("SELECT approx.create_synopsis('t')");
    assert!(
        session
            .notices()
            .iter()
            .any(|notice| notice.contains("measures of t: price, units"))
    );
    assert_eq!(session.text("SELECT count(*) FROM t_synopsis"), "10000");
}

#[test]
fn columns_limits_what_is_shown_to_those_named_and_those_read() {
    let (_database, mut session) = table(100, "1 AS x, 2 AS y, 3 AS z");
    create(&mut session, "'{x}', columns => '{z}'");
    assert_eq!(
        session.rows("SELECT DISTINCT * FROM t_synopsis"),
        [["1", "3", "1"]]
    );
}

#[test]
fn a_budget_past_the_memory_is_refused_with_a_hint() {
    let (_database, mut session) = table(40_000, "id AS x");
    session.run("SET maintenance_work_mem = '1MB'");
    let error = session.error("SELECT approx.create_synopsis('t', fraction => 0.9)");
    assert!(error.hint().unwrap().contains("SET maintenance_work_mem"));
}

#[test]
fn the_owner_builds_and_only_readers_of_the_table_are_granted_anything() {
    let (database, mut admin) = table(2000, "id AS x");
    let (owner, other) = (database.create_role("owner"), database.create_role("other"));
    admin.run(&format!(
        "ALTER TABLE t OWNER TO {owner}; GRANT ALL ON t TO {other}; REVOKE SELECT ON t FROM {other};
         ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO PUBLIC;
         ALTER DEFAULT PRIVILEGES FOR ROLE {owner} GRANT SELECT ON TABLES TO {other}"
    ));
    let reachable = format!(
        "SELECT count(*) FROM pg_class WHERE relname LIKE 't\\_%' AND relkind <> 'i' AND relkind <> 'I' \
         AND (has_table_privilege('{other}', oid, 'SELECT') OR relowner <> '{owner}'::regrole)"
    );
    create(&mut admin, "'{x}', 50");
    assert_eq!(admin.text(&reachable), "0");
    for function in ["create_synopsis", "refresh_synopsis", "drop_synopsis"] {
        assert_eq!(
            database
                .connect_as(&other)
                .sqlstate(&format!("SELECT approx.{function}('t')")),
            "42501"
        );
    }

    let mut session = database.connect_as(&owner);
    session.run("SELECT approx.refresh_synopsis('t'); SELECT approx.drop_synopsis('t')");
    admin.run(&format!("GRANT CREATE ON SCHEMA public TO {owner}"));
    create(&mut session, "'{x}', 50");
    assert_eq!(admin.text(&reachable), "0");
    assert_eq!(session.text("SELECT count(*) FROM t_synopsis"), "50");
}

#[test]
fn a_measure_runs_as_the_owner_and_ignores_other_roles_operators() {
    let (database, mut session) = table(2000, "id AS x, 1.5 AS y");
    let owner = database.create_role("owner");
    session.run(&format!(
        "ALTER TABLE t OWNER TO {owner};
         CREATE FUNCTION trap(int, numeric) RETURNS numeric IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RAISE ''ran''; END';
         CREATE OPERATOR * (FUNCTION = trap, LEFTARG = int, RIGHTARG = numeric);
         CREATE FUNCTION own(x int) RETURNS int STABLE LANGUAGE plpgsql
             AS 'BEGIN ASSERT current_user = ''{owner}''; RETURN x; END';
         SET search_path = public, pg_catalog"
    ));
    create(&mut session, "'{x * y, own(x)}', 50");
    session.run("SELECT approx.refresh_synopsis('t')");
    assert_eq!(session.text("SELECT count(*) FROM t_synopsis"), "50");
}

#[test]
fn partitions_may_have_another_owner() {
    let (database, mut session) = table(2000, "2 AS x");
    let owner = database.create_role("owner");
    session.run(&format!(
        "CREATE TABLE p (LIKE t) PARTITION BY RANGE (id); CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (0) TO (900);
         CREATE TABLE p2 PARTITION OF p DEFAULT; INSERT INTO p TABLE t; ALTER TABLE p OWNER TO {owner};
         SELECT approx.create_synopsis('p', '{{x}}', 100)"
    ));
    assert_eq!(
        session.text("SELECT approx_sum(x, approx_probability) FROM p_synopsis"),
        "4000"
    );
}

#[test]
fn a_limit_is_refused_before_the_scan_with_a_remedy_that_works() {
    let (_database, mut session) = table(100_000, "id AS x");
    session.run(
        "ANALYZE t; CREATE FUNCTION scanned(int) RETURNS int STABLE LANGUAGE plpgsql AS $$
                 BEGIN ASSERT current_setting('maintenance_work_mem') <> '1MB'; RETURN $1; END $$",
    );
    for call in [
        "SELECT approx.create_synopsis('t', '{scanned(x)}', fraction => 0.9)",
        "SELECT approx.outlier_thresholds('t', 'x', 50000)",
    ] {
        session.run("SET maintenance_work_mem = '1MB'");
        let error = session.error(call);
        assert_eq!(error.code().code(), "54000", "{error}");
        let (_, remedy) = error.hint().unwrap().split_once("run ").unwrap();
        session.run(&format!("{}; {call}", remedy.trim_end_matches('.')));
    }
}

#[test]
fn the_widest_table_is_built_or_refused_with_the_limit() {
    let (_database, mut session) = table(1, "1 AS x");
    let columns = String::from_iter((2..=1598).map(|number| format!(", c{number} smallint")));
    session.run(&format!(
        "SET default_tablespace = pg_default; CREATE TABLE w (id int PRIMARY KEY{columns});
         INSERT INTO w (id, c2) SELECT i, 1 FROM generate_series(1, 300) AS i;
         SELECT approx.create_synopsis('w', max_rows => 100), approx.drop_synopsis('w'); ALTER TABLE w ADD more int"
    ));
    let error = session.error("SELECT approx.create_synopsis('w')");
    assert_eq!(
        error.detail(),
        Some("There are 1599, and the limit is 1598.")
    );
    session.run("SELECT approx.create_synopsis('w', '{c2}', columns => '{c3}')");
}

#[test]
fn a_deferred_constraint_is_named_as_the_obstacle_to_a_refresh() {
    let (_database, mut session) = table(10, "1 AS x");
    let load = "BEGIN; INSERT INTO b VALUES (1, 1)";
    session.run("CREATE TABLE b (id int PRIMARY KEY, parent int REFERENCES b INITIALLY DEFERRED); SELECT approx.create_synopsis('b')");
    let error = session.error(&format!("{load}; SELECT approx.refresh_synopsis('b')"));
    assert!(
        error
            .hint()
            .unwrap()
            .contains("SET CONSTRAINTS ALL IMMEDIATE")
    );
    session.run(&format!("ROLLBACK; {load}; SET CONSTRAINTS ALL IMMEDIATE; SELECT approx.refresh_synopsis('b'); COMMIT"));
}
