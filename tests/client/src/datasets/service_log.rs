//! A seeded log of a web service's requests, with a dimension of tenants.

use postgres::Client;

/// Also runs in psql, with the variable `rows` set.
const SCRIPT: &str = include_str!("service_log.sql");

/// Creates, vacuums and analyses `requests`, which has a primary key and an index on `ts`, and `tenants`.
pub fn create(client: &mut Client, rows: i64) -> Result<(), postgres::Error> {
    client.batch_execute(&SCRIPT.replace(":rows", &rows.to_string()))?;
    client.batch_execute("VACUUM (FREEZE, ANALYZE) requests, tenants")
}
