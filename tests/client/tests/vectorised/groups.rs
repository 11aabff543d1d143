//! Auto mode, with its default settings, neither loses nor invents a group.

use std::io::Write;

use pg_approx_client_tests::{Cluster, Database, Session};

use crate::generator::items;
use crate::support::{difference, line, outcome, without};

const BY_KIND: &str = "SELECT kind, count(*) FROM t GROUP BY 1";
const BY_MONTH: &str = "SELECT date_trunc('month', at), count(*) FROM t GROUP BY 1";
const BY_NAME: &str = "SELECT name, count(*) FROM t JOIN shops USING (shop) GROUP BY 1";
const BY_HOUR: &str = "SELECT date_trunc('hour', at), count(*) FROM t GROUP BY 1";
const COLUMNS: &str = "id int NOT NULL, kind text, shop int, at timestamptz, m int";
/// The first quarter of 2024, to within two minutes of its end.
const QUARTER: &str = "'2024-01-01Z'::timestamptz + (i - 1) * interval '91 days' / 60000";

/// `t` with 60,000 rows in large groups, and a session in auto mode.
fn built(database: &Database, table: &str, time: &str, options: &str) -> Session {
    let mut session = database.connect();
    session.run(&format!(
        "{table};
         INSERT INTO t SELECT i, 'k' || i % 2, i / 7 % 2, {time}, 100 + i % 9 FROM generate_series(1, 60000) AS i;
         CREATE TABLE shops (shop int PRIMARY KEY, name text);
         INSERT INTO shops VALUES (0, 'north'), (1, 'south'), (2, 'idle');
         ANALYZE t, shops; SELECT approx.create_synopsis('t', '{{m}}', seed => 1, {options});
         SET approx.mode = auto"
    ));
    session
}

fn keyed() -> String {
    format!("CREATE TABLE t ({COLUMNS}, PRIMARY KEY (id))")
}

#[track_caller]
fn answer(session: &mut Session, query: &str) -> String {
    line(
        &session.text(&format!("EXPLAIN ANALYZE {query}")),
        "Answer: ",
    )
}

#[track_caller]
fn assert_estimated(session: &mut Session, query: &str) {
    let plan = session.text(&format!("EXPLAIN ANALYZE {query}"));
    assert!(line(&plan, "Answer: ").starts_with("estimated"), "{plan}");
    assert!(line(&plan, "Path: ").starts_with("vectorised"), "{plan}");
}

/// How the answer differs from the table's in its groups, or by over 10% in its last column.
#[track_caller]
fn fault(session: &mut Session, query: &str) -> Option<String> {
    let expected = without(session, "approx.mode", query).expect("the query is valid");
    let found = outcome(session, query).expect("the query is valid");
    let is_right = |(this, that): (&Vec<String>, &Vec<String>)| {
        let last = this.len() - 1;
        let [x, y] = [this, that].map(|row| row[last].parse::<f64>().unwrap_or(0.0));
        this[..last] == that[..last] && (x - y).abs() <= 0.1 * y.abs()
    };
    if found.len() == expected.len() && found.iter().zip(&expected).all(is_right) {
        return None;
    }
    Some(format!(
        "{query}: {found:?} against {expected:?}, {}",
        answer(session, query)
    ))
}

#[track_caller]
fn assert_complete(session: &mut Session, queries: &[&str], step: &str) {
    let faults = Vec::from_iter(queries.iter().filter_map(|query| fault(session, query)));
    assert!(faults.is_empty(), "after {step}:\n{}", faults.join("\n"));
}

/// Each write makes a new kind, and the query looks only at that and the large ones.
fn assert_new_values_show(table: &str, writes: &[&str]) {
    let database = Database::fresh();
    let mut session = built(&database, table, QUARTER, "max_rows => 8000");
    let mut reader = database.connect();
    reader.run("SET approx.mode = auto");
    assert_estimated(&mut session, BY_KIND);
    for (number, write) in writes.iter().enumerate() {
        let query = format!(
            "SELECT kind, count(*) FROM t WHERE kind IN ('k0', 'k1', 'new{number}') GROUP BY 1"
        );
        let write = write
            .replace('@', &format!("'new{number}'"))
            .replace('#', &number.to_string());
        for end in ["ROLLBACK", "COMMIT"] {
            session.run("BEGIN");
            if write.starts_with("COPY") {
                let mut copy = session.copy_in(&write).unwrap();
                writeln!(copy, "-1\tnew{number}\t0\t2024-02-02\t100").unwrap();
                copy.finish().unwrap();
            } else {
                session.run(&write);
            }
            assert_complete(&mut session, &[&query], &write);
            session.run(end);
        }
        assert_complete(&mut reader, &[&query], &format!("{write}, committed"));
    }
    session.run("SELECT approx.fold_writes('t')");
    assert_complete(&mut reader, &[BY_KIND], "a fold");
}

const WRITES: [&str; 7] = [
    "COPY t FROM STDIN",
    "INSERT INTO t VALUES (70000 + #, @, 0, '2024-02-02', 100)",
    "UPDATE t SET kind = @ WHERE id = 100 + #",
    "SAVEPOINT s; UPDATE t SET kind = @ WHERE id = 100 + #; ROLLBACK TO s; UPDATE t SET kind = @ WHERE id = 100 + #",
    "MERGE INTO t USING (SELECT 100 + # AS k) AS s ON id = k WHEN MATCHED THEN UPDATE SET kind = @",
    "WITH gone AS (DELETE FROM t WHERE id = 100 + # RETURNING *) INSERT INTO t SELECT id, @, shop, at, m FROM gone",
    "INSERT INTO t (id) VALUES (100 + #) ON CONFLICT (id) DO UPDATE SET kind = @",
];

#[test]
fn a_value_appears_through_each_kind_of_write() {
    assert_new_values_show(&keyed(), &WRITES);
}

#[test]
fn a_value_appears_in_a_keyless_table() {
    assert_new_values_show(&format!("CREATE TABLE t ({COLUMNS})"), &WRITES[..4]);
}

#[test]
fn a_value_appears_in_a_partition() {
    let table = format!(
        "{} PARTITION BY RANGE (id); CREATE TABLE low PARTITION OF t FOR VALUES FROM (MINVALUE) TO (30000);
         CREATE TABLE high (m int, at timestamptz, shop int, kind text, id int NOT NULL);
         ALTER TABLE t ATTACH PARTITION high DEFAULT",
        keyed()
    );
    let writes = [
        WRITES[0],
        "INSERT INTO high (id, kind, m) VALUES (70000 + #, @, 100)",
        "UPDATE high SET kind = @ WHERE id = 40000",
        "UPDATE t SET kind = @, id = 80000 WHERE id = 5",
    ];
    assert_new_values_show(&table, &writes);
}

#[test]
fn rare_values_and_new_buckets_show_under_every_form_of_key() {
    let options = "max_rows => 15000, group_by => '{id / 30001}'";
    let mut session = built(&Database::fresh(), &keyed(), QUARTER, options);
    let queries = format!(
        "{BY_KIND}; {BY_MONTH}; {BY_NAME}; SELECT id / 30001, count(*) FROM t GROUP BY 1;
         SELECT name, count(*) FROM t LEFT JOIN shops USING (shop) GROUP BY 1;
         SELECT to_char(at, 'YYYY-MM'), count(*) FROM t GROUP BY 1;
         SELECT extract(quarter FROM at), sum(m) FROM t GROUP BY 1;
         SELECT upper(kind), shop, count(*) FROM t GROUP BY 1, 2"
    );
    let queries = items(&queries);
    for query in &queries {
        assert_estimated(&mut session, query);
    }
    let steps = [
        "INSERT INTO t VALUES (90001, 'rare', 2, '2024-04-01 00:00Z', 100)",
        "INSERT INTO t VALUES (-90001, NULL, NULL, NULL, 100)",
        "INSERT INTO t VALUES (0, '', 7, 'infinity', 100); INSERT INTO shops VALUES (7, 'late')",
        "INSERT INTO t VALUES (0, 'k0', 7, '2023-12-31 23:59:59.999999Z', 100)",
        "SET timezone = 'Asia/Kathmandu'",
        "SET timezone = 'Atlantic/Azores'",
        "DELETE FROM t WHERE at >= '2024-03-01' AND id <> 59990 OR kind = 'k1' AND id <> 77 AND id % 3 = 0",
    ];
    for step in steps {
        session.run(&format!("BEGIN; {step}"));
        assert_complete(&mut session, &queries, step);
        session.run("ROLLBACK");
    }
}

#[test]
fn a_long_value_hides_neither_itself_nor_other_rare_values() {
    let mut session = built(&Database::fresh(), &keyed(), QUARTER, "max_rows => 8000");
    let query = "SELECT left(kind, 4), count(*) FROM t GROUP BY 1";
    assert_estimated(&mut session, query);
    session
        .run("INSERT INTO t (id, kind, m) VALUES (0, repeat('long', 80), 100), (-1, 'rare', 100)");
    assert_complete(&mut session, &[query], "a long value was written");
    session.run("SELECT approx.refresh_synopsis('t', 1)");
    assert_complete(&mut session, &[query], "a refresh");
}

#[test]
fn a_value_that_drains_stays_until_its_last_row_goes() {
    let mut session = built(&Database::fresh(), &keyed(), QUARTER, "max_rows => 8000");
    assert_estimated(&mut session, BY_NAME);
    for step in [
        "DELETE FROM t WHERE kind = 'k1' AND id > 1",
        "UPDATE t SET kind = 'k0' WHERE id = 1",
    ] {
        session.run(step);
        assert_complete(&mut session, &[BY_KIND, BY_NAME], step);
    }
}

#[test]
fn a_session_logs_a_value_again_that_a_refresh_has_forgotten() {
    let database = Database::fresh();
    let mut session = built(&database, &keyed(), QUARTER, "max_rows => 4000");
    let mut other = database.connect();
    let write = "INSERT INTO t VALUES (0, 'rare', 2, '2025-01-01', 100)";
    let forget = "DELETE FROM t WHERE id = 0; SELECT approx.refresh_synopsis('t', 2)";
    session.run(write);
    other.run(forget);
    assert_estimated(&mut session, BY_KIND);
    session.run(write);
    other.run("SET approx.mode = auto");
    assert_complete(&mut other, &[BY_KIND, BY_NAME], "another session's refresh");
    other.run(forget);
    session.run(&format!(
        "BEGIN; {write}; SAVEPOINT s; {forget}; ROLLBACK TO s; COMMIT"
    ));
    assert_complete(&mut other, &[BY_KIND, BY_NAME], "a refresh that was undone");
}

#[test]
fn values_that_arrive_by_other_ways_than_a_statement_show() {
    let table = format!(
        "CREATE TABLE t ({COLUMNS}, size int GENERATED ALWAYS AS (m / 105) STORED, PRIMARY KEY (id))
             PARTITION BY RANGE (id);
         CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (70000);
         CREATE FUNCTION relabel() RETURNS trigger LANGUAGE plpgsql
             AS $$ BEGIN NEW.kind := 'changed'; RETURN NEW; END $$;
         CREATE TRIGGER relabel BEFORE UPDATE OF shop ON t FOR EACH ROW EXECUTE FUNCTION relabel()"
    );
    let mut session = built(&Database::fresh(), &table, QUARTER, "max_rows => 8000");
    let queries = [BY_KIND, "SELECT size, count(*) FROM t GROUP BY 1"];
    for query in queries {
        assert_estimated(&mut session, query);
    }
    let steps = [
        "UPDATE t SET m = -105 WHERE id = 3",
        "UPDATE t SET shop = 1 WHERE id = 3",
        "SET session_replication_role = replica; UPDATE t SET kind = 'replicated' WHERE id = 3",
        "CREATE TABLE high (LIKE t INCLUDING ALL); INSERT INTO high VALUES (70001, 'attached', 0, NULL, 1);
         ALTER TABLE t ATTACH PARTITION high DEFAULT",
        "CREATE TABLE high PARTITION OF t DEFAULT; INSERT INTO high VALUES (70001, 'created', 0, NULL, 1)",
    ];
    for step in steps {
        session.run(&format!("BEGIN; {step}"));
        assert_complete(&mut session, &queries, step);
        session.run("ROLLBACK");
    }
}

#[test]
fn a_thin_bucket_inside_the_series_shows_where_the_clocks_change() {
    // The hour from 06:00 has one row. It is the second hour from 01:00 in New York.
    let time = "'2024-11-03 05:00Z'::timestamptz
        + CASE WHEN i = 7 THEN 5000 ELSE i % 3600 + i / 3600 % 2 * 7200 END * interval '1 second'";
    let table = format!("{}; CREATE INDEX ON t (at)", keyed());
    let mut session = built(&Database::fresh(), &table, time, "max_rows => 8000");
    let queries = format!(
        "{BY_HOUR}; SELECT extract(hour FROM at), count(*) FROM t GROUP BY 1;
         SELECT to_char(at, 'HH24 TZ'), count(*) FROM t GROUP BY 1;
         SELECT date_trunc('hour', at::timestamp), count(*) FROM t GROUP BY 1;
         SELECT date_bin('30 minutes', at, '2000-01-01Z'), count(*) FROM t GROUP BY 1;
         SELECT floor(extract(epoch FROM at) / 3600), count(*) FROM t GROUP BY 1"
    );
    for zone in ["America/New_York", "Asia/Kolkata"] {
        session.run(&format!("SET timezone = '{zone}'"));
        assert_estimated(&mut session, BY_HOUR);
        assert_complete(&mut session, &items(&queries), zone);
    }
}

#[test]
fn rare_values_survive_a_prepared_transaction_a_crash_and_a_restore() {
    let cluster = Cluster::builder()
        .set("max_prepared_transactions", "1")
        .start();
    let source = cluster.database();
    let mut session = built(&source, &keyed(), QUARTER, "max_rows => 12000");
    session.run("INSERT INTO t VALUES (0, 'k0', 0, '2024-04-01', 100)");
    session.run("BEGIN; UPDATE t SET kind = 'rare' WHERE id = 9; PREPARE TRANSACTION 'p'");
    cluster.kill();
    cluster.resume();
    source.connect().run("COMMIT PREPARED 'p'");
    let copy = cluster.empty_database("");
    copy.psql(&source.dump());
    for database in [source, copy] {
        let mut session = database.connect();
        session.run("ANALYZE t, shops; SET approx.mode = auto");
        assert_estimated(&mut session, BY_NAME);
        session.run("UPDATE t SET shop = 2 WHERE id = 10");
        assert_complete(&mut session, &[BY_KIND, BY_MONTH, BY_NAME], database.name());
    }
}

/// The table has three full hours. This adds a few rows in the hours before and after them.
fn assert_edges_are_exact(table: &str) {
    let time = "'2024-01-01Z'::timestamptz + (i - 1) * interval '3 hours' / 60000";
    let mut session = built(&Database::fresh(), table, time, "max_rows => 9000");
    assert_estimated(&mut session, BY_HOUR);
    session.run(
        "INSERT INTO t VALUES (-1, 'k0', 0, '2024-01-01 03:00Z', 101), (-2, 'k1', 1, '2024-01-01 03:00:01Z', 102),
                              (-3, 'k1', 1, '2023-12-31 23:59:59.999999Z', 107); ANALYZE t",
    );
    assert_estimated(&mut session, BY_HOUR);
    let answer = answer(&mut session, BY_HOUR);
    assert!(
        answer.ends_with("with 2 groups computed exactly"),
        "{answer}"
    );
    let hours = "SELECT date_trunc('hour', at) AS h, sum(m) FROM t";
    let queries = format!(
        "{BY_HOUR}; {hours} GROUP BY 1 ORDER BY 1 DESC LIMIT 2; {hours} GROUP BY 1 ORDER BY 2 LIMIT 1;
         {hours} GROUP BY 1 ORDER BY 1 OFFSET 1 LIMIT 2; {hours} GROUP BY 1 HAVING count(*) < 5;
         {hours} GROUP BY 1 HAVING count(*) > 1; {hours} WHERE at >= '2024-01-01 00:59:58Z' GROUP BY 1;
         {hours} WHERE m > 101 GROUP BY 1; {hours} JOIN shops USING (shop) WHERE name = 'south' GROUP BY 1;
         SELECT h, sum(sum) OVER (ORDER BY h) FROM ({hours} GROUP BY 1) AS x;
         SELECT date_trunc('hour', at), rank() OVER (ORDER BY date_trunc('hour', at)), avg(m) FROM t GROUP BY 1;
         SELECT count(*), 1 FROM ({hours} GROUP BY 1) AS x;
         SELECT date_trunc('hour', at), kind, count(*) FROM t GROUP BY 1, 2"
    );
    assert_complete(&mut session, &items(&queries), "the edges were added");
    let ordered =
        "SELECT date_trunc('hour', at) FROM t GROUP BY 1 HAVING sum(m) > 0 ORDER BY 1 DESC";
    let mut found = session.rows(ordered);
    found.reverse();
    let expected = without(&mut session, "approx.mode", ordered);
    assert_eq!(difference(&Ok(found), &expected, 0.0), None);
}

#[test]
fn thin_edge_buckets_are_computed_through_an_index() {
    assert_edges_are_exact(&format!("{}; CREATE INDEX ON t (at)", keyed()));
}

#[test]
fn thin_edge_buckets_are_computed_through_partition_pruning() {
    assert_edges_are_exact(&format!(
        "CREATE TABLE t ({COLUMNS}, PRIMARY KEY (id, at)) PARTITION BY RANGE (at);
         CREATE TABLE early PARTITION OF t FOR VALUES FROM (MINVALUE) TO ('2024-01-01Z');
         CREATE TABLE middle PARTITION OF t FOR VALUES FROM ('2024-01-01Z') TO ('2024-01-01 03:00Z');
         CREATE TABLE late PARTITION OF t FOR VALUES FROM ('2024-01-01 03:00Z') TO (MAXVALUE)"
    ));
}
