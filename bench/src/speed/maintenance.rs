//! Writes to a table with a maintained synopsis, beside the same writes to its twin without one.

use std::io::{Read, Write};

use pg_approx_client_tests::Session;
use pg_approx_client_tests::datasets::heavy_tailed::select_rows;

use super::{Bench, DEFAULT_BUDGET, ONE_PERCENT, cost_row, cost_table};
use crate::report::{Table, count};
use crate::server::rebuild_synopsis;
use crate::timing::{milliseconds, take_turns};

/// In each pair the first has the synopsis.
const PLAIN: [&str; 2] = ["maintained", "unmaintained"];
const WITH_DEFAULT_BUDGET: [&str; 2] = ["maintained_default", "unmaintained_default"];
const PARTITIONED: [&str; 2] = ["maintained_parted", "unmaintained_parted"];
const PARTITIONS: usize = 8;
/// Many short turns, since a shared machine changes pace within a long one.
const BULK_ROUNDS: usize = 105;
const SINGLE_ROUNDS: usize = 301;
const STATEMENTS_A_TURN: i64 = 100;
const LIMIT: Option<f64> = Some(1.2);
const DEFAULT_BUDGET_LIMIT: Option<f64> = Some(1.4);

pub fn run(bench: &mut Bench) {
    let rows = bench.rows / 10;
    for name in PLAIN.into_iter().chain(WITH_DEFAULT_BUDGET) {
        bench.need_table(name, rows);
    }
    let caption = format!(
        "A table of {} rows with a primary key and, unless a row says otherwise, a 1% synopsis.",
        count(rows)
    );
    let mut table = measure(bench, PLAIN, rows);
    for (label, [with, without]) in bulk_writes(bench, WITH_DEFAULT_BUDGET, rows, DEFAULT_BUDGET) {
        let label = format!("{label}, default budget");
        table.row(cost_row(&label, with, without, DEFAULT_BUDGET_LIMIT));
    }
    bench.report.section("maintenance", &caption, &table);

    for name in PARTITIONED {
        create_partitioned(&mut bench.loader(), name, rows);
    }
    let caption =
        format!("The same in {PARTITIONS} hash partitions, written through their parent.");
    let table = measure(bench, PARTITIONED, rows);
    bench
        .report
        .section("maintenance-partitioned", &caption, &table);
}

fn create_partitioned(session: &mut Session, table: &str, rows: i64) {
    session.run(&format!(
        "CREATE TABLE {table} (LIKE {}) PARTITION BY HASH (id)",
        PLAIN[1]
    ));
    for part in 0..PARTITIONS {
        session.run(&format!(
            "CREATE TABLE {table}_{part} PARTITION OF {table} FOR VALUES WITH (MODULUS {PARTITIONS}, REMAINDER {part})"
        ));
    }
    session.run(&format!("INSERT INTO {table} {}", select_rows(1, rows, 1)));
    session.run(&format!("ALTER TABLE {table} ADD PRIMARY KEY (id)"));
    session.run(&format!("VACUUM (FREEZE, ANALYZE) {table}"));
    session.run("CHECKPOINT");
}

/// Builds the first table's synopsis, and times each way of adding many rows to both tables.
fn bulk_writes(
    bench: &mut Bench,
    tables: [&str; 2],
    rows: i64,
    synopsis: &str,
) -> [(String, [f64; 2]); 2] {
    let (session, batch) = (&mut bench.session, rows / 50);
    let arguments = format!("{synopsis}, maintain => true");
    rebuild_synopsis(session, tables[0], &arguments, 1);

    // Both tables get the same new rows in a round.
    let rounds = bench.options.repeats(BULK_ROUNDS);
    let batch_rows = |number: usize| {
        let first = rows + 1 + batch * number as i64;
        select_rows(first, first + batch - 1, 1)
    };
    let inserts = take_turns(rounds, |index, round| {
        bulk_insert(session, tables[index], &batch_rows(round))
    });
    let copies = take_turns(rounds, |index, round| {
        copy(session, tables[index], &batch_rows(rounds + round))
    });
    [
        (
            format!("`INSERT ... SELECT` of {} rows", count(batch)),
            inserts,
        ),
        (format!("`COPY` of {} rows", count(batch)), copies),
    ]
}

fn measure(bench: &mut Bench, tables: [&str; 2], rows: i64) -> Table {
    let mut table = cost_table("Write", "With a synopsis", "Without");
    let mut add =
        |label: &str, [with, without]: [f64; 2]| table.row(cost_row(label, with, without, LIMIT));
    for (label, times) in bulk_writes(bench, tables, rows, ONE_PERCENT) {
        add(&label, times);
    }

    // The three kinds work on the same rows, which have negative ids.
    let rounds = bench.options.repeats(SINGLE_ROUNDS);
    for (kind, template) in [
        (
            "INSERT",
            "INSERT INTO {} VALUES ($1, $2, '2024-06-01', $3::float8)",
        ),
        (
            "UPDATE",
            "UPDATE {} SET g = $2, x = $3::float8 WHERE id = $1",
        ),
        ("DELETE", "DELETE FROM {} WHERE id = $1"),
    ] {
        let times = take_turns(rounds, |index, round| {
            single_rows(
                &mut bench.session,
                &template.replace("{}", tables[index]),
                round,
                kind == "UPDATE",
            )
        });
        add(&format!("{STATEMENTS_A_TURN} single-row `{kind}`s"), times);
    }
    table
}

fn bulk_insert(session: &mut Session, table: &str, rows: &str) -> f64 {
    session.run(&format!("CREATE TEMPORARY TABLE staged AS {rows}"));
    let time = milliseconds(|| session.run(&format!("INSERT INTO {table} SELECT * FROM staged")));
    session.run("DROP TABLE staged");
    time
}

fn copy(session: &mut Session, table: &str, rows: &str) -> f64 {
    let mut text = Vec::new();
    let mut source = session
        .copy_out(&format!("COPY ({rows}) TO STDOUT"))
        .expect("COPY starts");
    source.read_to_end(&mut text).expect("COPY gives the rows");
    drop(source);
    milliseconds(|| {
        let mut sink = session
            .copy_in(&format!("COPY {table} FROM STDIN"))
            .expect("COPY starts");
        sink.write_all(&text).expect("COPY takes the rows");
        sink.finish().expect("COPY ends");
    })
}

/// Runs a prepared statement for each of a round's rows, each in a transaction of its own.
///
/// The statement's parameters are the first of id, group and measure. `changed` picks other values for the same ids.
fn single_rows(session: &mut Session, sql: &str, round: usize, changed: bool) -> f64 {
    let first = 1 + STATEMENTS_A_TURN * round as i64;
    let generated = select_rows(first, first + STATEMENTS_A_TURN - 1, 2 + i64::from(changed));
    let rows = session.query(
        &format!("SELECT -id, g, x::float8 FROM ({generated}) AS generated"),
        &[],
    );
    let rows: Vec<(i64, i32, f64)> = rows
        .expect("rows are generated")
        .iter()
        .map(|row| (row.get(0), row.get(1), row.get(2)))
        .collect();
    let statement = session.prepare(sql).expect("the write is prepared");
    milliseconds(|| {
        for (id, g, x) in &rows {
            let values: [&(dyn postgres::types::ToSql + Sync); 3] = [id, g, x];
            let written = session.execute(&statement, &values[..statement.params().len()]);
            assert_eq!(written.expect("the write succeeds"), 1);
        }
    })
}
