//! The benchmarks of pg_approx. Each suite starts a throwaway cluster of the
//! PostgreSQL that `PG_CONFIG` names, and prints its results as Markdown.

mod accuracy;
mod auto;
mod coverage;
mod dashboard;
mod data;
mod duckdb;
mod metric;
mod neighbours;
mod options;
mod paper;
mod plot;
mod report;
mod server;
mod speed;
mod timing;
mod upkeep;
mod versus;

use std::process::ExitCode;

use options::{Options, USAGE};
use report::Report;

/// A set of measurements that can be asked for by name.
struct Suite {
    name: &'static str,
    about: &'static str,
    run: fn(&Options, &Report),
    /// The name and description of each part that can be asked for alone.
    parts: fn() -> Vec<(&'static str, &'static str)>,
}

const SUITES: &[Suite] = &[
    Suite {
        name: "accuracy",
        about: "errors of each method on real data, and the error target",
        run: accuracy::run,
        parts: Vec::new,
    },
    Suite {
        name: "auto",
        about: "auto mode on 10,000 generated queries over awkward tables",
        run: auto::run,
        parts: Vec::new,
    },
    Suite {
        name: "coverage",
        about: "how often the intervals hold",
        run: coverage::run,
        parts: Vec::new,
    },
    Suite {
        name: "dashboard",
        about: "whole dashboards in auto mode, beside exact PostgreSQL and DuckDB",
        run: dashboard::run,
        parts: || {
            dashboard::PARTS
                .iter()
                .map(|part| (part.name, part.about))
                .collect()
        },
    },
    Suite {
        name: "neighbours",
        about: "a grouped sum and a build on TimescaleDB and Citus, where they are installed",
        run: neighbours::run,
        parts: Vec::new,
    },
    Suite {
        name: "concurrent",
        about: "how long writers wait for a concurrent refresh, and the cost of a partition",
        run: upkeep::concurrent::run,
        parts: Vec::new,
    },
    Suite {
        name: "soak",
        about: "ten minutes of writes and migrations beside a dashboard, with nobody refreshing",
        run: upkeep::soak::run,
        parts: Vec::new,
    },
    Suite {
        name: "paper",
        about: "Figures 1 to 3 of the paper",
        run: paper::run,
        parts: Vec::new,
    },
    Suite {
        name: "speed",
        about: "all of the parts below but the last",
        run: speed::run,
        parts: || {
            speed::PARTS
                .iter()
                .map(|part| (part.name, part.about))
                .collect()
        },
    },
];

fn print_help() {
    println!("{USAGE}\nSuites (with none named, all run):");
    for suite in SUITES {
        println!("  {:<20}{}", suite.name, suite.about);
    }
    for suite in SUITES.iter().filter(|suite| !(suite.parts)().is_empty()) {
        println!("\nParts of the {} suite:", suite.name);
        for (name, about) in (suite.parts)() {
            println!("  {name:<20}{about}");
        }
    }
}

fn is_known(name: &str) -> bool {
    SUITES
        .iter()
        .any(|suite| suite.name == name || (suite.parts)().iter().any(|part| part.0 == name))
}

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    if arguments
        .iter()
        .any(|word| word == "--help" || word == "-h")
    {
        print_help();
        return ExitCode::SUCCESS;
    }
    let options = match Options::parse(arguments, is_known) {
        Ok(options) => options,
        Err(problem) => {
            eprintln!("error: {problem}\nRun with --help for the suites and options.");
            return ExitCode::from(2);
        }
    };
    if cfg!(debug_assertions) {
        eprintln!("This is a debug build of the benchmark: use --release for times that count.");
    }
    let report = Report::new(&options);
    for suite in SUITES {
        let part_named = (suite.parts)().iter().any(|part| options.names(part.0));
        if options.selects(suite.name) || part_named {
            (suite.run)(&options, &report);
        }
    }
    ExitCode::SUCCESS
}
