//! The cluster that the benchmarks run on, and a description of the machine.

use std::{fs, thread};

use pg_approx_client_tests::{Cluster, ClusterBuilder, Database, Installation, Session};

/// A cluster with PostgreSQL's planner, JIT and parallel defaults, and room for the data in memory.
pub fn builder() -> ClusterBuilder {
    let shared_megabytes = (memory_megabytes().unwrap_or(2048) / 4).min(3072);
    Cluster::builder()
        .set("shared_buffers", &format!("{shared_megabytes}MB"))
        .set("work_mem", "32MB")
        .set("jit", "on")
        .set("max_wal_size", "8GB")
        .set("checkpoint_timeout", "1h")
        // A refresh in the background would change what is being measured.
        .set("approx.auto_refresh", "off")
}

/// A database in a new cluster, for measuring errors alone: every query whose shape allows it is estimated.
pub fn accuracy_database() -> Database {
    builder()
        .set("approx.min_speedup", "0")
        .set("jit", "off")
        .set("max_parallel_workers_per_gather", "0")
        .set("maintenance_work_mem", "512MB")
        .set("client_min_messages", "warning")
        .start()
        .database()
}

/// Replaces a table's synopsis. `arguments` are those of `create_synopsis` after the table, but for the seed.
pub fn rebuild_synopsis(session: &mut Session, table: &str, arguments: &str, seed: usize) {
    drop_synopsis(session, table);
    session.run(&create_synopsis_sql(table, arguments, seed));
}

/// The statement that builds a synopsis.
pub fn create_synopsis_sql(table: &str, arguments: &str, seed: usize) -> String {
    format!("SELECT approx.create_synopsis('{table}', {arguments}, seed => {seed})")
}

/// Drops a table's synopsis, if it has one.
pub fn drop_synopsis(session: &mut Session, table: &str) {
    session.run(&format!(
        "SELECT approx.drop_synopsis('{table}', if_exists => true)"
    ));
}

/// Makes these queries the table's whole workload.
pub fn set_workload(session: &mut Session, table: &str, queries: &[String]) {
    session.run(&format!("SELECT approx.clear_workload('{table}')"));
    session
        .execute(
            "SELECT approx.add_workload(query) FROM unnest($1::text[]) AS query",
            &[&queries],
        )
        .expect("the workload is accepted");
}

/// The processor, memory and PostgreSQL version, in a few words.
pub fn machine() -> String {
    let processor = proc_field("/proc/cpuinfo", "model name");
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let memory = memory_megabytes().map_or("unknown".to_owned(), |size| {
        format!("{} GB of", size / 1024)
    });
    let version = Installation::from_env().config("--version");
    format!(
        "{}, {cores} cores, {memory} memory, {}",
        processor.as_deref().unwrap_or(std::env::consts::ARCH),
        version.split(" (").next().unwrap_or(&version),
    )
}

fn memory_megabytes() -> Option<u64> {
    Some(proc_kilobytes("/proc/meminfo", "MemTotal")? / 1024)
}

/// A size from one of Linux's `name: 123 kB` files.
pub fn proc_kilobytes(path: &str, name: &str) -> Option<u64> {
    proc_field(path, name)?.strip_suffix(" kB")?.parse().ok()
}

fn proc_field(path: &str, name: &str) -> Option<String> {
    fs::read_to_string(path).ok()?.lines().find_map(|line| {
        let (key, value) = line.split_once(':')?;
        (key.trim() == name).then(|| value.trim().to_owned())
    })
}
