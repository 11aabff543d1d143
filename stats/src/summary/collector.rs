//! Collecting the summary of one column during a scan, and choosing the rare values to store whole.

use rustc_hash::FxHashMap;

use super::domain::has_room;
use super::{Domain, TimeScale};
use crate::image::{Image, ImageMap, OwnedImage};

/// A column is of low cardinality if it has at most this many values at the build.
pub const MAX_VALUES: usize = 1000;
/// The same limit for a `group_by` entry.
const MAX_GROUP_BY_VALUES: usize = 50_000;
/// A value with more rows than this is not stored whole.
pub const MAX_RARE_ROWS: usize = 2000;
/// Values are not rare if those that could be stored whole have more than this share of the rows.
const MAX_RARE_SHARE: f64 = 0.25;
/// Past this many words of occupied granules, the granules are made twice as long.
const MAX_OCCUPANCY_WORDS: usize = 100_000;

/// What a column is to the synopsis.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Plain,
    GroupBy,
    Time(TimeScale),
}

#[derive(Clone, Default)]
struct Rows {
    count: usize,
    /// Complete while `count` is within the limit for rare values.
    locations: Vec<u64>,
}

pub struct Collector {
    scale: Option<TimeScale>,
    /// 0 once the column has had more values.
    limit: usize,
    values: ImageMap<Rows>,
    /// The most rows that a rare value may have, and how many more locations may be kept.
    rare_rows: usize,
    spare_locations: usize,
    occupancy: Occupancy,
    span: Option<(i64, i64)>,
}

impl Collector {
    /// It keeps at most `locations` locations of rows with rare values.
    pub fn new(role: Role, locations: usize) -> Self {
        Self {
            scale: if let Role::Time(scale) = role {
                Some(scale)
            } else {
                None
            },
            limit: if role == Role::GroupBy {
                MAX_GROUP_BY_VALUES
            } else {
                MAX_VALUES
            },
            values: ImageMap::default(),
            rare_rows: MAX_RARE_ROWS.min(locations),
            spare_locations: locations,
            occupancy: Occupancy::default(),
            span: None,
        }
    }

    /// Whether further values can make a difference.
    #[inline]
    pub fn is_listing(&self) -> bool {
        self.limit > 0
    }

    #[inline]
    pub fn add(&mut self, image: Image, location: u64) {
        if let Some((word, granule)) = self
            .scale
            .and_then(|s| Some((s.finite(image)?, s.granule())))
        {
            return self.occupancy.add(word, granule);
        }
        let Some(rows) = self.values.get_mut(image) else {
            return self.add_new(image, location);
        };
        rows.count += 1;
        if rows.count <= self.rare_rows && self.spare_locations > 0 {
            rows.locations.push(location);
            self.spare_locations -= 1;
        } else if !rows.locations.is_empty() {
            self.spare_locations += std::mem::take(&mut rows.locations).len();
        }
    }

    /// Lists a value of which only some rows will be added, so that it is not taken for a rare one.
    pub fn add_common(&mut self, image: Image) {
        self.add(image, 0);
        if let Some(rows) = self.values.get_mut(image) {
            rows.count += MAX_RARE_ROWS;
        }
    }

    /// For a column of times of which only some rows will be added: takes every time between two as occurring.
    pub fn add_span(&mut self, first: Image, last: Image) {
        match self
            .scale
            .and_then(|scale| Some((scale.finite(first)?, scale.finite(last)?, scale.granule())))
        {
            Some((first, last, granule)) => {
                let start = |word: i64| word.saturating_sub(word.rem_euclid(granule));
                self.span = Some((start(first), start(last).saturating_add(granule - 1)));
            }
            None => self.stop_listing(),
        }
    }

    /// Records that the column has values that will not be added.
    pub fn stop_listing(&mut self) {
        (self.limit, self.values) = (0, ImageMap::default());
    }

    #[cold]
    fn add_new(&mut self, image: Image, location: u64) {
        if !has_room(&self.values, image) || self.values.len() >= self.limit {
            self.stop_listing();
        } else {
            self.values.insert(image, Rows::default());
            self.add(image, location);
        }
    }

    /// The values whose rows are all known, unless they are a large part of the `table_rows`.
    fn rare(&self, table_rows: u64) -> Vec<(Image<'_>, &[u64])> {
        let known = self
            .values
            .iter()
            .filter(|(_, rows)| rows.locations.len() == rows.count);
        let rare: Vec<_> = known
            .map(|(image, rows)| (image, &rows.locations[..]))
            .collect();
        let rows: usize = rare.iter().map(|value| value.1.len()).sum();
        match rows as f64 <= MAX_RARE_SHARE * table_rows as f64 {
            true => rare,
            false => Vec::new(),
        }
    }

    /// The values with few enough rows to be stored whole, whether or not their locations were kept.
    pub fn small_values(&self) -> impl Iterator<Item = Image<'_>> {
        let small = self
            .values
            .iter()
            .filter(|(_, rows)| rows.count <= MAX_RARE_ROWS);
        small.map(|(image, _)| image)
    }

    /// `whole` are the values of which all rows are stored.
    pub fn finish(self, whole: &[OwnedImage]) -> Domain {
        // Writes may double the number of values.
        let mut domain = Domain {
            scale: self.scale,
            limit: 2 * self.limit,
            ..Domain::default()
        };
        self.values
            .iter()
            .for_each(|(image, _)| domain.values.insert(image, false));
        whole
            .iter()
            .for_each(|value| domain.values.insert(value.image(), true));
        if let Some(scale) = self.scale {
            self.occupancy
                .for_each_range(scale.granule(), |range| domain.ranges.insert(range));
        }
        self.span
            .into_iter()
            .for_each(|span| domain.ranges.insert(span));
        domain
    }
}

/// Chooses values to store whole, those with the fewest rows first, until they have `max_rows` rows.
/// Returns for each collector its values, each with the locations of its rows.
pub fn rare_values<'a>(
    collectors: &[&'a Collector],
    table_rows: u64,
    mut max_rows: usize,
) -> Vec<Vec<(OwnedImage, &'a [u64])>> {
    let mut candidates = Vec::new();
    for (column, collector) in collectors.iter().enumerate() {
        candidates.extend(
            collector
                .rare(table_rows)
                .into_iter()
                .map(|value| (column, value)),
        );
    }
    candidates.sort_unstable_by_key(|&(column, (_, rows))| (rows.len(), column, rows[0]));
    let mut chosen = vec![Vec::new(); collectors.len()];
    for (column, (image, rows)) in candidates {
        let Some(left) = max_rows.checked_sub(rows.len()) else {
            break;
        };
        max_rows = left;
        chosen[column].push((image.into_owned(), rows));
    }
    chosen
}

/// A bit for each granule of time that has a row.
#[derive(Default)]
struct Occupancy {
    words: FxHashMap<i64, u64>,
    /// Each bit stands for 2 to this power granules.
    shift: u32,
    last: Option<i64>,
    /// The least and the greatest granule.
    ends: Option<(i64, i64)>,
}

impl Occupancy {
    #[inline]
    fn add(&mut self, word: i64, granule: i64) {
        let number = word.div_euclid(granule);
        if self.last.replace(number) == Some(number) {
            return;
        }
        let (least, greatest) = self.ends.unwrap_or((number, number));
        self.ends = Some((least.min(number), greatest.max(number)));
        self.set(number >> self.shift);
        while self.words.len() > MAX_OCCUPANCY_WORDS {
            self.shift += 1;
            bits(std::mem::take(&mut self.words)).for_each(|bit| self.set(bit >> 1));
        }
    }

    fn set(&mut self, bit: i64) {
        *self.words.entry(bit >> 6).or_default() |= 1 << (bit & 63);
    }

    fn for_each_range(self, granule: i64, mut visit: impl FnMut((i64, i64))) {
        let (least, greatest) = self.ends.unwrap_or_default();
        for bit in bits(self.words) {
            let (first, end) = (
                (bit << self.shift).max(least),
                ((bit + 1) << self.shift).min(greatest + 1),
            );
            visit((
                first.saturating_mul(granule),
                end.saturating_mul(granule) - 1,
            ));
        }
    }
}

/// The numbers of the bits that are set, in order.
fn bits(words: FxHashMap<i64, u64>) -> impl Iterator<Item = i64> {
    let mut words: Vec<_> = words.into_iter().collect();
    words.sort_unstable();
    words.into_iter().flat_map(|(at, word)| {
        (0..64)
            .filter(move |bit| word >> bit & 1 == 1)
            .map(move |bit| at << 6 | bit)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rarest_values_are_chosen_with_all_their_rows() {
        let mut collector = Collector::new(Role::Plain, 10_000);
        let value = |row: u64| {
            [5000, 500, 50]
                .iter()
                .filter(|&&step| row.is_multiple_of(step))
                .count()
        };
        (0..50_000).for_each(|row| collector.add(Image::Word(value(row) as i64), row));
        let chosen = rare_values(&[&collector], 50_000, 150).remove(0);
        let sizes: Vec<_> = chosen
            .iter()
            .map(|(image, rows)| (image.clone(), rows.len()))
            .collect();
        assert_eq!(
            sizes,
            [(OwnedImage::Word(3), 10), (OwnedImage::Word(2), 90)]
        );
        let domain = collector.finish(&[OwnedImage::Word(3)]);
        assert_eq!(
            [3, 2, 4].map(|word| domain.find(Image::Word(word))),
            [Some(true), Some(false), None]
        );
    }

    #[test]
    fn scattered_times_all_stay_in_the_domain() {
        let mut collector = Collector::new(Role::Time(TimeScale::Microseconds), 0);
        let times = (0..150_000)
            .map(|row| crate::poisson::split_mix(row) as i64 >> 8)
            .chain([i64::MAX]);
        times
            .clone()
            .for_each(|time| collector.add(Image::Word(time), 0));
        let domain = collector.finish(&[]);
        assert!(
            times
                .clone()
                .all(|time| domain.find(Image::Word(time)).is_some())
        );
        assert_eq!(domain.find(Image::Word(1 << 56)), None);
    }
}
