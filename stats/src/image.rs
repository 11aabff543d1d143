//! A value of any type, as the bits that the server stores.

use serde::{Deserialize, Serialize};

/// Two values with the same image are interchangeable. Equal values may have different images.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Image<'a> {
    Null,
    /// A value that is passed by value, with its sign extended.
    Word(i64),
    Bytes(&'a [u8]),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub enum OwnedImage {
    Null,
    Word(i64),
    Bytes(Box<[u8]>),
}

impl Image<'_> {
    pub fn into_owned(self) -> OwnedImage {
        match self {
            Self::Null => OwnedImage::Null,
            Self::Word(word) => OwnedImage::Word(word),
            Self::Bytes(bytes) => OwnedImage::Bytes(bytes.into()),
        }
    }
}

impl OwnedImage {
    pub fn image(&self) -> Image<'_> {
        match self {
            Self::Null => Image::Null,
            Self::Word(word) => Image::Word(*word),
            Self::Bytes(bytes) => Image::Bytes(bytes),
        }
    }
}

/// A map from images, which can be searched without copying one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ImageMap<T> {
    null: Option<T>,
    words: rustc_hash::FxHashMap<i64, T>,
    bytes: rustc_hash::FxHashMap<Box<[u8]>, T>,
}

impl<T> ImageMap<T> {
    pub fn len(&self) -> usize {
        usize::from(self.null.is_some()) + self.words.len() + self.bytes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn get(&self, image: Image) -> Option<&T> {
        match image {
            Image::Null => self.null.as_ref(),
            Image::Word(word) => self.words.get(&word),
            Image::Bytes(bytes) => self.bytes.get(bytes),
        }
    }

    #[inline]
    pub fn get_mut(&mut self, image: Image) -> Option<&mut T> {
        match image {
            Image::Null => self.null.as_mut(),
            Image::Word(word) => self.words.get_mut(&word),
            Image::Bytes(bytes) => self.bytes.get_mut(bytes),
        }
    }

    pub fn insert(&mut self, image: Image, value: T) {
        match image {
            Image::Null => self.null.replace(value),
            Image::Word(word) => self.words.insert(word, value),
            Image::Bytes(bytes) => self.bytes.insert(bytes.into(), value),
        };
    }

    pub fn iter(&self) -> impl Iterator<Item = (Image<'_>, &T)> {
        let null = self.null.iter().map(|value| (Image::Null, value));
        let words = self
            .words
            .iter()
            .map(|(&word, value)| (Image::Word(word), value));
        let bytes = self
            .bytes
            .iter()
            .map(|(bytes, value)| (Image::Bytes(bytes), value));
        null.chain(words).chain(bytes)
    }
}
