//! How much a set of queries needs each row.
//!
//! The mean squared relative error of the queries is least when a row's probability
//! is in proportion to the root of the sum, over the aggregates that use it, of
//! `weight * (x / A)^2 / G`. Here `x` is the row's value (1 for a count), `A` the
//! size of its group's answer, and `G` the number of groups.
//!
//! Rows with the same signature and group share one entry of a cache, so the work
//! for each row does not grow with the number of queries.

use rustc_hash::FxHashMap;

use super::census::{Record, Summary};
use super::usage::{Selection, Term, Usage};

/// A term with its place in the table of groups.
struct Placed {
    term: Term,
    /// Its measure's place among a row's values. The count comes last.
    value: usize,
    start: usize,
    groups: usize,
    /// Brings its measure within 1, so that squares stay in range.
    per_largest: f64,
}

impl Placed {
    #[inline(always)]
    fn value(&self, record: Record) -> f64 {
        self.term
            .measure
            .map_or(1.0, |measure| record.finite(measure) * self.per_largest)
    }
}

/// The rows of one signature.
struct Class {
    /// The terms that use them, by grouping.
    terms: Vec<(Option<usize>, Vec<u32>)>,
    /// Their number of uses, by the queries' weights.
    uses: f64,
}

/// For each value, its sum and the sum of its sizes; later its coefficient comes first.
type Sums = [f64; 2];

pub struct Need<'a> {
    summary: &'a Summary,
    selections: &'a [Selection],
    terms: Vec<Placed>,
    /// One entry for each group of each term.
    table: Vec<Sums>,
    /// Whether every term uses every row. Such terms are few, and need no cache.
    direct: bool,
    /// Whether `table` holds coefficients yet.
    ready: bool,
    values: Vec<f64>,
    per_largest: Vec<f64>,
    signatures: FxHashMap<Box<[u32]>, usize>,
    last: Option<(Box<[u32]>, usize)>,
    classes: Vec<Class>,
    /// From a class, one of its groupings and a group to a run of `cached`.
    places: FxHashMap<(u32, u32, u32), usize>,
    cached: Vec<Sums>,
    cache_bytes: usize,
    memory: usize,
}

impl<'a> Need<'a> {
    /// Uses about `memory` bytes. Terms whose groups do not fit count as ungrouped.
    pub fn new(summary: &'a Summary, usage: &'a Usage, memory: usize) -> Self {
        let mut by_weight = usage.terms.clone();
        by_weight.sort_by(|a, b| b.weight.total_cmp(&a.weight));
        let heaviest = by_weight.first().map_or(1.0, |term| term.weight);
        let mut end = 0;
        let place = |mut term: Term| {
            let groups = term
                .grouping
                .and_then(|grouping| summary.groups[grouping].count());
            let groups = groups.filter(|groups| (end + groups) * size_of::<Sums>() <= memory / 2);
            term.grouping = groups.and(term.grouping);
            term.weight /= heaviest;
            let (start, groups) = (end, groups.unwrap_or(1));
            end += groups;
            Placed {
                value: term.measure.unwrap_or(summary.shape.measures),
                per_largest: term
                    .measure
                    .map_or(1.0, |measure| summary.largest[measure].recip()),
                term,
                start,
                groups,
            }
        };
        let terms = by_weight.into_iter().map(place).collect();
        Self {
            summary,
            selections: &usage.selections,
            terms,
            table: vec![[0.0; 2]; end],
            direct: usage.axes.is_empty(),
            ready: false,
            values: vec![1.0; summary.shape.measures + 1],
            per_largest: summary
                .largest
                .iter()
                .map(|largest| largest.recip())
                .collect(),
            signatures: FxHashMap::default(),
            last: None,
            classes: Vec::new(),
            places: FxHashMap::default(),
            cached: Vec::new(),
            cache_bytes: 0,
            memory,
        }
    }

    /// First pass: adds a row to the answers of the queries that use it.
    #[inline(always)]
    pub fn add(&mut self, record: Record) {
        let stands_for = record.stands_for();
        if self.direct {
            for placed in &self.terms {
                let value = placed.value(record) * stands_for;
                let sums = &mut self.table[placed.start + record.group(placed.term.grouping)];
                *sums = [sums[0] + value, sums[1] + value.abs()];
            }
            return;
        }
        let class = self.read(record);
        for slot in 0..self.classes[class].terms.len() {
            let at = self.place(class, slot, record);
            for (sums, value) in self.cached[at..].iter_mut().zip(&self.values) {
                sums[0] += value * stands_for;
                sums[1] += value.abs() * stands_for;
            }
        }
    }

    /// Ends the first pass.
    pub fn settle(&mut self) {
        self.empty_cache();
        for placed in &self.terms {
            let groups = &mut self.table[placed.start..][..placed.groups];
            let present = groups.iter().filter(|sums| sums[1] > 0.0).count() as f64;
            for sums in groups.iter_mut().filter(|sums| sums[1] > 0.0) {
                // Refunds shrink an answer and so raise its relative error. An
                // answer that cancels to nothing must not take the whole budget.
                let size = sums[0].abs().max(sums[1] / 4.0).max(1e-100);
                sums[0] = placed.term.weight / (present * size * size);
            }
        }
        self.ready = true;
    }

    /// Second pass: the row's need.
    #[inline(always)]
    pub fn of(&mut self, record: Record) -> f64 {
        if self.direct {
            let mut square = 0.0;
            for placed in &self.terms {
                let group = record.group(placed.term.grouping);
                square += self.table[placed.start + group][0] * placed.value(record).powi(2);
            }
            return square.sqrt();
        }
        let (class, mut square) = (self.read(record), 0.0);
        for slot in 0..self.classes[class].terms.len() {
            let at = self.place(class, slot, record);
            for (sums, value) in self.cached[at..].iter().zip(&self.values) {
                square += sums[0] * value * value;
            }
        }
        square.sqrt()
    }

    /// The paper's weight of a row: how many queries use it. Needs no first pass.
    #[inline]
    pub fn uses(&mut self, record: Record) -> f64 {
        let class = self.read(record);
        self.classes[class].uses
    }

    /// Loads the row's values and returns its class.
    #[inline]
    fn read(&mut self, record: Record) -> usize {
        for (index, per_largest) in self.per_largest.iter().enumerate() {
            self.values[index] = record.finite(index) * per_largest;
        }
        if self.cache_bytes > self.memory / 2 {
            self.empty_cache();
        }
        let signature = record.signature();
        if let Some((last, class)) = &self.last
            && last.iter().eq(signature)
        {
            return *class;
        }
        let known = self.signatures.get(signature).copied();
        let class = known.unwrap_or_else(|| self.add_class(signature));
        let last = self.last.get_or_insert_with(|| (signature.into(), class));
        last.0.copy_from_slice(signature);
        last.1 = class;
        class
    }

    fn add_class(&mut self, signature: &[u32]) -> usize {
        let cells = self.summary.shape.cells(signature);
        let accepted: Vec<bool> = self.selections.iter().map(|s| s.accepts(&cells)).collect();
        let mut class = Class {
            terms: Vec::new(),
            uses: 0.0,
        };
        for (index, Placed { term, .. }) in self.terms.iter().enumerate() {
            if accepted[term.selection] {
                class.uses += term.weight;
                match class
                    .terms
                    .iter_mut()
                    .find(|terms| terms.0 == term.grouping)
                {
                    Some(terms) => terms.1.push(index as u32),
                    None => class.terms.push((term.grouping, vec![index as u32])),
                }
                self.cache_bytes += 6;
            }
        }
        self.cache_bytes += 160 + 4 * signature.len() + 64 * class.terms.len();
        self.signatures.insert(signature.into(), self.classes.len());
        self.classes.push(class);
        self.classes.len() - 1
    }

    /// Where the cache holds the row's group for one of its class's groupings.
    #[inline]
    fn place(&mut self, class: usize, slot: usize, record: Record) -> usize {
        let (grouping, terms) = &self.classes[class].terms[slot];
        let group = record.group(*grouping);
        *self
            .places
            .entry((class as u32, slot as u32, group as u32))
            .or_insert_with(|| {
                let at = self.cached.len();
                self.cached.resize(at + self.values.len(), [0.0; 2]);
                self.cache_bytes += 48 + 24 * self.values.len();
                for placed in terms
                    .iter()
                    .filter(|_| self.ready)
                    .map(|&t| &self.terms[t as usize])
                {
                    self.cached[at + placed.value][0] += self.table[placed.start + group][0];
                }
                at
            })
    }

    fn empty_cache(&mut self) {
        for ((class, slot, group), at) in self.places.drain().filter(|_| !self.ready) {
            for &term in &self.classes[class as usize].terms[slot as usize].1 {
                let placed = &self.terms[term as usize];
                let (sums, part) = (
                    &mut self.table[placed.start + group as usize],
                    self.cached[at + placed.value],
                );
                *sums = [sums[0] + part[0], sums[1] + part[1]];
            }
        }
        self.signatures.clear();
        self.classes.clear();
        self.cached.clear();
        self.last = None;
        self.cache_bytes = 0;
    }
}
