//! What a build's scan keeps of each row: its location, its measures, its groups,
//! and its bucket for each bucketed expression of the workload.

use rustc_hash::FxHashMap;

use super::spool::{self, Host, Spool};

/// Stands for NULL among the measures. No arithmetic gives this NaN.
const NULL_BITS: u64 = 0x7ff4_dead_beef_0001;

/// The layout of a record.
#[derive(Debug, Clone)]
pub struct Layout {
    pub measures: usize,
    pub groupings: usize,
    /// For each expression, the word, shift and mask of its bucket.
    expressions: Vec<(usize, u32, u32)>,
    bucket_words: usize,
    /// Whether some rows come from a sample that a shard has already drawn.
    has_priors: bool,
}

impl Layout {
    /// `expressions` gives the number of buckets of each expression.
    pub fn new(measures: usize, groupings: usize, expressions: &[u32], has_priors: bool) -> Self {
        let (mut bucket_words, mut used) = (0, u32::BITS);
        let place = |&buckets: &u32| {
            let bits = (u32::BITS - buckets.saturating_sub(1).leading_zeros()).max(1);
            if used + bits > u32::BITS {
                (bucket_words, used) = (bucket_words + 1, 0);
            }
            used += bits;
            let mask = u32::MAX >> (u32::BITS - bits);
            (bucket_words - 1, used - bits, mask)
        };
        let expressions = expressions.iter().map(place).collect();
        Self {
            measures,
            groupings,
            expressions,
            bucket_words,
            has_priors,
        }
    }

    fn groups_at(&self) -> usize {
        2 + 2 * self.measures
    }

    fn buckets_at(&self) -> usize {
        self.groups_at() + self.groupings
    }

    fn width(&self) -> usize {
        self.buckets_at() + self.bucket_words + 2 * usize::from(self.has_priors)
    }
}

/// One row as the scan reads it.
pub struct Observation<'a> {
    pub location: u64,
    pub measures: &'a [Option<f64>],
    /// The hash of the row's group in each grouping.
    pub groups: &'a [u64],
    pub buckets: &'a [u32],
    /// The probability with which the row reached the scan: 1, except from a shard.
    pub prior: f64,
}

/// One row as [`Records`] returns it.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    words: &'a [u32],
    layout: &'a Layout,
}

impl Record<'_> {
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

    /// The number of the row's group, from 0. Without a grouping there is one group.
    #[inline(always)]
    pub fn group(self, grouping: Option<usize>) -> usize {
        grouping.map_or(0, |index| {
            self.words[self.layout.groups_at() + index] as usize
        })
    }

    /// Fills `buckets` with the row's bucket for each bucketed expression.
    #[inline]
    pub fn read_buckets(self, buckets: &mut [u32]) {
        let packed = &self.words[self.layout.buckets_at()..];
        for (bucket, &(word, shift, mask)) in buckets.iter_mut().zip(&self.layout.expressions) {
            *bucket = packed[word] >> shift & mask;
        }
    }

    /// How many rows of the table this record stands for: the inverse of its prior.
    #[inline(always)]
    pub fn stands_for(self) -> f64 {
        if self.layout.has_priors {
            self.prior().recip()
        } else {
            1.0
        }
    }

    #[inline(always)]
    pub fn prior(self) -> f64 {
        match self.layout.has_priors {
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
    /// The number of groups, or `None` if there were too many to number.
    pub fn count(&self) -> Option<usize> {
        (!self.overflowed).then_some(self.numbers.len())
    }
}

/// What is known once the scan has ended.
pub struct Summary {
    pub layout: Layout,
    pub rows: u64,
    pub groups: Vec<Groups>,
    /// The largest finite absolute value of each measure, or 1 if that is 0.
    pub largest: Vec<f64>,
    /// The mean finite absolute value of each measure, or 1 if that is 0.
    pub sizes: Vec<f64>,
    /// Whether any value is NaN or infinite.
    pub not_finite: bool,
    pub has_priors: bool,
}

pub struct RecordWriter<'h> {
    summary: Summary,
    max_groups: Vec<usize>,
    /// How many rows of the table the records so far stand for.
    represented: f64,
    spool: Spool<'h>,
}

impl<'h> RecordWriter<'h> {
    /// A writer that numbers at most `max_groups[i]` groups of grouping `i`.
    pub fn new(host: &'h dyn Host, layout: Layout, max_groups: Vec<usize>) -> Self {
        Self {
            max_groups,
            represented: 0.0,
            spool: Spool::new(host, layout.width()),
            summary: Summary {
                rows: 0,
                groups: (0..layout.groupings).map(|_| Groups::default()).collect(),
                largest: vec![0.0; layout.measures],
                sizes: vec![0.0; layout.measures],
                not_finite: false,
                has_priors: layout.has_priors,
                layout,
            },
        }
    }

    #[inline(always)]
    pub fn push(&mut self, row: &Observation) {
        let Summary {
            layout,
            rows,
            groups,
            largest,
            sizes,
            not_finite,
            ..
        } = &mut self.summary;
        let record = self.spool.append();
        let stands_for = if layout.has_priors {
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
            record[layout.groups_at() + index] = match groups.numbers.get(hash) {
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
        if !row.buckets.is_empty() {
            let packed = &mut record[layout.buckets_at()..][..layout.bucket_words];
            packed.fill(0);
            for (bucket, &(word, shift, _)) in row.buckets.iter().zip(&layout.expressions) {
                packed[word] |= bucket << shift;
            }
        }
        if layout.has_priors {
            record[layout.width() - 2..].copy_from_slice(&spool::split(row.prior.to_bits()));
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
        let (layout, spool) = (self.summary.layout.clone(), self.spool);
        (self.summary, Records { layout, spool })
    }
}

/// The rows, in scan order.
pub struct Records<'h> {
    layout: Layout,
    spool: Spool<'h>,
}

impl Records<'_> {
    #[inline(always)]
    pub fn for_each(&mut self, mut visit: impl FnMut(Record)) {
        let (layout, mut reader) = (&self.layout, self.spool.read());
        while let Some(words) = reader.next_record() {
            visit(Record { words, layout });
        }
    }

    /// Visits each row with the record at the same position in `beside`.
    #[inline(always)]
    pub fn zip(&mut self, beside: &mut Spool, mut visit: impl FnMut(Record, &[u32])) {
        let mut beside = beside.read();
        self.for_each(|record| visit(record, beside.next_record().unwrap_or_default()));
    }
}
