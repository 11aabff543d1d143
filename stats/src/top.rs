//! The few most extreme values of a stream, in memory proportional to their number.

use std::cmp::Ordering;

/// Keeps the `keep` values that come first under `order`.
///
/// Values collect in a buffer that is trimmed when full. Unlike a heap, this stays
/// fast when the stream is already sorted.
pub struct Top<V, O> {
    keep: usize,
    order: O,
    values: Vec<V>,
    /// Whether `values[keep - 1]` is the last of `keep` values that come first so far.
    has_cutoff: bool,
}

impl<V, O: Fn(&V, &V) -> Ordering> Top<V, O> {
    pub fn new(keep: usize, order: O) -> Self {
        Self {
            keep: keep.max(1),
            order,
            values: Vec::new(),
            has_cutoff: false,
        }
    }

    /// Adds a value. Each value that is not kept goes to `reject` once, now or later.
    #[inline(always)]
    pub fn push(&mut self, value: V, mut reject: impl FnMut(V)) {
        if self.has_cutoff && (self.order)(&value, &self.values[self.keep - 1]).is_ge() {
            return reject(value);
        }
        self.values.push(value);
        if self.values.len() >= self.keep.saturating_add(self.keep / 2 + 64) {
            self.trim(reject);
        }
    }

    /// The kept values, in order.
    pub fn finish(mut self, reject: impl FnMut(V)) -> Vec<V> {
        self.trim(reject);
        self.values.sort_unstable_by(&self.order);
        self.values
    }

    #[cold]
    fn trim(&mut self, reject: impl FnMut(V)) {
        if self.values.len() > self.keep {
            self.values
                .select_nth_unstable_by(self.keep - 1, &self.order);
            self.values.drain(self.keep..).for_each(reject);
            self.has_cutoff = true;
        }
    }
}
