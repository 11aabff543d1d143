//! One panel's query: keys, a filter, numbers, and a `HAVING` or a top few.

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use super::any;
use super::table::{END, Table};

/// The column that a key or a filter depends on.
#[derive(Clone, Copy, PartialEq)]
enum Column {
    None,
    Time,
    Tenant,
    Plan,
    Region,
    /// An expression, several columns, or a dimension's column.
    Other,
}

const KEYS: &[(&[&str], Column)] = &[
    (&[], Column::None),
    (&[], Column::None),
    (&["tenant"], Column::Tenant),
    (&["plan"], Column::Plan),
    (&["plan"], Column::Plan),
    (&["region"], Column::Region),
    (&["region"], Column::Region),
    (&["at::date"], Column::Time),
    (&["date_trunc('hour', at)"], Column::Time),
    (&["date_trunc('day', at)"], Column::Time),
    (&["date_trunc('month', at)"], Column::Time),
    (&["plan || tenant % 2"], Column::Other),
    (&["least(tenant, 3)"], Column::Other),
    (&["plan", "region"], Column::Other),
    (&["category"], Column::Other),
];

/// Buckets in another time zone have thin edges wherever the rows end.
const ZONED_KEYS: &[(&[&str], Column)] = &[
    (&["date_trunc('day', at, 'Europe/Berlin')"], Column::Time),
    (&["date_trunc('month', at, 'Europe/London')"], Column::Time),
    (&["(at AT TIME ZONE 'Asia/Kolkata')::date"], Column::Time),
];
const TIME_ZONES: &[&str] = &["UTC", "UTC", "America/New_York", "Asia/Kathmandu"];

const FILTERS: &[(&str, Column)] = &[
    ("plan <> 'a'", Column::Plan),
    ("region IN ('north', 'polar', 'new')", Column::Region),
    ("region = 'west'", Column::Region),
    ("tenant < 4", Column::Tenant),
    ("tenant = 1", Column::Tenant),
    ("id % 5000 = 1", Column::Other),
];

const NUMBERS: &[&str] = &[
    "count(*)",
    "count(*)",
    "count(*)",
    "sum(amount)",
    "sum(amount)",
    "avg(amount)",
    "sum(balance)",
    "sum(refund)",
    "avg(refund)",
    "sum(price)",
    "count(*) FILTER (WHERE plan = 'a')",
    "round(sum(amount)::numeric / 100)",
    "sum(amount) / nullif(count(*), 0)",
    "sum(refund) / sum(amount)",
    "100.0 * count(*) FILTER (WHERE plan = 'b') / count(*)",
    "sum(amount) / count(*) FILTER (WHERE tenant = 1)",
    "count(*) - 3 * count(*) FILTER (WHERE plan = 'b')",
];

/// A query on the current table.
pub struct Query {
    pub sql: String,
    /// The session's `TimeZone`.
    pub time_zone: &'static str,
    /// How many leading columns name the group. The others are numbers.
    pub keys: usize,
    /// Whether every group is promised: the key is a low-cardinality column, the `group_by` column or
    /// a bucket of time, and no other column is filtered. A query without keys is promised its one row.
    pub is_guaranteed: bool,
}

impl Query {
    pub(super) fn generate(random: &mut ChaCha8Rng, table: &Table) -> Self {
        let (keys, key_column, time_zone) = if table.cases.thin_groups {
            let (keys, column) = any(random, &[KEYS, ZONED_KEYS].concat());
            (keys, column, any(random, TIME_ZONES))
        } else {
            let (keys, column) = any(random, KEYS);
            (keys, column, "UTC")
        };
        let (filter, filter_column) = filter(random, table);
        let mut columns = keys.to_vec();
        for _ in 0..any(random, &[1, 1, 1, 2]) {
            columns.push(any(random, NUMBERS));
        }
        let (columns, grouping) = (columns.join(", "), grouping(random, table, keys.len()));
        let reads_dimension = [&columns, &grouping]
            .iter()
            .any(|sql| sql.contains("price") || sql.contains("category"));
        let from = if reads_dimension {
            "t JOIN products AS p (product, category, price) USING (product)"
        } else {
            "t"
        };
        let is_key_guaranteed = match key_column {
            Column::Tenant => table.groups_by_tenant,
            column => column != Column::Other,
        };
        Self {
            sql: format!("SELECT {columns} FROM {from}{filter}{grouping}"),
            time_zone,
            keys: keys.len(),
            is_guaranteed: keys.is_empty()
                || is_key_guaranteed && [Column::None, key_column].contains(&filter_column),
        }
    }
}

fn filter(random: &mut ChaCha8Rng, table: &Table) -> (String, Column) {
    match random.random_range(0..10) {
        0..4 => (String::new(), Column::None),
        4..7 => {
            let hours = 24 * random.random_range(1..table.days);
            // A range that starts just before a bucket ends makes that bucket thin.
            let minutes = if table.cases.thin_groups {
                any(random, &[0, 2, 400])
            } else {
                0
            };
            let start = format!("{END} - interval '{hours} hours {minutes} minutes'");
            (format!(" WHERE at >= {start}"), Column::Time)
        }
        _ => {
            let (condition, column) = any(random, FILTERS);
            (format!(" WHERE {condition}"), column)
        }
    }
}

/// `GROUP BY`, and what chooses among the groups.
fn grouping(random: &mut ChaCha8Rng, table: &Table, keys: usize) -> String {
    if keys == 0 {
        return String::new();
    }
    let positions: Vec<_> = (1..=keys).map(|position| position.to_string()).collect();
    let positions = positions.join(", ");
    let selection = match random.random_range(0..4) {
        0 | 1 => String::new(),
        2 => {
            let threshold = table.rows as f64 * 1.3f64.powi(random.random_range(-24..2));
            format!(" HAVING {} > {}", any(random, NUMBERS), threshold.round())
        }
        _ => format!(
            " ORDER BY {} {}, {positions} LIMIT {}",
            keys + 1,
            any(random, &["DESC", "DESC", "ASC"]),
            any(random, &[1, 2, 3, 5, 10]),
        ),
    };
    format!(" GROUP BY {positions}{selection}")
}
