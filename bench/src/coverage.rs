//! How often intervals hold, and whether `std_error` is the real error.

use pg_approx_client_tests::Session;
use pg_approx_client_tests::coverage::{self, Probe, STATISTICS, Trial, Truth};
use pg_approx_client_tests::datasets::heavy_tailed::{self, Order};

use crate::data::{flights, geonames, retail};
use crate::options::Options;
use crate::plot::{Axis, Panel, Series};
use crate::report::{Report, Table, Target, count, percent, times};
use crate::server::{accuracy_database, create_synopsis_sql};

const SEEDS: usize = 20;
const LEVELS: [f64; 5] = [0.5, 0.8, 0.9, 0.95, 0.99];
/// The place in [`LEVELS`] of the level that the tables are about.
const DEFAULT_LEVEL: usize = 3;

const AUTO: &str = "method => 'auto'";
const UNIFORM: &str = "method => 'uniform'";

/// A synopsis, and the queries that its intervals are scored on.
#[derive(Clone)]
struct Case {
    name: String,
    table: &'static str,
    arguments: String,
    /// Run after each build.
    writes: String,
    probes: Vec<Probe>,
}

impl Case {
    fn new(name: &str, table: &'static str, measures: &str, probes: Vec<Probe>) -> Self {
        Self {
            name: name.to_owned(),
            table,
            arguments: format!("measures => '{measures}', fraction => 0.01"),
            writes: String::new(),
            probes,
        }
    }

    fn with(&self, label: &str, arguments: &str) -> Self {
        Self {
            name: format!("{}, {label}", self.name),
            arguments: format!("{}, {arguments}", self.arguments),
            ..self.clone()
        }
    }

    /// The trials of all seeds, for each level.
    fn run(&self, session: &mut Session, seeds: usize) -> [Vec<Trial>; LEVELS.len()] {
        eprintln!("{}", self.name);
        let mut trials = LEVELS.map(|_| Vec::new());
        let mut truth = None;
        for seed in 1..=seeds {
            let build = create_synopsis_sql(self.table, &self.arguments, seed);
            session.run(&format!("BEGIN; {build}; {}", self.writes));
            let truth = truth.get_or_insert_with(|| Truth::of(session, &self.probes));
            for (level, trials) in LEVELS.iter().zip(&mut trials) {
                session.run(&format!("SET LOCAL approx.confidence = {level}"));
                trials.extend(truth.trials(session));
            }
            session.run("ROLLBACK");
            if !self.writes.is_empty() {
                session.run(&format!("VACUUM {}", self.table));
            }
        }
        trials
    }
}

fn retail_cases() -> Vec<Case> {
    let groups = [
        "date_trunc('month', invoice_date)",
        "invoice_date::date",
        "country",
        "left(stock_code, 3)",
        "customer_id % 60",
    ];
    let probes = |values| Probe::each("retail", &groups, values);
    let measures = r#"{"quantity * unit_price", quantity}"#;
    let case = Case::new(
        "Online Retail",
        "retail",
        measures,
        probes(&["quantity * unit_price", "quantity"]),
    );
    let other_column = Case {
        probes: probes(&["unit_price"]),
        ..case.with("`auto`, not a measure", AUTO)
    };
    vec![
        case.with("`auto`", AUTO),
        case.with("`auto` by country", "group_by => '{country}'"),
        case.with("`uniform`", UNIFORM),
        other_column,
    ]
}

fn flight_cases() -> Vec<Case> {
    let probes = |values| {
        let mut probes = Probe::each("flights", &["month * 100 + day", "dest", "hour"], values);
        let joined = "flights JOIN airlines USING (carrier) WHERE origin <> 'EWR'";
        probes.extend(Probe::each(joined, &["airlines.name || month"], values));
        probes
    };
    let case = Case::new(
        "Flights",
        "flights",
        "{distance, air_time}",
        probes(&["distance", "air_time"]),
    );
    let other_column = Case {
        probes: probes(&["dep_delay"]),
        ..case.with("`auto`, not a measure", AUTO)
    };
    vec![
        case.with("`auto`", AUTO),
        case.with("`uniform`", UNIFORM),
        other_column,
    ]
}

fn place_cases() -> [Case; 2] {
    let groups = ["country", "floor(latitude / 10)"];
    let probes = Probe::each("places", &groups, &["population"]);
    let case = Case::new("GeoNames", "places", "{population}", probes);
    [case.with("`auto`", AUTO), case.with("`uniform`", UNIFORM)]
}

/// Also creates the tables.
fn generated_cases(session: &mut Session, options: &Options) -> Vec<Case> {
    let rows = options.rows(200_000).max(100_000);
    heavy_tailed::create(session, "sales", rows, Order::Random, 1).expect("the table is created");
    session.run(
        "CREATE TABLE tags AS
         SELECT g, (g * n) % 30 AS tag FROM generate_series(0, 19) g, generate_series(1, 5) n;
         ANALYZE tags",
    );
    let mut probes = Probe::each("sales", &["g", "day", "id / 7777"], &["x"]);
    let each_row_five_times = "sales JOIN tags USING (g) WHERE day < '2024-07-01'";
    probes.extend(Probe::each(each_row_five_times, &["tag"], &["x"]));
    let case = Case::new("Generated 80/20", "sales", "{x}", probes);
    let written = Case {
        writes: format!(
            "INSERT INTO sales {}; DELETE FROM sales WHERE id % 11 = 0; UPDATE sales SET x = x * 3 WHERE id % 13 = 0",
            heavy_tailed::select_rows(rows + 1, rows + rows / 4, 1)
        ),
        ..case.with("`auto`, after writes", "maintain => true")
    };
    vec![
        case.with("`auto`", AUTO),
        written,
        case.with("`uniform`", UNIFORM),
    ]
}

pub fn run(options: &Options, report: &Report) {
    let database = accuracy_database();
    let mut session = database.connect();
    let mut cases = Vec::new();
    match &options.retail {
        Some(folder) => {
            retail::load(&database, folder);
            cases.extend(retail_cases());
        }
        None => eprintln!("Leaving out Online Retail: give its folder with --data."),
    }
    match flights::load(&mut session) {
        Ok(()) => cases.extend(flight_cases()),
        Err(problem) => eprintln!("Leaving out nycflights13: {problem}"),
    }
    match geonames::load(&mut session) {
        Ok(()) => cases.extend(place_cases()),
        Err(problem) => eprintln!("Leaving out GeoNames: {problem}"),
    }
    cases.extend(generated_cases(&mut session, options));

    let seeds = options.repeats(SEEDS);
    let mut by_case = Table::new(&[
        "Synopsis",
        "Sum",
        "Count",
        "Average",
        "`std_error` ÷ real error",
        "Target for the lowest coverage",
    ]);
    let mut all = LEVELS.map(|_| Vec::new());
    let mut ratios = STATISTICS.map(|_| Vec::new());
    for case in &cases {
        let trials = case.run(&mut session, seeds);
        let stated = &trials[DEFAULT_LEVEL];
        let ratio_of =
            |name| coverage::std_error_ratio(stated.iter().filter(|trial| trial.statistic == name));
        let case_ratios = STATISTICS.map(|name| ratio_of(name).unwrap_or(f64::NAN));
        let cells = STATISTICS.map(|name| {
            SIZES
                .map(|size| percent(size.coverage(stated, name)))
                .join(" / ")
        });
        let verdicts = SIZES.map(|size| {
            let held = STATISTICS.map(|name| size.coverage(stated, name));
            size.verdict(held.into_iter().fold(f64::NAN, f64::min))
        });
        let ratio_cell = case_ratios.map(|ratio| format!("{ratio:.2}")).join(", ");
        by_case.row(
            [case.name.clone()]
                .into_iter()
                .chain(cells)
                .chain([ratio_cell, verdicts.join(" / ")]),
        );
        for (ratios, ratio) in ratios.iter_mut().zip(case_ratios) {
            ratios.push(ratio);
        }
        for (all, trials) in all.iter_mut().zip(trials) {
            all.extend(trials);
        }
    }

    let caption = format!(
        "How often {} intervals at 95% held, over {seeds} seeds of each of {} synopses that store 1% of their table.",
        count(all[DEFAULT_LEVEL].len() as i64),
        cases.len()
    );
    report.section("coverage", &caption, &summary(&all[DEFAULT_LEVEL], &ratios));
    let caption = "The same by synopsis, for groups with 30 or more sampled rows / with fewer. \
                   The ratio is the median group's, for sum, count and average.";
    report.section("coverage-cases", caption, &by_case);
    report.figure("coverage", &SIZES.map(|size| size.panel(&all)));
}

fn summary(trials: &[Trial], ratios: &[Vec<f64>]) -> Table {
    let mut table = Table::new(&[
        "Statistic",
        SIZES[0].title,
        "Target",
        SIZES[1].title,
        "Target",
        "`std_error` ÷ real error, lowest of any synopsis",
        "Target",
        "Target for the highest",
    ]);
    for (name, ratios) in STATISTICS.into_iter().zip(ratios) {
        let held = SIZES.into_iter().flat_map(|size| {
            let held = size.coverage(trials, name);
            [percent(held), size.verdict(held)]
        });
        // Below 1, `std_error` understates the error, which is the direction that misleads.
        let [lowest, highest] =
            [f64::min, f64::max].map(|pick| ratios.iter().copied().fold(f64::NAN, pick));
        let ratio = [
            times(lowest),
            Target::AtLeast(0.7).verdict(lowest, "×"),
            Target::AtMost(1.4).verdict(highest, "×"),
        ];
        table.row([format!("`{name}`")].into_iter().chain(held).chain(ratio));
    }
    table
}

/// The groups of one size, and the percentage of their 95% intervals that must hold.
#[derive(Clone, Copy)]
struct Size {
    title: &'static str,
    small: bool,
    target: f64,
}

const SIZES: [Size; 2] = [
    Size {
        title: "30 or more sampled rows",
        small: false,
        target: 93.0,
    },
    Size {
        title: "Fewer than 30",
        small: true,
        target: 92.0,
    },
];

impl Size {
    fn coverage(self, trials: &[Trial], statistic: &str) -> f64 {
        let is_chosen = |trial: &&Trial| trial.statistic == statistic && trial.small == self.small;
        coverage::coverage(trials.iter().filter(is_chosen)).unwrap_or(f64::NAN)
    }

    fn verdict(self, held: f64) -> String {
        Target::AtLeast(self.target).verdict(100.0 * held, "%")
    }

    fn panel(self, by_level: &[Vec<Trial>]) -> Panel {
        let line = |label: &str, held: &dyn Fn(f64, &[Trial]) -> f64| Series {
            label: label.to_owned(),
            points: (LEVELS.iter().zip(by_level))
                .map(|(&level, trials)| (100.0 * level, 100.0 * held(level, trials)))
                .collect(),
        };
        let mut series =
            Vec::from(STATISTICS.map(|name| line(name, &|_, trials| self.coverage(trials, name))));
        series.push(line("as stated", &|level, _| level));
        let axis = |title| Axis {
            title,
            logarithmic: false,
        };
        Panel {
            title: self.title.to_owned(),
            x: axis("Stated confidence (%)"),
            y: axis("Intervals that held (%)"),
            series,
        }
    }
}
