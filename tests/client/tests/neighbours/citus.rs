//! A coordinator of Citus with workers.

use pg_approx_client_tests::{Cluster, Session};

use crate::{
    BY_REGION, COLUMNS, SAMPLE, WHOLE, assert_estimated, assert_mirrors, is_installed, rows,
};

const TOTAL: &str = "SELECT approx_sum(amount) FROM t";

struct Nodes {
    coordinator: Cluster,
    workers: Vec<Cluster>,
}

fn node() -> Cluster {
    let cluster = Cluster::builder()
        .set("wal_level", "logical")
        .set("citus.shard_count", "6")
        .start_with_citus();
    cluster
        .connect()
        .run("CREATE EXTENSION IF NOT EXISTS citus_columnar");
    cluster
}

impl Nodes {
    /// Two workers, and the local table `t` with this many rows.
    fn start(count: i32) -> Option<(Self, Session)> {
        let coordinator = is_installed("citus").then(node)?;
        let mut session = coordinator.connect();
        session.run(&format!(
            "SELECT citus_set_coordinator_host('{}', 5432)",
            coordinator.directory().display()
        ));
        let mut nodes = Self {
            coordinator,
            workers: Vec::new(),
        };
        nodes.add_worker();
        nodes.add_worker();
        session.run("CREATE EXTENSION pg_approx");
        session.run(&format!(
            "CREATE TABLE t {COLUMNS}; INSERT INTO t {}",
            rows(1, count)
        ));
        Some((nodes, session))
    }

    fn add_worker(&mut self) {
        let worker = node();
        self.coordinator.connect().run(&format!(
            "SELECT citus_add_node('{}', 5432)",
            worker.directory().display()
        ));
        self.workers.push(worker);
    }

    /// Waits until the workers' statistics have every write so far.
    fn flush_statistics(&self) {
        for worker in &self.workers {
            let others = "FROM pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()";
            worker
                .connect()
                .run(&format!("SELECT pg_terminate_backend(pid, 60000) {others}"));
        }
    }
}

fn status(session: &mut Session, column: &str) -> String {
    session.text(&format!(
        "SELECT {column} FROM approx.synopses WHERE relation = 't'::regclass"
    ))
}

#[test]
fn uneven_shards_give_estimates_with_joins_and_the_privileges_of_the_table() {
    let Some((_nodes, mut session)) = Nodes::start(200_000) else {
        return;
    };
    session.run("ALTER TABLE t DROP CONSTRAINT t_pkey");
    session.run("SELECT create_distributed_table('t', 'region')");
    session.run("CREATE TABLE regions (region text, zone text); INSERT INTO regions VALUES ('r0', 'a'), ('r1', 'a'), ('r2', 'b')");
    session.run("SELECT create_reference_table('regions')");
    session.run(SAMPLE);
    assert_eq!(
        session
            .notices()
            .iter()
            .filter(|notice| notice.starts_with("WARNING"))
            .count(),
        0
    );
    assert_eq!(
        session.text("SELECT count(*) FROM t_outliers WHERE amount = 1e5"),
        "200"
    );
    assert_eq!(
        session
            .text("SELECT count(*), min(approx_probability) FROM t_synopsis WHERE region = 'rare'"),
        "10|1"
    );
    let join = "SELECT zone, sum(amount) FROM t JOIN regions USING (region) GROUP BY 1 ORDER BY 1";
    for query in [
        BY_REGION,
        join,
        "SELECT date_trunc('month', at), count(*) FROM t GROUP BY 1 ORDER BY 1",
    ] {
        let plan = assert_estimated(&mut session, query);
        assert!(!plan.contains("Citus"), "{plan}");
    }
    let thin = "SELECT id / 10 * 10, sum(amount) FROM t WHERE id < 100 GROUP BY 1 ORDER BY 1";
    let exact = session.text(thin);
    session.run("SET approx.mode = auto");
    assert_eq!(session.text(thin), exact);

    session.run("CREATE ROLE reader LOGIN; GRANT SELECT ON t TO reader; SET ROLE reader");
    session.assert_approximated(TOTAL);
    assert_eq!(session.sqlstate(join), "42501");
    session.run(&format!(
        "PREPARE total AS {TOTAL}; EXECUTE total; RESET ROLE"
    ));
    session.run("ALTER TABLE t ENABLE ROW LEVEL SECURITY");
    session.run("CREATE POLICY few ON t USING (id = 1); SET ROLE reader");
    assert_eq!(session.text("EXECUTE total"), "11");
    session.run("RESET ROLE; REVOKE SELECT ON t FROM reader; SET ROLE reader");
    assert_eq!(session.sqlstate(TOTAL), "42501");
}

#[test]
fn writes_through_the_coordinator_and_through_a_worker_are_counted() {
    let Some((nodes, mut session)) = Nodes::start(1_000) else {
        return;
    };
    session.run("SELECT create_distributed_table('t', 'id')");
    nodes.flush_statistics();
    let mut session = nodes.coordinator.connect();
    session.run(WHOLE);
    session.run("INSERT INTO t VALUES (0, now(), 'new', 1); UPDATE t SET amount = 0 WHERE id <= 2");
    session.run("COPY t FROM PROGRAM 'echo -1,2027-01-01,new,5' (FORMAT csv)");
    session.run("BEGIN; DELETE FROM t WHERE id = 9; ROLLBACK");
    assert_eq!(status(&mut session, "staleness"), "0.005");

    nodes.workers[0]
        .connect()
        .run("DELETE FROM t WHERE id > 500");
    nodes.flush_statistics();
    let mut session = nodes.coordinator.connect();
    assert!(status(&mut session, "follows").contains("sent to workers"));
    session.run("CALL approx.refresh_stale()");
    assert_mirrors(&mut session);
    session.run("TRUNCATE t");
    assert!(session.assert_exact(TOTAL).contains("truncated"));
}

#[test]
fn distributing_rebalancing_and_a_worker_that_is_down_leave_it_right() {
    let Some((mut nodes, mut session)) = Nodes::start(5_000) else {
        return;
    };
    session.run(WHOLE);
    session.run("SELECT create_distributed_table(distribution_column => 'id', table_name => 't')");
    assert!(session.assert_exact(TOTAL).contains("distributed"));
    nodes.flush_statistics();
    let mut session = nodes.coordinator.connect();
    session.run("CALL approx.refresh_stale()");
    let built_at = status(&mut session, "built_at");

    nodes.add_worker();
    session.run("SELECT rebalance_table_shards('t', shard_transfer_mode => 'block_writes')");
    nodes.flush_statistics();
    let mut session = nodes.coordinator.connect();
    session.run("CALL approx.refresh_stale()");
    assert!(status(&mut session, "follows").contains("refreshed by age"));
    assert_mirrors(&mut session);

    let total = session.text(TOTAL);
    nodes.workers[0].stop();
    let error = nodes
        .coordinator
        .connect()
        .error_message("SELECT approx.refresh_synopsis('t')");
    assert!(error.contains("connection to the remote node"), "{error}");
    assert_eq!(
        [session.text(TOTAL), status(&mut session, "built_at")],
        [total, built_at]
    );
}

#[test]
fn reference_local_columnar_and_partitioned_tables_have_synopses() {
    let Some((_nodes, mut session)) = Nodes::start(0) else {
        return;
    };
    session.run("CREATE TABLE regions (region text PRIMARY KEY); INSERT INTO regions VALUES ('r0'), ('r1'), ('r2'), ('rare')");
    session.run("SELECT create_reference_table('regions'); SET approx.min_speedup = 0.001");
    let partitioned = "PARTITION BY RANGE (at); CREATE TABLE early PARTITION OF t FOR VALUES FROM (MINVALUE) TO ('2026-02-01');
                       CREATE TABLE late PARTITION OF t FOR VALUES FROM ('2026-02-01') TO (MAXVALUE)";
    for (options, change) in [
        ("", "SELECT create_reference_table('t')"),
        (
            "",
            "ALTER TABLE t ADD FOREIGN KEY (region) REFERENCES regions",
        ),
        ("", "ALTER TABLE t SET ACCESS METHOD columnar"),
        ("", "SELECT alter_table_set_access_method('t', 'columnar')"),
        ("USING columnar", "ALTER TABLE t ALTER id TYPE numeric"),
        (
            "USING columnar",
            "SELECT create_distributed_table('t', 'id')",
        ),
        (partitioned, "SELECT create_distributed_table('t', 'id')"),
        (
            partitioned,
            "SELECT alter_table_set_access_method('early', 'columnar')",
        ),
        (
            partitioned,
            "CREATE TABLE none PARTITION OF t DEFAULT USING columnar",
        ),
        (
            partitioned,
            "CREATE TABLE none (LIKE t) USING columnar; ALTER TABLE t ATTACH PARTITION none DEFAULT",
        ),
    ] {
        session.run("DROP TABLE t");
        session.run(&format!(
            "CREATE TABLE t {COLUMNS} {options}; INSERT INTO t {}; {SAMPLE}",
            rows(1, 80_000)
        ));
        session.run(change);
        println!("{options} {change}");
        session.run("CALL approx.refresh_stale()");
        assert_eq!(status(&mut session, "synopsis"), "t_synopsis");
        assert_estimated(&mut session, BY_REGION);
        session.run(&format!("INSERT INTO t {}", rows(80_001, 80_080)));
        assert_eq!(status(&mut session, "staleness"), "0.001");
    }
}

#[test]
fn a_synopsis_outlasts_each_conversion_and_is_never_used_wrongly() {
    let Some((nodes, mut session)) = Nodes::start(80_000) else {
        return;
    };
    session.run(&format!("SET approx.min_speedup = 0.001; {SAMPLE}"));
    session.run("SELECT approx.add_workload('SELECT sum(amount) FROM t WHERE id < 100')");
    for change in [
        "SELECT citus_add_local_table_to_metadata('t')",
        "SELECT create_distributed_table('t', 'id')",
        "SELECT alter_distributed_table('t', shard_count => 3)",
        "ALTER TABLE t ALTER amount TYPE numeric(20, 1)",
        "EXPLAIN ANALYZE UPDATE t SET amount = amount * 2",
        "SELECT undistribute_table('t')",
        "SELECT create_reference_table('t')",
    ] {
        session.run(change);
        println!("{change}");
        session.assert_exact(TOTAL);
        session.run("CALL approx.refresh_stale()");
        assert_eq!(status(&mut session, "synopsis"), "t_synopsis");
        assert_eq!(session.text("SELECT relation FROM approx.workload"), "t");
        assert_estimated(&mut session, BY_REGION);
    }
    let refusal = nodes.workers[0].connect().error(SAMPLE);
    assert!(refusal.message().contains("on a worker"), "{refusal}");
}

#[test]
fn measures_and_rare_values_of_any_built_in_type_are_sampled_on_the_workers() {
    let Some((_nodes, mut session)) = Nodes::start(0) else {
        return;
    };
    session.run(
        "CREATE TABLE u (id int, price money, wait interval, code char(2), ratio float8, grade numeric, host inet, other json);
         SELECT create_distributed_table('u', 'id');
         INSERT INTO u SELECT i, 1 + i % 7, (1 + i % 5) * interval '1 s', CASE i WHEN 5 THEN 'DE' ELSE 'US' END, (i = 6)::int,
                              (i = 7)::int, inet '10.0.0.1' + (i = 8)::int, '{}' FROM generate_series(1, 100000) AS i;
         SELECT approx.create_synopsis('u', '{price, wait}', seed => 1); SET approx.min_speedup = 0.001",
    );
    session.assert_approximated("SELECT approx_sum(price), approx_avg(wait) FROM u");
    session.run("SET approx.mode = auto");
    for key in ["code", "ratio", "grade", "host"] {
        let query = format!("SELECT {key}, count(*) FROM u GROUP BY 1");
        session.assert_approximated(&query);
        assert_eq!(session.rows(&query).len(), 2, "{key}");
    }
}

#[test]
fn a_table_with_a_synopsis_can_be_distributed_concurrently() {
    let Some((nodes, mut session)) = Nodes::start(5_000) else {
        return;
    };
    // Servers that have this setting decode changes only through the plugins that it lists.
    let has_setting = "SELECT count(*) = 1 FROM pg_settings WHERE name = 'output_plugin_libraries'";
    if session.value(has_setting) {
        session.run("ALTER SYSTEM SET output_plugin_libraries = pgoutput, citus");
        session.run("SELECT pg_reload_conf()");
        session.wait_for("SELECT current_setting('output_plugin_libraries') LIKE '%citus'");
    }
    session.run(WHOLE);
    session.run("SELECT create_distributed_table_concurrently('t', 'id')");
    session.run("DELETE FROM t WHERE id < 500");
    session.assert_exact(TOTAL);
    nodes.flush_statistics();
    session.run("CALL approx.refresh_stale()");
    assert_mirrors(&mut session);
}
