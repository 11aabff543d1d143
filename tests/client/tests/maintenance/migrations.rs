//! The statements of migration tools, and the arguments that keep a synopsis out of their way.

use std::process::Command;

use pg_approx_client_tests::{Database, Session, output_of};

use crate::support::{Checks, WHOLE, build, connect, session, table};

const ORDERS: &str = "
    CREATE TABLE o (id int PRIMARY KEY, kind varchar(8), amount numeric(12, 2), quantity int, at timestamp);
    INSERT INTO o SELECT i, CASE WHEN i % 9000 = 0 THEN 'rare' ELSE 'k' || i % 3 END, 10 + i % 7,
                         CASE WHEN i % 1000 = 0 THEN 1e6 ELSE 1 END, '2026-01-01'::timestamp + i * interval '1 min'
    FROM generate_series(1, 60000) AS i;
    SELECT approx.create_synopsis('o', max_rows => 15000, seed => 1); ANALYZE o;
    SET approx.max_error = 0.05;";

#[track_caller]
fn assert_serves_groups(session: &mut Session) {
    let plan = session.text("EXPLAIN ANALYZE SELECT kind, approx_sum(amount) FROM o GROUP BY 1");
    assert!(
        plan.contains("Answer: estimated") && plan.contains("Synopsis Aggregate"),
        "{plan}"
    );
}

#[test]
fn a_change_of_type_that_keeps_the_values_keeps_the_stored_rows() {
    let mut session = session(ORDERS);
    assert_serves_groups(&mut session);
    let built_at = session.status("o", "built_at");
    for change in [
        "kind TYPE varchar(50)",
        "kind TYPE text",
        "kind TYPE text COLLATE \"C\"",
        "amount TYPE numeric(20, 2)",
        "at TYPE timestamptz",
    ] {
        session.run(&format!(
            "ALTER TABLE o ALTER {change}; UPDATE o SET amount = amount + 1 WHERE id % 100 = 1"
        ));
        assert_serves_groups(&mut session);
        assert_eq!(session.status("o", "built_at"), built_at, "{change}");
    }
}

#[test]
fn a_change_of_type_that_rewrites_the_table_builds_the_synopsis_again() {
    let mut session = session(ORDERS);
    for change in [
        "id TYPE bigint",
        "kind TYPE text USING upper(kind)",
        "quantity TYPE text",
        "amount TYPE float8",
    ] {
        session.run(&format!("ALTER TABLE o ALTER {change}"));
        assert_serves_groups(&mut session);
        let strays = "SELECT count(*) FROM (SELECT id, kind, quantity FROM o_synopsis EXCEPT SELECT id, kind, quantity FROM o) AS s";
        assert_eq!(session.text(strays), "0", "{change}");
    }
    assert_eq!(session.status("o", "measures"), "{amount}");
}

#[test]
fn a_group_that_changes_its_meaning_without_a_rewrite_sets_the_synopsis_aside() {
    let mut session = session(&format!(
        "{} ALTER TABLE t ADD at timestamp",
        table(0, WHOLE)
    ));
    session.run(&format!(
        "SELECT approx.drop_synopsis('t'); {}",
        build("t", "group_by => '{at::date}'")
    ));
    session.run("ALTER TABLE t ALTER at TYPE timestamptz");
    session.assert_needs_refresh("t", "another type");
}

#[test]
fn the_outliers_of_a_chosen_measure_are_still_followed_once_its_column_is_gone() {
    let mut session = session(ORDERS);
    let outliers = "SELECT count(*) FROM o_synopsis WHERE id % 1000 = 0";
    assert_eq!(session.text(outliers), "60");
    session.run("ALTER TABLE o DROP quantity");
    assert_eq!(session.status("o", "measures"), "{amount}");
    assert_serves_groups(&mut session);
    session.run("DELETE FROM o WHERE id % 2000 = 0");
    assert_eq!(session.text(outliers), "30");
    session.run("CALL approx.refresh_concurrently('o')");
    assert_serves_groups(&mut session);
}

#[test]
fn the_parts_take_the_new_name_of_their_table() {
    let mut session = session(&table(100, WHOLE));
    session.run(&format!(
        "ALTER VIEW t_definition RENAME TO mine;
         CREATE TABLE incoming AS TABLE t; ALTER TABLE t RENAME TO backup; ALTER TABLE incoming RENAME TO t; {}",
        build("t", WHOLE)
    ));
    assert_eq!(session.status("t", "synopsis"), "t_synopsis");
    assert_eq!(session.status("backup", "synopsis"), "backup_synopsis");
    session.assert_mirrors("backup");
    session.run("TABLE backup_sample; TABLE backup_outliers; TABLE mine; DROP TABLE backup");
    session.assert_mirrors("t");
}

#[test]
fn the_parts_stay_in_a_schema_of_their_own() {
    let database = Database::fresh();
    let owner = database.create_role("owner");
    let mut session = database.connect_as(&owner);
    let setup = table(100, "fraction => 1, schema => 'My Parts'");
    assert_eq!(session.sqlstate(&setup), "3F000");
    database.connect().run("CREATE SCHEMA \"My Parts\"");
    let remedy = session
        .error(&setup)
        .hint()
        .unwrap()
        .replace("Run ", "")
        .replace('.', ";");
    database.connect().run(&remedy);
    session.run(&setup);

    let mut session = connect(&database);
    session.run("CREATE SCHEMA moved; ALTER TABLE t SET SCHEMA moved; ALTER TABLE moved.t RENAME TO u; ALTER TABLE moved.u DROP region");
    assert_eq!(
        session.status("moved.u", "synopsis"),
        "\"My Parts\".u_synopsis"
    );
    session.assert_mirrors("moved.u");
    let elsewhere = "SELECT string_agg(relname, ' ' ORDER BY relname) FROM pg_class WHERE relnamespace IN ('public'::regnamespace, 'moved'::regnamespace)";
    assert_eq!(session.text(elsewhere), "approx_estimate t_pkey u");
}

#[test]
fn if_not_exists_leaves_a_synopsis_as_it_is() {
    let mut session = session(&table(100, "fraction => 1, if_not_exists => true"));
    let built_at = session.status("t", "built_at");
    assert_eq!(
        session.text("SELECT approx.create_synopsis('t', if_not_exists => true)"),
        "t_synopsis"
    );
    assert_eq!(
        session.notices(),
        ["NOTICE: t already has a synopsis, skipping"]
    );
    assert_eq!(session.status("t", "built_at"), built_at);
}

#[test]
fn alembic_sees_nothing_of_a_synopsis_in_its_own_schema() {
    let database = Database::fresh();
    let mut session = connect(&database);
    session.run(&format!(
        "CREATE SCHEMA synopses; {}",
        table(100, "fraction => 1, schema => 'synopses'")
    ));
    let script = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/maintenance/autogenerate.py"
    );
    let python = "/usr/bin/python3";
    if !Command::new(python)
        .args(["-c", "import alembic, psycopg2"])
        .output()
        .is_ok_and(|output| output.status.success())
    {
        return pg_approx_client_tests::skip("the system's Python lacks alembic or psycopg2");
    }
    let changes = output_of(
        Command::new(python)
            .arg(script)
            .arg(database.connection_string()),
    );
    assert_eq!(changes.trim(), "add_column modify_type");
    session.assert_used("t");
    assert_eq!(session.text("SELECT approx_count(*) FROM t"), "100");
}

#[test]
fn a_measure_or_group_that_a_migration_makes_invalid_is_left_out() {
    let mut session = session(
        "CREATE TYPE state AS ENUM ('ok', 'bad'); CREATE TABLE o (id int PRIMARY KEY, state state, a int, b int, g text, h text);
         INSERT INTO o SELECT i, 'bad', i, 1, i % 3, i % 2 FROM generate_series(1, 3000) AS i;
         SELECT approx.create_synopsis('o', ARRAY['a', 'b', 'CASE state WHEN ''bad'' THEN a END'], group_by => '{g, h}', fraction => 1)",
    );
    let new_enum = "ALTER TYPE state RENAME TO old; CREATE TYPE state AS ENUM ('ok', 'bad', 'new');
                    ALTER TABLE o ALTER state TYPE state USING state::text::state; DROP TYPE old";
    for (change, definition, is_used) in [
        (new_enum, "{a,b} {g,h}", true),
        ("ALTER TABLE o DROP b", "{a} {g,h}", true),
        (
            "ALTER TABLE o ALTER g TYPE json USING to_json(g)",
            "{a} {h}",
            true,
        ),
        ("ALTER TABLE o DROP h", "{a} {}", false),
    ] {
        session.notices();
        session.run(change);
        assert!(
            session
                .notices()
                .iter()
                .any(|notice| notice.contains("loses the")),
            "{change}"
        );
        assert_eq!(
            session.status("o", "concat_ws(' ', measures, group_by)"),
            definition
        );
        assert_eq!(
            session.status("o", "(NOT needs_refresh)::text"),
            is_used.to_string()
        );
        session.run("ALTER TABLE o ADD extra int; UPDATE o SET a = a + 1 WHERE id = 1; ALTER TABLE o DROP extra");
        session.run("CALL approx.refresh_stale()");
        session.assert_approximated("SELECT approx_sum(a) FROM o");
        assert_eq!(
            session.text("SELECT approx_sum(a) FROM o"),
            session.text("SELECT sum(a) FROM o")
        );
    }
}

#[test]
fn a_refresh_follows_the_changes_that_a_view_of_the_users_had_prevented() {
    let mut session = session(ORDERS);
    session.run("CREATE VIEW mine AS SELECT id FROM o_synopsis; ALTER TABLE o DROP quantity; ALTER TABLE o ALTER amount TYPE float8");
    let refusal = session.error("SELECT approx.refresh_synopsis('o')");
    assert!(
        refusal
            .detail()
            .is_some_and(|detail| detail.contains("mine")),
        "{refusal}"
    );
    session.run("DROP VIEW mine");
    session.run("CALL approx.refresh_concurrently('o')");
    assert_serves_groups(&mut session);
}

#[test]
fn a_new_owner_is_told_what_to_grant_on_the_schema_of_the_synopsis() {
    let mut session = session(
        "CREATE ROLE heir_of_o; CREATE SCHEMA apart; CREATE TABLE o (id int PRIMARY KEY, a int, x int); INSERT INTO o VALUES (1, 1, 1);
         SELECT approx.create_synopsis('o', '{a}', schema => 'apart'); ALTER TABLE o OWNER TO heir_of_o",
    );
    assert!(
        session
            .notices()
            .iter()
            .any(|notice| notice.contains("may not use schema apart"))
    );
    session.run("SET ROLE heir_of_o");
    assert_eq!(session.status("o", "measures"), "{a}");
    session.run("ALTER TABLE o DROP x");
    let refusal = session.error("SELECT approx.refresh_synopsis('o')");
    session.run(&format!(
        "RESET ROLE; {}",
        refusal
            .hint()
            .unwrap()
            .trim_start_matches("Run ")
            .trim_end_matches('.')
    ));
    session.run("SET ROLE heir_of_o; SELECT approx.refresh_synopsis('o')");
    assert_eq!(
        session.status("o", "(unusable_reason IS NULL)::text"),
        "true"
    );
}
