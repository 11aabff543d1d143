//! The importance of each row to a set of queries.
//!
//! The mean squared relative error of the queries is least when a row's probability
//! is in proportion to the root of the sum, over the aggregates that use the row, of
//! `weight * (x / A)^2 / G`. Here `x` is the row's value (1 for a count), `A` the
//! size of the answer for the row's group, and `G` the number of groups.

use super::records::{Record, Summary};
use super::selector::Selector;
use super::usage::{Term, Usage};

/// Where a term's entries are in `Importance::table`. The terms of one grouping
/// are adjacent for each group, because a row reads them together.
struct TermSlot {
    /// An index into `groupings` and `offsets`.
    grouping: u32,
    /// An index into `values`, whose last element is the 1 of a count.
    value: u32,
    start: usize,
}

/// The terms of one grouping.
struct GroupingTerms {
    grouping: Option<usize>,
    groups: usize,
    terms: usize,
}

/// The sums of a group's values and of their absolute values. After the first pass,
/// the first element is `weight / (A^2 * G)`.
type Sums = [f64; 2];

pub struct Importance<'a> {
    selector: Selector<'a>,
    terms: Vec<TermSlot>,
    weights: Vec<f64>,
    groupings: Vec<GroupingTerms>,
    /// One entry for each group of each term.
    table: Vec<Sums>,
    inverse_largest: Vec<f64>,
    /// The current row's values, its buckets, and the offset of its group for each grouping.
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
        let (mut slots, mut groupings, mut end) = (Vec::new(), Vec::new(), 0);
        for members in terms.chunk_by(|a, b| a.grouping == b.grouping) {
            slots.extend(members.iter().zip(end..).map(|(term, start)| TermSlot {
                grouping: groupings.len() as u32,
                value: term.measure.unwrap_or(summary.layout.measures) as u32,
                start,
            }));
            let groups = groups_of(&members[0]).unwrap_or(1);
            groupings.push(GroupingTerms {
                grouping: members[0].grouping,
                groups,
                terms: members.len(),
            });
            end += groups * members.len();
        }
        let selections = terms.iter().map(|term| &usage.selections[term.selection]);
        Self {
            selector: Selector::new(selections.collect(), &usage.expressions, memory / 2),
            terms: slots,
            weights: terms.iter().map(|term| term.weight / heaviest).collect(),
            table: vec![[0.0; 2]; end],
            inverse_largest: summary.largest.iter().copied().map(f64::recip).collect(),
            values: vec![1.0; summary.layout.measures + 1],
            buckets: vec![0; usage.expressions.len()],
            offsets: vec![0; groupings.len()],
            groupings,
        }
    }

    /// First pass: adds a row to the answers of the queries that use the row.
    #[inline(always)]
    pub fn add(&mut self, record: Record) {
        let stands_for = record.stands_for();
        self.for_each_use(record, |sums, value| {
            sums[0] += value * stands_for;
            sums[1] += value.abs() * stands_for;
        });
    }

    /// Ends the first pass.
    pub fn finish_totals(&mut self) {
        for (slot, weight) in self.terms.iter().zip(&self.weights) {
            let members = &self.groupings[slot.grouping as usize];
            let entries = (0..members.groups).map(|group| slot.start + group * members.terms);
            let present: Vec<usize> = entries.filter(|&at| self.table[at][1] > 0.0).collect();
            for &at in &present {
                let sums = &mut self.table[at];
                // Negative values shrink an answer and so raise its relative error. An
                // answer that cancels to zero must not take the whole budget.
                let size = sums[0].abs().max(sums[1] / 4.0).max(1e-100);
                sums[0] = weight / (present.len() as f64 * size * size);
            }
        }
    }

    /// Second pass: the row's importance.
    #[inline(always)]
    pub fn of(&mut self, record: Record) -> f64 {
        let mut square = 0.0;
        self.for_each_use(record, |sums, value| square += sums[0] * value * value);
        square.sqrt()
    }

    /// The paper's weight of a row: how many queries use the row. Needs no first pass.
    #[inline]
    pub fn uses(&mut self, record: Record) -> f64 {
        record.read_buckets(&mut self.buckets);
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
        for slot in &self.terms {
            let (members, measure) = (&self.groupings[slot.grouping as usize], slot.value as usize);
            let inverse_largest = self.inverse_largest.get(measure);
            let value = inverse_largest.map_or(1.0, |scale| record.finite(measure) * scale);
            let group = record.group(members.grouping);
            visit(&mut self.table[slot.start + group * members.terms], value);
        }
    }

    fn for_each_selected(&mut self, record: Record, mut visit: impl FnMut(&mut Sums, f64)) {
        for (index, inverse_largest) in self.inverse_largest.iter().enumerate() {
            self.values[index] = record.finite(index) * inverse_largest;
        }
        for (offset, members) in self.offsets.iter_mut().zip(&self.groupings) {
            *offset = record.group(members.grouping) * members.terms;
        }
        record.read_buckets(&mut self.buckets);
        let (table, terms) = (&mut self.table[..], &self.terms[..]);
        let (offsets, values) = (&self.offsets[..], &self.values[..]);
        for &term in self.selector.accepting(&self.buckets) {
            let slot = &terms[term as usize];
            visit(
                &mut table[slot.start + offsets[slot.grouping as usize]],
                values[slot.value as usize],
            );
        }
    }
}
