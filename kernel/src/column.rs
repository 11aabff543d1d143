//! One column of a segment: writing its bytes, and reading them in place.
//!
//! The bytes are the rows' words, then a bit for each that is NULL, then a dictionary: its number of entries,
//! where each ends, and their bytes. In a column of interned values or decimals, a word that numbers an interned
//! value numbers an entry of that dictionary.

use std::cell::Cell;

use stats::image::Image;

use crate::packed::{self, Packed};
use crate::values::{Form, Interner, Vector};
use crate::{Malformed, decimal};

/// A segment has at most this many rows.
pub const MAX_ROWS: usize = 16_384;

pub struct ColumnBuilder {
    form: Form,
    values: Vector,
    dictionary: Interner,
}

impl ColumnBuilder {
    pub fn new(form: Form) -> Self {
        Self {
            form,
            values: Vector::default(),
            dictionary: Interner::default(),
        }
    }

    #[inline]
    pub fn push(&mut self, image: Image) {
        self.values.push(self.dictionary.word(self.form, image));
    }

    /// About the memory that it takes.
    pub fn bytes(&self) -> usize {
        9 * self.values.words.len() + self.dictionary.bytes()
    }

    /// The least and the greatest word that is not NULL.
    pub fn range(&self) -> Option<(i64, i64)> {
        let words = || (0..self.values.words.len()).filter_map(|at| self.values.get(at));
        words().min().zip(words().max())
    }

    pub fn finish(mut self) -> Vec<u8> {
        let (filler, mut bytes) = (self.range().map_or(0, |range| range.0), Vec::new());
        let Vector { words, nulls } = &mut self.values;
        words
            .iter_mut()
            .zip(&*nulls)
            .filter(|(_, is_null)| **is_null)
            .for_each(|(word, _)| *word = filler);
        packed::write(words, &mut bytes);
        packed::write(
            &Vec::from_iter(nulls.iter().map(|&is_null| i64::from(is_null))),
            &mut bytes,
        );

        let entries =
            Vec::from_iter((0..self.dictionary.len()).map(|number| self.dictionary.value(number)));
        let ends = entries.iter().scan(0, |end, entry| {
            *end += entry.len() as i64;
            Some(*end)
        });
        bytes.extend((entries.len() as u32).to_le_bytes());
        packed::write(&ends.collect::<Vec<_>>(), &mut bytes);
        entries
            .iter()
            .for_each(|entry| bytes.extend_from_slice(entry));
        bytes
    }
}

/// A view of what [`ColumnBuilder::finish`] wrote.
pub struct Column<'a> {
    form: Form,
    words: Packed<'a>,
    nulls: Packed<'a>,
    entries: Vec<&'a [u8]>,
    /// For each entry, its word in the query's interner, once a row has needed it.
    translated: Vec<Cell<Option<i64>>>,
}

impl<'a> Column<'a> {
    pub fn read(mut bytes: &'a [u8], form: Form, rows: usize) -> Result<Self, Malformed> {
        let rows = Some(rows)
            .filter(|&rows| rows <= MAX_ROWS)
            .ok_or(Malformed)?;
        let (words, nulls) = (
            Packed::read(&mut bytes, rows)?,
            Packed::read(&mut bytes, rows)?,
        );
        let (count, mut rest) = bytes.split_first_chunk().ok_or(Malformed)?;
        let count = Some(u32::from_le_bytes(*count))
            .filter(|&count| count as usize <= rows)
            .ok_or(Malformed)?;
        let (ends, mut start) = (Packed::read(&mut rest, count as usize)?, 0);
        let entry = |number| {
            let end = ends.get(number) as usize;
            rest.get(std::mem::replace(&mut start, end)..end)
                .ok_or(Malformed)
        };
        Ok(Self {
            form,
            words,
            nulls,
            entries: (0..count).map(entry).collect::<Result<_, _>>()?,
            translated: vec![Cell::new(None); count as usize],
        })
    }

    /// The stored words of some rows, for a column of the form [`Form::Word`] without NULLs.
    pub fn words(&self, positions: &[u32]) -> Vec<i64> {
        self.words.gather(positions)
    }

    pub fn gather(&self, positions: &[u32], interner: &mut Interner) -> Result<Vector, Malformed> {
        let mut vector = Vector {
            words: self.words.gather(positions),
            nulls: Vec::new(),
        };
        if self.nulls.constant() != Some(0) {
            vector.nulls = positions
                .iter()
                .map(|&position| self.nulls.get(position) != 0)
                .collect();
        }
        if self.form == Form::Word || self.nulls.constant() == Some(1) {
            return Ok(vector);
        }
        for word in &mut vector.words {
            let entry = match (self.form, decimal::unpack(*word)) {
                (Form::Decimal, Ok(_)) => continue,
                (Form::Decimal, Err(entry)) => entry,
                _ => *word as usize,
            };
            let translated = self.translated.get(entry).ok_or(Malformed)?;
            *word = translated.get().unwrap_or_else(|| {
                translated.set(interner.word(self.form, Image::Bytes(self.entries[entry])));
                translated.get().unwrap_or(0)
            });
        }
        Ok(vector)
    }
}
