//! Three million flights in the United States in the first half of 2001, and their airports: figures of the
//! Bureau of Transportation Statistics, as packaged in `vega-datasets`.

use pg_approx_client_tests::Session;

use super::{copy_csv, npm};
use crate::duckdb::{DuckDb, literal};

pub const ROWS: i64 = 3_000_000;

/// Creates `flights`, with a primary key and an index on time, and `airports`, or says why the data is not to be had.
///
/// With fewer than [`ROWS`], the flights are a fixed random choice from the whole half year.
pub fn load(session: &mut Session, duckdb: &mut DuckDb, rows: i64) -> Result<(), String> {
    let folder = npm::package("vega-datasets", "3.3.1")?.join("data");
    let flights = duckdb.export(&format!(
        "SELECT file_row_number + 1 AS id, date, delay, distance, origin, destination
         FROM (FROM read_parquet({}, file_row_number = true) ORDER BY hash(file_row_number) LIMIT {rows})
         ORDER BY id",
        literal(&folder.join("flights-3m.parquet"))
    ));
    session.run(
        "CREATE TABLE airports (
             iata text PRIMARY KEY, name text, city text, state text, country text, latitude float8, longitude float8);
         CREATE TABLE flights (
             id integer, departure timestamp, delay integer, distance integer, origin text, destination text)",
    );
    copy_csv(session, "airports", &folder.join("airports.csv"))?;
    copy_csv(session, "flights", &flights)?;
    session.run("ALTER TABLE flights ADD PRIMARY KEY (id); CREATE INDEX ON flights (departure)");
    session.run("VACUUM (FREEZE, ANALYZE) airports, flights");
    Ok(())
}
