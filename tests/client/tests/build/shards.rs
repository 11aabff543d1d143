//! A partitioned table whose partitions are on two other servers.

use pg_approx_client_tests::{Cluster, Database, Installation, Session};

use crate::{assert_unbiased, create, fingerprint};

const ROWS_PER_SHARD: i64 = 20_000;

/// Two shards of `t`, and the coordinator. `None` if the installation lacks the modules.
fn sharded() -> Option<([Cluster; 2], Database, Session)> {
    let installation = Installation::from_env();
    if !["postgres_fdw", "pg_stat_statements"]
        .iter()
        .all(|name| installation.has_extension(name))
    {
        eprintln!("skipped: this installation has no postgres_fdw or no pg_stat_statements");
        return None;
    }
    let database = Database::fresh();
    let mut session = database.connect();
    session.run("CREATE EXTENSION postgres_fdw; CREATE TABLE t (id int, g text, x numeric) PARTITION BY RANGE (id)");
    let shards = [0, 1].map(|number| {
        let shard = Cluster::builder().set("shared_preload_libraries", "pg_stat_statements").start();
        let (first, end) = (number * ROWS_PER_SHARD, (number + 1) * ROWS_PER_SHARD);
        shard.connect().run(&format!(
            "CREATE EXTENSION pg_stat_statements; SELECT setseed(0.{number}1);
             CREATE TABLE part AS
             SELECT id::int, CASE WHEN id % 9000 > 0 THEN floor(random() ^ 7 * 8)::text END AS g,
                    round((random() ^ -0.8)::numeric, 2) AS x
             FROM generate_series({first}, {end} - 1) AS id"
        ));
        session.run(&format!(
            "CREATE SERVER s{number} FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{}', dbname 'postgres');
             CREATE USER MAPPING FOR CURRENT_USER SERVER s{number};
             CREATE FOREIGN TABLE t{number} PARTITION OF t FOR VALUES FROM ({first}) TO ({end})
                 SERVER s{number} OPTIONS (table_name 'part')",
            shard.directory().display()
        ));
        shard
    });
    Some((shards, database, session))
}

#[test]
fn a_build_moves_few_rows_and_is_unbiased() {
    let Some((shards, _database, mut session)) = sharded() else {
        return;
    };
    create(
        &mut session,
        "'{x}', fraction => 0.01, group_by => '{g}', seed => 1",
    );
    let sent = "SELECT sum(rows)::bigint FROM pg_stat_statements WHERE query ILIKE 'FETCH%' OR query ILIKE 'SELECT count%'";
    let sent: i64 = shards
        .iter()
        .map(|shard| shard.connect().value::<i64>(sent))
        .sum();
    assert!(
        (400..2000).contains(&sent),
        "{sent} rows crossed the network"
    );
    assert_eq!(session.text("SELECT count(*) FROM t_synopsis"), "400");
    let groups = "SELECT DISTINCT g FROM";
    assert_eq!(
        session.rows(&format!("{groups} t_synopsis ORDER BY 1")),
        session.rows(&format!("{groups} t ORDER BY 1"))
    );
    assert_eq!(
        session.text("SELECT max(x) FROM t_outliers_live"),
        session.text("SELECT max(x) FROM t")
    );
    assert_unbiased(&mut session, 20);
}

#[test]
fn a_shard_that_is_down_fails_a_refresh_but_no_query() {
    let Some((shards, _database, mut session)) = sharded() else {
        return;
    };
    assert_eq!(
        session.sqlstate("SELECT approx.create_synopsis('t', maintain => true)"),
        "0A000"
    );
    create(&mut session, "'{x}', fraction => 0.02, seed => 1");
    let (before, exact) = (
        fingerprint(&mut session),
        session.value::<f64>("SELECT sum(x)::float8 FROM t"),
    );
    shards[1].stop();
    assert!(
        session
            .sqlstate("SELECT approx.refresh_synopsis('t')")
            .starts_with("08")
    );
    assert_eq!(fingerprint(&mut session), before);

    shards[0].stop();
    let query = "SELECT approx_sum(x)::float8 FROM t";
    session.assert_approximated(query);
    assert!((session.value::<f64>(query) / exact - 1.0).abs() < 0.1);
    assert_eq!(
        session.rows("SELECT maintained, follows FROM approx.synopses"),
        [[
            "f",
            "nothing: as of last build, and writes on shards are not counted"
        ]]
    );
}

#[test]
fn writes_through_the_coordinator_count_toward_staleness() {
    let Some((_shards, _database, mut session)) = sharded() else {
        return;
    };
    create(&mut session, "'{x}', fraction => 0.02, seed => 1");
    let query = "SELECT approx_count(*) FROM t";
    session.run("UPDATE t SET x = 1 WHERE id < 30; DELETE FROM t1 WHERE id < 20009; INSERT INTO t VALUES (1)");
    assert_eq!(
        session.text("SELECT staleness FROM approx.synopses"),
        "0.001"
    );
    session.assert_approximated(query);

    // Before 16, a foreign table has no trigger on TRUNCATE.
    let table = if Installation::from_env().major_version() < 16 {
        "t"
    } else {
        "t0"
    };
    session.run(&format!("TRUNCATE {table}"));
    assert!(session.assert_exact(query).contains("truncated"));
}
