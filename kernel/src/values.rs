//! Values as 64-bit words, and vectors of them.

use std::borrow::Cow;
use std::rc::Rc;

use rustc_hash::FxHashMap;
use stats::image::Image;

use crate::decimal;

/// How the values of a type become words. Two values have the same word exactly if they have the same image.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Form {
    /// The type is passed by value.
    Word,
    /// See [`crate::decimal`].
    Decimal,
    /// The word numbers a value in the [`Interner`].
    Interned,
}

/// The values of one expression on some rows.
#[derive(Clone, Debug, Default)]
pub struct Vector {
    /// That of a NULL means nothing.
    pub words: Vec<i64>,
    /// Empty if no value is NULL.
    pub nulls: Vec<bool>,
}

impl Vector {
    pub fn repeat(value: Option<i64>, count: usize) -> Self {
        Self {
            words: vec![value.unwrap_or(0); count],
            nulls: if value.is_none() {
                vec![true; count]
            } else {
                Vec::new()
            },
        }
    }

    #[inline(always)]
    pub fn is_null(&self, at: usize) -> bool {
        self.nulls.get(at) == Some(&true)
    }

    #[inline(always)]
    pub fn get(&self, at: usize) -> Option<i64> {
        (!self.is_null(at)).then(|| self.words[at])
    }

    #[inline(always)]
    pub fn set(&mut self, at: usize, value: Option<i64>) {
        if value.is_none() && self.nulls.is_empty() {
            self.nulls = vec![false; self.words.len()];
        }
        if let Some(is_null) = self.nulls.get_mut(at) {
            *is_null = value.is_none();
        }
        self.words[at] = value.unwrap_or(0);
    }

    pub fn push(&mut self, value: Option<i64>) {
        self.words.push(0);
        self.nulls.extend((!self.nulls.is_empty()).then_some(false));
        self.set(self.words.len() - 1, value);
    }

    /// The positions of the values that pass `test`.
    #[inline(always)]
    pub fn positions(&self, test: impl Fn(Option<i64>) -> bool) -> Vec<u32> {
        let (mut positions, mut count) = (vec![0; self.words.len()], 0);
        // Writing each position and counting only some has no branch for the processor to mispredict.
        let mut add = |at: usize, value| {
            positions[count] = at as u32;
            count += usize::from(test(value));
        };
        match self.nulls.is_empty() {
            true => self
                .words
                .iter()
                .enumerate()
                .for_each(|(at, &word)| add(at, Some(word))),
            false => (0..self.words.len()).for_each(|at| add(at, self.get(at))),
        }
        positions.truncate(count);
        positions
    }
}

pub fn is_true(value: Option<i64>) -> bool {
    value.is_some_and(|word| word != 0)
}

/// Numbers the distinct byte strings of a query.
#[derive(Default)]
pub struct Interner {
    numbers: FxHashMap<Rc<[u8]>, u32>,
    values: Vec<Rc<[u8]>>,
    bytes: usize,
}

/// An image that may own its bytes.
pub enum Held<'a> {
    Plain(Image<'a>),
    Bytes(Cow<'a, [u8]>),
}

impl Held<'_> {
    pub fn image(&self) -> Image<'_> {
        match self {
            Self::Plain(image) => *image,
            Self::Bytes(bytes) => Image::Bytes(bytes),
        }
    }
}

impl Interner {
    /// About the memory that it takes.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub fn word(&mut self, form: Form, image: Image) -> Option<i64> {
        Some(match (form, image) {
            (_, Image::Null) => return None,
            (_, Image::Word(word)) => word,
            (Form::Decimal, Image::Bytes(bytes)) => {
                decimal::from_image(bytes).unwrap_or_else(|| decimal::interned(self.number(bytes)))
            }
            (_, Image::Bytes(bytes)) => self.number(bytes) as i64,
        })
    }

    #[inline]
    pub fn image(&self, form: Form, word: Option<i64>) -> Held<'_> {
        let interned = |number: usize| Held::Bytes(Cow::Borrowed(self.value(number)));
        match (form, word) {
            (_, None) => Held::Plain(Image::Null),
            (Form::Word, Some(word)) => Held::Plain(Image::Word(word)),
            (Form::Interned, Some(word)) => interned(word as usize),
            (Form::Decimal, Some(word)) => match decimal::unpack(word) {
                Ok((coefficient, scale)) => {
                    Held::Bytes(Cow::Owned(decimal::to_image(coefficient, scale)))
                }
                Err(number) => interned(number),
            },
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.values.len()
    }

    pub fn value(&self, number: usize) -> &[u8] {
        &self.values[number]
    }

    fn number(&mut self, bytes: &[u8]) -> usize {
        /// The memory of an entry beside its bytes.
        const OVERHEAD: usize = 72;
        if let Some(&number) = self.numbers.get(bytes) {
            return number as usize;
        }
        let value = Rc::<[u8]>::from(bytes);
        self.numbers.insert(value.clone(), self.values.len() as u32);
        self.values.push(value);
        self.bytes += bytes.len() + OVERHEAD;
        self.values.len() - 1
    }
}
