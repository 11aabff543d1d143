//! Types, scales, special values and errors, held against the built-in aggregates.

use pg_approx_client_tests::{Cluster, Session};

use crate::session;

const TYPES: [&str; 6] = ["int2", "int4", "int8", "float4", "float8", "numeric"];

/// Asserts that every form, over certain rows, prints what the built-in does.
#[track_caller]
fn assert_as_built_in(session: &mut Session, rows: &str) {
    let mut print = |prefix: &str, more: &str| {
        let calls = ["sum", "avg", "count"]
            .map(|name| format!("{prefix}{name}(x{more}), pg_typeof({prefix}{name}(x{more}))"));
        session.text(&format!(
            "SELECT {} FROM ({rows}) AS t (x)",
            calls.join(", ")
        ))
    };
    let expected = print("", "");
    assert_eq!(print("approx_", ""), expected, "{rows}");
    assert_eq!(print("approx_", ", 1"), expected, "{rows}");
    assert_eq!(
        print("approx.estimate_", ", 1, 0, 0, 0, 0, ''"),
        expected,
        "{rows}"
    );
}

#[test]
fn certain_rows_of_every_type_give_the_built_in_result() {
    let mut session = session();
    for name in TYPES {
        session.run(&format!("CREATE DOMAIN over_{name} AS {name}"));
        for values in ["{}", "{NULL}", "{7}", "{1,NULL,-4,32767,32767,0,9}"] {
            assert_as_built_in(
                &mut session,
                &format!("SELECT unnest('{values}'::{name}[])"),
            );
            assert_as_built_in(
                &mut session,
                &format!("SELECT unnest('{values}'::over_{name}[])"),
            );
        }
    }
}

#[test]
fn special_values_reach_the_result() {
    let mut session = session();
    for name in ["float4", "float8", "numeric"] {
        for values in [
            "{1,NaN}",
            "{Infinity,1}",
            "{1,-Infinity}",
            "{Infinity,-Infinity}",
        ] {
            let rows = format!("SELECT unnest('{values}'::{name}[])");
            assert_as_built_in(&mut session, &rows);
            assert_eq!(
                session.text(&format!(
                    "SELECT approx_sum(x, 0.5), approx_avg(x, 0.5), (approx_sum_ci(x, 0.5)).low
                     FROM ({rows}) AS t (x)"
                )),
                session.text(&format!(
                    "SELECT sum(x), avg(x), sum(x) FROM ({rows}) AS t (x)"
                ))
            );
        }
    }
}

#[test]
fn huge_and_tiny_numbers_are_added_exactly() {
    let mut session = session();
    for rows in [
        "SELECT 9223372036854775807 - i FROM generate_series(0, 99) i",
        "SELECT 1234567890123456789012345678901234567890 * i + 0.001 FROM generate_series(-3, 50) i",
        "SELECT 99999999999999999999999999999999999999 FROM generate_series(1, 9)",
        "SELECT unnest('{1e15,1.01,-1e15,0.000}'::numeric[])",
        "SELECT unnest('{1e400,1e-400,-1e400,5}'::numeric[])",
        "SELECT unnest('{1e-3000,0}'::numeric[])",
        "SELECT round(sin(i)::numeric * 10::numeric ^ (i % 61 - 30), i % 70) FROM generate_series(1, 999) i",
    ] {
        assert_as_built_in(&mut session, rows);
    }
}

#[test]
fn packed_compressed_and_toasted_numerics_are_read() {
    let mut session = session();
    session.run(
        "CREATE TABLE t (pad bool, x numeric);
         INSERT INTO t VALUES (true, -12.5), (true, repeat('9', 300)::numeric), (true, repeat('1234', 9000)::numeric);
         ALTER TABLE t ALTER x SET STORAGE EXTERNAL;
         INSERT INTO t VALUES (true, repeat('4321', 9000)::numeric)",
    );
    assert_as_built_in(&mut session, "SELECT x FROM t");
    assert!(session.value::<bool>(
        "SELECT approx_sum(x, 0.5) = 2 * sum(x) AND round(approx_avg(x, 0.5)) = round(avg(x)) FROM t"
    ));
}

#[test]
fn sampled_rows_are_scaled_and_keep_the_scale_of_their_type() {
    let mut session = session();
    assert_eq!(
        session.text(
            "SELECT approx_sum(x, p), approx_count(x, p), approx_count(1, p), approx_count('a', p),
                    round(approx_avg(x, p), 6), approx_sum(x::int, p), approx_sum(x::int8, 0.01)
             FROM (VALUES (1.10, 0.3), (2.2, 0.5), (1000, 1), (NULL, 0.1)) AS t (x, p)"
        ),
        "1008.07|6|16|16|159.168421|1007|100300"
    );
    assert_eq!(
        session.text("SELECT approx_sum(x, 0.5) FROM unnest('{1e40,2e40}'::numeric[]) x"),
        format!("6{}", "0".repeat(40))
    );
}

#[test]
fn the_average_of_a_constant_is_that_constant() {
    let mut session = session();
    assert!(session.value::<bool>(
        "SELECT approx_avg(5.1, p) = 5.1 AND approx_avg(7, p) = 7 AND approx_avg(0.1::float8, p) = 0.1
         FROM (SELECT 1.0 / i FROM generate_series(2, 5000) i) AS t (p)"
    ));
}

#[test]
fn overflow_is_an_error_as_in_the_built_in() {
    let mut session = session();
    for (call, message) in [
        (
            "approx_sum(1e308::float8, 1)",
            "value out of range: overflow",
        ),
        (
            "approx_sum(1e308::float8, 0.1)",
            "value out of range: overflow",
        ),
        (
            "approx_sum_ci(1e308::float8, 0.1)",
            "value out of range: overflow",
        ),
        (
            "approx_sum(3e38::float4, 1)",
            "value out of range: overflow",
        ),
        ("approx_sum(1, 1e-30)", "bigint out of range"),
        ("approx_count(1, 1e-30)", "bigint out of range"),
        ("approx_sum(9e131071, 1)", "value overflows numeric format"),
    ] {
        let error = session.error(&format!("SELECT {call} FROM generate_series(1, 2)"));
        assert_eq!(
            (error.code().code(), error.message()),
            ("22003", message),
            "{call}"
        );
    }
}

#[test]
fn a_probability_outside_its_range_is_an_error() {
    let mut session = session();
    for name in ["sum", "avg", "count", "sum_ci", "avg_ci", "count_ci"] {
        for probability in ["0", "-0.5", "1.0001", "'NaN'", "'Infinity'", "NULL"] {
            let error = session.error(&format!("SELECT approx_{name}(NULL::int, {probability})"));
            let code = if probability == "NULL" {
                "22004"
            } else {
                "22023"
            };
            assert_eq!(error.code().code(), code);
            assert!(error.message().starts_with("probability"), "{error}");
        }
    }
}

#[test]
fn the_extension_works_from_any_schema() {
    let mut session = Cluster::shared().empty_database("").connect();
    session.run(r#"CREATE SCHEMA "Odd %s"; CREATE EXTENSION pg_approx SCHEMA "Odd %s""#);
    assert_eq!(
        session.text(r#"SELECT "Odd %s".approx_sum(3, 0.5), "Odd %s".approx_count_ci(3, 1)"#),
        "6|(1,0,1,1,0)"
    );
}
