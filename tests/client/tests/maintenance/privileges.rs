//! The relations of a synopsis show no more than its table, and only its owner changes them.

use pg_approx_client_tests::{Cluster, Database, Session};

use crate::support::{Checks, build, connect, sharded_table, skewed_table};

const HOLDERS: [&str; 5] = [
    "t_synopsis",
    "t_stored",
    "t_sample",
    "t_outliers_live",
    "t_outliers",
];
const POLICY: &str =
    "ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON t USING (region = 'r1');";

/// The rows and the statistics that the session can read in the relations of the synopsis.
fn visible(session: &mut Session) -> i64 {
    let counts = HOLDERS
        .map(|part| format!("(SELECT count(*) FROM {part})"))
        .join(" + ");
    session.value(&format!(
        "SELECT {counts} + (SELECT count(*) FROM pg_stats WHERE tablename LIKE 't\\_%')"
    ))
}

/// A role that was granted everything on every table, and one that may read and write all data.
fn privileged(database: &Database) -> [Session; 2] {
    let (granted, member) = (
        database.create_role("granted"),
        database.create_role("member"),
    );
    database.connect().run(&format!(
        "GRANT ALL ON ALL TABLES IN SCHEMA public TO {granted}; GRANT pg_read_all_data, pg_write_all_data TO {member}"
    ));
    [granted, member].map(|role| database.connect_as(&role))
}

#[test]
fn row_security_hides_the_stored_rows_whenever_it_is_turned_on() {
    let built = skewed_table("maintain => true");
    let rebuilt = format!(
        "SELECT approx.drop_synopsis('t'); {}",
        build("t", "max_rows => 200")
    );
    for setup in [
        format!("{built} ANALYZE; {POLICY}"),
        format!("{built} {POLICY} {rebuilt}"),
    ] {
        let database = Cluster::builder().without_preload().start().database();
        let mut owner = connect(&database);
        owner.run(&setup);
        let mut readers = privileged(&database);
        for change in [
            "INSERT INTO t VALUES (0, 'r2', 1e9); UPDATE t SET amount = amount + 1",
            "REFRESH MATERIALIZED VIEW t_outliers",
            "ALTER TABLE t ADD note text",
            "ALTER TABLE t DROP note",
            "SELECT approx.refresh_synopsis('t'); ANALYZE",
        ] {
            owner.run(change);
            assert_eq!(readers.each_mut().map(visible), [0, 0], "{change}");
        }
        assert_eq!(
            readers[1].text("SELECT count(*) FROM approx.synopsis_catalog"),
            "0"
        );
        assert_eq!(readers[1].status("t", "outlier_high"), "NULL");
        assert_ne!(owner.status("t", "outlier_high"), "NULL");
        assert_eq!(owner.text("SELECT count(*) FROM t_synopsis"), "200");
        owner.assert_used("t");

        owner.run("ALTER TABLE t DISABLE ROW LEVEL SECURITY");
        assert_eq!(readers[0].text("SELECT count(*) FROM t_synopsis"), "200");
        assert_eq!(
            readers[0].text("SELECT max(amount) > 1e9 FROM t_outliers"),
            "t"
        );
    }
}

#[test]
fn forced_row_security_binds_the_owner_too() {
    let database = Database::fresh();
    let mut owner = database.connect_as(&database.create_role("owner"));
    owner.run(&format!(
        "{} {POLICY} ALTER TABLE t FORCE ROW LEVEL SECURITY",
        skewed_table("maintain => true")
    ));
    owner.run("SELECT approx.refresh_synopsis('t'); REFRESH MATERIALIZED VIEW t_outliers");
    assert_eq!(visible(&mut owner), 0);
    connect(&database).assert_unbiased();
}

#[test]
fn a_shard_shows_through_the_synopsis_only_what_the_readers_mapping_would() {
    let database = Database::fresh();
    let mut owner = connect(&database);
    owner.run(&sharded_table(&database));
    owner.run(&build("t", "max_rows => 200"));
    owner.run(&POLICY.replace(" t ", " far "));
    let [mut mapped, mut unmapped] = privileged(&database);
    assert_eq!([visible(&mut mapped), visible(&mut unmapped)], [0, 0]);
    let count = "SELECT approx_count(*) FROM t";
    assert!(
        unmapped
            .error_message(count)
            .contains("user mapping not found")
    );

    let role = mapped.text("SELECT current_user");
    owner.run(&format!("CREATE USER MAPPING FOR {role} SERVER s OPTIONS (user 'postgres', password_required 'false')"));
    mapped.run(&format!("PREPARE p AS {count}; EXECUTE p"));
    mapped.assert_approximated(count);
    owner.run(&format!(
        "ALTER USER MAPPING FOR {role} SERVER s OPTIONS (SET user '{role}')"
    ));
    assert_eq!(mapped.text("EXECUTE p"), "500");
    assert!(mapped.assert_exact(count).contains("user mapping"));
}

#[test]
fn only_the_owner_changes_the_stored_rows() {
    let database = Database::fresh();
    let mut owner = connect(&database);
    owner.run(&skewed_table("maintain => true"));
    let before = owner.rows("SELECT * FROM t_stored ORDER BY id");
    for mut session in privileged(&database) {
        for change in [
            "UPDATE t_synopsis SET amount = 0",
            "DELETE FROM t_stored",
            "INSERT INTO t_sample VALUES (1, 0, -1, 'r1', 1)",
            "TRUNCATE t_outliers_live",
            "CREATE TRIGGER mine BEFORE UPDATE ON t_sample FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()",
            "INSERT INTO approx.change_log VALUES (1, 1, 1)",
        ] {
            assert_eq!(session.sqlstate(change), "42501", "{change}");
        }
    }
    assert_eq!(owner.rows("SELECT * FROM t_stored ORDER BY id"), before);
    owner.assert_used("t");
}

#[test]
fn the_stored_rows_are_revoked_with_the_table() {
    let database = Database::fresh();
    let reader = database.create_role("reader");
    let mut owner = connect(&database);
    owner.run(&format!(
        "ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO {reader}; {}",
        skewed_table("maintain => true")
    ));
    let mut session = database.connect_as(&reader);
    assert_eq!(session.text("SELECT count(*) FROM t_stored"), "200");
    owner.run(&format!("REVOKE SELECT ON t FROM {reader}"));
    for part in HOLDERS {
        assert_eq!(session.sqlstate(&format!("TABLE {part}")), "42501");
    }
    assert_eq!(
        session.sqlstate("SELECT * FROM approx.unrestricted_rows('t_outliers_live') AS t (id int)"),
        "42501"
    );
}

#[test]
fn a_row_that_is_deleted_or_changed_leaves_the_outlier_index_at_once() {
    // The second synopsis shows no key, so its outliers are found by their values.
    for options in ["maintain => true", "columns => '{amount}'"] {
        let mut session = crate::support::session(&skewed_table(options));
        for write in [
            "DELETE FROM t WHERE id = 100",
            "UPDATE t SET amount = 1 WHERE id = 200",
            "UPDATE t SET amount = amount + 1, id = -id WHERE id = 300",
            "UPDATE t SET amount = 1e8 WHERE id IN (1, 2, 400); DELETE FROM t WHERE id = 2",
            "SELECT approx.refresh_synopsis('t')",
            "TRUNCATE t",
        ] {
            session.run(write);
            let large =
                |table: &str| format!("SELECT amount FROM {table} WHERE amount > 1000 ORDER BY 1");
            assert_eq!(
                session.rows(&large("t_outliers")),
                session.rows(&large("t")),
                "{write}"
            );
        }
    }
}

#[test]
fn the_owners_code_does_not_run_as_a_writer() {
    let database = Database::fresh();
    let role = database.create_role("owner");
    database.connect_as(&role).run(
        "CREATE FUNCTION tell(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RAISE NOTICE '%', current_user; RETURN $1; END $$;
         CREATE TABLE keyed (a int) PARTITION BY HASH ((a + tell(0)));
         CREATE TABLE t (id int PRIMARY KEY, amount int);
         SELECT approx.create_synopsis('t', ARRAY[format('satisfies_hash_partition(%s, 1, 0, id)::int', 'keyed'::regclass::oid)]);
         CREATE INDEX ON t_stored (tell(amount))",
    );
    let mut writer = connect(&database);
    writer.run("INSERT INTO t VALUES (1, 1); UPDATE t SET amount = 2");
    let mut runners = writer.notices();
    runners.dedup();
    assert_eq!(runners, [format!("NOTICE: {role}")]);
}

#[test]
fn a_readers_filter_does_not_run_as_the_owner() {
    let database = Database::fresh();
    let role = database.create_role("reader");
    connect(&database).run(&format!(
        "{} ANALYZE; GRANT SELECT ON t TO {role}",
        skewed_table("maintain => true")
    ));
    let mut reader = database.connect_as(&role);
    reader.run(
        "CREATE FUNCTION tell() RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RAISE NOTICE '%', current_user; RETURN 0; END $$;
         CREATE TABLE keyed (a text) PARTITION BY HASH ((a || tell()::text));
         SET approx.max_error = 0.9; SET approx.min_speedup = 0",
    );
    let keyed = reader.text("SELECT 'keyed'::regclass::oid");
    let query = format!(
        "SELECT region, approx_count(*) FROM t WHERE satisfies_hash_partition({keyed}, 1, 0, region) GROUP BY 1"
    );
    reader.assert_approximated(&query);
    reader.run(&query);
    let mut runners = reader.notices();
    runners.dedup();
    assert_eq!(runners, [format!("NOTICE: {role}")]);
}

#[test]
fn a_grantee_can_neither_truncate_the_catalog_nor_put_a_trigger_on_it() {
    let database = Database::fresh();
    let role = database.create_role("granted");
    connect(&database).run(&format!(
        "GRANT ALL ON ALL TABLES IN SCHEMA approx TO {role}"
    ));
    let mut session = database.connect_as(&role);
    for table in ["synopsis_catalog", "change_log", "workload_catalog", "dump"] {
        let trigger = format!(
            "CREATE TRIGGER mine AFTER DELETE ON approx.{table} EXECUTE FUNCTION suppress_redundant_updates_trigger()"
        );
        assert_eq!(session.sqlstate(&trigger), "42501");
        if table != "dump" {
            assert_eq!(
                session.sqlstate(&format!("TRUNCATE approx.{table}")),
                "42501"
            );
        }
    }
}

#[test]
fn a_synopsis_that_can_no_longer_follow_deletes_is_emptied() {
    for change in [
        "DROP CONSTRAINT t_pkey",
        "DROP COLUMN id",
        "DISABLE TRIGGER ALL",
    ] {
        let mut session = crate::support::session(&skewed_table("maintain => true"));
        session.run(&format!("ALTER TABLE t {change}"));
        assert_eq!(
            session.text("SELECT (SELECT count(*) FROM t_stored) + count(*) FROM t_outliers"),
            "0",
            "{change}"
        );
        session.assert_exact("SELECT approx_count(*) FROM t");
    }
}

#[test]
fn a_reassigned_table_does_not_answer_from_its_former_owners_shards() {
    let database = Database::fresh();
    let [old, new] = ["old", "new"].map(|label| database.create_role(label));
    let mut session = connect(&database);
    session.run(&sharded_table(&database));
    session.run(&format!(
        "ALTER TABLE t OWNER TO {old}; ALTER ROLE {old} SUPERUSER; ALTER ROLE {new} SUPERUSER;
         DROP USER MAPPING IF EXISTS FOR CURRENT_USER SERVER s;
         CREATE USER MAPPING IF NOT EXISTS FOR PUBLIC SERVER s OPTIONS (user 'postgres'); {}",
        build("t", "max_rows => 200")
    ));
    session.assert_used("t");
    session.run(&format!("REASSIGN OWNED BY {old} TO {new}"));
    assert!(session.status("t", "unusable_reason").contains("new owner"));
}
