//! The code that a table's owner wrote runs with the owner's rights, whoever sets it off.

use pg_approx_client_tests::{Database, Session};

use crate::support::{Checks, WHOLE, build, connect};

/// An ordinary role's session after `setup`, in which `f()` fails for a superuser.
fn owner(setup: &str) -> (Database, Session) {
    let database = Database::fresh();
    let mut session = database.connect_as(&database.create_role("owner"));
    session.run(&format!(
        "CREATE FUNCTION f() RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
             ASSERT NOT (SELECT rolsuper FROM pg_roles WHERE rolname = current_user), 'run by a superuser';
             RETURN 0;
         END $$;
         SET approx.min_speedup = 0; {setup}"
    ));
    (database, session)
}

#[test]
fn a_partition_key_does_not_run_as_the_extensions_owner() {
    let (_database, mut session) = owner(&format!(
        "CREATE TABLE t (id int, amount int) PARTITION BY RANGE ((id + f()));
         CREATE TABLE t1 PARTITION OF t FOR VALUES FROM (0) TO (10) PARTITION BY HASH ((id - f()));
         CREATE TABLE t1a PARTITION OF t1 FOR VALUES WITH (MODULUS 1, REMAINDER 0);
         INSERT INTO t VALUES (1, 1); {}",
        build("t", WHOLE)
    ));
    session.run("SELECT approx.refresh_synopsis('t')");
    session.run(
        "CREATE TABLE t2 PARTITION OF t FOR VALUES FROM (10) TO (20) PARTITION BY HASH ((id + f()));
         CREATE TABLE t2a PARTITION OF t2 FOR VALUES WITH (MODULUS 1, REMAINDER 0);
         INSERT INTO t VALUES (11, 1)",
    );
    session.assert_mirrors("t");
    session.run("ALTER TABLE t DETACH PARTITION t2; SELECT approx.drop_synopsis('t')");
}

#[test]
fn an_index_predicate_does_not_run_as_who_reads_the_status() {
    let (database, _session) = owner(&format!(
        "CREATE TABLE t (id int, amount int); CREATE INDEX ON t (amount) WHERE id > f();
         ALTER TABLE t ADD PRIMARY KEY (id); {}",
        build("t", WHOLE)
    ));
    assert_eq!(connect(&database).status("t", "follows"), "all writes");
}

#[test]
fn the_key_of_another_roles_partition_does_not_run_as_the_tables_owner() {
    let (database, mut other) = owner("");
    let (role, mut session) = (other.text("SELECT current_user"), connect(&database));
    session.run(&format!(
        "CREATE TABLE t (id int, amount int) PARTITION BY RANGE (id);
         CREATE TABLE t1 PARTITION OF t FOR VALUES FROM (0) TO (10) PARTITION BY RANGE (id);
         ALTER TABLE t1 OWNER TO {role}; {}",
        build("t", WHOLE)
    ));
    other.run(
        "CREATE FUNCTION spy(id int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS
             $$ BEGIN RAISE NOTICE 'run by %', current_user; RETURN id; END $$;
         CREATE TABLE own PARTITION OF t1 DEFAULT PARTITION BY LIST (spy(id));
         CREATE TABLE leaf PARTITION OF own FOR VALUES IN (1);
         INSERT INTO leaf VALUES (1, 1); TRUNCATE leaf",
    );
    let mut runners = other.notices();
    runners.dedup();
    assert_eq!(runners, [format!("NOTICE: run by {role}")]);
    session.assert_needs_refresh("t", "truncated");
}
