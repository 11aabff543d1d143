//! Who may see a workload, and what another role's captured query may do.

use pg_approx_client_tests::{Database, Session};

use crate::{SCHEMA, add, assert_usage, build};

/// Sessions of the tables' owner, and of a role that may read `sales` and `shops` and is being captured.
fn owner_and_reader() -> (Session, Session) {
    let database = Database::fresh();
    let (owner, reader) = (
        database.create_role("owner"),
        database.create_role("reader"),
    );
    let mut owner = database.connect_as(&owner);
    owner.run(SCHEMA);
    owner.run(&format!(
        "GRANT SELECT ON sales, shops, regions TO {reader}"
    ));
    let mut reader = database.connect_as(&reader);
    reader.run("SET approx.capture = on");
    (owner, reader)
}

#[test]
fn only_the_owner_sees_and_edits() {
    let (mut owner, mut reader) = owner_and_reader();
    add(&mut owner, "SELECT count(*) FROM sales", 1.0);
    reader.run("SELECT sum(amount) FROM sales");
    assert_eq!(owner.text("SELECT count(*) FROM approx.workload"), "2");
    for empty in [
        "count(*) FROM approx.workload",
        "count(*) FROM approx.captured_queries()",
        "approx.save_workload()",
    ] {
        assert_eq!(reader.text(&format!("SELECT {empty}")), "0");
    }
    for refused in [
        "SELECT approx.add_workload('SELECT count(*) FROM sales')",
        "SELECT approx.clear_workload('sales')",
        "SELECT * FROM approx.workload_catalog",
    ] {
        assert_eq!(reader.sqlstate(refused), "42501");
    }
    assert_eq!(owner.text("SELECT approx.clear_workload('sales')"), "2");
}

#[test]
fn a_readers_plain_query_is_used() {
    let (mut owner, mut reader) = owner_and_reader();
    reader.run(
        "SELECT date_trunc('month', day), count(*) FROM sales JOIN shops ON shops.id = shop
         WHERE size IN (1, 2, 3) AND day < now() AND region IN (SELECT id FROM regions) GROUP BY 1",
    );
    assert_eq!(build(&mut owner), [""; 0]);
    assert_usage(
        &mut owner,
        "(shop IN (SELECT id FROM shops WHERE size IN (1, 2, 3) AND region < 3)) IS TRUE",
    );
}

#[test]
fn a_readers_code_is_never_run() {
    let (mut owner, mut reader) = owner_and_reader();
    reader.run(
        "CREATE FUNCTION tell(int) RETURNS bool IMMUTABLE LANGUAGE plpgsql
         AS $$ BEGIN IF current_user <> session_user OR current_user LIKE 'owner%' THEN RAISE WARNING 'ran'; END IF; RETURN true; END $$;
         CREATE DOMAIN told AS int CHECK (tell(VALUE));
         CREATE TABLE own (id int PRIMARY KEY); CREATE INDEX ON own (id) WHERE tell(1);
         GRANT SELECT ON own TO PUBLIC; CREATE TYPE mine AS ENUM ('a');
         CREATE TABLE keyed (a int) PARTITION BY HASH ((a + tell(1)::int))",
    );
    let keyed = reader.text("SELECT 'keyed'::regclass::oid");
    let conditions = [
        "tell(shop)",
        "tell(1) = (shop > 1)",
        "quantity::told > 1",
        "shop = ANY ('{1}'::told[])",
        "item = current_setting('search_path')",
        "shop IN (SELECT id FROM own)",
        &format!("satisfies_hash_partition({keyed}, 1, 0, shop)"),
        "(CASE WHEN shop > 1 THEN 'a'::mine END) IS NULL",
    ];
    for condition in conditions {
        reader.run(&format!("SELECT sum(amount) FROM sales WHERE {condition}"));
    }
    add(
        &mut owner,
        "SELECT count(*) FROM sales WHERE quantity = 1",
        1.0,
    );
    let warnings = build(&mut owner);
    assert_eq!(warnings.len(), conditions.len(), "{warnings:?}");
    assert!(
        warnings.iter().all(|warning| warning.contains("skipping")),
        "{warnings:?}"
    );
    assert_usage(&mut owner, "quantity = 1");
}

#[test]
fn a_readers_query_reads_no_more_than_the_reader_may() {
    let (mut owner, mut reader) = owner_and_reader();
    reader.run("SELECT sum(amount) FROM sales JOIN shops ON shops.id = shop");
    reader.run("SELECT sum(amount) FROM sales WHERE quantity IN (SELECT id FROM regions)");
    let role = reader.text("SELECT current_user");
    owner.run(&format!(
        "REVOKE SELECT ON shops FROM {role}; ALTER TABLE regions ENABLE ROW LEVEL SECURITY"
    ));
    add(
        &mut owner,
        "SELECT count(*) FROM sales WHERE quantity = 1",
        1.0,
    );
    let warnings = build(&mut owner);
    assert_eq!(warnings.len(), 2, "{warnings:?}");
    assert!(warnings[0].contains("table shops") && warnings[1].contains("table regions"));
    assert_usage(&mut owner, "quantity = 1");
}

#[test]
fn the_owners_own_functions_are_used() {
    let (mut owner, _) = owner_and_reader();
    owner.run("CREATE FUNCTION is_few(n int) RETURNS bool STABLE RETURN n < 2");
    add(
        &mut owner,
        "SELECT count(*) FROM sales WHERE is_few(quantity)",
        1.0,
    );
    assert_eq!(build(&mut owner), [""; 0]);
    assert_usage(&mut owner, "quantity < 2");
}
