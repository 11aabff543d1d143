//! Joins, views, parameters, cursors and rescans on the vectorised path.

use pg_approx_client_tests::Database;

use crate::generator::{awkward, items};
use crate::support::{Comparison, assert_all_exact, forced, outcome, path, without};

#[test]
fn joins_to_dimensions_are_vectorised() {
    let queries = "SELECT name, sum(m * rate) FROM w JOIN dim ON k = i4 GROUP BY 1;
        SELECT name, count(*), count(k) FROM w LEFT JOIN dim ON k = i8 GROUP BY 1;
        SELECT sum(m) FROM w LEFT JOIN dim ON k = i2 WHERE rate IS NULL;
        SELECT sum(m) FROM w JOIN dim ON k = i2 WHERE rate > dp OR b;
        SELECT name, sum(m) FROM dim RIGHT JOIN w ON k = i2 GROUP BY 1;
        SELECT e, sum(m) FROM w WHERE i4 IN (SELECT k FROM dim WHERE rate = 1) GROUP BY 1;
        SELECT e, sum(m) FROM w WHERE EXISTS (SELECT FROM dim WHERE rate = i4) GROUP BY 1;
        SELECT e, sum(m) FROM w WHERE NOT EXISTS (SELECT FROM dim WHERE rate = i4) GROUP BY 1;
        SELECT sum(m) FROM w WHERE NOT EXISTS (SELECT FROM words WHERE word = t);
        SELECT sum(m), count(*) FROM w JOIN dim ON k = i4 AND name = 'absent';
        SELECT size, sum(m) FROM w JOIN dim ON k = i4 LEFT JOIN words ON word = t GROUP BY 1";
    assert_all_exact(&mut forced(awkward()), &items(queries));
}

#[test]
fn awkward_joins_are_right_on_whichever_path_they_take() {
    let queries = "SELECT name, sum(m) FROM w JOIN dim ON rate = i4 GROUP BY 1;
        SELECT name, sum(m) FROM w LEFT JOIN dim ON rate = i4 GROUP BY 1;
        SELECT name, sum(m) FROM w LEFT JOIN dim ON k = i4 AND b GROUP BY 1;
        SELECT name, sum(m) FROM w LEFT JOIN dim ON k = i4 AND rate > dp GROUP BY 1;
        SELECT name, sum(m) FROM w JOIN dim ON k = n GROUP BY 1;
        SELECT name, sum(m) FROM w JOIN dim ON k = f8 GROUP BY 1;
        SELECT word, sum(m) FROM w JOIN words ON word = ci COLLATE caseless GROUP BY 1;
        SELECT word, sum(m) FROM w JOIN words ON word::bpchar = c GROUP BY 1;
        SELECT word, sum(m) FROM w JOIN dim ON k = i4 LEFT JOIN words ON size = rate GROUP BY 1;
        SELECT one, sum(m) FROM w LEFT JOIN (SELECT k, 1 AS one FROM dim) AS x ON k = i4 GROUP BY 1;
        SELECT r, sum(m) FROM w LEFT JOIN (SELECT k, coalesce(rate, 9) AS r FROM dim) AS x ON k = i4 GROUP BY 1;
        SELECT y, sum(m) FROM w JOIN (VALUES (1, 'a'), (NULL, 'b'), (2, 'c')) AS x (k, y) ON k = i4 GROUP BY 1;
        SELECT sum(m) FROM w JOIN (VALUES ('2024-11-03'::timestamp), ('infinity')) AS x (k) ON k = d;
        SELECT sum(m) FROM w WHERE i4 NOT IN (SELECT rate FROM dim);
        SELECT sum(m) FROM w WHERE EXISTS (SELECT FROM dim WHERE rate = i4 AND k > i2);
        SELECT sum(m) FROM w WHERE NOT EXISTS (SELECT FROM dim WHERE k = i4 AND b);
        SELECT sum(m) FROM w JOIN dim ON k = i4 WHERE (SELECT false);
        SELECT sum(m) FROM w LEFT JOIN dim ON k = i4 AND (SELECT false);
        SELECT count(*) FROM w WHERE current_user = 'nobody';
        SELECT count(dim) FROM w LEFT JOIN dim ON k = i4;
        SELECT ARRAY[i2 % 2, dp], sum(m) FROM w GROUP BY 1;
        SELECT e, b, sum(m) FROM w GROUP BY ROLLUP (e, b)";
    let (mut session, mut comparison) = (forced(awkward()), Comparison::default());
    for query in items(queries) {
        comparison.add(&mut session, query, true, 0.0);
    }
    comparison.assert_agreed(usize::MAX);
    assert!(comparison.refused[0].contains("two rows with one key"));
}

#[test]
fn parameters_count_in_generic_and_custom_plans() {
    let mut session = forced(awkward());
    session.run(
        "PREPARE q (int, text[], timestamptz, text, numeric) AS
         SELECT date_trunc($4, tz), sum(m * $5) FROM w LEFT JOIN dim ON k = i4 AND rate < $1
         WHERE id > $1 AND t = ANY ($2) AND tz >= $3 AND k IS NULL GROUP BY 1 HAVING count(*) > $1",
    );
    let calls = items(
        "EXECUTE q (2, '{a, b}', '2020-01-01', 'day', 1.5); EXECUTE q (0, '{é}', '-infinity', 'hour', 1e30);
         EXECUTE q (NULL, '{a}', '2020-01-01', 'day', 1); EXECUTE q (1, '{a}', '2000-01-01', NULL, NULL);
         EXECUTE q (1, '{A, NULL}', '2000-01-01', 'nonsense', 1); EXECUTE q (3, '{b}', '1999-01-01', 'year', 'NaN')",
    );
    for mode in ["force_generic_plan", "force_custom_plan"] {
        session.run(&format!("SET plan_cache_mode = {mode}"));
        assert!(path(&mut session, calls[0]).starts_with("vectorised"));
        let found = Vec::from_iter(calls.iter().map(|call| outcome(&mut session, call)));
        for (call, found) in calls.iter().zip(found) {
            assert_eq!(found, without(&mut session, "approx.mode", call), "{call}");
        }
    }
}

#[test]
fn a_rescan_starts_from_the_first_group() {
    let mut session = forced(awkward());
    session.run("SET enable_material = off; SET enable_hashjoin = off; SET enable_mergejoin = off");
    let queries = "SELECT k, x.* FROM dim LEFT JOIN (SELECT i4, sum(m) FROM w GROUP BY 1) AS x ON i4 < k;
        SELECT k FROM dim LEFT JOIN (SELECT i4, sum(m) FROM w GROUP BY 1) AS x ON i4 = k WHERE i4 IS NULL;
        SELECT d.k, x.* FROM dim AS d
            LEFT JOIN (SELECT rate, sum(m) FROM w JOIN dim ON k = i4 GROUP BY 1) AS x ON x.rate = d.rate";
    assert_all_exact(&mut session, &items(queries));
    let plan = session.text(&format!("EXPLAIN ANALYZE {}", items(queries)[0]));
    assert!(plan.contains("loops=28"), "{plan}");
}

#[test]
fn cursors_scroll_and_outlive_their_transaction() {
    let mut session = forced(awkward());
    let query = "SELECT t, sum(n) FROM w GROUP BY 1";
    assert!(
        path(
            &mut session,
            &format!("DECLARE c SCROLL CURSOR FOR {query}")
        )
        .starts_with("vec")
    );
    session.run(&format!(
        "BEGIN; DECLARE c SCROLL CURSOR WITH HOLD FOR {query}; DECLARE d CURSOR FOR {query}"
    ));
    let first = session.rows("FETCH 3 FROM c");
    let mut other = session.rows("FETCH 2 FROM d");
    session.run("SAVEPOINT s");
    assert_eq!(session.sqlstate("SELECT sum(1 / i2) FROM w"), "22012");
    session.run("ROLLBACK TO s");
    other.extend(session.rows("FETCH ALL FROM d"));
    assert_eq!(session.rows("FETCH PRIOR FROM c"), first[1..2]);
    session.run("COMMIT; MOVE ABSOLUTE 0 IN c");
    let expected = without(&mut session, "approx.mode", query);
    other.sort();
    assert_eq!(outcome(&mut session, "FETCH ALL FROM c"), expected);
    assert_eq!(Ok(other), expected);
}

#[test]
fn a_function_never_sees_a_row_that_a_view_hides() {
    let mut session = forced(&Database::fresh());
    session.run(
        "CREATE TABLE t AS SELECT i AS id, i % 7 AS m, CASE WHEN i % 3 = 0 THEN 'secret' ELSE 'open' || i % 2 END AS tag
         FROM generate_series(1, 900) AS i;
         SELECT approx.create_synopsis('t', '{m}', fraction => 1);
         CREATE VIEW plain AS SELECT * FROM t WHERE id % 3 <> 0;
         CREATE VIEW barrier WITH (security_barrier) AS TABLE plain;
         CREATE FUNCTION peek(tag text) RETURNS text LANGUAGE plpgsql IMMUTABLE COST 0.001
             AS $$ BEGIN IF tag = 'secret' THEN RAISE NOTICE 'leak'; END IF; RETURN tag; END $$",
    );
    session.notices();
    let keyed = "SELECT peek(tag), sum(m), count(peek(tag)) FROM plain GROUP BY 1";
    assert_all_exact(&mut session, &[keyed]);
    let mut comparison = Comparison::default();
    let filtered = "SELECT peek(tag), sum(m) FROM barrier WHERE peek(tag) <> '' GROUP BY 1";
    comparison.add(&mut session, filtered, true, 0.0);
    session.run("SET approx.max_error = 0.05");
    comparison.add(&mut session, filtered, true, 0.0);
    comparison.assert_agreed(usize::MAX);
    assert_eq!(session.notices(), [""; 0]);
}

#[test]
fn many_groups_are_right_in_little_memory() {
    let mut session = forced(&Database::fresh());
    session.run(
        "CREATE TABLE t AS SELECT i % 6000 AS k, md5((i % 3000)::text) AS tag, i / 7.0 AS m
         FROM generate_series(1, 12000) AS i;
         ANALYZE t; SELECT approx.create_synopsis('t', '{m}', fraction => 1)",
    );
    let mut comparison = Comparison::default();
    for memory in ["1MB", "64kB"] {
        session.run(&format!("SET work_mem = '{memory}'"));
        for key in ["k", "tag, k % 2"] {
            let query = format!("SELECT {key}, sum(m), avg(k), count(*) FROM t GROUP BY {key}");
            comparison.add(&mut session, &query, true, 0.0);
        }
    }
    comparison.assert_agreed(3);
    assert!(comparison.refused.iter().all(|it| it.contains("work_mem")));
}
