//! Sums from a 1% synopsis beside exact PostgreSQL, exact DuckDB and `TABLESAMPLE`: alone, with a join,
//! in a new connection, and after writes.

use pg_approx_client_tests::datasets::heavy_tailed::select_rows;

use super::{Bench, ONE_PERCENT, TABLESAMPLE_METHODS, by_group, tablesample};
use crate::duckdb::DuckDb;
use crate::metric::Answer;
use crate::report::{Table, Target, count, duration, percent, times};
use crate::server::rebuild_synopsis;
use crate::timing::{Contender, median, milliseconds, take_turns};

/// The heavy-tailed rows with a customer each. The table is written to, so no other part shares it.
const ORDERS: &str = "orders";
const CUSTOMERS: i64 = 20_000;
const ROUNDS: usize = 7;
const CONNECTIONS_A_TURN: usize = 3;

#[derive(Clone, Copy, PartialEq)]
enum Connection {
    Warm,
    New,
}

/// A query, given its aggregate and the relation that stands for the orders.
type Shape = fn(&str, &str) -> String;

fn with_join(aggregate: &str, orders: &str) -> String {
    format!(
        "SELECT segment, {aggregate} FROM {orders} JOIN customers USING (customer) \
         WHERE day >= date '2024-07-01' GROUP BY segment"
    )
}

pub fn run(bench: &mut Bench) {
    let Some(mut duckdb) = bench.duckdb() else {
        return;
    };
    create_tables(bench);
    for table in [ORDERS, "customers"] {
        duckdb.copy_table(&mut bench.session, table);
    }
    let mut race = Race {
        bench,
        duckdb,
        table: Table::new(&[
            "Query",
            "Method",
            "Time",
            "Mean error",
            "Speed-up",
            "Beside DuckDB",
            "Target",
        ]),
    };
    race.add("Grouped sum", by_group, Connection::Warm, 1000.0);
    race.add("Filter and join", with_join, Connection::Warm, 200.0);
    race.add("First of a connection", by_group, Connection::New, 100.0);
    write_seven_percent(race.bench);
    race.duckdb.copy_table(&mut race.bench.session, ORDERS);
    race.add("After writes", by_group, Connection::Warm, 300.0);

    let caption = format!(
        "Sums over {} heavy-tailed rows; errors are of one seed. The join is to {} rows. The writes insert 5% of \
         the rows, update 1% and delete 1%, and no refresh follows. DuckDB {} always keeps its connection.",
        count(race.bench.rows),
        count(CUSTOMERS),
        race.duckdb.version,
    );
    race.bench.report.section("queries", &caption, &race.table);
    bench
        .session
        .run(&format!("DROP TABLE {ORDERS}, customers"));
}

fn select_orders(first: i64, last: i64) -> String {
    format!(
        "SELECT *, ((hashint8(id) & 2147483647) % {CUSTOMERS})::integer AS customer FROM ({}) AS generated",
        select_rows(first, last, 1)
    )
}

fn create_tables(bench: &mut Bench) {
    let mut loader = bench.loader();
    loader.run(&format!(
        "CREATE TABLE {ORDERS} AS {}; ALTER TABLE {ORDERS} ADD PRIMARY KEY (id);
         CREATE TABLE customers AS
         SELECT customer, 'segment ' || customer % 10 AS segment FROM generate_series(0, {CUSTOMERS} - 1) AS customer;
         ALTER TABLE customers ADD PRIMARY KEY (customer)",
        select_orders(1, bench.rows)
    ));
    loader.run(&format!("VACUUM (FREEZE, ANALYZE) {ORDERS}, customers"));
    rebuild_synopsis(&mut bench.session, ORDERS, ONE_PERCENT, 1);
    settle(bench);
}

fn write_seven_percent(bench: &mut Bench) {
    let added = select_orders(bench.rows + 1, bench.rows + bench.rows / 20);
    for write in [
        format!("UPDATE {ORDERS} SET x = x + 1 WHERE id % 100 = 1"),
        format!("DELETE FROM {ORDERS} WHERE id % 100 = 2"),
        format!("INSERT INTO {ORDERS} {added}"),
    ] {
        bench.session.run(&write);
    }
    settle(bench);
}

/// Does what autovacuum and the checkpointer would do in time.
fn settle(bench: &mut Bench) {
    bench.session.run("VACUUM ANALYZE");
    bench.session.run("CHECKPOINT");
}

struct Race<'a, 'b> {
    bench: &'a mut Bench<'b>,
    duckdb: DuckDb,
    table: Table,
}

impl Race<'_, '_> {
    /// Adds a row for each method.
    fn add(&mut self, label: &str, shape: Shape, connection: Connection, target: f64) {
        let Self { bench, duckdb, .. } = self;
        let exact = shape("sum(x)", ORDERS);
        let [system, bernoulli] = TABLESAMPLE_METHODS
            .map(|method| shape("100 * sum(x)", &tablesample(ORDERS, method, 1.0, 1)));
        let approx = shape("approx_sum(x)", ORDERS);
        bench.session.assert_approximated(&approx);
        duckdb.assert_agrees(&exact, &bench.session.rows(&exact));
        let methods = [
            ("exact", &exact),
            ("exact DuckDB", &exact),
            ("`TABLESAMPLE SYSTEM (1)`", &system),
            ("`TABLESAMPLE BERNOULLI (1)`", &bernoulli),
            ("pg_approx, 1%", &approx),
        ];
        let medians: [f64; 5] = take_turns(bench.options.repeats(ROUNDS), |index, _| {
            let query = methods[index].1;
            match (index, connection) {
                (1, _) => duckdb.time(query),
                (_, Connection::Warm) => Contender::new(query).time(&mut bench.session),
                (_, Connection::New) => median(&[(); CONNECTIONS_A_TURN].map(|()| {
                    let mut session = bench.database.connect();
                    milliseconds(|| session.run(query))
                })),
            }
        });
        if bench.options.plans {
            Contender::new(&approx).show_plan(&mut bench.session);
        }
        let truth = Answer::of(&mut bench.session, &exact, 1);
        for ((title, query), time) in methods.into_iter().zip(medians) {
            let speedup = medians[0] / time;
            let cells = [
                label.to_owned(),
                title.to_owned(),
                duration(time),
                percent(Answer::of(&mut bench.session, query, 1).error(&truth)),
                times(speedup),
                times(medians[1] / time),
            ];
            let verdict = (query == &approx).then(|| Target::AtLeast(target).verdict(speedup, "×"));
            self.table.row(cells.into_iter().chain(verdict));
        }
    }
}
