//! Each kind of write, against a synopsis that must stay equal to its table.

use std::io::Write;

use pg_approx_client_tests::{Cluster, Database, Installation};

use crate::support::{COLUMNS, Checks, WHOLE, build, connect, insert, session, table};

#[test]
fn each_kind_of_write_is_followed_in_its_own_transaction() {
    let mut session = session(&table(100, WHOLE));
    assert_eq!(session.status("t", "follows"), "all writes");
    let writes = [
        "UPDATE t SET id = id - 1",
        &insert("t", 101, 150),
        "UPDATE t SET amount = amount * 2 WHERE id % 3 = 0",
        "UPDATE t SET region = NULL, amount = NULL WHERE id % 5 = 0",
        "UPDATE t SET id = id + 1000; UPDATE t SET id = id - 1000",
        "DELETE FROM t WHERE id % 7 = 0",
        "INSERT INTO t SELECT i, 'new', i FROM generate_series(1, 20) AS i
         ON CONFLICT (id) DO UPDATE SET amount = t.amount + 1",
        "INSERT INTO t SELECT i, 'none', i FROM generate_series(1, 30) AS i ON CONFLICT DO NOTHING",
        "MERGE INTO t USING generate_series(140, 170) AS i ON id = i
         WHEN MATCHED AND i % 2 = 0 THEN DELETE
         WHEN MATCHED THEN UPDATE SET region = 'merged'
         WHEN NOT MATCHED THEN INSERT VALUES (i, 'merged', 5)",
        "WITH gone AS (DELETE FROM t WHERE id < 40 RETURNING *)
         INSERT INTO t SELECT id, 'back', amount FROM gone",
        "SAVEPOINT s; DELETE FROM t; ROLLBACK TO s",
        "TRUNCATE t",
        &insert("t", 1, 10),
    ];
    for write in writes {
        for end in ["ROLLBACK", "COMMIT"] {
            session.run(&format!("BEGIN; {write}"));
            session.assert_mirrors("t");
            session.run(end);
            session.assert_mirrors("t");
        }
    }
    let mut copy = session.copy_in("COPY t FROM STDIN").unwrap();
    (1000..3500).for_each(|id| writeln!(copy, "{id}\tcopied\t{id}").unwrap());
    copy.finish().unwrap();
    session.assert_mirrors("t");
    assert_eq!(session.status("t", "staleness"), "0");
}

#[test]
fn a_trigger_that_writes_the_same_row_again_is_followed_whichever_fires_first() {
    let reactions = [
        "UPDATE t SET amount = amount + 1 WHERE id = NEW.id; UPDATE t SET region = 'twice' WHERE id = NEW.id",
        "UPDATE t SET id = -id WHERE id = NEW.id",
        "DELETE FROM t WHERE id = NEW.id; INSERT INTO t VALUES (NEW.id, 'again', 1)",
        "DELETE FROM t WHERE id = NEW.id; INSERT INTO t VALUES (OLD.id, 'heir', 2)",
    ];
    let mut session = session(&table(50, WHOLE));
    for name in ["a_first", "z_last"] {
        for reaction in reactions {
            session.run(&format!(
                "BEGIN;
                 CREATE FUNCTION react() RETURNS trigger LANGUAGE plpgsql AS $$
                 BEGIN
                     {reaction}; RETURN NULL;
                 EXCEPTION WHEN not_null_violation OR unique_violation THEN RETURN NULL;
                 END $$;
                 CREATE TRIGGER {name} AFTER INSERT OR UPDATE OR DELETE ON t FOR EACH ROW
                     WHEN (pg_trigger_depth() = 0) EXECUTE FUNCTION react();
                 UPDATE t SET amount = 7 WHERE id <= 10;
                 UPDATE t SET id = id + 100 WHERE id BETWEEN 11 AND 20;
                 DELETE FROM t WHERE id BETWEEN 21 AND 30;
                 {}",
                insert("t", 51, 60)
            ));
            session.assert_mirrors("t");
            session.run("ROLLBACK");
        }
    }
}

#[test]
fn a_composite_key_and_toasted_and_generated_columns_are_followed() {
    let mut session = session(&format!(
        "CREATE TABLE t (note text, id int NOT NULL, \"Region €\" varchar(9) NOT NULL, amount numeric,
                         twice numeric GENERATED ALWAYS AS (2 * amount) STORED, extra json,
                         UNIQUE (\"Region €\", id));
         ALTER TABLE t ALTER note SET STORAGE EXTERNAL;
         {}
         CREATE INDEX ON t_sample (lower(\"Region €\"));
         INSERT INTO t (note, id, \"Region €\", amount, extra)
         SELECT repeat(md5(i::text), 2000), i % 10, i / 10, i, '[1]' FROM generate_series(1, 30) AS i;",
        build("t", WHOLE)
    ));
    session.run(
        "UPDATE t SET amount = 0 WHERE id = 3; UPDATE t SET \"Region €\" = 'Z' WHERE amount = 5",
    );
    session.run("DELETE FROM t WHERE id = 4");
    session.run("VACUUM FULL t");
    session.assert_mirrors("t");
    session.run("SET enable_seqscan = off");
    assert_eq!(
        session.text("SELECT amount FROM t_sample WHERE lower(\"Region €\") = 'z'"),
        "5"
    );
}

#[test]
fn a_table_without_a_usable_key_follows_inserts_and_counts_the_rest() {
    for key in ["", "UNIQUE", "PRIMARY KEY DEFERRABLE"] {
        let mut session = session(&format!(
            "CREATE TABLE t (id int {key}, region text, amount numeric); {} {} {}",
            insert("t", 1, 200),
            build("t", WHOLE),
            insert("t", 201, 300)
        ));
        assert_eq!(session.status("t", "maintained, follows"), "(t,inserts)");
        session.assert_mirrors("t");
        session.run("UPDATE t SET amount = 0 WHERE id = 1");
        assert_eq!(session.status("t", "staleness"), "0.005");
        session.assert_used("t");
        session.run("DELETE FROM t WHERE id <= 3");
        session.assert_unused("t", "approx.max_staleness");
        session.run(&format!("TRUNCATE t; {}", insert("t", 1, 5)));
        session.assert_mirrors("t");
    }
}

#[test]
fn a_writer_needs_no_rights_on_the_synopsis_and_runs_no_code_of_the_owners() {
    let database = Database::fresh();
    let (owner, writer) = (
        database.create_role("owner"),
        database.create_role("writer"),
    );
    database.connect_as(&owner).run(&format!(
        "CREATE TABLE t (id serial PRIMARY KEY, region text, amount numeric);
         CREATE FUNCTION worth(x numeric) RETURNS numeric LANGUAGE plpgsql IMMUTABLE AS $$
             BEGIN RAISE NOTICE 'as %', current_user; RETURN 1 / x; END $$;
         SELECT approx.create_synopsis('t', '{{worth(amount)}}', {WHOLE});
         GRANT SELECT, INSERT (amount), UPDATE, DELETE, TRUNCATE ON t TO {writer};
         GRANT USAGE ON t_id_seq TO {writer}"
    ));
    let mut session = database.connect_as(&writer);
    session.run("INSERT INTO t (amount) VALUES (1); TRUNCATE t");
    session
        .run("INSERT INTO t (amount) VALUES (2), (0), (4); UPDATE t SET amount = 0 WHERE id = 2");
    session.run("DELETE FROM t WHERE id = 3");
    let mut notices = session.notices();
    notices.dedup();
    assert_eq!(notices, [format!("NOTICE: as {owner}")]);
    assert_eq!(session.text("SELECT lastval()"), "4");
    assert_eq!(session.sqlstate("TABLE t_sample"), "42501");
    connect(&database).assert_mirrors("t");
}

#[test]
fn another_roles_functions_in_the_search_path_have_no_effect() {
    let mut session = session(&format!(
        "CREATE SCHEMA other;
         CREATE FUNCTION other.abs(numeric) RETURNS numeric LANGUAGE sql RETURN 1 / 0;
         CREATE FUNCTION other.same(oid, oid) RETURNS bool LANGUAGE sql RETURN 1 / 0 = 1;
         CREATE FUNCTION other.times(numeric, numeric) RETURNS numeric LANGUAGE sql RETURN 1 / 0;
         CREATE OPERATOR other.= (LEFTARG = oid, RIGHTARG = oid, FUNCTION = other.same);
         CREATE OPERATOR other.* (LEFTARG = numeric, RIGHTARG = numeric, FUNCTION = other.times);
         CREATE AGGREGATE other.sum(bigint) (SFUNC = int8div, STYPE = bigint, INITCOND = 0);
         CREATE TABLE t {COLUMNS}; {}
         SELECT approx.create_synopsis('t', '{{abs(amount) * amount}}', {WHOLE});
         SET search_path = other, pg_catalog, public",
        insert("t", 1, 10)
    ));
    session
        .run("TRUNCATE t; INSERT INTO t VALUES (1, 'a', 2), (2, 'b', 3); UPDATE t SET amount = 4");
    session.run("ALTER TABLE t ADD note text; CALL approx.refresh_stale()");
    assert_eq!(session.notices(), [""; 0]);
    assert!(session.value::<bool>("SELECT size_bytes > 0 FROM approx.synopses"));
    session.run("RESET search_path");
    session.assert_mirrors("t");
}

#[test]
fn our_functions_do_no_harm_where_they_do_not_belong() {
    let mut session = session(&format!("{} CREATE TABLE u {COLUMNS}", table(10, WHOLE)));
    let id = session.text("SELECT id FROM approx.synopsis_catalog");
    session.run(&format!(
        "CREATE TRIGGER approx_{id}_insert AFTER INSERT ON u FOR EACH ROW EXECUTE FUNCTION approx.follow_write();
         CREATE TRIGGER again AFTER INSERT ON t FOR EACH ROW EXECUTE FUNCTION approx.follow_write();
         {} {}",
        insert("u", 50, 60),
        insert("t", 11, 20)
    ));
    session.assert_mirrors("t");
    for columns in ["", ", 'text'::text", ", 1.5, 2.5"] {
        let call = format!("SELECT approx.is_drawn('(0,1)', 't'::regclass::oid{columns})");
        assert!(session.value::<bool>(&call));
    }
    assert!(session.value::<bool>("SELECT approx.is_drawn(NULL, 1)"));
    assert_eq!(session.sqlstate("SELECT approx.follow_write()"), "39P01");
    assert_eq!(session.sqlstate("SELECT approx.follow_drop()"), "39P01");
    let in_a_write =
        "WITH w AS (DELETE FROM t RETURNING 1) SELECT approx.refresh_synopsis('t') FROM w";
    assert_eq!(session.sqlstate(in_a_write), "55006");
}

#[test]
fn a_prepared_transaction_is_followed_or_counted_when_it_commits() {
    let cluster = Cluster::builder()
        .set("max_prepared_transactions", "2")
        .start();
    let database = cluster.database();
    connect(&database).run(&format!(
        "{} CREATE TABLE u AS TABLE t; {}",
        table(10, WHOLE),
        build("u", "maintain => false")
    ));
    connect(&database).run(
        "BEGIN; DELETE FROM t WHERE id = 1; DELETE FROM u WHERE id = 1; PREPARE TRANSACTION 'p'",
    );
    cluster.restart();
    let mut session = connect(&database);
    session.assert_mirrors("u");
    session.run("COMMIT PREPARED 'p'");
    session.assert_mirrors("t");
    assert_eq!(session.status("u", "staleness"), "0.1");
}

#[test]
fn no_kind_of_error_in_a_built_in_expression_fails_a_write() {
    for (measure, good, bad) in [
        ("1 / length(q)", "a", ""),
        ("q::int", "1", "x"),
        ("length(repeat('ab', q::int))", "1", "2000000000"),
        ("numnode(q::tsquery)", "a", "a b"),
        (
            "length(jsonb_path_query_first(to_jsonb(q), '$.datetime()')::text)",
            "2020-01-01",
            "x",
        ),
    ] {
        let mut session = session(&format!(
            "CREATE TABLE t (id int PRIMARY KEY, q text);
             INSERT INTO t SELECT generate_series(1, 300), '{good}';
             SELECT approx.create_synopsis('t', ARRAY[$e${measure}$e$], max_rows => 10)"
        ));
        session.run(&format!("INSERT INTO t VALUES (0, '{bad}')"));
        session.error(&format!("SELECT {measure} FROM t WHERE id = 0"));
        assert_eq!(
            session.text("SELECT approx_probability FROM t_synopsis WHERE id = 0"),
            "1",
            "{measure}"
        );
        session.assert_used("t");
    }
}

#[test]
fn a_column_name_that_is_not_text_does_not_fail_a_write() {
    let mut session = connect(&Cluster::shared().empty_database("ENCODING 'SQL_ASCII'"));
    session.run(&format!("CREATE EXTENSION pg_approx; {}", table(10, WHOLE)));
    session.run(r"DO $$ BEGIN EXECUTE format('ALTER TABLE t ADD %I int', E'\xe9'); END $$");
    session.run(&insert("t", 11, 20));
    assert_eq!(session.text("SELECT count(*) FROM t_synopsis"), "20");
    session.run(
        r"DO $$ BEGIN EXECUTE format('ALTER TABLE t RENAME amount TO %I', E'\xe8'); END $$;
          SELECT approx.refresh_synopsis('t'); DELETE FROM t WHERE id = 1",
    );
    session.assert_used("t");
    assert_eq!(session.text("SELECT count(*) FROM t_synopsis"), "19");
}

#[test]
fn a_value_too_long_for_an_index_of_the_synopsis_does_not_fail_a_write() {
    // One is the copy of an index that the table no longer has.
    for (change, index) in [
        ("", "t_stored_region_idx"),
        (
            "DROP INDEX t_stored_region_idx; CREATE INDEX own ON t_stored (lower(region))",
            "own",
        ),
    ] {
        let mut session = session(&format!(
            "CREATE TABLE t {COLUMNS}; CREATE INDEX by_region ON t (region);
             {} DROP INDEX by_region; {change}",
            build("t", WHOLE)
        ));
        session.run("INSERT INTO t VALUES (1, repeat('a', 9000), 1); UPDATE t SET amount = 2");
        session.assert_mirrors("t");
        session.run("INSERT INTO t SELECT 2, string_agg(md5(i::text), ''), 1 FROM generate_series(1, 300) i");
        session.run(&format!("DROP INDEX {index}"));
        session.assert_needs_refresh("t", "could not be followed");
    }
}

#[test]
fn emptying_the_outlier_index_hides_no_write() {
    let mut session = session(&table(10, WHOLE));
    session.run("REFRESH MATERIALIZED VIEW t_outliers WITH NO DATA");
    session.run("SET check_function_bodies = off; SET row_security = off");
    session.run(&insert("t", 11, 20));
    session.run("RESET check_function_bodies; RESET row_security");
    session.assert_mirrors("t");
}

#[test]
fn a_renamed_label_leaves_no_group_that_only_seems_whole() {
    let mut session = session(&format!(
        "CREATE TYPE size AS ENUM ('large', 'tiny');
         CREATE TABLE t (id int PRIMARY KEY, size size, amount int);
         INSERT INTO t SELECT i, (CASE WHEN i <= 3 THEN 'tiny' ELSE 'large' END)::size, 1
         FROM generate_series(1, 20000) i;
         {} ALTER TYPE size RENAME VALUE 'tiny' TO 'small'",
        build("t", "max_rows => 200, group_by => '{size}'")
    ));
    session.run("INSERT INTO t VALUES (0, 'small', 1)");
    let query = "SELECT (approx_count_ci(*)).high >= 4 FROM t WHERE size = 'small'";
    session.assert_approximated(query);
    assert!(session.value::<bool>(query));
}

#[test]
fn a_column_that_may_hold_nulls_is_no_key() {
    let mut session = session(
        "CREATE TABLE t (id int UNIQUE, amount int); INSERT INTO t VALUES (NULL, 1), (1, 1)",
    );
    if Installation::from_env().major_version() >= 18 {
        session.run("ALTER TABLE t ADD CONSTRAINT filled NOT NULL id NOT VALID");
    }
    session.run(&format!(
        "{} DELETE FROM t WHERE id IS NULL",
        build("t", WHOLE)
    ));
    assert_eq!(
        session.status("t", "follows || ' ' || staleness"),
        "inserts 0.5"
    );
}
