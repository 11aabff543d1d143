//! `approx.activity`.

use pg_approx_client_tests::Database;

use crate::support::{COLUMNS, build, insert};

#[test]
fn each_execution_is_counted_by_its_answer_for_those_who_may_read_the_table() {
    let database = Database::fresh();
    let reader = database.create_role("reader");
    let mut session = database.connect();
    session.run(&format!(
        "CREATE TABLE t {COLUMNS}; CREATE TABLE plain {COLUMNS}; {} {} ANALYZE t",
        insert("t", 1, 100_000),
        build("t", "max_rows => 10000")
    ));
    session.run("SET approx.mode = auto; PREPARE total AS SELECT sum(amount) FROM t");
    for query in [
        "EXECUTE total",
        "EXECUTE total",
        "EXPLAIN SELECT sum(amount) FROM t",
        "SELECT sum(amount) FROM plain",
        "SELECT sum(amount) FROM t WHERE id % 1000 < 5",
        "SELECT length(string_agg(region, '')) FROM t",
        "SET approx.mode = explicit; SELECT approx_count(*) FROM t",
    ] {
        session.run(query);
    }
    let activity = "SELECT relation, answer, reason, calls FROM approx.activity ORDER BY 2, 3";
    assert_eq!(
        session.rows(activity),
        [
            ["t", "estimated", "NULL", "3"],
            ["t", "exact", "an aggregate cannot be estimated", "1"],
            ["t", "exact", "the estimate missed its error target", "1"],
        ]
    );
    let mut other = database.connect_as(&reader);
    assert_eq!(other.rows(activity).len(), 0);
    session.run(&format!("GRANT SELECT ON t TO {reader}"));
    assert_eq!(other.rows(activity).len(), 3);
}
