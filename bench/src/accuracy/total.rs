//! One grand total over many seeds, read from the synopsis's view with the two-argument aggregate.

use pg_approx_client_tests::Session;

use super::{AUTO, UNIFORM_WITH_OUTLIERS};
use crate::metric::mean;
use crate::options::Options;
use crate::report::{Report, Table, Target, percent};
use crate::server::{rebuild_synopsis, set_workload};

const SEEDS: usize = 40;

/// The sum of a measure over a whole table.
pub struct Total {
    name: &'static str,
    table: &'static str,
    measure: &'static str,
    /// The most error, in percent, that it should have.
    target: Option<f64>,
}

pub const RETAIL: Total = Total {
    name: "Online Retail revenue",
    table: "retail",
    measure: "quantity * unit_price",
    target: Some(2.5),
};

pub const GEONAMES: Total = Total {
    name: "GeoNames population",
    table: "places",
    measure: "population",
    target: None,
};

pub fn run(session: &mut Session, totals: &[Total], options: &Options, report: &Report) {
    let seeds = options.repeats(SEEDS);
    let mut results = Table::new(&[
        "Total",
        "Method",
        "Mean error",
        "Largest error",
        "95% intervals that held",
        "Target for the mean",
    ]);
    session.run("SET approx.mode = explicit");
    for total in totals {
        let Total { table, measure, .. } = total;
        set_workload(session, table, &[]);
        let exact: f64 = session.value(&format!("SELECT sum({measure})::float8 FROM {table}"));
        let estimate = format!(
            "SELECT estimate, low, high
             FROM (SELECT (approx_sum_ci({measure}, approx_probability)).* FROM {table}_synopsis) AS total"
        );
        for (label, method) in [
            ("Uniform + outliers", UNIFORM_WITH_OUTLIERS),
            ("`auto`", AUTO),
        ] {
            eprintln!("{}: {method}", total.name);
            let arguments = format!("measures => ARRAY['{measure}'], fraction => 0.01, {method}");
            let (mut errors, mut held) = (Vec::new(), 0);
            for seed in 1..=seeds {
                rebuild_synopsis(session, table, &arguments, seed);
                let row = session
                    .query_one(&estimate, &[])
                    .expect("the total is estimated");
                errors.push((row.get::<_, f64>(0) / exact - 1.0).abs());
                held += usize::from((row.get(1)..=row.get(2)).contains(&exact));
            }
            let error = mean(&errors);
            results.row([
                total.name.to_owned(),
                label.to_owned(),
                percent(error),
                percent(errors.into_iter().fold(0.0, f64::max)),
                format!("{held} of {seeds}"),
                total.target.map_or(String::new(), |bound| {
                    Target::AtMost(bound).verdict(100.0 * error, "%")
                }),
            ]);
        }
    }
    let caption = format!("One measure, 1% of the rows stored, {seeds} seeds.");
    report.section("totals", &caption, &results);
}
