//! What to build: a user's arguments, or an old synopsis's, checked against the table.

use pgrx::PgSqlErrorCode;

use super::catalog::Entry;
use super::definition::Definition;
use super::limits;
use super::metadata::Options;
use super::store::prepare::Contents;
use crate::pg::catalog::relation::{self, Table};
use crate::pg::data::hash::GroupHasher;
use crate::pg::data::numeric::NumberType;
use crate::pg::error::report::{self, Report};
use crate::pg::execution::expression::Expression;
use crate::pg::execution::spi::{self, Arg};

/// The arguments of `create_synopsis` that name things in the table.
pub struct Arguments {
    pub measures: Vec<String>,
    pub group_by: Vec<String>,
    pub columns: Vec<String>,
    pub distinct_on: Vec<String>,
    /// The caller's search path, for functions that are not built in.
    pub search_path: String,
}

pub struct Specification {
    pub options: Options,
    pub definition: Definition,
    /// The stored columns, from the first, that users see.
    pub shown_columns: usize,
    /// The positions among the stored columns of those whose keys are sampled.
    pub distinct_on: Vec<usize>,
}

impl Specification {
    pub fn new(table: &Table, options: Options, arguments: &Arguments) -> Self {
        limits::require_at_most(arguments.measures.len(), limits::MAX_MEASURES, "measures");
        limits::require_at_most(
            arguments.group_by.len(),
            limits::MAX_GROUP_BY,
            "group_by entries",
        );
        let path = &arguments.search_path;
        let measures = arguments
            .measures
            .iter()
            .map(|source| parse_measure(table, source, path));
        let groups = arguments
            .group_by
            .iter()
            .map(|source| parse_group(table, source, path));
        let definition = Definition {
            measures: distinct(table, measures),
            groups: distinct(table, groups),
            ..Definition::default()
        };
        let mut specification = Self {
            options,
            definition,
            shown_columns: 0,
            distinct_on: Vec::new(),
        };
        limits::require_at_most(
            arguments.distinct_on.len(),
            limits::MAX_DISTINCT_ON,
            "distinct_on entries",
        );
        let mut keys = Vec::from_iter(
            arguments
                .distinct_on
                .iter()
                .map(|source| parse_key(table, source)),
        );
        keys.sort_unstable();
        keys.dedup();
        specification.store(keys.iter().copied());
        specification.store(
            arguments
                .columns
                .iter()
                .map(|source| parse_column(table, "columns entry", source)),
        );
        specification.store_what_is_read(table);
        specification.definition.columns.sort_unstable();
        specification.distinct_on = specification.store(keys);
        specification.shown_columns = specification.definition.columns.len();
        specification
    }

    /// The specification of an existing synopsis, for a refresh.
    pub fn of(table: &Table, entry: &Entry, seed: Option<i64>) -> Self {
        let Some(definition) = Definition::read(entry) else {
            damaged(table)
        };
        let fails =
            |expression: &Expression| NumberType::of_measure(expression.type_oid()).is_none();
        if definition.measures.iter().any(fails) {
            damaged(table);
        }
        let options = Options {
            seed,
            ..entry.metadata.options.clone()
        };
        let mut specification = Self {
            options,
            definition,
            shown_columns: entry.metadata.layout.shown_columns,
            distinct_on: entry
                .metadata
                .layout
                .distinct_on
                .iter()
                .flatten()
                .copied()
                .collect(),
        };
        let columns = &specification.definition.columns;
        specification.distinct_on.retain(|&at| {
            columns
                .get(at)
                .is_some_and(|&number| can_be_key(table, number))
        });
        specification.store_what_is_read(table);
        specification
    }

    /// Leaves out the measures and groups that a migration has replaced by NULL.
    pub fn without_lost_expressions(mut self) -> Self {
        self.definition
            .measures
            .retain(|measure| !measure.is_null());
        self.definition.groups.retain(|group| !group.is_null());
        self
    }

    /// Sets the measures of a synopsis that was given none: `aggregated`, which the
    /// workload adds up, or else the number columns that are not keys.
    pub fn choose_measures(&mut self, table: &Table, aggregated: &[String]) {
        let (sources, why) = match aggregated {
            [] => (
                number_columns(
                    table,
                    &Vec::from_iter(
                        self.distinct_on
                            .iter()
                            .map(|&at| self.definition.columns[at]),
                    ),
                ),
                "They are the table's number columns that are not keys.",
            ),
            _ => (
                aggregated.to_vec(),
                "They are what the table's workload aggregates.",
            ),
        };
        let sources = &sources[..sources.len().min(limits::MAX_MEASURES)];
        let measures = sources
            .iter()
            .map(|source| parse_measure(table, source, "pg_catalog"));
        self.definition.measures = distinct(table, measures);
        let shows_all = self.shown_columns == self.definition.columns.len();
        self.store_what_is_read(table);
        if shows_all {
            self.shown_columns = self.definition.columns.len();
        }
        let report = match sources {
            [] => Report::remark(format!("the synopsis of {} has no measures", table.name)),
            _ => Report::remark(format!(
                "measures of {}: {}",
                table.name,
                sources.join(", ")
            ))
            .detail(why),
        };
        report
            .hint("To choose others, pass measures to approx.create_synopsis.")
            .notice();
    }

    /// Replaces `distinct_on` by the columns among `counted`, the expressions whose distinct values the workload counts.
    pub fn choose_distinct_on(&mut self, table: &Table, counted: &[String]) {
        let column = |source: &String| {
            report::attempt(|| Expression::parse(table, "key", source, "pg_catalog"))
                .ok()?
                .as_column()
        };
        let numbers = counted
            .iter()
            .filter_map(column)
            .filter(|&number| can_be_key(table, number));
        self.distinct_on = self.store(numbers.take(limits::MAX_DISTINCT_ON));
    }

    /// What the relations are to hold. `old_key` has the positions of the key that they have now.
    pub fn contents<'a>(&'a self, table: &'a Table, old_key: &'a [usize]) -> Contents<'a> {
        let column = |&number: &i16| table.column(number).unwrap_or_else(|| damaged(table));
        Contents {
            columns: self.definition.columns.iter().map(column).collect(),
            shown_columns: self.shown_columns,
            old_key,
            measures: &self.definition.measures,
            groups: &self.definition.groups,
            are_measures_chosen: self.options.choose_measures,
        }
    }

    /// Stores these columns too, and returns their positions among the stored ones.
    pub fn store(&mut self, numbers: impl IntoIterator<Item = i16>) -> Vec<usize> {
        let columns = &mut self.definition.columns;
        let position = |number: i16| {
            columns
                .iter()
                .position(|&stored| stored == number)
                .unwrap_or_else(|| {
                    columns.push(number);
                    columns.len() - 1
                })
        };
        numbers.into_iter().map(position).collect()
    }

    fn store_what_is_read(&mut self, table: &Table) {
        if self.options.all_columns {
            self.store(table.columns.iter().map(|column| column.number));
            self.shown_columns = self.definition.columns.len();
        }
        self.store(self.definition.inputs());
    }
}

pub fn parse_measure(table: &Table, source: &str, search_path: &str) -> Expression {
    let measure = Expression::parse(table, "measure", source, search_path);
    if NumberType::of_measure(measure.type_oid()).is_none() {
        wrong_type("measure", source, measure)
            .detail("A measure must be an integer, floating-point, numeric, money or interval expression.")
            .hint("To keep its small groups accurate, list it in group_by instead.")
            .raise();
    }
    measure
}

pub fn wrong_type(what: &str, source: &str, expression: Expression) -> Report {
    let type_name = relation::type_sql(expression.type_oid(), -1);
    Report::new(
        PgSqlErrorCode::ERRCODE_DATATYPE_MISMATCH,
        format!("{what} \"{source}\" is of type {type_name}"),
    )
}

/// Ends a refresh of a synopsis whose parts a user has changed.
pub fn damaged(table: &Table) -> ! {
    Report::new(
        PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
        format!(
            "the synopsis of {} has been altered and cannot be refreshed",
            table.name
        ),
    )
    .hint("Run approx.drop_synopsis and approx.create_synopsis.")
    .raise()
}

pub fn parse_group(table: &Table, source: &str, search_path: &str) -> Expression {
    let parse = |source: &str| Expression::parse(table, "group_by entry", source, search_path);
    let mut group = parse(source);
    if group.type_oid() == pgrx::pg_sys::RECORDOID {
        // A view cannot have a column of this type.
        group = parse(&format!("({})::text", group.sql(table)));
    }
    if GroupHasher::new(group.type_oid(), group.collation()).is_none() {
        wrong_type("group_by entry", source, group)
            .detail("GROUP BY cannot compare values of that type.")
            .raise();
    }
    group
}

/// Whether the hashes of a column's values stay the same through renames and restores.
fn can_be_key(table: &Table, number: i16) -> bool {
    let hasher = table
        .column(number)
        .and_then(|column| GroupHasher::new(column.type_oid, column.collation));
    hasher.is_some_and(|hasher| hasher.is_lasting())
}

fn parse_key(table: &Table, source: &str) -> i16 {
    let number = parse_column(table, "distinct_on entry", source);
    if !can_be_key(table, number) {
        wrong_type(
            "distinct_on entry",
            source,
            Expression::parse(table, "distinct_on entry", source, "pg_catalog"),
        )
        .detail(
            "It must be of a type that can be hashed, and not an enum, an array or a composite.",
        )
        .raise();
    }
    number
}

fn parse_column(table: &Table, what: &str, source: &str) -> i16 {
    Expression::parse(table, what, source, "pg_catalog")
        .as_column()
        .unwrap_or_else(|| {
            Report::invalid(format!(
                "{what} \"{source}\" is not a column of {}",
                table.name
            ))
            .raise()
        })
}

fn distinct(table: &Table, expressions: impl Iterator<Item = Expression>) -> Vec<Expression> {
    let mut seen = std::collections::HashSet::new();
    expressions
        .filter(|expression| seen.insert(expression.sql(table)))
        .collect()
}

/// The number columns that are not keys. A key is in a unique index or a foreign key, is an identity, is in
/// `distinct_on`, or is named like one.
fn number_columns(table: &Table, distinct_on: &[i16]) -> Vec<String> {
    let keys = spi::query(
        "SELECT unnest(indkey[0:indnkeyatts - 1]) FROM pg_index WHERE indrelid = $1 AND indisunique \
         UNION SELECT unnest(conkey) FROM pg_constraint WHERE conrelid = $1 AND contype = 'f' \
         UNION SELECT attnum FROM pg_attribute WHERE attrelid = $1 \
               AND (attidentity <> '' OR attname ~* '(^|[^[:alpha:]])id$' OR attname ~ '[[:lower:]]I[dD]$')",
        &[Arg::of(table.oid)],
        |row| row.get::<i16>(0),
    );
    let numbers = table
        .columns
        .iter()
        .filter(|column| NumberType::of_measure(column.type_oid).is_some());
    let measures = numbers.filter(|column| {
        !keys.contains(&Some(column.number)) && !distinct_on.contains(&column.number)
    });
    measures
        .map(|column| crate::pg::data::text::quote_name(&column.name))
        .collect()
}
