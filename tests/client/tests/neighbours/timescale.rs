//! Hypertables.

use std::sync::LazyLock;

use pg_approx_client_tests::{Cluster, Database, Session};

use crate::{
    BY_REGION, COLUMNS, SAMPLE, WHOLE, assert_estimated, assert_mirrors, is_installed, rows,
};

const COMPRESS: &str =
    "SELECT compress_chunk(c) FROM show_chunks('t', older_than => timestamptz '2026-03-01') AS c";

fn database() -> Option<Database> {
    static CLUSTER: LazyLock<Cluster> = LazyLock::new(|| {
        let cluster = Cluster::builder().set("shared_preload_libraries", "timescaledb, pg_approx");
        cluster
            .set("timescaledb.telemetry_level", "off")
            .set("max_worker_processes", "40")
            .start()
    });
    let database = is_installed("timescaledb").then(|| CLUSTER.database())?;
    database.connect().run("CREATE EXTENSION timescaledb");
    Some(database)
}

/// A session with the hypertable `t`, which has this many rows in chunks of a week.
fn hypertable(count: i32) -> Option<Session> {
    let mut session = database()?.connect();
    session.run(&format!(
        "CREATE TABLE t {COLUMNS}; SELECT create_hypertable('t', 'at'); INSERT INTO t {};
         ALTER TABLE t SET (timescaledb.compress, timescaledb.compress_segmentby = 'region'); ANALYZE t",
        rows(1, count)
    ));
    Some(session)
}

#[test]
fn compressed_chunks_are_sampled_and_time_buckets_are_vectorised() {
    let Some(mut session) = hypertable(150_000) else {
        return;
    };
    session.run(COMPRESS);
    session.run(&format!("INSERT INTO t {}; {SAMPLE}", rows(-500, 0)));
    assert_eq!(
        session.text("SELECT count(*) FROM t_outliers WHERE amount = 1e5"),
        "151"
    );
    assert_eq!(session.text("SELECT count(*) FROM (SELECT id, at, region, amount FROM t_synopsis EXCEPT TABLE t) AS s"), "0");
    session.run("SET approx.min_speedup = 0.001");
    assert_estimated(&mut session, BY_REGION);
    for bucket in [
        "'1 month', at",
        "'14 days', at, 'Asia/Tokyo'",
        "'3 weeks', at, origin => '2025-12-25'",
    ] {
        let query = format!(
            "SELECT time_bucket({bucket}), sum(amount) FROM t WHERE at >= '2026-01-01' GROUP BY 1 ORDER BY 1"
        );
        let plan = assert_estimated(&mut session, &query);
        assert!(plan.contains("Synopsis Aggregate"), "{plan}");
    }
    let thin = "SELECT id / 10, count(*) FROM t GROUP BY 1 ORDER BY 1";
    let exact = session.text(thin);
    session.run("SET approx.mode = auto");
    assert_eq!(session.text(thin), exact);
}

#[test]
fn writes_compression_and_retention_are_followed() {
    let Some(mut session) = hypertable(30_000) else {
        return;
    };
    session.run(WHOLE);
    let built_at = session.text("SELECT built_at FROM approx.synopses");
    for change in [
        &format!("INSERT INTO t {}", rows(30_001, 60_000)),
        r"COPY t FROM PROGRAM 'echo 1,2027-01-01,new,5' (FORMAT csv)",
        &format!("BEGIN; INSERT INTO t {}; ROLLBACK", rows(90_000, 90_010)),
        COMPRESS,
        "UPDATE t SET amount = 1 WHERE id % 5000 = 1; DELETE FROM t WHERE region = 'r1' AND id < 20000",
        "DELETE FROM t WHERE region = 'r2'",
        &format!(
            "INSERT INTO t {} ON CONFLICT (id, at) DO UPDATE SET amount = 2",
            rows(100, 200)
        ),
        "SET session_replication_role = replica; DELETE FROM t WHERE region = 'new'; RESET session_replication_role",
        &format!(
            "SET timescaledb.enable_direct_compress_insert = on; INSERT INTO t {}",
            rows(60_001, 63_000)
        ),
        "SELECT decompress_chunk(c, true) FROM show_chunks('t') AS c LIMIT 2",
        "SELECT drop_chunks('t', older_than => timestamptz '2026-01-20')",
        "ALTER TABLE t RENAME region TO area",
        "TRUNCATE t",
        &format!("INSERT INTO t {}", rows(1, 10)),
    ] {
        session.run(change);
        println!("{change}");
        assert_mirrors(&mut session);
    }
    assert_eq!(
        session.text("SELECT built_at FROM approx.synopses"),
        built_at
    );
}

#[test]
fn policies_keep_the_synopsis_in_use() {
    let Some(mut session) = hypertable(30_000) else {
        return;
    };
    session.run(WHOLE);
    for policy in [
        "add_compression_policy('t', interval '1 day'",
        "add_retention_policy('t', now() - timestamptz '2026-01-16'",
    ] {
        let job = session.text(&format!(
            "SELECT {policy}, initial_start => now() + interval '1 day')"
        ));
        session.run(&format!("CALL run_job({job})"));
        assert_mirrors(&mut session);
    }
    assert_eq!(
        session.text("SELECT min(at)::date FROM t_synopsis"),
        "2026-01-15"
    );
}

#[test]
fn chunks_that_are_merged_are_not_taken_for_dropped_ones() {
    let Some(mut session) = hypertable(30_000) else {
        return;
    };
    session.run(WHOLE);
    let chunks = session
        .text("SELECT array_agg(c) FROM (SELECT show_chunks('t') AS c ORDER BY 1 LIMIT 2) AS s");
    session.run(&format!("CALL merge_chunks('{chunks}'::regclass[])"));
    assert!(
        session
            .assert_exact("SELECT approx_count(*) FROM t")
            .contains("partition")
    );
    session.run(COMPRESS);
    session.run("CALL approx.refresh_concurrently('t')");
    assert_mirrors(&mut session);
}

#[test]
fn a_table_with_a_synopsis_becomes_a_hypertable() {
    for (count, events) in [(0, "on"), (0, "off"), (20_000, "off")] {
        let Some(database) = database() else { return };
        let mut session = database.connect();
        session.run(&format!(
            "SET timescaledb.enable_event_triggers = {events}; CREATE TABLE t {COLUMNS}; INSERT INTO t {}; {WHOLE}",
            rows(1, count)
        ));
        session.run("SELECT create_hypertable('t', 'at', migrate_data => true)");
        if count > 0 {
            assert!(
                session
                    .assert_exact("SELECT approx_count(*) FROM t")
                    .contains("chunks")
            );
            session.run("CALL approx.refresh_stale()");
        }
        session.run(&format!("INSERT INTO t {}", rows(20_001, 50_000)));
        session.run("SELECT drop_chunks('t', older_than => timestamptz '2026-01-25')");
        assert_mirrors(&mut session);
    }
}

#[test]
fn a_continuous_aggregate_is_exact() {
    let Some(mut session) = hypertable(100_000) else {
        return;
    };
    session.run(SAMPLE);
    session.run("SET approx.mode = auto; SET approx.min_speedup = 0");
    session.run(
        "CREATE MATERIALIZED VIEW daily WITH (timescaledb.continuous, timescaledb.materialized_only = false) AS
         SELECT time_bucket('1 day', at) AS day, sum(amount) AS plain, approx_sum(amount) AS asked FROM t GROUP BY 1 WITH NO DATA",
    );
    session.run("CALL refresh_continuous_aggregate('daily', NULL, '2026-02-01')");
    let stored = session.rows("SELECT day, plain, asked FROM daily ORDER BY 1");
    session.run("SET approx.mode = off");
    assert_eq!(
        stored,
        session.rows(
            "SELECT time_bucket('1 day', at), sum(amount), sum(amount) FROM t GROUP BY 1 ORDER BY 1"
        )
    );
}

#[test]
fn a_compressed_chunk_that_is_truncated_is_noticed() {
    let Some(mut session) = hypertable(30_000) else {
        return;
    };
    session.run(&format!("{WHOLE}; {COMPRESS}"));
    let chunk = session.text("SELECT show_chunks('t') ORDER BY 1 LIMIT 1");
    session.run(&format!("TRUNCATE {chunk}"));
    assert!(
        session
            .assert_exact("SELECT approx_count(*) FROM t")
            .contains("truncated")
    );
    assert_eq!(session.text("SELECT count(*) FROM t_synopsis"), "0");
    session.run("CALL approx.refresh_stale()");
    assert_mirrors(&mut session);
}
