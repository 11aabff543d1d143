//! The table that most of these tests use, and the questions they ask of its synopsis.

use pg_approx_client_tests::{Database, Session};

pub const COLUMNS: &str = "(id int PRIMARY KEY, region text, amount numeric)";

/// Options that store every row, old or new, so that the synopsis must equal the table.
pub const WHOLE: &str = "fraction => 1";

const QUERY: &str = "SELECT approx_count(*) FROM";

/// A superuser's session that uses a synopsis wherever it can.
pub fn connect(database: &Database) -> Session {
    let mut session = database.connect();
    session.run("SET approx.min_speedup = 0");
    session
}

/// A session in a new database, after `setup`.
pub fn session(setup: &str) -> Session {
    let mut session = connect(&Database::fresh());
    session.run(setup);
    session
}

/// An INSERT of the rows with ids `from` to `to`.
pub fn insert(table: &str, from: i32, to: i32) -> String {
    format!(
        "INSERT INTO {table} (id, region, amount)
         SELECT i, 'r' || i % 4, 1 + i * 37 % 100 FROM generate_series({from}, {to}) AS i;"
    )
}

pub fn build(table: &str, options: &str) -> String {
    format!("SELECT approx.create_synopsis('{table}', '{{amount}}', seed => 1, {options});")
}

/// SQL for the table `t`, with `rows` rows and a synopsis.
pub fn table(rows: i32, options: &str) -> String {
    format!(
        "CREATE TABLE t {COLUMNS}; {} {}",
        insert("t", 1, rows),
        build("t", options)
    )
}

/// SQL for `t` in three partitions of 100 ids. The second has other attribute
/// numbers than its parent, and the third is partitioned itself.
pub fn partitioned_table(options: &str) -> String {
    format!(
        "CREATE TABLE t {COLUMNS} PARTITION BY RANGE (id);
         CREATE TABLE t1 PARTITION OF t FOR VALUES FROM (1) TO (101);
         CREATE TABLE t2 (gone int, amount numeric, region text, id int NOT NULL);
         ALTER TABLE t2 DROP gone;
         ALTER TABLE t ATTACH PARTITION t2 FOR VALUES FROM (101) TO (201);
         CREATE TABLE t3 PARTITION OF t FOR VALUES FROM (201) TO (1001) PARTITION BY HASH (id);
         CREATE TABLE t3a PARTITION OF t3 FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE TABLE t3b PARTITION OF t3 FOR VALUES WITH (MODULUS 2, REMAINDER 1);
         {} {}",
        insert("t", 1, 300),
        build("t", options)
    )
}

pub trait Checks {
    /// A column of `approx.synopses`, as text.
    fn status(&mut self, table: &str, column: &str) -> String;
    /// Asserts that queries use the synopsis, and that it holds each row of the table once.
    fn assert_mirrors(&mut self, table: &str);
    fn assert_used(&mut self, table: &str);
    /// Asserts that queries run exactly, for a reason that holds `words`.
    fn assert_unused(&mut self, table: &str, words: &str);
    /// As [`Self::assert_unused`], and that a refresh makes the synopsis right again.
    fn assert_needs_refresh(&mut self, table: &str, words: &str);
    /// Asserts that estimates lie within 4.5 standard errors of the truth, and that
    /// each stored row is a current row of `t`, stored once.
    fn assert_unbiased(&mut self);
}

impl Checks for Session {
    #[track_caller]
    fn status(&mut self, table: &str, column: &str) -> String {
        self.text(&format!(
            "SELECT ({column})::text FROM approx.synopses WHERE relation = '{table}'::regclass"
        ))
    }

    #[track_caller]
    fn assert_mirrors(&mut self, table: &str) {
        self.assert_used(table);
        let synopsis = self.status(table, "synopsis");
        let differences = self.column::<String>(&format!(
            "WITH real AS (SELECT to_jsonb(r) || '{{\"approx_probability\": 1}}' AS j FROM {table} AS r),
                  stored AS (SELECT to_jsonb(r) AS j FROM {synopsis} AS r)
             SELECT 'missing ' || j::text FROM (TABLE real EXCEPT ALL TABLE stored) AS missing UNION ALL
             SELECT 'extra ' || j::text FROM (TABLE stored EXCEPT ALL TABLE real) AS extra LIMIT 5"
        ));
        assert_eq!(differences, [""; 0]);
    }

    #[track_caller]
    fn assert_used(&mut self, table: &str) {
        assert_eq!(
            self.status(table, "coalesce(unusable_reason, 'usable')"),
            "usable"
        );
        self.assert_approximated(&format!("{QUERY} {table}"));
    }

    #[track_caller]
    fn assert_unused(&mut self, table: &str, words: &str) {
        let shown = self.status(table, "coalesce(unusable_reason, 'usable')");
        assert!(shown.contains(words), "{shown}");
        let reason = self.assert_exact(&format!("{QUERY} {table}"));
        assert!(reason.contains(words), "{reason}");
    }

    #[track_caller]
    fn assert_needs_refresh(&mut self, table: &str, words: &str) {
        self.assert_unused(table, words);
        assert_eq!(self.status(table, "needs_refresh"), "true");
        self.run(&format!("SELECT approx.refresh_synopsis('{table}')"));
        self.assert_mirrors(table);
    }

    #[track_caller]
    fn assert_unbiased(&mut self) {
        self.assert_used("t");
        let strays =
            "SELECT id, region, amount FROM t_synopsis EXCEPT ALL SELECT id, region, amount FROM t";
        assert_eq!(self.rows(strays), Vec::<Vec<String>>::new());
        for value in ["1", "amount", "(region = 'r1')::int"] {
            let score: f64 = self.value(&format!(
                "SELECT coalesce((sum(x / p) - (SELECT sum({value}) FROM t))
                                 / greatest(sqrt(sum((1 - p) * (x / p) ^ 2)), 1e-3), 0)
                 FROM (SELECT {value} AS x, approx_probability AS p FROM t_synopsis) AS stored"
            ));
            assert!(
                score.abs() < 4.5,
                "the sum of {value} is off by {score} standard errors"
            );
        }
    }
}

/// SQL for `t` with 2,000 rows, of which those whose id ends in 00 are outliers.
pub fn skewed_table(options: &str) -> String {
    format!(
        "CREATE TABLE t {COLUMNS}; {} UPDATE t SET amount = 1e6 + id WHERE id % 100 = 0; {}",
        insert("t", 1, 2_000),
        build("t", &format!("max_rows => 200, {options}"))
    )
}

/// SQL for `t` with one foreign partition, which stands for the table `far` of the same database.
pub fn sharded_table(database: &Database) -> String {
    format!(
        "CREATE EXTENSION postgres_fdw; CREATE TABLE far (id int, region text, amount numeric); {}
         UPDATE far SET amount = 1e6 + id WHERE id % 100 = 0;
         CREATE SERVER s FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{}', dbname '{}');
         CREATE USER MAPPING FOR CURRENT_USER SERVER s OPTIONS (user 'postgres', password_required 'false');
         CREATE TABLE t (LIKE far) PARTITION BY RANGE (id);
         CREATE FOREIGN TABLE shard PARTITION OF t DEFAULT SERVER s OPTIONS (table_name 'far')",
        insert("far", 1, 2_000),
        database.cluster().directory().display(),
        database.name()
    )
}
