//! A dashboard's results as a whole: its figures beside their targets, and its plot.

use pg_approx_client_tests::dashboards::Errors;

use super::panel::Panel;
use crate::plot::dots::{Chart, Row};
use crate::report::{Table, Target, count, percent, times};
use crate::timing::geometric_mean;
use crate::versus::Outcome;

/// The least that a configuration should reach.
pub struct Targets {
    pub beside_postgres: f64,
    pub beside_duckdb: f64,
    /// Of the panels, those ten times faster than exact PostgreSQL.
    pub fast_percent: f64,
    /// The limit to the synopsis's share of the table with its indexes, if there is one.
    pub size_percent: Option<f64>,
}

pub fn table(outcomes: &[Outcome], size_share: f64, targets: &Targets) -> Table {
    let mut table = Table::new(&["Over the panels, fallbacks included", "Measured", "Target"]);
    let postgres: Vec<_> = outcomes.iter().map(|it| it.postgres / it.auto).collect();
    let duckdb: Vec<_> = outcomes.iter().map(|it| it.duckdb / it.auto).collect();
    for (rival, speedups, target) in [
        ("PostgreSQL", &postgres, targets.beside_postgres),
        ("DuckDB", &duckdb, targets.beside_duckdb),
    ] {
        let mean = geometric_mean(speedups);
        table.row([
            format!("Speed-up over exact {rival}, geometric mean"),
            times(mean),
            Target::AtLeast(target).verdict(mean, "×"),
        ]);
    }
    let fast = postgres.iter().filter(|&&speedup| speedup >= 10.0).count();
    let fast_percent = (100 * fast) as f64 / outcomes.len() as f64;
    table.row([
        "Panels 10× faster than exact PostgreSQL".to_owned(),
        format!("{fast} of {}", outcomes.len()),
        Target::AtLeast(targets.fast_percent).verdict(fast_percent, "%"),
    ]);

    let comparisons = || outcomes.iter().map(|outcome| &outcome.comparison);
    let errors = Errors(comparisons().flat_map(|it| it.errors.0.clone()).collect());
    let within = 1.0 - errors.share_over(0.05);
    table.row([
        "Numbers within 5%".to_owned(),
        format!("{} of {}", percent(within), count(errors.0.len() as i64)),
        Target::AtLeast(95.0).verdict(100.0 * within, "%"),
    ]);
    for (label, rows) in [
        (
            "Rows missing",
            comparisons().map(|it| it.missing).sum::<usize>(),
        ),
        ("Rows invented", comparisons().map(|it| it.invented).sum()),
    ] {
        let verdict = Target::AtMost(0.0).verdict(rows as f64, "");
        table.row([label.to_owned(), rows.to_string(), verdict]);
    }
    let verdict = |limit| Target::AtMost(limit).verdict(100.0 * size_share, "%");
    table.row([
        "Synopsis, as a share of the table with its indexes".to_owned(),
        percent(size_share),
        targets.size_percent.map(verdict).unwrap_or_default(),
    ]);
    table
}

pub fn chart(title: String, panels: &[Panel], outcomes: &[Outcome]) -> Chart {
    let row = |(panel, outcome): (&Panel, &Outcome)| Row {
        label: panel.title,
        values: vec![outcome.postgres, outcome.duckdb, outcome.auto],
    };
    Chart {
        title,
        axis: "Time (ms)",
        series: &["exact PostgreSQL", "exact DuckDB", "pg_approx, auto mode"],
        rows: panels.iter().zip(outcomes).map(row).collect(),
    }
}
