//! Whole dashboards in exact PostgreSQL, exact DuckDB and auto mode at its defaults.

mod panel;
mod summary;

use pg_approx_client_tests::Session;
use pg_approx_client_tests::datasets::service_log;
use postgres::error::SqlState;

use self::panel::Panel;
use self::summary::Targets;
use crate::data::us_flights;
use crate::duckdb::DuckDb;
use crate::options::Options;
use crate::report::{Report, count, duration};
use crate::server::{self, drop_synopsis, set_workload};
use crate::timing::milliseconds;
use crate::versus::Outcome;

const LOG_ROWS: i64 = 10_000_000;

/// A table, its dimension and its panels.
struct Dataset {
    title: &'static str,
    table: &'static str,
    dimension: &'static str,
    panels: &'static str,
    load: fn(&mut Session, &mut DuckDb, &Options) -> Result<(), String>,
}

const LOG: Dataset = Dataset {
    title: "A generated service log",
    table: "requests",
    dimension: "tenants",
    panels: panel::LOG,
    load: |session, _, options| {
        service_log::create(session, options.main_rows(LOG_ROWS)).expect("the log is created");
        Ok(())
    },
};

const FLIGHTS: Dataset = Dataset {
    title: "Real flights",
    table: "flights",
    dimension: "airports",
    panels: panel::FLIGHTS,
    load: |session, duckdb, options| {
        us_flights::load(session, duckdb, options.main_rows(us_flights::ROWS))
    },
};

/// A dataset and what its synopsis is told. It can be asked for by name.
pub struct Part {
    pub name: &'static str,
    pub about: &'static str,
    dataset: Dataset,
    fraction: Option<f64>,
    distinct_on: Option<&'static str>,
    has_workload: bool,
    targets: Targets,
}

pub const PARTS: &[Part] = &[
    Part {
        name: "dashboard-log",
        about: "a service log of 10 million rows, told only distinct_on",
        dataset: LOG,
        fraction: None,
        distinct_on: Some("user_id"),
        has_workload: false,
        targets: Targets {
            beside_postgres: 60.0,
            beside_duckdb: 3.0,
            fast_percent: 75.0,
            size_percent: Some(20.0),
        },
    },
    Part {
        name: "dashboard-flights",
        about: "3 million flights, told nothing",
        dataset: FLIGHTS,
        fraction: None,
        distinct_on: None,
        has_workload: false,
        targets: Targets {
            beside_postgres: 15.0,
            beside_duckdb: 1.0,
            fast_percent: 60.0,
            size_percent: Some(20.0),
        },
    },
    Part {
        name: "dashboard-workload",
        about: "the flights with a 15% budget and the panels as workload",
        dataset: FLIGHTS,
        fraction: Some(0.15),
        distinct_on: None,
        has_workload: true,
        targets: Targets {
            beside_postgres: 30.0,
            beside_duckdb: 1.5,
            fast_percent: 80.0,
            size_percent: None,
        },
    },
];

pub fn run(options: &Options, report: &Report) {
    report.machine();
    let database = server::builder().start().database();
    let mut duckdb = match DuckDb::start(database.cluster()) {
        Ok(duckdb) => duckdb,
        Err(problem) => return eprintln!("The dashboards are left out: {problem}."),
    };
    for part in PARTS {
        if options.selects("dashboard") || options.names(part.name) {
            eprintln!("Measuring {}.", part.about);
            match part
                .dataset
                .load_once(&mut database.connect(), &mut duckdb, options)
            {
                Ok(()) => part.measure(&mut database.connect(), &mut duckdb, options, report),
                Err(problem) => eprintln!("This part is left out: {problem}"),
            }
        }
    }
}

impl Dataset {
    /// Gives the tables to both databases, unless they have them.
    fn load_once(
        &self,
        loader: &mut Session,
        duckdb: &mut DuckDb,
        options: &Options,
    ) -> Result<(), String> {
        if loader.value(&format!("SELECT to_regclass('{}') IS NULL", self.table)) {
            loader.run("SET work_mem = '512MB'; SET maintenance_work_mem = '512MB'");
            (self.load)(loader, duckdb, options)?;
            for table in [self.table, self.dimension] {
                duckdb.copy_table(loader, table);
            }
        }
        Ok(())
    }
}

impl Part {
    fn measure(
        &self,
        session: &mut Session,
        duckdb: &mut DuckDb,
        options: &Options,
        report: &Report,
    ) {
        let Dataset { title, table, .. } = self.dataset;
        let mut panels = Panel::parse_all(self.dataset.panels);
        let build = self.build_synopsis(session, &panels, options.seed);
        panels.retain(|panel| options.selects_panel(panel.title));
        if panels.is_empty() {
            return eprintln!("No panel of this part has that title.");
        }
        let mut by_panel = Outcome::table("Panel", &[]);
        let mut outcomes = Vec::new();
        for panel in &panels {
            let outcome = Outcome::measure(session, duckdb, options, panel.query, panel.keys());
            by_panel.row(outcome.cells(panel.title));
            outcomes.push(outcome);
        }

        let rows = session.value(&format!("SELECT count(*) FROM {table}"));
        let size_share = session.value(&format!(
            "SELECT size_bytes::float8 / pg_total_relation_size(relation) FROM approx.synopses
             WHERE relation = '{table}'::regclass"
        ));
        let title = format!("{title}, {} rows", count(rows));
        let caption = format!("{title}. {build} DuckDB is version {}.", duckdb.version);
        let summary = summary::table(&outcomes, size_share, &self.targets);
        report.section(self.name, &caption, &summary);
        let caption = "Median times, planning included, with each answer of auto mode.";
        report.section(&format!("{}-panels", self.name), caption, &by_panel);
        report.dot_chart(self.name, &summary::chart(title, &panels, &outcomes));
    }

    /// Returns a sentence on how the synopsis was built.
    fn build_synopsis(&self, session: &mut Session, panels: &[Panel], seed: u64) -> String {
        let table = self.dataset.table;
        let mut arguments = vec![format!("'{table}'")];
        arguments.extend(self.fraction.map(|share| format!("fraction => {share}")));
        if accepts_distinct_on(session) {
            arguments.extend(
                self.distinct_on
                    .map(|key| format!("distinct_on => '{{{key}}}'")),
            );
        }
        let call = format!(
            "approx.create_synopsis({}, seed => {seed})",
            arguments.join(", ")
        );
        drop_synopsis(session, table);
        set_workload(session, table, &[]);
        let mut note = String::new();
        if self.has_workload {
            let added = panels
                .iter()
                .filter(|panel| add_to_workload(session, panel))
                .count();
            note = format!(
                ", with the {added} of {} panels that a workload accepts,",
                panels.len()
            );
        }
        let time = milliseconds(|| session.run(&format!("SELECT {call}")));
        // As autovacuum and the checkpointer would in time.
        session.run("VACUUM");
        session.run("CHECKPOINT");
        format!("`{call}`{note} took {}.", duration(time))
    }
}

/// False if a workload cannot learn from such a query.
fn add_to_workload(session: &mut Session, panel: &Panel) -> bool {
    match session.execute("SELECT approx.add_workload($1)", &[&panel.query]) {
        Ok(_) => true,
        Err(error) if error.code() == Some(&SqlState::INVALID_PARAMETER_VALUE) => false,
        Err(error) => panic!("{error:?}\nin: {}", panel.query),
    }
}

fn accepts_distinct_on(session: &mut Session) -> bool {
    session.value(
        "SELECT EXISTS (SELECT FROM pg_proc WHERE pronamespace = 'approx'::regnamespace
                        AND proname = 'create_synopsis' AND 'distinct_on' = ANY (proargnames))",
    )
}
