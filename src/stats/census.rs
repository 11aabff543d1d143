//! What a build's scan keeps of each row: where it is, its measures, its groups,
//! and its cells on the workload's axes.

use rustc_hash::FxHashMap;

use super::spool::{self, Host, Spool};

/// Stands for NULL among the measures. No arithmetic gives this NaN.
const NULL_BITS: u64 = 0x7ff4_dead_beef_0001;

/// The layout of a record.
#[derive(Debug, Clone)]
pub struct Shape {
    pub measures: usize,
    pub groupings: usize,
    /// For each axis, the word, shift and mask of its cell.
    axes: Vec<(usize, u32, u32)>,
    cell_words: usize,
    /// Whether some rows reach the census only by chance.
    has_priors: bool,
}

impl Shape {
    /// `axes` gives the number of cells on each axis.
    pub fn new(measures: usize, groupings: usize, axes: &[u32], has_priors: bool) -> Self {
        let (mut cell_words, mut used) = (0, u32::BITS);
        let place = |&cells: &u32| {
            let bits = (u32::BITS - cells.saturating_sub(1).leading_zeros()).max(1);
            if used + bits > u32::BITS {
                (cell_words, used) = (cell_words + 1, 0);
            }
            used += bits;
            (cell_words - 1, used - bits, u32::MAX >> (u32::BITS - bits))
        };
        let axes = axes.iter().map(place).collect();
        Self {
            measures,
            groupings,
            axes,
            cell_words,
            has_priors,
        }
    }

    fn groups_at(&self) -> usize {
        2 + 2 * self.measures
    }

    fn cells_at(&self) -> usize {
        self.groups_at() + self.groupings
    }

    fn width(&self) -> usize {
        self.cells_at() + self.cell_words + 2 * usize::from(self.has_priors)
    }

    /// Fills `cells` with the cell on each axis, from [`Record::signature`].
    #[inline]
    pub fn unpack(&self, signature: &[u32], cells: &mut [u32]) {
        for (cell, &(word, shift, mask)) in cells.iter_mut().zip(&self.axes) {
            *cell = signature[word] >> shift & mask;
        }
    }
}

/// One row as the scan reads it.
pub struct Observation<'a> {
    pub location: u64,
    pub measures: &'a [Option<f64>],
    /// The hash of its group in each grouping.
    pub groups: &'a [u64],
    pub cells: &'a [u32],
    /// The probability with which it reached the scan: 1, except from a shard.
    pub prior: f64,
}

/// One row as the census gives it back.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    words: &'a [u32],
    shape: &'a Shape,
}

impl<'a> Record<'a> {
    #[inline(always)]
    pub fn location(self) -> u64 {
        spool::join(self.words)
    }

    #[inline(always)]
    pub fn measure(self, index: usize) -> Option<f64> {
        let bits = spool::join(&self.words[2 + 2 * index..]);
        (bits != NULL_BITS).then_some(f64::from_bits(bits))
    }

    /// The measure if it is a finite number, else 0.
    #[inline(always)]
    pub fn finite(self, index: usize) -> f64 {
        let value = f64::from_bits(spool::join(&self.words[2 + 2 * index..]));
        if value.is_finite() { value } else { 0.0 }
    }

    /// The number of its group, from 0. Without a grouping there is one group.
    #[inline(always)]
    pub fn group(self, grouping: Option<usize>) -> usize {
        grouping.map_or(0, |index| {
            self.words[self.shape.groups_at() + index] as usize
        })
    }

    /// Its cells, packed. Rows with one signature are used by the same queries.
    #[inline(always)]
    pub fn signature(self) -> &'a [u32] {
        &self.words[self.shape.cells_at()..][..self.shape.cell_words]
    }

    /// The rows of the table that it stands for in the census.
    #[inline(always)]
    pub fn stands_for(self) -> f64 {
        if self.shape.has_priors {
            self.prior().recip()
        } else {
            1.0
        }
    }

    #[inline(always)]
    pub fn prior(self) -> f64 {
        match self.shape.has_priors {
            true => f64::from_bits(spool::join(&self.words[self.words.len() - 2..])),
            false => 1.0,
        }
    }
}

/// The groups of one grouping, numbered as they appear.
#[derive(Default)]
pub struct Groups {
    pub numbers: FxHashMap<u64, u32>,
    /// There were too many to number, so the numbers in the records mean nothing.
    pub overflowed: bool,
}

impl Groups {
    /// How many there are, unless too many to tell.
    pub fn count(&self) -> Option<usize> {
        (!self.overflowed).then_some(self.numbers.len())
    }
}

/// What is known once the scan has ended.
pub struct Summary {
    pub shape: Shape,
    pub rows: u64,
    pub groups: Vec<Groups>,
    /// The largest finite size of each measure, or 1 if that is 0.
    pub largest: Vec<f64>,
    /// The mean finite size of each measure, or 1 if that is 0.
    pub sizes: Vec<f64>,
    /// Whether any value is NaN or infinite.
    pub not_finite: bool,
    pub has_priors: bool,
}

pub struct Census<'h> {
    summary: Summary,
    max_groups: Vec<usize>,
    /// The rows of the table that those seen stand for.
    represented: f64,
    spool: Spool<'h>,
}

impl<'h> Census<'h> {
    /// A census that numbers at most so many groups of each grouping.
    pub fn new(host: &'h dyn Host, shape: Shape, max_groups: Vec<usize>) -> Self {
        Self {
            max_groups,
            represented: 0.0,
            spool: Spool::new(host, shape.width()),
            summary: Summary {
                rows: 0,
                groups: (0..shape.groupings).map(|_| Groups::default()).collect(),
                largest: vec![0.0; shape.measures],
                sizes: vec![0.0; shape.measures],
                not_finite: false,
                has_priors: shape.has_priors,
                shape,
            },
        }
    }

    #[inline(always)]
    pub fn push(&mut self, row: &Observation) {
        let Summary {
            shape,
            rows,
            groups,
            largest,
            sizes,
            not_finite,
            ..
        } = &mut self.summary;
        let record = self.spool.append();
        let stands_for = if shape.has_priors {
            row.prior.recip()
        } else {
            1.0
        };
        let mut finite = true;
        record[..2].copy_from_slice(&spool::split(row.location));
        for (index, value) in row.measures.iter().enumerate() {
            let bits = value.map_or(NULL_BITS, f64::to_bits);
            record[2 + 2 * index..][..2].copy_from_slice(&spool::split(bits));
            let size = value.map_or(0.0, f64::abs);
            if size.is_finite() {
                sizes[index] += size * stands_for;
                if size > largest[index] {
                    largest[index] = size;
                }
            } else {
                finite = false;
            }
        }
        *not_finite |= !finite;
        self.represented += stands_for;
        for (index, (hash, groups)) in row.groups.iter().zip(groups).enumerate() {
            let next = groups.numbers.len();
            record[shape.groups_at() + index] = match groups.numbers.get(hash) {
                Some(&number) => number,
                None if next < self.max_groups[index] => {
                    *groups.numbers.entry(*hash).or_insert(next as u32)
                }
                None => {
                    groups.overflowed = true;
                    0
                }
            };
        }
        if !row.cells.is_empty() {
            let signature = &mut record[shape.cells_at()..][..shape.cell_words];
            signature.fill(0);
            for (cell, &(word, shift, _)) in row.cells.iter().zip(&shape.axes) {
                signature[word] |= cell << shift;
            }
        }
        if shape.has_priors {
            record[shape.width() - 2..].copy_from_slice(&spool::split(row.prior.to_bits()));
        }
        *rows += 1;
    }

    pub fn finish(mut self) -> (Summary, Records<'h>) {
        for (largest, size) in self.summary.largest.iter_mut().zip(&mut self.summary.sizes) {
            *size = (*size / self.represented).min(*largest);
            if *size < 1e-300 {
                (*largest, *size) = (1.0, 1.0);
            }
        }
        let shape = self.summary.shape.clone();
        (
            self.summary,
            Records {
                shape,
                spool: self.spool,
            },
        )
    }
}

/// The rows, in scan order.
pub struct Records<'h> {
    shape: Shape,
    spool: Spool<'h>,
}

impl Records<'_> {
    #[inline(always)]
    pub fn for_each(&mut self, mut visit: impl FnMut(Record)) {
        let mut reader = self.spool.read();
        while let Some(words) = reader.next_record() {
            visit(Record {
                words,
                shape: &self.shape,
            });
        }
    }

    /// Visits each row with the record that `beside` holds for it.
    #[inline(always)]
    pub fn zip(&mut self, beside: &mut Spool, mut visit: impl FnMut(Record, &[u32])) {
        let mut beside = beside.read();
        self.for_each(|record| visit(record, beside.next_record().unwrap_or_default()));
    }
}
