//! How much a set of queries needs each row.
//!
//! The mean squared relative error of the queries is least when a row's probability
//! is in proportion to the root of the sum, over the aggregates that use it, of
//! `weight * (x / A)^2 / G`. Here `x` is the row's value (1 for a count), `A` the
//! size of its group's answer, and `G` the number of groups.

use super::records::{Record, Summary};
use super::selector::Selector;
use super::usage::{Term, Usage};

/// A term with its place in the table of groups.
///
/// The terms of one grouping lie side by side for each group, as a row reads them.
struct Placed {
    /// Its grouping's place among a row's offsets.
    offset: u32,
    /// Its measure's place among a row's values. The count comes last.
    value: u32,
    start: usize,
}

/// The terms of one grouping.
struct Run {
    grouping: Option<usize>,
    groups: usize,
    terms: usize,
}

/// The sum of a term's values and the sum of their sizes; later its coefficient comes first.
type Sums = [f64; 2];

pub struct Importance<'a> {
    summary: &'a Summary,
    selector: Selector<'a>,
    terms: Vec<Placed>,
    weights: Vec<f64>,
    runs: Vec<Run>,
    /// One entry for each group of each term.
    table: Vec<Sums>,
    per_largest: Vec<f64>,
    /// Of the row last read: its values, its buckets, and where its group lies in each run.
    values: Vec<f64>,
    buckets: Vec<u32>,
    offsets: Vec<usize>,
}

impl<'a> Importance<'a> {
    /// Uses about `memory` bytes. Terms whose groups do not fit count as ungrouped.
    pub fn new(summary: &'a Summary, usage: &'a Usage, memory: usize) -> Self {
        let groups_of = |term: &Term| summary.groups[term.grouping?].count();
        let mut terms = usage.terms.clone();
        terms.sort_by(|a, b| b.weight.total_cmp(&a.weight));
        let heaviest = terms.first().map_or(1.0, |term| term.weight);
        let mut entries = 0;
        for term in &mut terms {
            let groups = groups_of(term)
                .filter(|groups| (entries + groups) * size_of::<Sums>() <= memory / 2);
            term.grouping = groups.and(term.grouping);
            entries += groups.unwrap_or(1);
        }

        terms.sort_by_key(|term| term.grouping);
        let (mut placed, mut runs, mut end) = (Vec::new(), Vec::new(), 0);
        for run in terms.chunk_by(|a, b| a.grouping == b.grouping) {
            placed.extend(run.iter().zip(end..).map(|(term, start)| Placed {
                offset: runs.len() as u32,
                value: term.measure.unwrap_or(summary.layout.measures) as u32,
                start,
            }));
            let groups = groups_of(&run[0]).unwrap_or(1);
            runs.push(Run {
                grouping: run[0].grouping,
                groups,
                terms: run.len(),
            });
            end += groups * run.len();
        }
        let selections = terms.iter().map(|term| &usage.selections[term.selection]);
        Self {
            summary,
            selector: Selector::new(selections.collect(), &usage.expressions, memory / 2),
            terms: placed,
            weights: terms.iter().map(|term| term.weight / heaviest).collect(),
            table: vec![[0.0; 2]; end],
            per_largest: summary
                .largest
                .iter()
                .map(|largest| largest.recip())
                .collect(),
            values: vec![1.0; summary.layout.measures + 1],
            buckets: vec![0; usage.expressions.len()],
            offsets: vec![0; runs.len()],
            runs,
        }
    }

    /// First pass: adds a row to the answers of the queries that use it.
    #[inline(always)]
    pub fn add(&mut self, record: Record) {
        let stands_for = record.stands_for();
        self.for_each_use(record, |sums, value| {
            sums[0] += value * stands_for;
            sums[1] += value.abs() * stands_for;
        });
    }

    /// Ends the first pass.
    pub fn settle(&mut self) {
        for (placed, weight) in self.terms.iter().zip(&self.weights) {
            let run = &self.runs[placed.offset as usize];
            let entries = (0..run.groups).map(|group| placed.start + group * run.terms);
            let present: Vec<usize> = entries.filter(|&at| self.table[at][1] > 0.0).collect();
            for &at in &present {
                let sums = &mut self.table[at];
                // Refunds shrink an answer and so raise its relative error. An
                // answer that cancels to nothing must not take the whole budget.
                let size = sums[0].abs().max(sums[1] / 4.0).max(1e-100);
                sums[0] = weight / (present.len() as f64 * size * size);
            }
        }
    }

    /// Second pass: the row's need.
    #[inline(always)]
    pub fn of(&mut self, record: Record) -> f64 {
        let mut square = 0.0;
        self.for_each_use(record, |sums, value| square += sums[0] * value * value);
        square.sqrt()
    }

    /// The paper's weight of a row: how many queries use it. Needs no first pass.
    #[inline]
    pub fn uses(&mut self, record: Record) -> f64 {
        self.summary
            .layout
            .unpack(record.signature(), &mut self.buckets);
        let terms = self.selector.accepting(&self.buckets).iter();
        terms.fold(0.0, |uses, &term| uses + self.weights[term as usize])
    }

    /// Visits each term that uses the row, with the entry of the row's group and the row's value.
    #[inline(always)]
    fn for_each_use(&mut self, record: Record, mut visit: impl FnMut(&mut Sums, f64)) {
        if !self.buckets.is_empty() {
            return self.for_each_selected(record, visit);
        }
        // Without conditions the terms are few, and each uses every row.
        for placed in &self.terms {
            let (run, measure) = (&self.runs[placed.offset as usize], placed.value as usize);
            let per_largest = self.per_largest.get(measure);
            let value = per_largest.map_or(1.0, |scale| record.finite(measure) * scale);
            let group = record.group(run.grouping);
            visit(&mut self.table[placed.start + group * run.terms], value);
        }
    }

    fn for_each_selected(&mut self, record: Record, mut visit: impl FnMut(&mut Sums, f64)) {
        for (index, per_largest) in self.per_largest.iter().enumerate() {
            self.values[index] = record.finite(index) * per_largest;
        }
        for (offset, run) in self.offsets.iter_mut().zip(&self.runs) {
            *offset = record.group(run.grouping) * run.terms;
        }
        self.summary
            .layout
            .unpack(record.signature(), &mut self.buckets);
        let (table, terms) = (&mut self.table[..], &self.terms[..]);
        let (offsets, values) = (&self.offsets[..], &self.values[..]);
        for &term in self.selector.accepting(&self.buckets) {
            let placed = &terms[term as usize];
            visit(
                &mut table[placed.start + offsets[placed.offset as usize]],
                values[placed.value as usize],
            );
        }
    }
}
