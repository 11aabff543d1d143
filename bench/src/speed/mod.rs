//! Times beside the alternatives. The parts share one cluster and one large table.

mod aggregate;
mod build;
mod error_target;
mod grouped;
mod maintenance;
mod overhead;
mod queries;
mod scale;
mod statistics;
mod tpch;
mod tradeoff;
mod workload;

use pg_approx_client_tests::datasets::heavy_tailed::{self, Order};
use pg_approx_client_tests::{Database, Session};

use crate::duckdb::DuckDb;
use crate::options::Options;
use crate::report::{Report, Table, Target, duration, times};
use crate::server::{self, rebuild_synopsis};
use crate::timing::{self, Contender, milliseconds};

const TABLE_ROWS: i64 = 10_000_000;

/// The heavy-tailed table in each order.
const RANDOM: &str = "sales";
const CLUSTERED: &str = "sales_clustered";

/// The synopsis of a heavy-tailed table, with each of the two budgets that are measured.
const ONE_PERCENT: &str = "measures => '{x}', group_by => '{g}', fraction => 0.01";
const DEFAULT_BUDGET: &str = "measures => '{x}', group_by => '{g}'";

/// Measurements that can be asked for by name.
pub struct Part {
    pub name: &'static str,
    pub about: &'static str,
    run: fn(&mut Bench),
}

const fn part(name: &'static str, about: &'static str, run: fn(&mut Bench)) -> Part {
    Part { name, about, run }
}

/// The part that runs only when it is named.
const OPTIONAL: &str = "scale";

pub const PARTS: &[Part] = &[
    part("grouped", "a grouped sum on 10 million rows", grouped::run),
    part(
        "queries",
        "sums beside DuckDB: grouped, joined, in a new connection and after writes",
        queries::run,
    ),
    part(
        "statistics",
        "a grouped p95, stddev and max in auto mode",
        statistics::run,
    ),
    part(
        "error-target",
        "the cost of approx.max_error",
        error_target::run,
    ),
    part(
        "aggregate",
        "the two-argument aggregates beside the built-in ones",
        aggregate::run,
    ),
    part(
        "tradeoff",
        "time against error, beside TABLESAMPLE",
        tradeoff::run,
    ),
    part("build", "the time and memory of a build", build::run),
    part(
        "workload",
        "builds with 100 and 10,000 workload queries",
        workload::run,
    ),
    part(
        "tpch",
        "TPC-H queries 1, 5, 6 and 14 at scale factor 1",
        tpch::run,
    ),
    part(
        "maintenance",
        "the cost of following writes",
        maintenance::run,
    ),
    part(
        "overhead",
        "pgbench -S with and without the library",
        overhead::run,
    ),
    part(
        OPTIONAL,
        "100 million rows with the same budget (needs 20 GB of disk)",
        scale::run,
    ),
];

pub fn run(options: &Options, report: &Report) {
    report.machine();
    let database = server::builder().start().database();
    let mut bench = Bench {
        session: database.connect(),
        database,
        rows: options.main_rows(TABLE_ROWS),
        options,
        report,
    };
    for part in PARTS {
        if options.names(part.name) || (options.selects("speed") && part.name != OPTIONAL) {
            eprintln!("Measuring {}.", part.about);
            let time = milliseconds(|| (part.run)(&mut bench));
            eprintln!("That took {}.", duration(time));
        }
    }
}

/// What the parts share.
struct Bench<'a> {
    database: Database,
    session: Session,
    /// The size of the large table.
    rows: i64,
    options: &'a Options,
    report: &'a Report,
}

impl Bench<'_> {
    /// Creates a heavy-tailed table unless it is there.
    fn need_table(&mut self, table: &str, rows: i64) {
        if self
            .session
            .value(&format!("SELECT to_regclass('{table}') IS NULL"))
        {
            let order = if table == CLUSTERED {
                Order::ByMeasure
            } else {
                Order::Random
            };
            let mut loader = self.loader();
            heavy_tailed::create(&mut loader, table, rows, order, 1).expect("the table is created");
            loader.run("CHECKPOINT");
        }
    }

    /// A session with the memory to load data quickly.
    fn loader(&self) -> Session {
        let mut session = self.database.connect();
        session.run("SET work_mem = '512MB'; SET maintenance_work_mem = '512MB'");
        session
    }

    /// Creates the large table if need be, and gives it a new 1% synopsis.
    fn need_synopsis(&mut self, table: &str) {
        self.need_table(table, self.rows);
        rebuild_synopsis(&mut self.session, table, ONE_PERCENT, 1);
        // As autovacuum would, and as the table itself has been.
        self.session.run("VACUUM");
    }

    /// An empty DuckDB, or nothing after saying why the part is left out.
    fn duckdb(&self) -> Option<DuckDb> {
        DuckDb::start(self.database.cluster())
            .inspect_err(|problem| eprintln!("This part is left out: {problem}."))
            .ok()
    }

    /// The median times of queries that take turns.
    fn race<const N: usize>(&mut self, rounds: usize, contenders: [&Contender; N]) -> [f64; N] {
        timing::race(
            &mut self.session,
            self.options.repeats(rounds),
            self.options.plans,
            contenders,
        )
    }
}

/// The synopsis of a heavy-tailed table, with a budget in rows.
fn synopsis_arguments(budget: i64) -> String {
    format!("{DEFAULT_BUDGET}, max_rows => {budget}")
}

/// The query on a heavy-tailed table.
fn by_group(aggregates: &str, from: &str) -> String {
    format!("SELECT g, {aggregates} FROM {from} GROUP BY g")
}

/// The sampling methods that PostgreSQL has built in.
const TABLESAMPLE_METHODS: [&str; 2] = ["SYSTEM", "BERNOULLI"];

fn tablesample(table: &str, method: &str, percent: f64, seed: usize) -> String {
    format!("{table} TABLESAMPLE {method} ({percent}) REPEATABLE ({seed})")
}

/// A table for [`cost_row`].
fn cost_table(subject: &str, measured: &str, baseline: &str) -> Table {
    Table::new(&[subject, measured, baseline, "Ratio", "Target"])
}

/// Two times, their ratio and, if there is a limit to the ratio, whether it is kept.
fn cost_row(label: &str, time: f64, baseline: f64, limit: Option<f64>) -> [String; 5] {
    let ratio = time / baseline;
    let verdict = limit.map(|limit| Target::AtMost(limit).verdict(ratio, "×"));
    [
        label.to_owned(),
        duration(time),
        duration(baseline),
        times(ratio),
        verdict.unwrap_or_default(),
    ]
}
