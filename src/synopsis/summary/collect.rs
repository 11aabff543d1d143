//! Collecting the summaries during a scan of the table.

use pgrx::pg_sys::{self, Oid};
use rustc_hash::FxHashMap;

use super::{Stored, Subject};
use crate::pg::backend::session;
use crate::pg::catalog::relation::Column;
use crate::pg::catalog::{attributes, relation};
use crate::pg::data::hash::GroupHasher;
use crate::pg::data::image::Codec;
use crate::pg::data::numeric::NumberType;
use crate::pg::data::value::Value;
use crate::pg::execution::evaluate::{Evaluator, Features};
use crate::pg::execution::expression::Expression;
use crate::pg::storage::{scan, transaction};
use crate::pg::tree::Node;
use crate::synopsis::catalog::Entry;
use crate::synopsis::definition::Definition;
use crate::synopsis::store::blobs::{Blobs, Kind};
use crate::synopsis::store::rows::Inclusion;
use stats::draw_mark;
use stats::image::{Image, OwnedImage};
use stats::summary::{self, Collector, ColumnSummary, Histogram, Role};

/// Longer than any value that is listed.
const TOO_LONG: Image = Image::Bytes(&[0; summary::MAX_LONG_BYTES + 1]);

/// What is known of a column whose rows a scan does not all show. Values are in text form.
pub struct Known {
    pub values: Values,
    /// The least and the greatest value of a time or a number.
    pub ends: [Option<String>; 2],
}

/// Which values of a column such a scan shows.
pub enum Values {
    /// Every row of every value but these.
    AllRowsExcept(Vec<Option<String>>),
    /// At least one row of every value.
    All,
    /// Some of the times between the ends.
    Between {
        has_null: bool,
    },
    Some,
}

struct ColumnCollector {
    codec: Codec,
    values: Collector,
    histogram: Option<(NumberType, Histogram)>,
    /// Whether all rows of its rare values may be stored. That tells nothing of a group unless equal values are identical.
    may_be_whole: bool,
    /// Whether it has a bit in the marks even if none of its values is stored whole.
    keeps_bit: bool,
    whole: Vec<OwnedImage>,
}

pub struct Summariser {
    /// In stored order.
    columns: Vec<ColumnCollector>,
    /// The `group_by` entries whose groups the summary of a column does not give, each with its position.
    entries: Vec<(usize, Collector)>,
    /// The positions of the columns that have a bit in the marks, in the order of those bits.
    with_bits: Vec<usize>,
}

impl Summariser {
    /// `table` has the table's columns.
    pub fn new(table: &[Column], definition: &Definition) -> Self {
        let locations = session::maintenance_memory() / 128 / definition.columns.len().max(1);
        let is_among = |expressions: &[Expression], number| {
            expressions
                .iter()
                .any(|expression| expression.as_column() == Some(number))
        };
        let collector = |column: &Column| {
            let codec = Codec::of(column.type_oid).expect("no column is a C string");
            let is_measure = is_among(&definition.measures, column.number);
            let role = match codec.time_scale() {
                Some(scale) => Role::Time(scale),
                None if is_among(&definition.groups, column.number) => Role::GroupBy,
                None => Role::Plain,
            };
            let may_be_whole =
                codec.time_scale().is_none() && codec.has_bitwise_equality(column.collation);
            ColumnCollector {
                codec,
                values: Collector::new(role, if may_be_whole { locations } else { 0 }),
                histogram: NumberType::of_measure(column.type_oid)
                    .filter(|_| !is_measure)
                    .map(|kind| (kind, Histogram::default())),
                may_be_whole,
                keeps_bit: false,
                whole: Vec::new(),
            }
        };
        let columns = definition
            .columns
            .iter()
            .filter_map(|&number| Column::find(table, number));
        let entries = definition
            .groups
            .iter()
            .enumerate()
            .filter(|(_, entry)| needs_hashes(**entry));
        Self {
            columns: columns.map(collector).collect(),
            entries: entries
                .map(|(at, _)| (at, Collector::new(Role::GroupBy, 0)))
                .collect(),
            with_bits: Vec::new(),
        }
    }

    /// Takes in what is known of the column at `position`, before a scan that shows only some of the rows.
    pub fn expect_some_rows(&mut self, position: usize, known: &Known) {
        let column = &mut self.columns[position];
        column.may_be_whole &= matches!(known.values, Values::AllRowsExcept(_));
        let mut add = |text: &Option<String>| {
            let value = text
                .as_deref()
                .map(|text| Value::parse(column.codec.type_oid, text));
            value.map_or(OwnedImage::Null, |value| {
                column.codec.image(value).into_owned()
            })
        };
        let ends = known.ends.each_ref().map(&mut add);
        match &known.values {
            Values::AllRowsExcept(common) => common
                .iter()
                .map(add)
                .for_each(|value| column.values.add_common(value.image())),
            Values::Between { has_null } => {
                column.values.add_span(ends[0].image(), ends[1].image());
                if *has_null && column.values.is_listing() {
                    column.values.add_common(Image::Null);
                }
            }
            Values::All => {}
            Values::Some => column.values.stop_listing(),
        }
        if let Some((kind, histogram)) = &mut column.histogram {
            let numbers = ends.iter().filter_map(|end| kind.of_image(end.image()));
            numbers.for_each(|number| histogram.add(number.to_f64_roughly()));
        }
    }

    /// Records that the scan may not show every group of the `group_by` entry at `position`.
    pub fn expect_some_groups(&mut self, position: usize) {
        let entry = self.entries.iter_mut().filter(|(at, _)| *at == position);
        entry.for_each(|(_, hashes)| hashes.stop_listing());
    }

    /// Takes in a row, given its value at each stored position and the hash of each of its groups.
    #[inline]
    pub fn add<'a>(&mut self, value: impl Fn(usize) -> Value<'a>, groups: &[u64], location: u64) {
        for (at, column) in self.columns.iter_mut().enumerate() {
            if !column.values.is_listing() && column.histogram.is_none() {
                continue;
            }
            let image = column.codec.inline_image(value(at));
            if column.values.is_listing() {
                column.values.add(image.unwrap_or(TOO_LONG), location);
            }
            if let Some((kind, histogram)) = &mut column.histogram
                && let Some(number) = image.and_then(|image| kind.of_image(image))
            {
                histogram.add(number.to_f64_roughly());
            }
        }
        for (at, hashes) in self
            .entries
            .iter_mut()
            .filter(|(_, hashes)| hashes.is_listing())
        {
            hashes.add(
                Image::Word(groups.get(*at).map_or(0, |&hash| hash as i64)),
                location,
            );
        }
    }

    /// Keeps a bit for the column at `position`, if the design may later have its small groups stored whole.
    pub fn reserve_bit(&mut self, position: usize) {
        let column = &mut self.columns[position];
        column.keeps_bit = column.may_be_whole && column.values.small_values().next().is_some();
    }

    /// Chooses rare values with at most `max_rows` rows in all. Returns the bits for the marks of those rows by location.
    pub fn choose_rare_rows(&mut self, table_rows: u64, max_rows: usize) -> FxHashMap<u64, i32> {
        let candidates =
            Vec::from_iter((0..self.columns.len()).filter(|&at| self.columns[at].may_be_whole));
        let collectors = Vec::from_iter(candidates.iter().map(|&at| &self.columns[at].values));
        let chosen = summary::rare_values(&collectors, table_rows, max_rows);
        let with_bits = candidates
            .into_iter()
            .zip(chosen)
            .filter(|(at, values)| !values.is_empty() || self.columns[*at].keeps_bit);
        let (mut rows, mut whole) = (FxHashMap::default(), Vec::new());
        for (number, (at, values)) in with_bits.take(draw_mark::MAX_WHOLE_COLUMNS).enumerate() {
            for &row in values.iter().flat_map(|(_, locations)| *locations) {
                *rows.entry(row).or_default() |= draw_mark::whole_value(number);
            }
            whole.push((at, values.into_iter().map(|(value, _)| value).collect()));
        }
        for (at, values) in whole {
            self.columns[at].whole = values;
            self.with_bits.push(at);
        }
        rows
    }

    /// The bit that [`Self::reserve_bit`] kept for the column at `position`, once rare values have been chosen.
    pub fn reserved_bit(&self, position: usize) -> Option<i32> {
        let number = self.with_bits.iter().position(|&at| at == position)?;
        (self.columns[position].keeps_bit).then(|| draw_mark::whole_value(number))
    }

    /// Records that all small groups are stored whole in the columns with these `bits`.
    pub fn add_small_groups(&mut self, bits: i32) {
        for (number, &at) in self.with_bits.iter().enumerate() {
            let column = &mut self.columns[at];
            if bits & draw_mark::whole_value(number) != 0 {
                column.whole = column
                    .values
                    .small_values()
                    .map(Image::into_owned)
                    .collect();
            }
        }
    }

    /// The stored positions of the columns with values that are stored whole, in the order of their bits.
    pub fn whole_columns(&self) -> Vec<Option<usize>> {
        self.with_bits.iter().copied().map(Some).collect()
    }

    /// `stored` has the attribute number in `t_stored` of each column.
    pub fn save(self, blobs: &Blobs, stored: &[i16]) {
        let put = |subject: Subject, type_oid: Oid, summary| {
            blobs.put_value(
                Kind::Summary,
                subject.number(),
                &Stored {
                    type_oid: type_oid.to_u32(),
                    summary,
                },
            );
        };
        for (column, &number) in self.columns.into_iter().zip(stored) {
            let (domain, tails) = (
                column.values.finish(&column.whole),
                column.histogram.map(|(_, histogram)| histogram.finish()),
            );
            put(
                Subject::Column(number),
                column.codec.type_oid,
                ColumnSummary { domain, tails },
            );
        }
        for (at, hashes) in self.entries {
            put(
                Subject::Entry(at),
                pg_sys::INT8OID,
                ColumnSummary {
                    domain: hashes.finish(&[]),
                    tails: None,
                },
            );
        }
        transaction::next_command();
    }
}

/// Whether the hash of a group of `entry` depends on no setting, and stays the same for good.
pub fn has_lasting_hashes(entry: Expression) -> bool {
    ignores_settings(entry)
        && GroupHasher::new(entry.type_oid(), entry.collation())
            .is_some_and(|hasher| hasher.is_lasting())
}

pub fn ignores_settings(entry: Expression) -> bool {
    Node::from(entry).is_deterministic() || !Node::from(entry).is_pure() && entry.is_immutable()
}

fn needs_hashes(entry: Expression) -> bool {
    let is_of_time = entry.columns().len() == 1 && Node::from(entry).shortest_bucket().is_some();
    entry.as_column().is_none() && !is_of_time && has_lasting_hashes(entry)
}

/// Collects the summaries of a synopsis whose rows are there already, from the table as it is now.
pub fn from_table(entry: &Entry, blobs: &Blobs) -> Option<()> {
    let (definition, table) = (
        Definition::read(entry)?,
        attributes::columns(entry.relation),
    );
    let mut summariser = Summariser::new(&table, &definition);
    let groups = if summariser.entries.is_empty() {
        &[][..]
    } else {
        &definition.groups
    };
    let mut evaluator = Evaluator::new(&table, relation::owner(entry.relation)?, &[], groups)?;
    let mut features = Features::default();
    for &member in &entry.members {
        let own = attributes::columns(member);
        let number =
            |source: &Column| Some(own.iter().find(|column| column.name == source.name)?.number);
        let columns: Vec<i16> = definition
            .columns
            .iter()
            .map(|&at| number(Column::find(&table, at)?))
            .collect::<Option<_>>()?;
        let inputs: Vec<i16> = evaluator
            .inputs()
            .iter()
            .map(number)
            .collect::<Option<_>>()?;
        scan::all(member, None, |row| {
            if !groups.is_empty() {
                session::in_scratch_memory(|| {
                    evaluator.evaluate(|at| Value::in_row(row, inputs[at]), &mut features)
                });
            }
            summariser.add(|at| Value::in_row(row, columns[at]), &features.groups, 0);
        });
    }
    for partition in entry.parts.partitions() {
        scan::all(partition, None, |row| {
            let certain = Inclusion::read(row).filter(|inclusion| inclusion.probability == 1.0);
            let bits = certain.map_or(0, |inclusion| draw_mark::whole_groups(inclusion.mark));
            for (at, _) in entry
                .metadata
                .layout
                .whole_bits()
                .filter(|(_, bit)| bits & bit != 0)
            {
                let column = &mut summariser.columns[at];
                let value = column
                    .codec
                    .image(Value::in_row(row, definition.stored[at]))
                    .into_owned();
                if !column.whole.contains(&value) {
                    column.whole.push(value);
                }
            }
        });
    }
    summariser.save(blobs, &definition.stored);
    Some(())
}
