//! A seeded table whose measure follows the 80/20 rule: a fifth of the rows hold four fifths of the sum.

use postgres::Client;

/// The number of equally likely values of column `g`.
pub const GROUPS: i32 = 20;

/// The Pareto shape that gives the 80/20 rule. Below 2 the variance is infinite.
const SHAPE: f64 = 1.16;

/// How the rows lie on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// By `id`, which says nothing about the other columns.
    Random,
    /// By the measure, so that a page holds similar values.
    ByMeasure,
}

/// A query for the rows with `id` in `first..=last`, as `(id, g, day, x)`.
///
/// Each value is a hash of the id and the seed, so a row is the same however it is asked for.
pub fn select_rows(first: i64, last: i64, seed: i64) -> String {
    let hash = |stream: i64| {
        let salt = seed.wrapping_mul(3).wrapping_add(stream);
        format!("(hashint8extended(id, {salt}) & ((1::bigint << 52) - 1))")
    };
    format!(
        "SELECT id, ({} % {GROUPS})::integer AS g, date '2024-01-01' + ({} % 366)::integer AS day, \
                round((10 * power(({} + 1)::float8 / (1::bigint << 52), -1 / {SHAPE}::float8))::numeric, 2) AS x \
         FROM generate_series({first}::bigint, {last}::bigint) AS id",
        hash(0),
        hash(1),
        hash(2),
    )
}

/// Creates, vacuums and analyses `table (id bigint PRIMARY KEY, g integer, day date, x numeric)`.
///
/// `table` is SQL, quoted by the caller. `x` is at least 10 and `day` lies in 2024.
pub fn create(
    client: &mut Client,
    table: &str,
    rows: i64,
    order: Order,
    seed: i64,
) -> Result<(), postgres::Error> {
    let order_by = match order {
        Order::Random => "",
        Order::ByMeasure => "ORDER BY x, id",
    };
    client.batch_execute(&format!(
        "CREATE TABLE {table} AS {} {order_by}; ALTER TABLE {table} ADD PRIMARY KEY (id)",
        select_rows(1, rows, seed)
    ))?;
    client.batch_execute(&format!("VACUUM (FREEZE, ANALYZE) {table}"))
}
