use std::collections::HashSet;

use proptest::prelude::*;

use super::*;
use crate::records::{Layout, Observation, RecordWriter};
use crate::spool::MemoryHost;
use crate::usage::{Condition, Selection, Term, Usage};
use crate::{draw_mark, seeded_cases};

/// A value, two groups, and a bucket on the one expression.
type TableRow = (Option<f64>, [u64; 2], u32);

#[derive(Debug, Clone, Copy)]
struct Options {
    method: Method,
    budget: usize,
    outlier_cap: Option<usize>,
    group_by: usize,
    workload: bool,
    memory: usize,
}

const PLAIN: Options = Options {
    method: Method::Auto,
    budget: 200,
    outlier_cap: None,
    group_by: 0,
    workload: false,
    memory: 1 << 20,
};

fn design(rows: &[TableRow], options: Options, seed: u64) -> SampleDesign {
    let mut writer = RecordWriter::new(&MemoryHost, Layout::new(1, 2, &[4], false), vec![1000; 2]);
    for (location, (value, groups, bucket)) in (0..).zip(rows) {
        writer.push(&Observation {
            location,
            measures: &[*value],
            groups,
            buckets: &[*bucket],
            prior: 1.0,
        });
    }
    let (summary, mut records) = writer.finish();
    let term = Term {
        selection: 0,
        grouping: Some(1),
        measure: Some(0),
        weight: 1.0,
    };
    let usage = Usage {
        expressions: vec![4],
        selections: vec![Selection(vec![Condition {
            expression: 0,
            buckets: vec![3..=3],
        }])],
        terms: Vec::from_iter(options.workload.then_some(term)),
        panels: Vec::new(),
    };
    let request = Request {
        keys: &[],
        key_rows: &Default::default(),
        host: &MemoryHost,
        summary: &summary,
        usage: &usage,
        method: options.method,
        budget: options.budget,
        outlier_cap: options.outlier_cap,
        rare_rows: &Default::default(),
        whole_bits: &[],
        measures: 1,
        group_by: options.group_by,
        seed,
        memory: options.memory,
    };
    make(&request, &mut records, |_| {})
}

fn estimate(rows: &[TableRow], sample: &SampleDesign) -> f64 {
    let part = |draw: &Draw| rows[draw.location as usize].0.unwrap_or(0.0) / draw.probability;
    sample.draws.iter().map(part).sum()
}

fn any_rows() -> impl Strategy<Value = Vec<TableRow>> {
    let value = prop_oneof![
        1 => Just(None),
        3 => Just(Some(5.0)),
        6 => (0.001..1.0f64).prop_map(|u| Some(u.powf(-1.2))),
        1 => (0.001..1.0f64).prop_map(|u| Some(-u.recip())),
    ];
    let group = (0.0..1.0f64).prop_map(|u| (30.0 * u.powi(6)) as u64);
    prop::collection::vec(
        (value, (group, 0..3u64).prop_map(<[u64; 2]>::from), 0..4u32),
        150..300,
    )
}

fn any_options(budgets: std::ops::Range<usize>) -> impl Strategy<Value = Options> {
    let method =
        prop_oneof![2 => Just(Method::Auto), 1 => Just(Method::Uniform), 1 => Just(Method::Usage)];
    let parts = (
        method,
        budgets,
        prop::option::of(0..150usize),
        0..3usize,
        any::<bool>(),
    );
    parts.prop_map(|(method, budget, cap, group_by, workload)| {
        let outlier_cap = cap.map(|cap| cap.min(budget));
        Options {
            method,
            budget,
            outlier_cap,
            group_by,
            workload,
            ..PLAIN
        }
    })
}

proptest! {
    #![proptest_config(seeded_cases(600))]

    #[test]
    fn keeps_the_budget_the_cap_and_every_group(rows in any_rows(), options in any_options(1..140)) {
        let sample = design(&rows, options, 1);
        prop_assert!(sample.draws.len() <= options.budget);
        prop_assert!(sample.draws.iter().all(|draw| draw.probability > 0.0 && draw.probability <= 1.0));
        let outliers = sample.draws.iter().filter(|draw| draw_mark::is_outlier(draw.mark)).count();
        prop_assert!(outliers <= options.outlier_cap.unwrap_or(options.budget));
        let window = sample.admission.measures[0].window;
        let outside = rows.iter().filter(|row| window.zip(row.0).is_some_and(|(w, x)| w.excludes(x)));
        prop_assert_eq!(outside.count(), outliers);
        if options.method != Method::Auto || options.group_by == 0 {
            prop_assert_eq!(sample.draws.len(), options.budget);
        } else if sample.shortfalls.is_empty() {
            for entry in 0..options.group_by {
                let all: HashSet<u64> = rows.iter().map(|row| row.1[entry]).collect();
                let kept = sample.draws.iter().map(|draw| rows[draw.location as usize].1[entry]);
                prop_assert_eq!(kept.collect::<HashSet<u64>>(), all);
            }
        }
    }
}

proptest! {
    #![proptest_config(seeded_cases(16))]

    #[test]
    fn sums_are_unbiased(rows in any_rows(), options in any_options(50..100)) {
        const ROUNDS: u64 = 300;
        let options = Options { outlier_cap: options.outlier_cap.map(|cap| cap / 4), ..options };
        let exact: f64 = rows.iter().filter_map(|row| row.0).sum();
        let errors: Vec<f64> = (0..ROUNDS).map(|seed| estimate(&rows, &design(&rows, options, seed)) - exact).collect();
        let squares: f64 = errors.iter().map(|error| error * error).sum();
        prop_assert!(errors.iter().sum::<f64>().abs() <= 4.0 * squares.sqrt() + 1e-6);
    }

    #[test]
    fn little_memory_gives_the_same_probabilities(rows in any_rows()) {
        let options = Options { budget: 60, workload: true, ..PLAIN };
        let (roomy, tight) = (design(&rows, options, 1), design(&rows, Options { memory: 800, ..options }, 1));
        prop_assert_eq!(roomy.draws.len(), tight.draws.len());
        for (a, b) in roomy.draws.iter().zip(&tight.draws) {
            prop_assert!(a.location == b.location && (a.probability - b.probability).abs() < 1e-5);
        }
    }
}

#[test]
fn the_papers_first_example_is_exact() {
    let rows: Vec<TableRow> = (0..10_000)
        .map(|i| (Some(if i % 100 == 7 { 1000.0 } else { 1.0 }), [0, 0], 0))
        .collect();
    for method in [Method::Auto, Method::Uniform] {
        for outlier_cap in [None, Some(100)] {
            let mut options = PLAIN;
            (options.method, options.outlier_cap) = (method, outlier_cap);
            let sample = design(&rows, options, 3);
            assert!((estimate(&rows, &sample) - 109_900.0).abs() < 1e-6);
        }
    }
}
