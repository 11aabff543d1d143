//! Which panels a budget serves, and what the others keep.

use super::*;
use crate::draw_mark;
use crate::poisson::split_mix;
use crate::records::{Layout, Observation, RecordWriter};
use crate::spool::MemoryHost;
use crate::usage::{Condition, Panel, Selection, Term, Top, Total, Usage};

const ROWS: u64 = 200_000;
const BIT: i32 = 4;

/// Groupings.
const BY_QUARTER: usize = 0;
const BY_LONG_TAIL: usize = 1;
const BY_RANK: usize = 2;

/// Selections: every row, and the two disjoint halves.
const ALL: usize = 0;
const HALVES: [usize; 2] = [1, 2];

fn uniform(row: u64, column: u64) -> f64 {
    (split_mix(split_mix(row) ^ column) >> 11) as f64 / (1u64 << 53) as f64
}

fn half(row: u64) -> usize {
    usize::from(uniform(row, 0) < 0.5)
}

fn group(row: u64, grouping: usize) -> u64 {
    let at = uniform(row, 1 + grouping as u64);
    match grouping {
        BY_QUARTER => (at * 4.0) as u64,
        // Ten groups of about 400 rows, and four large ones.
        BY_LONG_TAIL if at < 0.02 => 4 + (at * 500.0) as u64,
        BY_LONG_TAIL => (at * 4.0) as u64,
        // The first two have 30% and 28.5% of the rows, and twenty others share the rest.
        _ if at < 0.585 => u64::from(at >= 0.3),
        _ => 2 + (at * 1e4) as u64 % 20,
    }
}

fn panel(selection: usize, grouping: usize, weight: f64) -> Panel {
    Panel {
        grouping: Some(grouping),
        column: None,
        totals: vec![Total {
            selection,
            measure: None,
        }],
        top: None,
        weight,
    }
}

/// Without `serves`, the design knows the panels only as terms.
fn design(
    panels: &[Panel],
    serves: bool,
    method: Method,
    budget: usize,
    seed: u64,
) -> SampleDesign {
    let mut writer = RecordWriter::new(&MemoryHost, Layout::new(0, 3, &[2], false), vec![1000; 3]);
    for row in 0..ROWS {
        writer.push(&Observation {
            location: row,
            measures: &[],
            groups: &[BY_QUARTER, BY_LONG_TAIL, BY_RANK].map(|grouping| group(row, grouping)),
            buckets: &[half(row) as u32],
            prior: 1.0,
        });
    }
    let (summary, mut records) = writer.finish();
    let of_half = |half| {
        Selection(vec![Condition {
            expression: 0,
            buckets: vec![half..=half],
        }])
    };
    let term = |panel: &Panel| Term {
        selection: panel.totals[0].selection,
        grouping: panel.grouping,
        measure: None,
        weight: panel.weight,
    };
    let usage = Usage {
        expressions: vec![2],
        selections: vec![Selection::default(), of_half(0), of_half(1)],
        terms: panels.iter().map(term).collect(),
        panels: if serves { panels.to_vec() } else { Vec::new() },
    };
    let request = Request {
        host: &MemoryHost,
        summary: &summary,
        usage: &usage,
        method,
        budget,
        outlier_cap: None,
        measures: 0,
        group_by: 0,
        rare_rows: &Default::default(),
        whole_bits: &[(BY_LONG_TAIL, BIT)],
        keys: &[],
        key_rows: &Default::default(),
        seed,
        memory: 1 << 20,
    };
    let sample = make(&request, &mut records, |_| {});
    assert_eq!(sample.draws.len(), budget);
    sample
}

/// The estimated count of the rows that pass, and its relative standard error under independent draws.
fn count(sample: &SampleDesign, passes: impl Fn(u64) -> bool) -> (f64, f64) {
    let draws = sample.draws.iter().filter(|draw| passes(draw.location));
    let (sum, variance) = draws.fold((0.0, 0.0), |(sum, variance), draw| {
        let weight = draw.probability.recip();
        (sum + weight, variance + weight * (weight - 1.0))
    });
    (sum, f64::sqrt(variance) / sum)
}

#[test]
fn the_small_groups_of_a_served_panel_are_whole() {
    let panels = [panel(ALL, BY_LONG_TAIL, 1.0)];
    let sample = design(&panels, true, Method::Auto, 20_000, 1);
    let is_small = |row| group(row, BY_LONG_TAIL) >= 4;
    let is_marked =
        |draw: &&Draw| draw.probability == 1.0 && draw_mark::whole_groups(draw.mark) == BIT;
    let marked = sample
        .draws
        .iter()
        .filter(is_marked)
        .map(|draw| draw.location);
    assert!(marked.eq((0..ROWS).filter(|&row| is_small(row))));
    assert_eq!(sample.whole_bits, BIT);
}

#[test]
fn a_limit_gets_the_draws_that_separate_the_groups_at_its_end() {
    let top = Some(Top { total: 0, limit: 1 });
    let panels = [Panel {
        top,
        ..panel(HALVES[0], BY_RANK, 1.0)
    }];
    let is_settled = |serves, seed| {
        let sample = design(&panels, serves, Method::Auto, 40_000, seed);
        let [(first, above), (second, below)] =
            [0, 1].map(|rank| count(&sample, |row| half(row) == 0 && group(row, BY_RANK) == rank));
        first * (1.0 - 3.3 * above) > second * (1.0 + 3.3 * below)
    };
    assert!((1..=4).all(|seed| is_settled(true, seed) && !is_settled(false, seed)));
}

#[test]
fn of_two_panels_that_do_not_both_fit_the_heavier_is_served() {
    for heavier in [0, 1] {
        let weight = |half| if half == heavier { 1.0 } else { 0.5 };
        let mut panels = [0, 1].map(|half| panel(HALVES[half], BY_RANK, weight(half)));
        for panel in &mut panels {
            panel.top = Some(Top { total: 0, limit: 1 });
        }
        let sample = design(&panels, true, Method::Auto, 50_000, 1);
        let errors =
            [0, 1].map(|own| count(&sample, |row| half(row) == own && group(row, BY_RANK) == 0).1);
        assert!(
            errors[heavier] < 0.007 && errors[1 - heavier] > 0.01,
            "{errors:?}"
        );
    }
}

#[test]
fn rows_off_the_workload_keep_their_share() {
    let top = Some(Top { total: 0, limit: 1 });
    let panels = [Panel {
        top,
        ..panel(HALVES[0], BY_RANK, 1.0)
    }];
    let sample = design(&panels, true, Method::Auto, 40_000, 1);
    let others = sample.draws.iter().filter(|draw| half(draw.location) == 1);
    // They are half of the table, which three tenths of the budget cover.
    assert!(others.count() as f64 >= 0.95 * 0.15 * 40_000.0);
    let (rows, error) = count(&sample, |row| half(row) == 1);
    assert!((rows / (ROWS / 2) as f64 - 1.0).abs() < 3.0 * error);
}

#[test]
fn panels_change_nothing_for_the_papers_methods_or_without_a_gain() {
    let (easy, hard) = (
        [panel(ALL, BY_QUARTER, 1.0)],
        [panel(ALL, BY_LONG_TAIL, 1.0)],
    );
    for (panels, method, budget) in [
        (&hard, Method::Uniform, 20_000),
        (&hard, Method::Usage, 20_000),
        (&hard, Method::Auto, 2000),
        (&easy, Method::Auto, 20_000),
    ] {
        let [with, without] = [true, false].map(|serves| design(panels, serves, method, budget, 1));
        assert!(with.draws == without.draws && with.admission == without.admission);
    }
}
