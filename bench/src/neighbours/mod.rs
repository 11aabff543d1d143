//! A grouped sum and a build on compressed chunks of TimescaleDB, and on Citus with two workers.

mod relay;

use pg_approx_client_tests::{Cluster, Installation, Session};

use self::relay::Relay;
use crate::metric::Answer;
use crate::options::Options;
use crate::report::{Report, Table, Target, count, duration, figure, percent, times};
use crate::server::{self, rebuild_synopsis};
use crate::timing::{self, Contender, milliseconds};

const TABLE_ROWS: i64 = 10_000_000;
const ROUNDS: usize = 5;
const CREATE: &str =
    "CREATE TABLE sales (id bigint, at timestamptz NOT NULL, region text, amount float8)";
const QUERY: &str = "SELECT region, sum(amount) FROM sales GROUP BY region";
const DEFAULT_BUDGET: &str = "measures => '{amount}'";
const SMALL_BUDGET: &str = "measures => '{amount}', max_rows => 100000";

pub fn run(options: &Options, report: &Report) {
    let (installation, rows) = (Installation::from_env(), options.rows(TABLE_ROWS));
    let is_installed = |name: &str| {
        let is_installed = installation.has_extension(name);
        if !is_installed {
            eprintln!("{name} is not installed, so it is left out.");
        }
        is_installed
    };
    if is_installed("timescaledb") {
        timescale(rows, report);
    }
    if is_installed("citus") {
        citus(rows, report);
    }
}

/// The rows from `first` to `last`, of 100 days in all.
fn insert(first: i64, last: i64, rows: i64) -> String {
    format!(
        "INSERT INTO sales SELECT id, timestamptz '2026-01-01' + id * interval '100 days' / {rows}, 'region ' || floor(random() * 10),
                                  (1 - random()) ^ -0.8 FROM generate_series({first}, {last}) AS id"
    )
}

const COLUMNS: [&str; 8] = [
    "Synopsis",
    "Exact",
    "Auto mode",
    "Mean error",
    "Speed-up",
    "Target",
    "Build",
    "In exact queries",
];

/// Builds a synopsis and times the query. Returns the cells under [`COLUMNS`], and the build's time in exact queries.
fn measure(session: &mut Session, title: &str, arguments: &str, target: f64) -> (Vec<String>, f64) {
    server::drop_synopsis(session, "sales");
    let build = milliseconds(|| rebuild_synopsis(session, "sales", arguments, 1));
    let (exact, auto) = (
        Contender::new(QUERY),
        Contender::with("SET LOCAL approx.mode = auto", QUERY),
    );
    let plan = auto.within(session, |session, query| {
        session.text(&format!("EXPLAIN ANALYZE {query}"))
    });
    assert!(plan.contains("Answer: estimated"), "{plan}");
    let [truth, answer] = [&exact, &auto]
        .map(|contender| contender.within(session, |session, query| Answer::of(session, query, 1)));
    let [exact, auto] = timing::race(session, ROUNDS, false, [&exact, &auto]);
    let verdict = Target::AtLeast(target).verdict(exact / auto, "×");
    let cells = [
        title.to_owned(),
        duration(exact),
        duration(auto),
        percent(answer.error(&truth)),
        times(exact / auto),
        verdict,
        duration(build),
        figure(build / exact),
    ];
    (cells.to_vec(), build / exact)
}

fn timescale(rows: i64, report: &Report) {
    let cluster = server::builder()
        .set("shared_preload_libraries", "timescaledb, pg_approx")
        .set("timescaledb.telemetry_level", "off");
    let mut session = cluster
        .set("timescaledb.max_background_workers", "0")
        .start()
        .database()
        .connect();
    session.run("CREATE EXTENSION timescaledb");
    session.run(&format!(
        "{CREATE}; SELECT create_hypertable('sales', 'at'); {}",
        insert(1, rows, rows)
    ));
    session.run(
        "ALTER TABLE sales SET (timescaledb.compress, timescaledb.compress_segmentby = 'region')",
    );
    session.run("SELECT compress_chunk(c) FROM show_chunks('sales') AS c");
    session.run("VACUUM ANALYZE");
    let mut table = Table::new(&COLUMNS);
    for (title, arguments) in [("default", DEFAULT_BUDGET), ("100,000 rows", SMALL_BUDGET)] {
        table.row(measure(&mut session, title, arguments, 20.0).0);
    }
    let caption = format!(
        "A sum in 10 groups over {} rows in compressed chunks, segmented by the group; errors are of one seed.",
        count(rows)
    );
    report.section("timescale", &caption, &table);
}

fn node() -> Cluster {
    server::builder()
        .set("shared_buffers", "1GB")
        .start_with_citus()
}

fn citus(rows: i64, report: &Report) {
    let (coordinator, workers) = (node(), [node(), node()]);
    let (relays, mut session) = (workers.each_ref().map(Relay::to), coordinator.connect());
    session.run(&format!(
        "SELECT citus_set_coordinator_host('{}', 5432)",
        coordinator.directory().display()
    ));
    for worker in &workers {
        session.run(&format!(
            "SELECT citus_add_node('{}', 5432)",
            worker.directory().display()
        ));
    }
    session.run("CREATE EXTENSION pg_approx");
    session.run(&format!(
        "{CREATE}; SELECT create_distributed_table('sales', 'id')"
    ));
    // The relays slow the network, so only builds that are not timed pass through them.
    let megabytes = |session: &mut Session, arguments: &str| {
        for (relay, node) in relays.iter().zip(2..) {
            session.run(&format!(
                "INSERT INTO pg_dist_poolinfo VALUES ({node}, 'host={}')",
                relay.directory.display()
            ));
        }
        let before: u64 = relays.iter().map(Relay::received).sum();
        rebuild_synopsis(&mut coordinator.connect(), "sales", arguments, 1);
        session.run("DELETE FROM pg_dist_poolinfo");
        (relays.iter().map(Relay::received).sum::<u64>() - before) as f64 / 1e6
    };

    let mut table =
        Table::new(&[&["Rows"][..], &COLUMNS, &["Target of the build", "Moved"]].concat());
    let small = ("100,000 rows", SMALL_BUDGET);
    for (first, last, synopses) in [
        (1, rows / 4, &[small][..]),
        (rows / 4 + 1, rows, &[small, ("default", DEFAULT_BUDGET)]),
    ] {
        session.run(&insert(first, last, rows));
        session.run("VACUUM ANALYZE sales");
        for &(title, arguments) in synopses {
            let (cells, build) = measure(&mut coordinator.connect(), title, arguments, 100.0);
            let more = [
                Target::AtMost(8.0).verdict(build, ""),
                format!("{} MB", figure(megabytes(&mut session, arguments))),
            ];
            table.row([count(last)].into_iter().chain(cells).chain(more));
        }
    }
    let caption = "The same sum on a coordinator and two workers that share one machine. The last column has the bytes that the workers send during a build.";
    report.section("citus", caption, &table);
}
