//! The TPC-H tables at any scale factor, and the 22 queries in PostgreSQL's dialect.
//!
//! Rows and query templates come from the `tpchgen` crate.

use std::error::Error;
use std::fmt::Display;
use std::io::{BufWriter, Write};

use postgres::Client;
use tpchgen::distribution::Distributions;
use tpchgen::generators::{
    CustomerGenerator, LineItemGenerator, NationGenerator, OrderGenerator, PartGenerator,
    PartSuppGenerator, RegionGenerator, SupplierGenerator,
};
use tpchgen::text::TextPool;

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

/// The comment columns are cut from this much text. The standard 300 MB take long to generate.
const TEXT_POOL_BYTES: i32 = 1 << 20;

/// The values of each query's `:1`, `:2`, ..., separated by `|`.
const PARAMETERS: [&str; 22] = [
    "90",
    "15|BRASS|EUROPE",
    "BUILDING|1995-03-15",
    "1993-07-01",
    "ASIA|1994-01-01",
    "1994-01-01|0.06|24",
    "FRANCE|GERMANY",
    "BRAZIL|AMERICA|ECONOMY ANODIZED STEEL",
    "green",
    "1993-10-01",
    "GERMANY|0.0001",
    "MAIL|SHIP|1994-01-01",
    "special|requests",
    "1995-09-01",
    "1996-01-01",
    "Brand#45|MEDIUM POLISHED|49|14|23|45|19|3|36|9",
    "Brand#23|MED BOX",
    "300",
    "Brand#12|Brand#23|Brand#34|1|10|20",
    "forest|1994-01-01|CANADA",
    "SAUDI ARABIA",
    "13|31|23|29|30|18|17",
];

/// Creates the eight tables with their primary and foreign keys, vacuumed and analysed.
///
/// Scale factor 0.01 gives 60,175 rows of `lineitem`, and 1 about six million.
pub fn load(client: &mut Client, scale_factor: f64) -> Result<()> {
    let distributions = Distributions::static_default();
    let text = TextPool::new(TEXT_POOL_BYTES, distributions);
    macro_rules! rows {
        ($generator:ident) => {
            $generator::new_with_distributions_and_text_pool(
                scale_factor,
                1,
                1,
                distributions,
                &text,
            )
        };
    }

    client.batch_execute(include_str!("tpch_schema.sql"))?;
    let regions = RegionGenerator::new_with_distributions_and_text_pool(distributions, &text);
    let nations = NationGenerator::new_with_distributions_and_text_pool(distributions, &text);
    let supplies = PartSuppGenerator::new_with_text_pool(scale_factor, 1, 1, &text);
    copy(client, "region", regions.iter())?;
    copy(client, "nation", nations.iter())?;
    copy(client, "supplier", rows!(SupplierGenerator).iter())?;
    copy(client, "customer", rows!(CustomerGenerator).iter())?;
    copy(client, "part", rows!(PartGenerator).iter())?;
    copy(client, "partsupp", supplies.iter())?;
    copy(client, "orders", rows!(OrderGenerator).iter())?;
    copy(client, "lineitem", rows!(LineItemGenerator).iter())?;
    client.batch_execute(include_str!("tpch_keys.sql"))?;
    client.batch_execute(
        "VACUUM (FREEZE, ANALYZE) region, nation, supplier, customer, part, partsupp, orders, lineitem",
    )?;
    Ok(())
}

/// Copies rows that display in dbgen's format, where every field ends with `|`.
fn copy(client: &mut Client, table: &str, rows: impl Iterator<Item = impl Display>) -> Result<()> {
    let mut sink = client.copy_in(&format!("COPY {table} FROM STDIN (DELIMITER '|')"))?;
    let mut buffered = BufWriter::with_capacity(1 << 16, &mut sink);
    let mut line = Vec::new();
    for row in rows {
        line.clear();
        write!(line, "{row}")?;
        line.pop();
        line.push(b'\n');
        buffered.write_all(&line)?;
    }
    buffered.flush()?;
    drop(buffered);
    sink.finish()?;
    Ok(())
}

/// Query `number` as one SELECT statement without a closing semicolon.
///
/// # Panics
/// Unless `number` is between 1 and 22.
pub fn query(number: usize) -> String {
    let template =
        tpchgen::q_and_a::queries::query(number as i32).expect("TPC-H has queries 1 to 22");
    let mut sql = template.replace("day (3)", "day");
    if number == 15 {
        // The template creates and drops a view; a CTE makes it one read-only statement.
        sql = sql
            .replace("drop view revenue:s;", "")
            .replace("create view", "with")
            .replace("revenue:s", "revenue")
            .replacen(") as", ") as (", 1)
            .replacen(';', ")", 1);
    }
    let values: Vec<&str> = PARAMETERS[number - 1].split('|').collect();
    // From the last, so that `:1` does not match the start of `:10`.
    for (index, value) in values.iter().enumerate().rev() {
        sql = sql.replace(&format!(":{}", index + 1), value);
    }
    let limit = match number {
        3 => "\nlimit 10",
        10 => "\nlimit 20",
        2 | 18 | 21 => "\nlimit 100",
        _ => "",
    };
    format!("{}{limit}", sql.trim().trim_end_matches(';'))
}
