//! The error of each method on real data, when all store 1% of the table.

mod cases;
mod total;

use pg_approx_client_tests::Session;

use crate::data::{flights, geonames, retail};
use crate::metric::{QuerySet, mean};
use crate::options::Options;
use crate::report::{Report, Table, Target, count, percent};
use crate::server::{accuracy_database, rebuild_synopsis, set_workload};
use cases::Case;

const SEEDS: usize = 10;

/// The relative error that `approx.max_error` is tried with.
const MAX_ERROR: f64 = 0.1;

const UNIFORM: &str = "method => 'uniform', outlier_rows => 0";
const UNIFORM_WITH_OUTLIERS: &str = "method => 'uniform'";
const USAGE_WITH_OUTLIERS: &str = "method => 'usage'";
const AUTO: &str = "method => 'auto'";

pub fn run(options: &Options, report: &Report) {
    let database = accuracy_database();
    let mut session = database.connect();
    let (mut cases, mut totals) = (Vec::new(), Vec::new());
    if let Some(folder) = &options.retail {
        retail::load(&database, folder);
        cases.extend(cases::retail(folder));
        totals.push(total::RETAIL);
    } else {
        eprintln!("Leaving out Online Retail: give its folder with --data.");
    }
    match geonames::load(&mut session) {
        Ok(()) => {
            cases.extend(cases::geonames());
            totals.push(total::GEONAMES);
        }
        Err(problem) => eprintln!("Leaving out GeoNames: {problem}"),
    }
    match flights::load(&mut session) {
        Ok(()) => cases.extend(cases::flights()),
        Err(problem) => eprintln!("Leaving out nycflights13: {problem}"),
    }
    cases.push(cases::generated(&mut session, options));

    let seeds = options.repeats(SEEDS);
    let mut errors = Table::new(&[
        "Query set",
        "Uniform",
        "Uniform + outliers",
        "Usage + outliers",
        "`auto`",
        "Target for `auto`",
    ]);
    let mut kept = Table::new(&[
        "Query set",
        "Queries run",
        "Estimated",
        "Their groups",
        "Within 10%",
        "Largest error",
        "Target",
    ]);
    for case in &cases {
        measure(&mut session, case, seeds, &mut errors, &mut kept);
    }
    let caption = format!("Mean relative error with 1% of the rows stored, over {seeds} seeds.");
    report.section("accuracy", &caption, &errors);
    let caption =
        format!("The `auto` synopses under `approx.max_error = {MAX_ERROR}`, over {seeds} seeds.");
    report.section("max-error", &caption, &kept);
    total::run(&mut session, &totals, options, report);
}

/// Adds a row to each table for each of the case's query sets.
fn measure(session: &mut Session, case: &Case, seeds: usize, errors: &mut Table, kept: &mut Table) {
    let sets: Vec<QuerySet> = case
        .sets
        .iter()
        .map(|set| QuerySet::new(session, &set.queries))
        .collect();
    set_workload(session, case.table, &case.workload);
    let methods = [UNIFORM, UNIFORM_WITH_OUTLIERS, USAGE_WITH_OUTLIERS, AUTO];
    let mut scores = vec![methods.map(|_| Vec::new()); sets.len()];
    let mut under_target = vec![Vec::new(); sets.len()];
    for (place, method) in methods.into_iter().enumerate() {
        if method == USAGE_WITH_OUTLIERS && case.workload.is_empty() {
            continue;
        }
        eprintln!("{}: {method}", case.sets[0].name);
        let mut arguments = format!(
            "measures => '{}', fraction => 0.01, {method}",
            case.measures
        );
        if let (Some(group_by), AUTO) = (case.group_by, method) {
            arguments += &format!(", group_by => '{group_by}'");
        }
        for seed in 1..=seeds {
            rebuild_synopsis(session, case.table, &arguments, seed);
            for (index, set) in sets.iter().enumerate() {
                scores[index][place].push(set.error(session));
                if method == AUTO {
                    session.run(&format!("SET approx.max_error = {MAX_ERROR}"));
                    under_target[index].extend(set.errors(session));
                    session.run("RESET approx.max_error");
                }
            }
        }
    }
    for ((set, scores), under_target) in case.sets.iter().zip(scores).zip(under_target) {
        let [.., auto] = &scores;
        let verdict = set
            .target
            .map(|bound| Target::AtMost(bound).verdict(100.0 * mean(auto), "%"));
        let cells = scores.iter().map(|errors| {
            if errors.is_empty() {
                "–".to_owned()
            } else {
                percent(mean(errors))
            }
        });
        errors.row([set.name.clone()].into_iter().chain(cells).chain(verdict));
        kept.row(target_row(&set.name, &under_target));
    }
}

/// `by_query` has the errors of each query's groups. A query without any error counts as answered exactly,
/// and its groups are not scored: they would pass for good estimates.
fn target_row(name: &str, by_query: &[Vec<f64>]) -> Vec<String> {
    let estimated: Vec<&[f64]> = (by_query.iter().map(Vec::as_slice))
        .filter(|errors| errors.iter().any(|&error| error > 0.0))
        .collect();
    let mut cells = vec![name.to_owned(), count(by_query.len() as i64)];
    if estimated.is_empty() {
        cells.extend(["none", "–", "–", "–"].map(str::to_owned));
        return cells;
    }
    let groups = estimated.concat();
    let within =
        groups.iter().filter(|&&error| error <= MAX_ERROR).count() as f64 / groups.len() as f64;
    cells.extend([
        percent(estimated.len() as f64 / by_query.len() as f64),
        count(groups.len() as i64),
        percent(within),
        percent(groups.into_iter().fold(0.0, f64::max)),
        Target::AtLeast(95.0).verdict(100.0 * within, "%"),
    ]);
    cells
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exact_answers_are_not_scored_as_estimates() {
        let exact = vec![0.0; 8];
        assert_eq!(
            target_row("set", &[exact.clone(), vec![0.05, 0.2]])[1..6],
            ["2", "50.0%", "2", "50.0%", "20.0%"]
        );
        assert_eq!(
            target_row("set", &[exact])[1..],
            ["1", "none", "–", "–", "–"]
        );
    }
}
